"""The Gauss-Newton route as a source. It builds no initial matrix: it makes moves of its own.

A move is Levenberg and Marquardt's, with corrections. λ is set so that those take about as long as the factor does.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...memory.linalg import has_float64
from ...objective.objective import Objective
from ...watch.residuals import CHECK_TOLERANCE, FEW, MOST_COLUMNS, NOT_SQUARES, ResidualWatcher
from ...watch.watcher import Profile
from ...work import Work
from ..source import MAX_KEPT_ENTRIES, Declined, Observation, Source, Stretch, Trials
from .corrections import ENOUGH, MOST_TRIALS, corrected
from .squares import Squares
from .system import DampedSystem

MOST_SIDE = 4096  # of the matrix that is factored; it is held in float64
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-18  # λ, as a share of the mean diagonal of JᵀJ
ATTEMPTS = 6  # values of λ for one Jacobian
WATCHING = 5  # operations for each of the closure's, that it takes to watch the eight or so trials of a move
# D is at least so many times loss / x², so that a first step changes no parameter by much more than its value. With
# less, one that the loss hardly sees runs off to where it sees it no more. A value may also be small by chance, so this
# raises D by a limited factor; more takes more moves to leave a start near 0.
LEAST_METRIC, MOST_FACTOR = 1e2, 1e12
# A model often has a pole where a parameter is 0, and a local minimum behind it. So a move changes a sign only if the
# last one missed its promise by less than the first share; or the second, if that was held back too. Smaller shares
# take more moves to a sign that must change.
LINEAR, NEARLY_LINEAR = 1e-3, 0.1
RAISE, MOST_RAISES = 3.0, 8  # of λ, to keep the signs; a smaller factor takes more factorisations


@dataclass
class GaussNewtonSource(Source):
    route = "gauss-newton"
    constrained = (False,)
    makes_moves = True
    damping: float = FIRST_DAMPING
    start_loss: float = math.inf  # the sum of squares before its last move
    loss: float = 0.0  # the sum of squares after its last move
    estimate: float = math.inf  # of the gain that is left, by its last Jacobian
    estimated_at: float = 0.0  # the closure's loss then
    keeps_signs: bool = False  # in its next move

    def objection(self, profile: Profile) -> str:
        if not (profile.residuals and profile.watchable):
            return NOT_SQUARES
        if self.setting.flat.size > MOST_COLUMNS and any(p.is_complex() for p in self.setting.flat.params):
            return "there are too many parameters for the gauss-newton route, given that some are complex"
        if not has_float64(self.setting.flat.device):
            return "the gauss-newton route needs float64"
        too_large = self._side(profile) > MOST_SIDE or (profile.passes > 1 and profile.held > MAX_KEPT_ENTRIES)
        return "the problem is too large for the gauss-newton route" * too_large

    def _side(self, profile: Profile) -> int:
        return self.setting.flat.size if profile.ranks > 1 else min(profile.residuals, self.setting.flat.size)

    def price(self, profile: Profile) -> float:
        """Without the calls of its trials."""
        rows, size, side, graph = profile.residuals, self.setting.flat.size, self._side(profile), profile.graph
        if size <= FEW:
            reading = Work(120 + 4 * graph.operations, graph.entries * size, graph.products * size)
        else:
            reading = graph * 3 + Work(150 * len(self.setting.flat.params) + WATCHING * graph.operations)
        algebra = Work(0, 6 * rows * size + 12 * side**2, rows * size * (side + min(side, 200)), side**3 / 3)
        setting = self.setting
        return (setting.rates.of(reading) + setting.rates.of(algebra) * setting.rates.double) / setting.call(
            profile.call
        )

    def promise(self, stretch: Stretch, loss: float) -> float:
        return math.inf  # only trying can tell, so its account alone decides

    def last_gain(self) -> float:
        """The fall of the logarithm of the sum of squares, in its last move."""
        return math.log(self.start_loss / self.loss) if 0 < self.loss < self.start_loss else 0.0

    def gain_left(self, loss: float) -> float:
        """The estimate holds only as far as the loss has stayed where it was made."""
        return self.estimate + abs(loss - self.estimated_at)

    def objective_changed(self) -> None:
        self.start_loss = self.estimate = math.inf

    def watcher(self, objective: Objective, seed: int) -> ResidualWatcher:
        return ResidualWatcher(objective)

    def build(self, seen: Observation) -> Trials | Declined:
        watcher, objective, x = seen.watcher, seen.objective, seen.point.x.double()
        assert isinstance(watcher, ResidualWatcher)
        linear, ranks = watcher.linearise(), objective.ranks
        norms = ranks.mean_(linear.jacobian.squared_norms())
        own_decay, weight_decay = ranks.mean_(linear.decay), 0 if objective.decay is None else objective.decay
        gradient = ranks.mean_(linear.gradient) + own_decay * x
        terms = (norms.sum() * ranks.mean_(linear.residuals.square().mean())).sqrt() + (own_decay * x).norm()

        def explains(factor: float) -> bool:
            error = factor * gradient + weight_decay * x - seen.point.gradient
            sizes = factor * terms + (weight_decay * x).norm() + seen.point.gradient.norm()
            return not ranks.any(not bool(error.norm() <= CHECK_TOLERANCE * sizes))

        if not (explains(factor := 1.0) or explains(factor := watcher.unscaling())):
            return Declined("the residuals do not explain the gradient")
        squares = Squares(objective, seen.point, linear, own_decay + weight_decay / factor, factor)
        metric = ranks.broadcast_(metric_of(linear.jacobian.index, norms, x, squares.at_start / factor))
        return self._trials(squares, DampedSystem(linear.jacobian, squares.decay, x, metric, ranks))

    def _trials(self, squares: Squares, system: DampedSystem) -> Trials:
        objective, residuals = squares.objective, squares.residuals
        if 0 < squares.at_start < self.loss:  # λ follows the loss, as in Fan and Yuan's rule
            self.damping = max(self.damping * squares.at_start / self.loss, LEAST_DAMPING)
        self.loss = self.start_loss = squares.at_start
        self.estimate = squares.gain_left(system, squares.start, residuals)
        self.estimated_at = squares.start.loss
        is_held = self.keeps_signs and self._keep_signs(squares, system)
        for attempt in range(ATTEMPTS):
            if system.damp(self.damping):
                promise = squares.factor * system.promise(residuals, step := system.step(residuals))
                if 0 <= promise <= objective.noise(squares.at_start) or objective.calls_left <= 0:
                    break
                if promise > 0:  # or rounding has spoilt the solve
                    best, trials = yield from corrected(squares, system, step, promise)
                    if best is not None and (kept := best.fall / promise) > 1e-4:
                        self.damping = max(self.damping * damping_factor(kept, trials), LEAST_DAMPING)
                        self.keeps_signs = abs(kept - 1) > (NEARLY_LINEAR if is_held else LINEAR)
                        self.loss = best.squares
                        self.estimate = squares.gain_left(system, best.seen.point, best.residuals)
                        self.estimated_at = best.seen.point.loss
                        return best.seen
            self.damping *= 4 * 2**attempt
        self.damping = min(self.damping, 1.0)
        return None

    def _keep_signs(self, squares: Squares, system: DampedSystem) -> bool:
        """Raise λ until the step takes no parameter through 0, if they are few. Returns whether it was raised."""
        x, damping = squares.start.x.double(), self.damping
        for _ in range(MOST_RAISES if system.is_narrow else 0):
            if system.damp(self.damping) and not (x.sign() * (x + system.step(squares.residuals)) < 0).any():
                break
            self.damping *= RAISE
        return self.damping > damping


def metric_of(index: Tensor, norms: Tensor, x: Tensor, loss: float) -> Tensor:
    """D. The layers' weights share one unit. Each parameter in `index` has its own, as Marquardt has it."""
    floor = (LEAST_METRIC * loss / x[index].square()).nan_to_num_(0, 0)
    own = norms[index].maximum(floor.minimum(MOST_FACTOR * norms[index]))
    shared = norms.index_fill(0, index, 0).sum() / max(len(norms) - len(own), 1)
    metric = torch.zeros_like(norms).add_(shared).index_copy_(0, index, own)
    return torch.where(metric > 0, metric, metric.max())


def damping_factor(kept: float, trials: int) -> float:
    """After a move that has kept this share of its promise."""
    if kept > ENOUGH:
        return max((trials / MOST_TRIALS) ** 1.5, 0.1)
    return 0.7 if kept > 0.25 else 2.0

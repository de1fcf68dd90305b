"""The Gauss-Newton route as a source. It builds no initial matrix: it makes moves of its own.

A move is Levenberg and Marquardt's, with corrections. λ is set so that those take about as long as the factor does.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...memory.linalg import has_float64
from ...objective.objective import Objective, Point
from ...watch.residuals import CHECK_TOLERANCE, FEW, NOT_SQUARES, Linearisation, ResidualWatcher
from ...watch.watcher import Profile
from ...work import Work
from ..source import MAX_KEPT_ENTRIES, Declined, Observation, Source, Stretch, Trials
from .corrections import ENOUGH, MOST_TRIALS, corrected
from .system import DampedSystem

MOST_SIDE = 4096  # of the matrix that is factored; it is held in float64
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-18  # λ, as a share of the mean diagonal of JᵀJ
ATTEMPTS = 6  # values of λ for one Jacobian
WATCHING = 5  # operations for each of the closure's, that it takes to watch the eight or so trials of a move
# D is at least so many times loss / max(|x|, 1)², so that a first step changes no parameter by much more than its size.
# With less, one that the loss hardly sees runs off to where it sees it no more.
LEAST_METRIC = 1e3


@dataclass
class GaussNewtonSource(Source):
    route = "gauss-newton"
    constrained = (False,)
    makes_moves = True
    damping: float = FIRST_DAMPING
    loss: float = 0.0  # after its last move

    def objection(self, profile: Profile) -> str:
        if not (profile.residuals and profile.watchable) or any(p.is_complex() for p in self.setting.flat.params):
            return NOT_SQUARES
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

    def watcher(self, objective: Objective, seed: int) -> ResidualWatcher:
        return ResidualWatcher(objective)

    def build(self, seen: Observation) -> Trials | Declined:
        watcher, ranks, x = seen.watcher, seen.objective.ranks, seen.point.x.double()
        assert isinstance(watcher, ResidualWatcher)
        linear = watcher.linearise()
        decay = ranks.mean_(linear.decay) + (0 if seen.objective.decay is None else seen.objective.decay)
        norms = ranks.mean_(linear.jacobian.squared_norms())
        error = ranks.mean_(linear.gradient) + decay * x - seen.point.gradient
        terms = (norms.sum() * ranks.mean_(linear.residuals.square().mean())).sqrt() + (decay * x).norm()
        if ranks.any(not bool(error.norm() <= CHECK_TOLERANCE * (terms + seen.point.gradient.norm()))):
            return Declined("the residuals do not explain the gradient")
        system = DampedSystem(
            linear.jacobian, decay, x, ranks.broadcast_(self._metric(linear, norms, seen.point)), ranks
        )
        return self._trials(seen.objective, seen.point, linear, system)

    def _metric(self, linear: Linearisation, norms: Tensor, point: Point) -> Tensor:
        """D. The layers' weights share one unit. Each other parameter has its own, as Marquardt has it."""
        index = linear.jacobian.index
        own = norms[index].maximum(LEAST_METRIC * abs(point.loss) / point.x[index].abs().clamp_min(1).square())
        shared = norms.index_fill(0, index, 0).sum() / max(len(norms) - len(own), 1)
        metric = torch.zeros_like(norms).add_(shared).index_copy_(0, index, own)
        return torch.where(metric > 0, metric, metric.max())

    def _trials(self, objective: Objective, start: Point, linear: Linearisation, system: DampedSystem) -> Trials:
        if 0 < start.loss < self.loss:  # λ follows the loss, as in Fan and Yuan's rule
            self.damping = max(self.damping * start.loss / self.loss, LEAST_DAMPING)
        self.loss = start.loss
        for attempt in range(ATTEMPTS):
            if system.damp(self.damping):
                promise = system.promise(linear.residuals, step := system.step(linear.residuals))
                if 0 <= promise <= objective.noise(start.loss) or objective.calls_left <= 0:
                    break
                if promise > 0:  # or rounding has spoilt the solve
                    best, trials = yield from corrected(objective, start, system, linear.roots, step, promise)
                    if best is not None and (kept := (start.loss - best.point.loss) / promise) > 1e-4:
                        self.damping = max(self.damping * damping_factor(kept, trials), LEAST_DAMPING)
                        self.loss = best.point.loss
                        return best
            self.damping *= 4 * 2**attempt
        self.damping = min(self.damping, 1.0)
        return None


def damping_factor(kept: float, trials: int) -> float:
    """After a move that has kept this share of its promise."""
    if kept > ENOUGH:
        return max((trials / MOST_TRIALS) ** 1.5, 0.1)
    return 0.7 if kept > 0.25 else 2.0

"""Levenberg and Marquardt's method, with corrections that reuse its factor.

r, J ← the weighted residuals at x and their Jacobian, from a traced call
until the loss falls:
    d ← −(JᵀJ + λD)⁻¹ Jᵀr within the bounds, and correct it
    raise λ
lower λ by how well the decrease was predicted, so that the corrections take about as long as the factor does
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial

from torch import Tensor

from ...budget import Budget
from ...compat.batches import Change
from ...memory.jacobian import gram_work
from ...memory.linalg import has_float64
from ...memory.state import State
from ...objective.attempts import Failure, NoCurvature, attempt
from ...objective.flat import FEW, FlatParameters
from ...objective.objective import Objective, Point
from ...objective.structure import Rows
from ...options import Options
from ...result import StopReason
from ...search.evidence import Proposal
from ...trace.graph import GraphTracer
from ...trace.passes import BACKWARD, Passes
from ...trace.rows.jacobian import MOST_COLUMNS
from ...work import cost_of_call, rates_for
from ..solver import Move, Solver, Status
from .bounds import Reach, bounded_step
from .corrections import ENOUGH, MOST_TRIALS, corrected
from .narrow import NarrowSystem
from .scaling import least_sizes
from .squares import Squares, Trial, linearised
from .system import DampedSystem, factor_work

MOST_SIDE = 4096  # of the matrix that is factored; more serve larger problems, in 8 · side² bytes
MOST_ENTRIES = 2**25  # in the factors of J, for the same trade
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-18  # λ, as a share of the mean diagonal of JᵀJ
ATTEMPTS = 6  # values of λ for one Jacobian; more waste more calls where the model is wrong
# A model often has a pole where a parameter is 0, and a plateau where one is large. So a step of few parameters changes
# a sign, or multiplies a value many times, only if the last one missed its predicted decrease by less than this share.
# A smaller one takes more iterations to a sign that must change.
LINEAR = 1e-3
NEAR = 0.2  # of the sum of squares: a smaller fall calls for the Hessian; more buys it sooner, and may waste it
RAISE, MOST_RAISES = 3.0, 8  # of λ, to keep a step in that region; a smaller factor takes more factorisations


@dataclass
class Memory:
    damping: float = FIRST_DAMPING
    start_loss: float = math.inf  # the sum of squares before the last iteration
    loss: float = 0.0  # the sum of squares after it
    estimate: float = math.inf  # of the gain that is left, by the last Jacobian
    estimated_at: float = 0.0  # the closure's loss then
    keeps_signs: bool = False  # in the next iteration
    met_bound: bool = False  # the last iteration stopped short of one, so the next may end on it
    is_near: bool = False  # to the minimum, as the last iteration gained little
    least_sizes: list[float] | None = None  # of the coordinates, if they are few
    cost: float = 0.0  # in calls: what the last iteration was charged, or refused, before its first trial


class LevenbergMarquardt(Solver):
    def __init__(self, flat: FlatParameters, most_calls: Callable[[], float]) -> None:
        """`most_calls` returns what the next iteration's own work may cost."""
        self.flat, self._most_calls = flat, most_calls
        self.rates = rates_for(flat.device, flat.dtype)
        self.memory = Memory()
        self._gain, self._failure = 0.0, ""
        self._root: Tensor | None = None  # the lower factor of this step's last matrix, if the parameters are few
        self.budget = Budget()  # of the last iteration, which does not charge it the calls of its trials

    def objection(self, objective: Objective) -> str:
        """Return why it cannot solve a problem that is no head, if it cannot."""
        if not isinstance(rows := objective.structure, Rows):
            return rows.not_rows
        if objective.has_l1_penalty:
            return "the gauss-newton route takes no l1_penalty"
        if self._side(objective, rows) > MOST_SIDE or not rows.may_be_kept:
            return "the problem is too large for the gauss-newton route"
        if self.flat.size > MOST_COLUMNS and any(p.is_complex() for p in self.flat.params):
            return "there are too many parameters for the gauss-newton route, given that some are complex"
        return "" if has_float64(self.flat.device) else "the gauss-newton route needs float64"

    def _side(self, objective: Objective, rows: Rows) -> int:
        return self.flat.size if objective.ranks.size > 1 else min(rows.count, self.flat.size)

    def predicted_cost(self, objective: Objective, rows: Rows) -> float:
        """Return the calls that it takes to get to a first trial: as last time, or at first by the shapes."""
        if self.memory.cost:
            return self.memory.cost
        size, side = self.flat.size, self._side(objective, rows)
        budget = Budget(self.rates, cost_of_call(self.rates, rows.call, size))
        reading = Passes(budget, rows).work_of(size if size <= FEW else 3, BACKWARD, rows.count) + rows.graph
        return budget.cost(reading) + budget.cost(gram_work(rows.count, size, side) + factor_work(side), True)

    def last_gain(self) -> float:
        """Return by how much the last iteration lowered a logarithm: of the sum of squares, or of the gain left."""
        return self._gain

    def height(self, loss: float) -> float:
        """Return the loss without a constant in it, where a sum of squares has shown one."""
        return min(abs(loss), self.memory.start_loss)

    def _gain_left(self, loss: float) -> float:
        """The estimate holds only as far as the loss has stayed where it was made."""
        return self.memory.estimate + abs(loss - self.memory.estimated_at)

    def _times(self, vector: Tensor) -> Tensor:
        """Return the product of its last matrix with a vector, or 0 if it has none."""
        if self._root is None:
            return vector.new_zeros(len(vector))
        return (self._root @ (self._root.T @ vector.double())).to(vector)

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        return Proposal(times=self._times) if self._gain_left(point.loss) <= least else None

    def tracer(self, objective: Objective) -> GraphTracer:
        return GraphTracer(objective)

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        """Other bounds would leave another gain."""
        self._root, self._tolerance = None, options.tolerance_change
        if change or objective.constraints:
            self.memory.estimate = math.inf
        if change:
            self.memory.start_loss = math.inf

    def status(self) -> Status:
        """The reason is that of its last failure."""
        return Status("gauss-newton", self._failure)

    def state(self) -> State:
        return asdict(self.memory)

    def load(self, state: State) -> None:
        self.memory = Memory(**state)

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        if (tracer := objective.last_trace.take(point, GraphTracer)) is None:
            objective.last_trace.drop()
            objective.evaluate(point.x, tracer := self.tracer(objective))
        call = cost_of_call(self.rates, objective.structure.call, self.flat.size)
        budget = self.budget = Budget(self.rates, call, self._most_calls(), MOST_ENTRIES)
        passes = Passes(budget, objective.structure)
        self.memory.cost = 0.0
        found = attempt("gauss-newton", objective, partial(self._lower_point, objective, point, tracer, passes))
        costs = [budget.spent, self.memory.cost or budget.spent + budget.refused]
        agreed = objective.ranks.maximum([math.ceil(100 * cost) for cost in costs])
        budget.spent, self.memory.cost = (hundredths / 100 for hundredths in agreed)
        if isinstance(found, Failure):
            self._failure = found.reason
            has_converged = self._gain_left(point.loss) < self._tolerance
            return Move(point, StopReason.TOLERANCE_CHANGE if has_converged else StopReason.LINE_SEARCH_FAILED)
        objective.last_trace.keep(found.point, found.tracer)
        return Move(found.point)

    def _lower_point(self, objective: Objective, start: Point, tracer: GraphTracer, passes: Passes) -> Trial:
        sizes = self._sizes(start.x.double())
        try:
            squares, system = linearised(objective, start, tracer, passes, sizes, self.memory.is_near)
        finally:
            tracer.let_go()
        memory, residuals = self.memory, squares.residuals
        if 0 < squares.at_start < memory.loss:  # λ follows the loss, as in Fan and Yuan's rule
            memory.damping = max(memory.damping * squares.at_start / memory.loss, LEAST_DAMPING)
        memory.loss = squares.at_start
        memory.start_loss = squares.height(squares.at_start)
        self._note_estimate(squares, system, squares.start, residuals)
        self._root = squares.factor**0.5 * system.root() if isinstance(system, NarrowSystem) else None
        region = None
        if memory.keeps_signs and system.is_narrow:
            region = self._damp_into(Reach.by_sizes(start.x.double(), sizes), system, residuals)
        for failures in range(ATTEMPTS):
            may_land = memory.met_bound and not failures
            reach = objective.constraints and Reach.of(objective.constraints, start.x.double(), may_land)
            if (step := bounded_step(system, residuals, memory.damping, reach)) is not None:
                predicted = squares.factor * system.predicted_decrease(residuals, step)
                memory.cost = memory.cost or passes.budget.spent
                memory.met_bound = system.moves is not None
                is_idle = 0 <= predicted <= self._least_decrease(squares) and (may_land or not memory.met_bound)
                if is_idle or objective.calls_left <= 0:
                    break
                best, trials = (
                    corrected(squares, system, step, predicted, reach, region) if predicted > 0 else (None, 0)
                )
                if best is not None:
                    ratio = best.fall / predicted
                    memory.damping = max(memory.damping * damping_factor(ratio, trials), LEAST_DAMPING)
                    memory.keeps_signs = abs(ratio - 1) > LINEAR
                    self._note_fall(squares, system, best)
                    return best
            if system.uses_hessian:
                system.uses_hessian = False
            else:
                memory.damping *= 4 * 2**failures
        memory.damping = min(memory.damping, 1.0)
        raise NoCurvature("the gauss-newton route found no lower point")

    def _note_fall(self, squares: Squares, system: DampedSystem, best: Trial) -> None:
        memory = self.memory
        left_before = memory.estimate
        self._note_estimate(squares, system, best.point, best.residuals)
        memory.loss = best.squares
        memory.is_near = best.fall < NEAR * squares.at_start
        fall = squares.at_start - best.squares if squares.is_quadratic else best.fall
        height = squares.height(best.squares)
        self._gain = math.log1p(max(fall, 0) / height) if height > 0 else 0.0
        if 0 < memory.estimate < left_before < math.inf:
            self._gain = max(self._gain, math.log(left_before / memory.estimate))

    def _note_estimate(self, squares: Squares, system: DampedSystem, point: Point, residuals: Tensor | None) -> None:
        self.memory.estimate = squares.gain_left(system, point, residuals)
        self.memory.estimated_at = point.loss

    def _least_decrease(self, squares: Squares) -> float:
        """A fall that the loss does not show is worth a call only near a minimum, and not beside a pole."""
        objective = squares.objective
        is_known = squares.is_quadratic or math.isfinite(self.memory.estimate)
        return max(
            objective.rounding.generous(squares.at_start),
            0 if is_known else objective.rounding.tight(squares.start.loss),
        )

    def _sizes(self, x: Tensor) -> Tensor:
        if len(x) > MOST_COLUMNS:
            return x.abs()
        self.memory.least_sizes = self.memory.least_sizes or least_sizes(x).tolist()
        return x.abs().maximum(x.new_tensor(self.memory.least_sizes))

    def _damp_into(self, region: Reach, system: DampedSystem, residuals: Tensor) -> Reach | None:
        """Raise λ until the step lies in the region. Returns that region, if it does."""
        for _ in range(MOST_RAISES):
            if system.damp(self.memory.damping) and region.holds(system.step(residuals)):
                return region
            self.memory.damping *= RAISE
        return None


def damping_factor(ratio: float, trials: int) -> float:
    """Return the factor for λ, given the ratio of the actual to the predicted decrease."""
    if ratio > ENOUGH:
        return max((trials / MOST_TRIALS) ** 1.5, 0.1)
    return 0.7 if ratio > 0.25 else 2.0

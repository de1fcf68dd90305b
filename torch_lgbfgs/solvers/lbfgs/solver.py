"""L-BFGS, whose initial matrix is a preconditioner B.

if a build is due:  B ← the preconditioner at x
d ← −H g, where H is γB⁻¹ updated with the secant pairs
x₊ ← a line search along d
store the pair (x₊ − x, g₊ − g)
"""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import partial

from torch import Tensor

from ...compat.batches import MINI_BATCHES, Batches, Change
from ...compat.fixed_steps import first_direction, step_along, wants_fixed_steps
from ...memory.state import State
from ...objective.flat import FlatParameters, max_abs
from ...objective.objective import Objective, Point
from ...objective.room import with_room
from ...objective.structure import Head
from ...options import Options
from ...result import StopReason
from ...search.arcs import line_through
from ...search.evidence import Evidence, Proposal
from ...search.line import Line, steepest
from ...search.tolerances import REMAINING
from ...trace.tracer import Tracer
from ..solver import Move, Solver, Status
from .inverse_hessian import InverseHessian

# Of γ, on a head that keeps to torch's path. The iterates stay in the span of the same gradients, and get as far in
# fewer calls. At 1, a fit that is cut short ends above torch's as often as below; beyond 2, first trials fail.
PATH_FACTOR = 2.0
# Least gains, under which a loss has vanished, as on rows that can be separated. Newton's steps would overfit those.
# With more, a path that stalls on a slope passes for converged at a higher loss.
VANISHED = 1e4


class PreconditionedLBFGS(Solver):
    def __init__(self, flat: FlatParameters, options: Options, is_constrained: bool) -> None:
        self.options = options
        self.inverse = InverseHessian(flat, options, is_constrained, why_plain(options))
        self.schedule = self.inverse.schedule
        self.batches = Batches()
        self._trial: Tensor | None = None  # that the last build has asked to try
        self._has_jumped = False  # this iteration, to such a point
        self._unsearched: Line | None = None  # the last iteration's, if it promised too little for a call

    def _is_convex_head(self, objective: Objective) -> bool:
        return is_head(objective) and self.schedule.head.has_shown_convexity

    def _has_blocks(self, objective: Objective) -> bool:
        return self._is_convex_head(objective) and self.schedule.in_use is self.schedule.head

    def _follows_path(self, objective: Objective) -> bool:
        """Return whether the objective is a head whose minimiser is not unique, so that the iterates pick one."""
        head = self.schedule.head
        return is_head(objective) and (head.is_undetermined or head.route not in self.schedule.not_before)

    # One iteration.

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        self._rebuild(objective, point)
        calls, is_after_jump = objective.closure.calls, self._has_jumped
        jump = self._try_builds_point(objective, point, is_last)
        self._has_jumped = jump is not None
        if self.options.line_search_fn is None:
            return self._learn(objective, point, self._fixed_step(objective, point), calls)
        return self._learn(objective, point, jump or self._search(objective, point, is_last, is_after_jump), calls)

    def tracer(self, objective: Objective) -> Tracer | None:
        return self.schedule.tracer(objective)

    def _rebuild(self, objective: Objective, point: Point) -> None:
        """Build the preconditioner that is due, if the evaluation of this point was traced for it."""
        if (due := self.schedule.due) is not None:
            tracer = objective.last_trace.take(point, due.tracer_kind) if due.tracer_kind else None
            if tracer is not None or due.tracer_kind is None:
                self._trial = self.inverse.rebuild(objective, point, tracer)

    def _rebuild_here(self, objective: Objective, point: Point) -> None:
        objective.trace(point.x, self.tracer(objective), known=point)
        self._rebuild(objective, point)

    def _evaluator(self, objective: Objective, is_last: bool) -> Callable[[Tensor], Point]:
        """Return a function that evaluates trials, and traces them if a build is due.

        After a step's last iteration, the next step's first call is traced instead.
        """
        return objective.evaluate if is_last else lambda x: objective.trace(x, self.tracer(objective))

    def _fixed_step(self, objective: Objective, point: Point) -> Point | StopReason:
        """Take torch.optim.LBFGS's own step."""
        pairs = self.inverse.pairs
        direction = pairs.solve(point.subgradient).neg_()
        if not (pairs.count and direction.dot(point.subgradient) < 0):
            self.inverse.keep_pairs(0)
            direction = first_direction(point)
        return step_along(objective, objective.evaluate, point, direction)

    def _try_builds_point(self, objective: Objective, point: Point, is_last: bool) -> Point | None:
        if (x := self._trial) is None:
            return None
        self._trial = None
        trial = self._evaluator(objective, is_last)(x)
        return trial if trial.loss < point.loss and math.isfinite(max_abs(trial.gradient)) else None

    def _search(self, objective: Objective, point: Point, is_last: bool, is_after_jump: bool) -> Point | StopReason:
        schedule, batches = self.schedule, self.batches
        follows_path = schedule.in_use is None and self._follows_path(objective)
        is_fixed = (follows_path or batches.seen) and wants_fixed_steps(self.options, objective)
        is_longer = follows_path and not (batches.seen or is_fixed)
        newton = self.inverse.line(objective, point, PATH_FACTOR if is_longer else 1)
        line = newton or line_through(objective, point, steepest(objective, point))
        if not batches.are_overfitted(is_head(objective)):
            tolerance, last_digit = self.options.tolerance_change, objective.rounding.last_digit(point.loss)
            # With no tolerance, float64 goes on by slopes, which resolve twice as many digits of the loss.
            goes_by_slopes = tolerance <= 0 and objective.rounding.is_double
            least_gain = max(tolerance, objective.eps * last_digit if goes_by_slopes else last_digit)
            unseen_gain = least_gain if is_after_jump else min(last_digit, REMAINING * tolerance)
            is_trusted = self._has_blocks(objective) and not self.inverse.is_warm_start
            if is_trusted and newton and 0 <= newton.gain < unseen_gain:
                self._unsearched = newton  # verifying measures this direction
                return StopReason.TOLERANCE_CHANGE if tolerance > 0 else StopReason.PRECISION_LIMIT
            schedule.choose(objective, point, line.gain if line.gain > 0 else 0.0, least_gain)
        evaluate = self._evaluator(objective, is_last)
        if is_fixed:
            direction = newton.direction if newton else first_direction(point)
            fixed = step_along(objective, evaluate, point, direction)
            if isinstance(fixed, Point) and fixed.loss < point.loss:
                return fixed
            line = line_through(objective, point, objective.rate * direction / 2)
        elif newton:
            line = batches.shortened(newton, is_head(objective), self.options.max_iter)
        found = self._search_along(line, evaluate)
        if isinstance(found, Point):
            self.inverse.check_warm_start(line, found)
        return found

    def _search_along(self, line: Line, evaluate: Callable[[Tensor], Point]) -> Point | StopReason:
        """Search along a direction.

        A convex head is safe at any distance, so only other closures bound their trials.
        """
        line.is_bounded = not self._is_convex_head(line.objective)
        return line.search(evaluate, self.options.tolerance_change)

    def _learn(self, objective: Objective, old: Point, new: Point | StopReason, calls_before: int) -> Move:
        """Store the secant pair of a move. A jump to a point that a build has proposed gives no useful pair."""
        if isinstance(new, StopReason):
            return Move(old, new)
        self.batches.last_curvature = 0.0 if self._has_jumped else self.inverse.add_pair(objective, old, new)
        fall = 0.0 if self._has_jumped else max(objective.fall(old, new), 0.0)
        self.schedule.count(objective.closure.calls - calls_before, fall)
        return Move(new)

    # Verifying convergence.

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Propose directions to verify. A head on which plain L-BFGS has stalled first builds its preconditioner."""
        schedule, inverse = self.schedule, self.inverse
        self._rebuild(objective, point)  # a step that starts with no slope has made no iteration yet
        leaves_path = abs(point.loss) > VANISHED * least and not self.batches.seen and schedule.leave_path()
        if leaves_path and objective.calls_left > 0:
            with_room(partial(self._rebuild_here, objective, point), schedule.free_memory)
        if leaves_path and schedule.in_use is not None:
            inverse.keep_pairs(0)  # they have stalled, and would scale the matrix down
        line, self._unsearched = self._unsearched, None
        if line is None or line.start is not point:
            line = None if inverse.is_warm_start else inverse.line(objective, point)
        expects_gain = line is None or not 0 <= line.gain <= least
        if leaves_path and expects_gain:
            return None
        pairs = inverse.pairs if inverse.pairs.count else None
        has_blocks = self._has_blocks(objective)
        return Proposal(
            step=None if line is None else line.direction,
            suspects=schedule.head.lost_directions(point.subgradient) if has_blocks else (),
            diagonal=None if pairs is None or has_blocks else pairs.diagonal(),
            pairs=pairs,
            is_convex=self._is_convex_head(objective),
            keeps_to_path=self._is_convex_head(objective) and schedule.in_use is None and self._follows_path(objective),
            is_complete=has_blocks and not expects_gain,
            may_hide_gain=not has_blocks or schedule.head.may_hide_gain,
        )

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> Move:
        self._has_jumped = False
        inverse, calls = self.inverse, objective.closure.calls
        inverse.drop_warm_start()
        if has_failed or evidence.is_whole:
            inverse.keep_pairs(0)
        for s, y in evidence.pairs if evidence.is_whole else ():  # a few alone would pass their rounding on to γ
            inverse.pairs.add(s, y if objective.constraints is None else y.masked_fill(point.subgradient == 0, 0))
        line = line_through(objective, point, evidence.step)
        found = self._search_along(line, self._evaluator(objective, is_last=False))
        if (
            has_failed
            and isinstance(found, Point)
            and point.loss - found.loss > objective.rounding.generous(point.loss)
        ):
            self.schedule.withdraw("the initial matrix gave a bad direction")
        return self._learn(objective, point, found, calls)

    def free_memory(self) -> bool:
        return self.schedule.free_memory()

    # From step to step.

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        self.options = options
        self._trial, self._has_jumped = None, False
        self.schedule.begin_step(options.max_iter, change is not None)
        self.batches.observe(point, change, options, objective.largest_rate)
        if change is not None:
            self.inverse.begin_warm_start(is_head(objective))
            if self.batches.are_overfitted(is_head(objective)):
                self._adapt_to_batches(objective, point.gradient - change.last.gradient)

    def _adapt_to_batches(self, objective: Objective, jump: Tensor) -> None:
        """Treat the gradient's `jump` to a new batch as curvature, so that this noise shortens the steps."""
        pairs = self.inverse.pairs
        self.schedule.withdraw("")
        self.schedule.due, self.schedule.reason = None, MINI_BATCHES
        if is_head(objective) and pairs.count and self.batches.last_curvature:
            s, y = (vector * self.batches.last_curvature**0.5 for vector in pairs.pair(pairs.slots()[-1]))
            pairs.add(s, y + jump)

    def status(self) -> Status:
        in_use = self.schedule.in_use
        return Status(in_use.route) if in_use else Status("secant", self.schedule.reason or "no iteration has run")

    def state(self) -> State:
        own = {"secant": self.inverse.pairs.state(), "is_warm_start": self.inverse.is_warm_start}
        return own | {"batches": asdict(self.batches)} | self.schedule.state()

    def load(self, state: State) -> None:
        self.inverse.pairs = self.inverse.pairs.loaded(state["secant"])
        self.inverse.is_warm_start = state["is_warm_start"]
        self.batches = Batches(**state["batches"])
        self.schedule.load(state)


def is_head(objective: Objective) -> bool:
    return isinstance(objective.structure, Head)


def why_plain(options: Options) -> str:
    """Return why these options allow no preconditioner, if they do not."""
    if options.greedy_size == 0:
        return "greedy_size is 0"
    return "" if options.line_search_fn else "greedy pairs need the line search"

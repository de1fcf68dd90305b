"""The default method: L-BFGS and Levenberg-Marquardt take turns. Nothing else decides whose turn it is.

An iteration's gain is the fall of the loss's logarithm. Levenberg-Marquardt has saved the calls in which L-BFGS would
have gained as much, and it has the turn while

    the cost of its iteration ≤ the allowance − (what it has spent − what it has saved).

Where the closure holds many fits, L-BFGS cannot learn their blocks, and never has the turn.
"""

import math
from dataclasses import asdict, dataclass
from functools import partial

from torch import Tensor

from ..budget import LEAST_ALLOWANCE, OVERRUN, RISK, Budget, allowance, is_short
from ..compat.batches import Change
from ..compat.limits import ExtraWork, torch_loop
from ..memory.state import State
from ..objective.flat import FEW
from ..objective.objective import Objective, Point
from ..objective.room import with_room
from ..options import Options
from ..result import Route, StopReason
from ..search.evidence import Evidence, Proposal
from ..structure.attempts import Failure
from ..structure.shares import SumTracer
from ..structure.tracer import Tracer
from .lbfgs.solver import PreconditionedLBFGS
from .levenberg_marquardt.many.solver import ManyFits
from .levenberg_marquardt.solver import LevenbergMarquardt

PACE_CALLS = 30  # over which the pace of L-BFGS is averaged; more is steadier, and lags further
MOST_SAVED = 4  # iterations' costs that count as saved; more ride out a bad patch, and hand the turn back later


@dataclass
class Turns:
    """A later release may drop this record, and lose only time."""

    wasted: float = 0.0  # the calls that Levenberg-Marquardt has spent, less those that it has saved
    pace: float = 0.03  # the gain of L-BFGS for each call
    lead: float = 0.0  # of about the last unit of gain: Levenberg-Marquardt's part, less that of L-BFGS
    fall: float = 0.0  # of the loss, since its last Jacobian
    failure: str = ""  # of its last attempt


class Alternation:
    extra_calls = 0

    def __init__(self, lbfgs: PreconditionedLBFGS, marquardt: LevenbergMarquardt, extra_work: ExtraWork) -> None:
        self.lbfgs, self.marquardt, self._extra_work = lbfgs, marquardt, extra_work
        self._schedule = lbfgs.schedule
        self.many = ManyFits(marquardt.flat)
        self.turns = Turns()
        self._is_marquardts = False  # this iteration
        self._calls_before = 0

    @property
    def is_head(self) -> bool:
        return self._schedule.is_head

    @property
    def _run_calls(self) -> float:
        return self._schedule.progress.run_calls

    def _available(self) -> float:
        """Return the calls that Levenberg-Marquardt may spend now."""
        return allowance(self._run_calls) - self.turns.wasted

    def _has_turn(self, objective: Objective) -> bool:
        profile = self._schedule.profile
        if profile is None or self.is_head or self.marquardt.objection(profile):
            return False
        # With many parameters L-BFGS goes first. It gains more on layers, and gets a linear model's whole Hessian.
        suits_lbfgs = profile.graph.products or (profile.is_generalised_linear and objective.constraints is None)
        if suits_lbfgs and objective.flat.size > FEW and is_short(self._run_calls):
            return False
        cost = self.marquardt.predicted_cost(profile)
        return cost <= self._available() and objective.calls_left >= min(cost, LEAST_ALLOWANCE)

    def tracer(self, objective: Objective) -> Tracer | None:
        if self.many.fits is not None:
            return SumTracer(objective)
        if self._schedule.due is None and not self._extra_work.iterations and self._has_turn(objective):
            return self.marquardt.tracer(objective)
        return self._schedule.tracer(objective)

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        self.lbfgs.open(objective, point, options, change)
        self.marquardt.open(objective, change is not None)
        self.many.open(objective, change is not None)

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Point | StopReason:
        def free_memory() -> bool:
            objective.last_trace.drop()
            return self.free_memory()

        return with_room(partial(self._iterate, objective, point, is_last), free_memory)

    def _iterate(self, objective: Objective, point: Point, is_last: bool) -> Point | StopReason:
        """A step that begins with extra work still to count makes one cheap iteration."""
        self._calls_before = objective.closure.calls
        self.lbfgs.rebuild(objective, point)  # the first build shows whether the closure is a head
        if self.many.applies(self._schedule.profile):
            outcome = self.many.iterate(objective, point, self._schedule.profile, self.lbfgs.options)
            if not isinstance(outcome, Failure):
                return outcome
            if objective.calls_left <= 0:
                return StopReason.MAX_EVAL
        found = None
        if not self._extra_work.iterations and self._has_turn(objective):
            found = self._try_marquardt(objective, point)
        self._is_marquardts = found is not None
        return found or self.lbfgs.iterate(objective, point, is_last)

    def _try_marquardt(self, objective: Objective, point: Point) -> Point | StopReason | None:
        assert self._schedule.profile is not None
        most_calls = OVERRUN * max(self._available(), allowance(self._run_calls))
        found = self.marquardt.iterate(objective, point, self._schedule.profile, most_calls)
        self.turns.fall = 0.0
        if isinstance(found, Point):
            self.turns.failure = ""
            return found
        self._calls_before = objective.closure.calls
        if objective.calls_left > 0:  # running out of calls is no failure of the solver's
            self._back_off(found.reason)
        has_converged = self.marquardt.gain_left(point.loss) < self.lbfgs.options.tolerance_change
        return StopReason.TOLERANCE_CHANGE if has_converged else None

    def _back_off(self, reason: str) -> None:
        """The next attempt waits for about twice the calls."""
        self.turns.wasted = allowance(self._run_calls) + RISK * self._run_calls
        self.turns.failure = reason

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        turns = self.turns
        calls = objective.closure.calls - self._calls_before
        if self.many.fits is not None:
            self._count_extra_work(self.many.budget, calls)
            self._schedule.count(calls, old.loss - new.loss if new.loss < old.loss else 0.0)
            return None
        fall = max(objective.fall(old, new), 0.0)
        turns.fall += fall
        if self._is_marquardts:
            self._schedule.count(calls, fall)
            self._note_marquardts(calls)
            return None
        height = self.marquardt.height(new.loss)
        gain = math.log1p(fall / height) if height else 0.0
        turns.pace += (gain / max(calls, 1) - turns.pace) * -math.expm1(-calls / PACE_CALLS)
        turns.lead += (-1 - turns.lead) * -math.expm1(-gain)
        self.lbfgs.learn(objective, old, new, calls, fall)
        return None

    def _note_marquardts(self, calls: int) -> None:
        turns, budget = self.turns, self.marquardt.budget
        gain = self.marquardt.last_gain()
        cost = budget.spent + calls
        turns.wasted += cost
        room = max(MOST_SAVED * cost - self._available(), 0)
        turns.wasted -= min(gain / max(turns.pace, 1e-12), room)
        turns.lead += (1 - turns.lead) * -math.expm1(-gain)
        self._count_extra_work(budget, calls)

    def _count_extra_work(self, budget: Budget, calls: int) -> None:
        self._extra_work.calls += budget.spent + calls - 1
        self._extra_work.calls_per_iteration = 1 + budget.cost(torch_loop(self.lbfgs.options, self._run_calls))

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Return None if the Jacobian is out of date, so that Levenberg-Marquardt makes one more iteration first."""
        if self.many.fits is not None:
            return self.many.proposal
        if self.marquardt.gain_left(point.loss) <= least:
            return Proposal(times=self.marquardt.times)
        height = self.marquardt.height(point.loss)
        has_jacobian = not self.turns.failure or math.isfinite(self.marquardt.memory.start_loss)
        if has_jacobian and self.turns.fall > objective.noise(height):
            self.turns.wasted = min(self.turns.wasted, 0.0)
            if self._has_turn(objective):
                return None
        return self.lbfgs.propose(objective, point, least)

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> Point | StopReason:
        self._calls_before = objective.closure.calls
        self._is_marquardts = False
        self.many.reopen(evidence.is_refuted)
        return self.lbfgs.recover(objective, point, evidence, has_failed)

    def free_memory(self) -> bool:
        if applies := not (self.is_head or self.marquardt.objection(self._schedule.profile)):
            self._back_off("the device ran out of memory")
        return self._schedule.free_memory() or applies

    def route(self) -> tuple[Route, str]:
        if self.turns.lead > 0 or self.many.fits is not None:
            return "gauss-newton", ""
        route, reason = self.lbfgs.route()
        profile = self._schedule.profile
        if profile is None or self.is_head:
            return route, reason
        why_not = self.marquardt.objection(profile) or self.turns.failure
        why_not = why_not or "the gauss-newton route has not paid so far"
        return route, reason if why_not in reason else f"{reason}; {why_not}".removeprefix("; ")

    def converged_rows(self) -> Tensor | None:
        return self.many.converged_rows()

    def state(self) -> State:
        own = {"marquardt": asdict(self.marquardt.memory), "many_fits": self.many.state(), "turns": asdict(self.turns)}
        return self.lbfgs.state() | own

    def load(self, state: State) -> None:
        self.lbfgs.load(state)
        self.marquardt.load(state["marquardt"])
        if "many_fits" in state:
            self.many.load(state["many_fits"])
        self.turns = Turns(**state.get("turns", {}))

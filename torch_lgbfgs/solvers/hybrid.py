"""The default method, in which L-BFGS and Levenberg-Marquardt take turns. Nothing else decides whose turn it is.

On a head or an opaque closure, every turn is that of L-BFGS. On many fits it never is, since it cannot learn their
blocks. On other rows, an iteration's gain is the fall of the loss's logarithm. Levenberg-Marquardt has saved the calls
in which L-BFGS would have gained as much, and it has the turn while

    the cost of its iteration ≤ the allowance − (what it has spent − what it has saved).
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial

from ..budget import LEAST_ALLOWANCE, OVERRUN, allowance, is_short, retry_at
from ..compat.batches import Change
from ..compat.limits import ExtraWork, torch_loop
from ..memory.state import State
from ..objective.flat import FEW, FlatParameters
from ..objective.objective import Objective, Point
from ..objective.room import with_room
from ..objective.structure import Rows
from ..options import Options
from ..result import StopReason
from ..search.evidence import Evidence, Proposal
from ..trace.tracer import Tracer
from .lbfgs.solver import PreconditionedLBFGS
from .levenberg_marquardt.solver import LevenbergMarquardt
from .solver import Move, Solver, Status

AVERAGED_CALLS = 30  # over which the gain of L-BFGS is averaged; more is steadier, and lags further
MOST_SAVED = 4  # iterations' costs that count as saved; more ride out a bad patch, and hand the turn back later


@dataclass
class Turns:
    """The costs and gains that decide which solver runs. A later release may drop them, which costs only time."""

    net_cost: float = 0.0  # the calls that Levenberg-Marquardt has spent, less those that it has saved
    lbfgs_gain_per_call: float = 0.03
    lead: float = 0.0  # of about the last unit of gain: Levenberg-Marquardt's part, less that of L-BFGS
    fall: float = 0.0  # of the loss, since its last Jacobian
    failure: str = ""  # of its last attempt
    not_before: float = 0.0  # the calls of the run before which it is not tried again


class Hybrid(Solver):
    def __init__(self, flat: FlatParameters, options: Options, is_constrained: bool, extra_work: ExtraWork) -> None:
        self.lbfgs = PreconditionedLBFGS(flat, options, is_constrained)
        self.marquardt = LevenbergMarquardt(flat)
        self.turns = Turns()
        self._schedule, self._extra_work = self.lbfgs.schedule, extra_work
        self._marquardt_applies = False  # as of the last iteration
        self._why_not_marquardt = ""

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        self.lbfgs.open(objective, point, options, change)
        self.marquardt.open(objective, point, options, change)

    def tracer(self, objective: Objective) -> Tracer | None:
        of_lbfgs = None if self.marquardt.memory.shape else self.lbfgs.tracer(objective)
        return of_lbfgs or (self.marquardt.tracer(objective) if self._has_turn(objective) else None)

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        def free_memory() -> bool:
            objective.last_trace.drop()
            return self.free_memory()

        return with_room(partial(self._iterate, objective, point, is_last), free_memory)

    def _iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        """Make one iteration. If Levenberg-Marquardt fails, L-BFGS makes it instead."""
        self._identify(objective, point)
        move = None
        while move is None and objective.calls_left > 0 and self._has_turn(objective):
            move = self._try_marquardt(objective, point)
        return move or self._by_lbfgs(objective, point, partial(self.lbfgs.iterate, objective, point, is_last))

    def _identify(self, objective: Objective, point: Point) -> None:
        self._schedule.identify(objective, point)
        self._why_not_marquardt = self.marquardt.objection(objective)
        self._marquardt_applies = isinstance(objective.structure, Rows) and not self._why_not_marquardt

    @property
    def _run_calls(self) -> float:
        return self._schedule.progress.run_calls

    @property
    def _available(self) -> float:
        """The calls that Levenberg-Marquardt may spend now."""
        return allowance(self._run_calls) - self.turns.net_cost

    def _has_turn(self, objective: Objective) -> bool:
        """Return whether Levenberg-Marquardt runs next. It waits while earlier work has yet to be counted."""
        rows = objective.structure
        if self._run_calls < self.turns.not_before:
            return False
        if self.marquardt.may_be_many(objective):
            return True
        is_waiting = self._schedule.due or self._extra_work.iterations
        if not isinstance(rows, Rows) or is_waiting or self.marquardt.objection(objective):
            return False
        # L-BFGS goes first where it gains more, on layers; and on a linear model, whose whole Hessian it can get.
        has_layers = rows.graph.products and objective.flat.size > FEW
        if (has_layers or (rows.is_generalised_linear and objective.constraints is None)) and is_short(self._run_calls):
            return False
        cost = self.marquardt.predicted_cost(objective, rows)
        return cost <= self._available and objective.calls_left >= min(cost, LEAST_ALLOWANCE)

    def _try_marquardt(self, objective: Objective, point: Point) -> Move | None:
        """Return None if it has failed. It then waits, unless it has only found that the closure is a single fit."""
        turns, marquardt, calls = self.turns, self.marquardt, objective.closure.calls
        was_many = marquardt.may_be_many(objective)
        marquardt.most_calls = OVERRUN * max(self._available, allowance(self._run_calls))
        move = marquardt.iterate(objective, point, is_last=False)
        calls, budget, turns.fall = objective.closure.calls - calls, marquardt.budget, 0.0
        if move.stop is StopReason.LINE_SEARCH_FAILED:
            if was_many == marquardt.may_be_many(objective):
                self._back_off(marquardt.status().route_reason, 1 if was_many else LEAST_ALLOWANCE)
            return None
        if move.point is not point:
            turns.failure, turns.fall = "", max(objective.fall(point, move.point), 0.0)
            cost = budget.spent + calls
            turns.net_cost += cost
            room = max(MOST_SAVED * cost - self._available, 0)
            turns.net_cost -= min(marquardt.last_gain / max(turns.lbfgs_gain_per_call, 1e-12), room)
            turns.lead += (1 - turns.lead) * -math.expm1(-marquardt.last_gain)
            self._extra_work.calls += cost - 1
            self._extra_work.calls_per_iteration = 1 + budget.cost(torch_loop(self.lbfgs.options, self._run_calls))
            self._schedule.count(calls, turns.fall)
        return move

    def _back_off(self, reason: str, cost: float) -> None:
        self.turns.not_before = retry_at(self._run_calls, cost)
        self.turns.net_cost, self.turns.failure = 0.0, reason

    def _by_lbfgs(self, objective: Objective, point: Point, iterate: Callable[[], Move]) -> Move:
        turns, calls = self.turns, objective.closure.calls
        move = iterate()
        if move.point is not point and isinstance(objective.structure, Rows):
            calls = objective.closure.calls - calls
            fall, height = max(objective.fall(point, move.point), 0.0), self.marquardt.height(move.point.loss)
            gain = math.log1p(fall / height) if height else 0.0
            share = -math.expm1(-calls / AVERAGED_CALLS)
            turns.fall += fall
            turns.lbfgs_gain_per_call += share * (gain / max(calls, 1) - turns.lbfgs_gain_per_call)
            turns.lead += (-1 - turns.lead) * -math.expm1(-gain)
        return move

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Return None if the Jacobian is out of date, so that Levenberg-Marquardt makes one more iteration first."""
        turns, marquardt = self.turns, self.marquardt
        self._identify(objective, point)
        if (proposal := marquardt.propose(objective, point, least)) or marquardt.is_batch:
            return proposal
        has_jacobian = not turns.failure or math.isfinite(marquardt.memory.start_loss)
        if has_jacobian and turns.fall > objective.rounding.generous(marquardt.height(point.loss)):
            turns.net_cost, turns.not_before = min(turns.net_cost, 0.0), 0.0
            if self._has_turn(objective):
                return None
        return self.lbfgs.propose(objective, point, least)

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> Move:
        self.marquardt.reopen(evidence.is_refuted)
        return self._by_lbfgs(objective, point, partial(self.lbfgs.recover, objective, point, evidence, has_failed))

    def free_memory(self) -> bool:
        if self._marquardt_applies:
            self._back_off("the device ran out of memory", LEAST_ALLOWANCE)
        return self.lbfgs.free_memory() or self._marquardt_applies

    def status(self) -> Status:
        rows = self.marquardt.status().converged_rows
        if self.turns.lead > 0 or self.marquardt.is_batch:
            return Status("gauss-newton", "", rows)
        route, reason, _ = self.lbfgs.status()
        why_not = self._why_not_marquardt
        if self._marquardt_applies:
            why_not = self.turns.failure or "the gauss-newton route has not paid so far"
        return Status(route, reason if why_not in reason else f"{reason}; {why_not}".removeprefix("; "), rows)

    def state(self) -> State:
        own = {"marquardt": self.marquardt.state(), "turns": asdict(self.turns)}
        return self.lbfgs.state() | own

    def load(self, state: State) -> None:
        self.lbfgs.load(state)
        self.marquardt.load(state["marquardt"])
        self.turns = Turns(**state.get("turns", {}))

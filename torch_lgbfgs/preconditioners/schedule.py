"""When the closure is traced, and which preconditioner is built when. Nothing else decides that.

A build is due when it is predicted to save more calls than it costs. After a failed attempt, the next one waits until
the run is twice as long. So does the trace of an objective that has changed.
"""

import math
from functools import partial
from typing import cast

from ..budget import LEAST_ALLOWANCE, OVERRUN, allowance, retry_at
from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.attempts import Failure, attempt
from ..objective.objective import Objective, Point
from ..objective.structure import Head, Structure
from ..result import Route
from ..trace.identify import IdentifyingTracer, identify
from ..trace.tracer import Tracer
from .dense import DensePreconditioner
from .head.preconditioner import HeadPreconditioner
from .head.working import WorkingSetPreconditioner
from .kronecker.preconditioner import KroneckerPreconditioner
from .preconditioner import Built, Declined, Observation, Preconditioner, Progress, Setting

# For a closure that is no head, by preference.
KINDS: list[type[Preconditioner]] = [DensePreconditioner, KroneckerPreconditioner]


class Schedule:
    def __init__(self, setting: Setting, is_constrained: bool, why_plain: str = "") -> None:
        self.setting = setting
        self.reason = why_plain  # for having no preconditioner
        self.head = (WorkingSetPreconditioner if is_constrained else HeadPreconditioner)(setting)
        self.others = [kind(setting) for kind in KINDS if kind.takes_constraints or not is_constrained]
        self.by_route = {each.route: each for each in (self.head, *self.others)}
        self.is_identified = False  # the objective has not changed since it was traced
        self.next_trace = math.inf if why_plain else 0.0  # the calls of the run before which it is not traced
        self.not_before: dict[Route, float] = {}  # for each route that applies: the same, for its next attempt
        self.due: Preconditioner | None = None
        self.in_use: Preconditioner | None = None
        self.progress = Progress()

    @property
    def _is_trace_due(self) -> bool:
        return not self.is_identified and (self.progress.run_calls >= self.next_trace or self.due is self.head)

    def tracer(self, objective: Objective) -> Tracer | None:
        if self._is_trace_due:
            return self.head.tracer(objective, self.progress.attempts, IdentifyingTracer)
        return None if self.due is None else self.due.tracer(objective, self.progress.attempts)

    def identify(self, objective: Objective, point: Point) -> None:
        """If this point's evaluation was traced, open the routes that suit the closure that it showed."""
        if self.is_identified or (found := identify(objective, point)) is None:
            return
        self.next_trace = retry_at(self.progress.run_calls, LEAST_ALLOWANCE if isinstance(found, Structure) else 1)
        self.is_identified = isinstance(found, Structure)
        if isinstance(found, Failure):
            self.reason = found.reason
            return
        was_head = self.head.route in self.not_before
        kinds = [self.head] if isinstance(found, Head) else self.others
        objections = {each.route: each.consider(found) for each in kinds}
        self.not_before = {route: self.not_before.get(route, 0.0) for route, why in objections.items() if not why}
        if self.due and self.due.route not in self.not_before:
            self.due = None
        if self.in_use and self.in_use.route not in self.not_before:
            self.withdraw("")
        if self.head.route not in self.not_before:
            reasons = [why or f"the {route} route would not have paid yet" for route, why in objections.items()]
            self.reason = "; ".join(filter(None, [found.not_a_head, *reasons]))
        elif not was_head:
            self.due = self.head

    def begin_step(self, max_iter: int, has_changed: bool) -> None:
        """Start a step. The first step on an objective may be its only one, as in a loop over mini-batches."""
        is_first = has_changed or not self.progress.run_calls
        self.progress = self.progress._replace(horizon=max_iter if is_first else math.inf)
        if has_changed:
            self.is_identified = False
            self.head.objective_changed()
            self.progress = self.progress._replace(is_one_objective=False)

    def count(self, calls: int, fall: float) -> None:
        """Note an iteration of any solver."""
        self.progress = self.progress.extended(calls, fall)

    def postpone(self, which: Preconditioner, reason: str, wait: float | None = None) -> None:
        """Delay a preconditioner's next build by so many calls, or by default as long as after a failure."""
        calls, self.reason = self.progress.run_calls, reason
        self.not_before[which.route] = retry_at(calls, which.cost) if wait is None else calls + wait

    def choose(self, objective: Objective, point: Point, predicted_decrease: float, least_gain: float) -> None:
        """Choose what to build after the next iteration. Only a preferred preconditioner replaces the one in use."""
        ahead = self.progress.ahead(predicted_decrease, least_gain)
        ready = [self.by_route[route] for route, calls in self.not_before.items() if calls < ahead.run_calls]
        if self.in_use in ready:
            del ready[ready.index(self.in_use) + 1 :]
        if self.due is None and ahead.calls >= 2:
            paying = (each for each in ready if each.predicted_saving(ahead, objective, point) > each.cost)
            self.due = next(paying, None)

    def leave_path(self) -> bool:
        """Note that plain L-BFGS has stalled. Return whether a head without a preconditioner is now due for one."""
        if is_due := self.in_use is None and self.head.route in self.not_before and self.head.leave_path():
            self.due = self.head
        return is_due

    def build(self, objective: Objective, point: Point, pairs: SecantMemory, tracer: Tracer | None) -> Built | Declined:
        """Build the preconditioner that is due. If it declines, the one in use stays, unless that was freed for it."""
        which = cast(Preconditioner, self.due)
        self.due = None
        self.reason = "the last build was interrupted"
        most_calls = OVERRUN * max(allowance(self.progress.run_calls), which.cost)
        seen = Observation(objective, point, pairs, tracer, self.progress, most_calls, self._make_room)
        self.progress = self.progress.after_attempt()
        outcome = attempt(which.route, objective, partial(which.build, seen))
        if isinstance(outcome, Built):
            self.withdraw("")
            self.in_use, which.matrix = which, outcome.matrix
            return outcome
        if self.in_use is self.head and self.head.is_undetermined:
            self.withdraw("")
        declined = Declined(outcome.reason) if isinstance(outcome, Failure) else outcome
        self.postpone(which, declined.reason, declined.wait)
        self.due = None if declined.trial is None else which
        return declined

    def _make_room(self, entries: int) -> None:
        if self.in_use is not None and self.in_use.matrix.entries + entries > self.setting.entries:
            self.withdraw(self.reason)

    def withdraw(self, reason: str) -> None:
        """Stop using the preconditioner."""
        if self.in_use is not None:
            self.in_use.matrix = None
            self.in_use = None
            self.reason = reason

    def free_memory(self) -> bool:
        """Free all traces and preconditioners, and delay their next builds. Return whether anything was freed."""
        holders = [self.due, self.in_use, self.head if self._is_trace_due else None]
        for each in filter(None, holders):
            self.withdraw("")
            self.reason = "the device ran out of memory"
            self.next_trace = retry_at(self.progress.run_calls, 1)
            if each.route in self.not_before:
                self.postpone(each, self.reason)
        self.due = None
        return any(holders)

    def state(self) -> State:
        """Return the state to save. A later release may drop the entry "schedule", which costs only time."""
        schedule = {name: getattr(self, name) for name in ("reason", "is_identified", "next_trace")}
        schedule |= {"progress": self.progress._asdict(), "not_before": dict(self.not_before)}
        schedule["due"] = self.due and self.due.route
        own = {route: each.state() for route, each in self.by_route.items()}
        return {"preconditioners": own, "in_use": self.in_use and self.in_use.route, "schedule": schedule}

    def load(self, state: State) -> None:
        """Load a saved state. If that has no schedule, the next call is traced as in a new run."""
        for route in self.by_route.keys() & state["preconditioners"]:
            self.by_route[route].load(state["preconditioners"][route])
        self.in_use = self.by_route.get(state["in_use"])
        saved = dict(state.get("schedule", {}))
        self.progress = Progress(**saved.pop("progress", {}))
        self.due = self.by_route.get(saved.pop("due", None))
        self.not_before = dict(saved.pop("not_before", {}))
        vars(self).update(saved)

"""Which preconditioner is built, and when. Nothing else decides that.

A build is due when it is predicted to save more calls than it costs. After a failed attempt, the next one waits until
the run is twice as long.
"""

import math
from functools import partial
from typing import cast

from ..budget import OVERRUN, RISK, allowance, is_short
from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..result import Route
from ..structure.attempts import Failure, attempt
from ..structure.tracer import Profile, Tracer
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
        # For each route that applies: the calls of the run before which it is not tried.
        self.not_before: dict[Route, float] = {} if why_plain else {self.head.route: 0.0}
        self.due: Preconditioner | None = None if why_plain else self.head
        self.in_use: Preconditioner | None = None
        self.profile: Profile | None = None  # of the last call that was traced for a head
        self.progress = Progress()

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""
        return self.head.route in self.not_before

    @property
    def is_convex_head(self) -> bool:
        return self.is_head and self.head.has_shown_convexity

    def tracer(self, objective: Objective) -> Tracer | None:
        return None if self.due is None else self.due.tracer(objective, self.progress.attempts)

    def begin_step(self, max_iter: int, has_changed: bool) -> None:
        """The first step on an objective may be its only one, as in a loop over mini-batches."""
        is_first = has_changed or not self.progress.run_calls
        self.progress = self.progress._replace(horizon=max_iter if is_first else math.inf)

    def count(self, calls: int, fall: float) -> None:
        """Note an iteration of either solver."""
        self.progress = self.progress.extended(calls, fall)

    def postpone(self, which: Preconditioner, wait: float | None = None) -> None:
        """Let it wait for so many calls; by default, until the run is twice as long and has made up for its cost."""
        calls = self.progress.run_calls
        self.not_before[which.route] = calls + (calls + which.cost / RISK if wait is None else wait)

    def choose(self, objective: Objective, point: Point, predicted_decrease: float, least_gain: float) -> None:
        """Before an iteration, choose what to build after it. The one in use gives way only to a preferred one."""
        ahead = self.progress.ahead(predicted_decrease, least_gain)
        ready = [self.by_route[route] for route, calls in self.not_before.items() if calls < ahead.run_calls]
        if self.in_use in ready:
            del ready[ready.index(self.in_use) + 1 :]
        if self.due is None and ahead.calls >= 2:
            paying = (each for each in ready if each.predicted_saving(ahead, objective, point) > each.cost)
            self.due = next(paying, None)

    def leave_path(self) -> bool:
        """The secant pairs gain no more. Returns whether a head that has kept to them is now due."""
        if is_due := self.in_use is None and self.is_head and self.head.leave_path():
            self.due = self.head
        return is_due

    def objective_changed(self) -> None:
        """A closure that nothing serves may have become a head."""
        self.head.objective_changed()
        self.progress = self.progress._replace(is_one_objective=False)
        if self.profile and not (self.profile.residuals or self.not_before or is_short(self.progress.calls)):
            self.postpone(self.head, 0)

    def build(self, objective: Objective, point: Point, pairs: SecantMemory, tracer: Tracer | None) -> Built | Declined:
        """Build what is due. If that declines, the preconditioner in use stays, unless its room was needed."""
        which = cast(Preconditioner, self.due)
        self.due = None
        self.reason = "the last build was interrupted"
        if which is self.head and tracer is not None:
            self.profile = tracer.profile()
        most_calls = OVERRUN * max(allowance(self.progress.run_calls), which.cost)
        seen = Observation(objective, point, pairs, tracer, self.progress, most_calls, self._make_room)
        self.progress = self.progress.after_attempt()
        outcome = attempt(which.route, objective, partial(which.build, seen))
        if isinstance(outcome, Built):
            self.withdraw("")
            self.in_use = which
            which.matrix = outcome.matrix
            return outcome
        declined = Declined(outcome.reason) if isinstance(outcome, Failure) else outcome
        if self.in_use is self.head and self.head.follows_path:
            self.withdraw("")
        self.reason = declined.reason
        self.due = None if declined.trial is None else which
        self.postpone(which, declined.wait)
        if declined.is_no_head and self.profile:
            self._open_other_routes(self.profile)
        return declined

    def _open_other_routes(self, profile: Profile) -> None:
        self.not_before = {}
        for each in self.others:
            if not (objection := each.consider(profile)):
                self.postpone(each, 0)
            self.reason += f"; {objection or f'the {each.route} route would not have paid yet'}"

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
        """Every preconditioner that holds anything lets go of it, and backs off. Returns whether any did."""
        holders = [each for each in (self.due, self.in_use) if each and each.route in self.not_before]
        for each in holders:
            self.postpone(each)
            self.withdraw("")
            self.reason = "the device ran out of memory"
        self.due = None
        return bool(holders)

    def state(self) -> State:
        """A later release may drop what is under "schedule", and lose only time."""
        schedule: State = {
            "reason": self.reason,
            "progress": self.progress._asdict(),
            "not_before": dict(self.not_before),
        }
        schedule["due"] = self.due and self.due.route
        schedule["profile"] = self.profile and self.profile.state()
        own = {route: each.state() for route, each in self.by_route.items()}
        return {"preconditioners": own, "in_use": self.in_use and self.in_use.route, "schedule": schedule}

    def load(self, state: State) -> None:
        """Without a schedule, the next call is traced as the run's first was."""
        for route in self.by_route.keys() & state["preconditioners"]:
            self.by_route[route].load(state["preconditioners"][route])
        self.in_use = self.by_route.get(state["in_use"])
        saved = state.get("schedule", {})
        self.progress = Progress(**saved.get("progress", {}))
        if "not_before" in saved:
            self.reason, self.not_before = saved["reason"], dict(saved["not_before"])
            self.profile = saved["profile"] and Profile.load(saved["profile"])
            self.due = self.by_route.get(saved["due"])

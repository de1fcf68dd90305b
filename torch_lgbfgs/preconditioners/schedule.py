"""Which preconditioner is built, and when. Nothing else decides that.

A build is due when it is predicted to save more calls than it costs, and

    its cost ≤ the allowance − what that preconditioner has spent.

One that `pays_for_itself` is free of that limit, from a build that succeeds until one that fails.
A rebuild that costs more than the least allowance waits until the run has made as many calls as it costs.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import cast

from ..budget import LEAST_ALLOWANCE, OVERRUN, RISK, allowance
from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..structure.attempts import Failure, attempt
from ..structure.tracer import Profile, Tracer
from .dense import DensePreconditioner
from .head.preconditioner import HeadPreconditioner
from .head.working import WorkingSetPreconditioner
from .kronecker.preconditioner import KroneckerPreconditioner
from .preconditioner import Built, Declined, Need, Observation, Preconditioner, Progress, Setting

# By preference. The head's, which suits the constraints, traces the first call. While it applies no other is built.
KINDS: list[type[Preconditioner]] = [
    HeadPreconditioner,
    WorkingSetPreconditioner,
    DensePreconditioner,
    KroneckerPreconditioner,
]


@dataclass
class Record:
    """How one preconditioner has fared."""

    applies: bool = False  # to this closure
    has_failed: bool = False  # at its last attempt
    spent: float = 0.0  # calls
    progress: Progress = field(default_factory=Progress)  # since its last attempt


class Schedule:
    def __init__(self, setting: Setting, is_constrained: bool, why_plain: str = "") -> None:
        self.setting = setting
        self.reason = why_plain  # for having no preconditioner
        self.preconditioners = {kind.route: kind(setting) for kind in KINDS if is_constrained in kind.constrained}
        self.records = {route: Record() for route in self.preconditioners}
        self.first = cast(HeadPreconditioner, self.preconditioners["head"])
        self.records["head"].applies = not why_plain
        self.due: Preconditioner | None = None if why_plain else self.first
        self.in_use: Preconditioner | None = None
        self.profile: Profile | None = None  # of the last call that the first preconditioner traced
        self.attempts = 0
        self.calls = 0.0  # of the run, whichever solver has made them
        self._last_tried: Preconditioner | None = None  # in this iteration

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""
        return self.records["head"].applies

    def tracer(self, objective: Objective) -> Tracer | None:
        return None if self.due is None else self.due.tracer(objective, self.attempts)

    def count(self, calls: int, fall: float) -> None:
        """Note an iteration of either solver."""
        self.calls += calls
        self._last_tried = None
        for record in self.records.values():
            record.progress = record.progress.extended(calls, fall)

    def _allowance(self, which: Preconditioner) -> float:
        """A head's blocks nearly always pay, so they get both parts of it."""
        return LEAST_ALLOWANCE + RISK * self.calls if which is self.first else allowance(self.calls)

    def _available(self, which: Preconditioner) -> float:
        return self._allowance(which) - self.records[which.route].spent

    def back_off(self, which: Preconditioner) -> None:
        """After a failure, the next attempt waits for more than twice the calls."""
        self.records[which.route].spent = self._allowance(which) + RISK * self.calls
        self.records[which.route].has_failed = True

    def _cost(self, which: Preconditioner) -> float:
        return which.predicted_cost(self.profile) if self.profile else 0.0

    def choose(self, predicted_decrease: float, loss: float) -> None:
        """Before an iteration, choose what to build after it. The calls since a build stand for those to come."""
        for route, each in self.preconditioners.items():
            record = self.records[route]
            if self.due is not None or not record.applies:
                continue
            ahead = record.progress.extended(1, predicted_decrease)
            cost = self._cost(each)
            would_pay = ahead.calls >= 2 and each.predicted_saving(ahead, loss) * ahead.calls > cost
            is_early = each is self.in_use and cost > max(LEAST_ALLOWANCE, self.calls)
            if would_pay and not is_early and cost <= self._available(each):
                self.due = each
            if each is self.first or (each is self.in_use and not record.has_failed):
                return

    def is_overdue(self, objective: Objective, point: Point) -> bool:
        """Make the preconditioner in use due if it needs that. Returns whether it is worth a call of its own."""
        if self.in_use is None or self._last_tried or (need := self.in_use.need(objective, point)) is None:
            return False
        self.due = self.in_use
        return need is Need.NOW and self.records[self.due.route].progress.calls > 0 and objective.calls_left > 1

    def leave_path(self) -> bool:
        """The secant pairs gain no more. Returns whether a head that has kept to them is now due."""
        if is_due := self.in_use is None and self.is_head and self.first.leave_path():
            self.due = self.first
        return is_due

    def objective_changed(self) -> None:
        """A closure that nothing serves may have become a head."""
        for each in self.preconditioners.values():
            each.objective_changed()
        if self.profile and not self.profile.residuals and not any(each.applies for each in self.records.values()):
            self.records["head"].applies = self._available(self.first) > LEAST_ALLOWANCE

    def build(self, objective: Objective, point: Point, pairs: SecantMemory, tracer: Tracer | None) -> Built | Declined:
        """Build what is due. If that declines, the preconditioner in use stays, unless its room was needed."""
        which = self._last_tried = self.due
        assert which is not None
        self.due = None
        self.reason = "the last build was interrupted"
        record = self.records[which.route]
        if which is self.first and tracer is not None:
            self.profile = tracer.profile()
        cost = self._cost(which)
        most_calls = OVERRUN * max(self._available(which), cost)
        seen = Observation(objective, point, pairs, tracer, record.progress, self.attempts, most_calls, self._make_room)
        self.attempts += 1
        record.progress = Progress()
        outcome = attempt(which.route, objective, partial(which.build, seen))
        if not isinstance(outcome, Built):
            return self._note_decline(which, Declined(outcome.reason) if isinstance(outcome, Failure) else outcome)
        record.spent = -math.inf if which.pays_for_itself else record.spent + cost
        self.withdraw("")
        self.in_use = which
        which.matrix = outcome.matrix
        record.has_failed = False
        return outcome

    def _note_decline(self, which: Preconditioner, declined: Declined) -> Declined:
        self.reason = declined.reason
        self.due = None if declined.rescaled_start is None else which
        if declined.cost is None:
            self.back_off(which)
        else:
            self.records[which.route].spent += declined.cost
        self.records[which.route].applies = not declined.is_final
        if declined.is_final and which is self.first:
            assert self.profile is not None
            for route, other in list(self.preconditioners.items())[1:]:
                objection = other.objection(self.profile)
                self.records[route].applies = not objection
                self.reason += f"; {objection or f'the {route} route would not have paid yet'}"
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
        """Every preconditioner that holds anything lets go of it, and backs off. Returns whether any did."""
        holders = [each for each in (self.due, self.in_use, self._last_tried) if each is not None]
        for each in holders:
            self.back_off(each)
        if holders:
            self.withdraw("")
            self.reason = "the device ran out of memory"
        self.due = self._last_tried = None
        return bool(holders)

    def state(self) -> State:
        """A later release may drop what is under "schedule", and lose only time."""
        schedule: State = {"reason": self.reason, "attempts": self.attempts, "calls": self.calls}
        schedule["records"] = {route: asdict(record) for route, record in self.records.items()}
        schedule["due"] = self.due and self.due.route
        schedule["profile"] = self.profile and self.profile.state()
        own = {route: each.state() for route, each in self.preconditioners.items()}
        return {"preconditioners": own, "in_use": self.in_use and self.in_use.route, "schedule": schedule}

    def load(self, state: State) -> None:
        """Without a profile, the first preconditioner traces the closure again."""
        for route in self.preconditioners.keys() & state["preconditioners"]:
            self.preconditioners[route].load(state["preconditioners"][route])
        self.in_use = state["in_use"] and self.preconditioners[state["in_use"]]
        saved = state.get("schedule", {})
        vars(self).update({name: saved[name] for name in ("reason", "attempts", "calls") if name in saved})
        for route in self.records.keys() & saved.get("records", ()):
            record = saved["records"][route]
            self.records[route] = Record(**record | {"progress": Progress(**record["progress"])})
        if saved.get("profile"):
            self.profile = Profile.load(saved["profile"])
            self.due = saved["due"] and self.preconditioners[saved["due"]]
        else:
            self.records["head"].applies = self.due is not None

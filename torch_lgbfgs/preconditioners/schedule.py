"""Which preconditioner is built, and when. Nothing else decides that.

A build is due when it is predicted to save more calls than it costs, and

    its cost ≤ what the preconditioner has saved − what it has spent + the allowance.

It has saved the calls that the run would have needed, beyond those it took, to lower the loss as far without it.
"""

import math
from dataclasses import asdict, dataclass, field
from functools import partial

from ..budget import LEAST_ALLOWANCE, OVERRUN, RISK, allowance, back_off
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

# By preference. The first that suits the constraints traces the first call, and while it applies no other is built.
KINDS: list[type[Preconditioner]] = [
    HeadPreconditioner,
    WorkingSetPreconditioner,
    DensePreconditioner,
    KroneckerPreconditioner,
]
# Plain L-BFGS is taken to lower the loss by a power of (calls + this). Until that power is measured, it is 1.
EARLY_CALLS = 10.0
SAVED = ("reason", "attempts", "calls", "plain_fall", "plain_calls")


@dataclass
class Record:
    """How one preconditioner has fared."""

    applies: bool = False  # to this closure
    has_failed: bool = False  # at its last attempt
    balance: float = 0.0  # the calls that it has saved before that attempt, less all that it has spent
    progress: Progress = field(default_factory=Progress)  # since that attempt
    saving: float = 0.0  # since then, at its most: the loss stops showing progress once a constant outweighs that


class Schedule:
    def __init__(self, setting: Setting, is_constrained: bool, why_plain: str = "") -> None:
        self.setting = setting
        self.is_enabled = not why_plain
        self.reason = why_plain  # for having no preconditioner
        self.preconditioners = {kind.route: kind(setting) for kind in KINDS if is_constrained in kind.constrained}
        self.records = {route: Record() for route in self.preconditioners}
        self.first = next(iter(self.preconditioners.values()))
        self.records[self.first.route].applies = self.is_enabled
        self.due = self.first if self.is_enabled else None
        self.in_use: Preconditioner | None = None
        self.profile: Profile | None = None  # of the last call that the first preconditioner traced
        self.attempts = 0
        self.calls = 0.0
        self.plain_fall = self.plain_calls = 1.0  # in logarithms, while no preconditioner was in use
        self._last_tried: Preconditioner | None = None  # in this iteration

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""
        return self.records[self.first.route].applies

    def tracer(self, objective: Objective) -> Tracer | None:
        return None if self.due is None else self.due.tracer(objective, self.attempts)

    # What each has saved and spent.

    def count(self, calls: int, fall: float) -> None:
        """Note an iteration of the run, whichever solver has made it."""
        self.calls += calls
        self._last_tried = None
        for record in self.records.values():
            record.progress = record.progress.extended(calls, fall)

    def record(self, calls: int, fall: float, loss: float) -> None:
        """Note an iteration of L-BFGS that has ended at this loss."""
        self.count(calls, fall)
        if self.in_use is not None:
            self.in_use.iterated(calls)
            self.records[self.in_use.route].saving = self._saving(self.in_use, loss)
        else:
            self.plain_fall += math.log1p(fall / abs(loss)) if loss else 0.0
            self.plain_calls += math.log1p(calls / (self.calls - calls + EARLY_CALLS))

    def _saving(self, which: Preconditioner, loss: float) -> float:
        """Return the calls that this preconditioner has saved since it was built."""
        record = self.records[which.route]
        if which is not self.in_use or record.has_failed or not loss:
            return 0.0
        exponent = math.log1p(record.progress.fall / abs(loss)) * self.plain_calls / self.plain_fall
        without = (self.calls - record.progress.calls + EARLY_CALLS) * math.expm1(min(exponent, 1))
        return max(without - record.progress.calls, record.saving)

    def _allowance(self, which: Preconditioner) -> float:
        """A head's blocks nearly always pay, so they get both parts of the allowance."""
        return RISK * self.calls + LEAST_ALLOWANCE if which is self.first else allowance(self.calls)

    def _available(self, which: Preconditioner, loss: float) -> float:
        return self._allowance(which) + self.records[which.route].balance + self._saving(which, loss)

    def _cost(self, which: Preconditioner) -> float:
        return which.predicted_cost(self.profile) if self.profile else 0.0

    def back_off(self, which: Preconditioner) -> None:
        record = self.records[which.route]
        record.balance = back_off(self.calls) - self._allowance(which)
        record.has_failed = True

    # When a build is due.

    def choose(self, predicted_decrease: float, loss: float) -> None:
        """Before an iteration, choose what to build after it. The calls since a build stand for those to come."""
        for route, each in self.preconditioners.items():
            record = self.records[route]
            if self.due is not None or not record.applies:
                continue
            ahead, cost = record.progress.extended(1, predicted_decrease), self._cost(each)
            would_pay = ahead.calls >= 2 and each.predicted_saving(ahead, loss) * ahead.calls > cost
            if would_pay and cost <= self._available(each, loss):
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
        """Each objective is a fit of its own, with its own allowance. And the closure may have become a head."""
        for route, each in self.preconditioners.items():
            each.objective_changed()
            if not (record := self.records[route]).has_failed:
                record.balance = max(record.balance, LEAST_ALLOWANCE - self._allowance(each))
        is_squares = self.profile is not None and self.profile.residuals > 0
        if self.is_enabled and not is_squares and not any(record.applies for record in self.records.values()):
            self.records[self.first.route].applies = self._available(self.first, 0.0) > LEAST_ALLOWANCE

    # Building.

    def build(self, objective: Objective, point: Point, pairs: SecantMemory, tracer: Tracer | None) -> Built | Declined:
        """Build what is due. If that declines, the preconditioner in use stays, unless its room was needed."""
        which = self._last_tried = self.due
        assert which is not None
        self.due = None
        self.reason = "the last build was interrupted"
        record = self.records[which.route]
        record.balance += self._saving(which, point.loss)
        record.saving = 0.0
        if which is self.first and tracer is not None:
            self.profile = tracer.profile()
        cost = self._cost(which)
        most_calls = OVERRUN * max(self._available(which, 0.0), cost)
        seen = Observation(objective, point, pairs, tracer, record.progress, self.attempts, most_calls, self._make_room)
        self.attempts += 1
        record.progress = Progress()
        outcome = attempt(which.route, objective, partial(which.build, seen))
        if not isinstance(outcome, Built):
            declined = Declined(outcome.reason) if isinstance(outcome, Failure) else outcome
            self._note_decline(which, declined)
            return declined
        self.withdraw("")
        self.in_use = which
        which.matrix = outcome.matrix
        record.has_failed = False
        record.balance -= cost if outcome.cost is None else outcome.cost
        return outcome

    def _note_decline(self, which: Preconditioner, declined: Declined) -> None:
        self.reason = declined.reason
        self.due = None if declined.rescaled_start is None else which
        if declined.cost is None:
            self.back_off(which)
        else:
            self.records[which.route].balance -= declined.cost
        self.records[which.route].applies = not declined.is_final
        if declined.is_final and which is self.first:
            assert self.profile is not None
            for route, other in list(self.preconditioners.items())[1:]:
                objection = other.objection(self.profile)
                self.records[route].applies = not objection
                self.reason += f"; {objection or f'the {route} route would not have paid yet'}"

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
        self.due = self._last_tried = None
        self.withdraw("")
        if holders:
            self.reason = "the device ran out of memory"
        return bool(holders)

    def state(self) -> State:
        """A later release may drop what is under "schedule", and lose only time."""
        schedule = {name: getattr(self, name) for name in SAVED}
        schedule["records"] = {route: asdict(record) for route, record in self.records.items()}
        schedule["due"] = self.due and self.due.route
        schedule["profile"] = self.profile and self.profile.state()
        own = {route: each.state() for route, each in self.preconditioners.items()}
        return {"preconditioners": own, "in_use": self.in_use and self.in_use.route, "schedule": schedule}

    def load(self, state: State) -> None:
        """Without a profile, the first preconditioner traces the closure again."""
        schedule = state.get("schedule", {})
        for route, each in self.preconditioners.items():
            if route in state["preconditioners"]:
                each.load(state["preconditioners"][route])
            if record := schedule.get("records", {}).get(route):
                self.records[route] = Record(**record | {"progress": Progress(**record["progress"])})
        self.in_use = state["in_use"] and self.preconditioners[state["in_use"]]
        vars(self).update({name: schedule[name] for name in SAVED if name in schedule})
        if schedule.get("profile"):
            self.profile = Profile.load(schedule["profile"])
            self.due = schedule["due"] and self.preconditioners[schedule["due"]]
        else:
            self.records[self.first.route].applies = self.is_enabled

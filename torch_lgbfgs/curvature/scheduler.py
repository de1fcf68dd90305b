"""Which source of curvature runs, and when. Nothing else decides that.

A source is due when a renewal promises to save more than its price, and its account covers that price:

    spent + price ≤ saved + RISK · (the calls so far), or an advance while the run is young.

It has saved the calls that the run would have needed, beyond those it took, to lower the loss as far without it.
"""

import math
from dataclasses import asdict, dataclass, field

from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..watch.watcher import Profile, Watcher
from .attempts import outcome_of
from .dense import DenseSource
from .gauss_newton.source import GaussNewtonSource
from .head.source import HeadSource
from .head.working import WorkingSetSource
from .kronecker.source import KroneckerSource
from .moves import Moves
from .source import RISK, Built, Declined, Need, Observation, Seen, Setting, Source, Stretch

# By preference. The first that suits the problem watches the first call, and while it is open no other runs.
SOURCES: list[type[Source]] = [HeadSource, WorkingSetSource, GaussNewtonSource, DenseSource, KroneckerSource]

ADVANCE = 12.0  # calls; more lets a short fit renew as a long one would, and is what a useless source can add to it
# Plain L-BFGS is taken to lower the loss by a power of (calls + this). Until that power is measured, it is 1.
EARLY_CALLS = 10.0
STALE = 1e-6  # of the loss; once it has fallen by so much since, a source may judge a point otherwise


@dataclass
class Account:
    is_open: bool = False
    has_declined: bool = False  # at its last attempt
    spent: float = 0.0
    saved: float = 0.0  # before the stretch
    stretch: Stretch = field(default_factory=Stretch)  # since its last attempt
    saving: float = 0.0  # over the stretch, at its most: the loss stops showing progress once a constant outweighs that


class Scheduler:
    def __init__(self, setting: Setting, is_constrained: bool, why_disabled: str = "") -> None:
        self.setting, self.is_enabled, self.reason = setting, not why_disabled, why_disabled  # for having no matrix
        self.sources = {kind.route: kind(setting) for kind in SOURCES if is_constrained in kind.constrained}
        self.accounts = {route: Account() for route in self.sources}
        self.first = next(iter(self.sources.values()))
        self.accounts[self.first.route].is_open = self.is_enabled
        self.due = self.first if self.is_enabled else None
        self.in_use: Source | None = None
        self.profile: Profile | None = None  # of the last call that the first source watched
        self.attempts, self.calls = 0, 0.0
        self.plain_fall = self.plain_calls = 1.0  # in logarithms, while no matrix was in use
        self.moves = Moves()
        self._last_tried: Source | None = None  # in this iteration
        self.mover = next((each for each in self.sources.values() if isinstance(each, GaussNewtonSource)), None)

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""
        return self.accounts[self.first.route].is_open

    def watcher(self, objective: Objective) -> Watcher | None:
        return None if self.due is None else self.due.watcher(objective, self.attempts)

    def record(self, calls: int, fall: float, loss: float) -> None:
        """An iteration has ended at this loss."""
        fall, self.calls, self._last_tried = max(fall, 0.0), self.calls + calls, None
        for account in self.accounts.values():
            account.stretch = account.stretch.extended(calls, fall)
        if self.mover is not None and self.moves.is_under_way:
            account, price = self.accounts[self.mover.route], self._price(self.mover)
            account.spent += price + calls
            account.saved += self.moves.settle(price + calls, self.mover.last_gain(), self._balance(self.mover, loss))
            self.due = self.mover if self._can_afford(self.mover, loss) else None
            return
        gain = math.log1p(fall / self._height(loss)) if self._height(loss) else 0.0
        self.moves.compare(calls, gain)
        if self.in_use is not None:
            self.in_use.moved(calls)
            self.accounts[self.in_use.route].saving = self._saving(self.in_use, loss)
        else:
            self.plain_fall += gain
            self.plain_calls += math.log1p(calls / (self.calls - calls + EARLY_CALLS))

    def schedule(self, promised_fall: float, loss: float) -> None:
        """Before an iteration: choose the source to renew after it. A source's calls so far stand for those to come."""
        for route, source in self.sources.items():
            account = self.accounts[route]
            if self.due is None and account.is_open and not (source.makes_moves and self.moves.is_in_debt):
                ahead = account.stretch.extended(1, promised_fall)
                if ahead.calls >= 2 and source.promise(ahead, loss) * ahead.calls > self._price(source):
                    self.due = source if self._can_afford(source, loss) else None
            if account.is_open and (source is self.first or (source is self.in_use and not account.has_declined)):
                return

    def _price(self, source: Source) -> float:
        return source.price(self.profile) if self.profile else 0.0

    def _can_afford(self, source: Source, loss: float) -> bool:
        return self.accounts[source.route].is_open and self._price(source) <= self._balance(source, loss)

    def _balance(self, source: Source, loss: float) -> float:
        account = self.accounts[source.route]
        return self._allowance(source) + account.saved + self._saving(source, loss) - account.spent

    def _allowance(self, source: Source) -> float:
        """A head's blocks nearly always pay, so they keep their advance."""
        return max(ADVANCE, RISK * self.calls + ADVANCE * (source is self.first))

    def _saving(self, source: Source, loss: float) -> float:
        """Over the source's stretch."""
        stretch = self.accounts[source.route].stretch
        if source is not self.in_use or self.accounts[source.route].has_declined or not self._height(loss):
            return 0.0
        exponent = math.log1p(stretch.fall / self._height(loss)) * self.plain_calls / self.plain_fall
        without = (self.calls - stretch.calls + EARLY_CALLS) * math.expm1(min(exponent, 1))
        return max(without - stretch.calls, self.accounts[source.route].saving)

    def postpone_move(self, calls_left: int) -> None:
        """A move waits while earlier ones are not paid for, or while the step lacks the calls for its trials."""
        if (
            self.due
            and self.due.makes_moves
            and (self.moves.is_in_debt or calls_left < min(self._price(self.due), ADVANCE))
        ):
            self.due = None

    def is_overdue(self, objective: Objective, point: Point) -> bool:
        """Make the source in use due if it needs that. Returns whether it cannot wait for the next evaluation."""
        if self.due is not None and self.due.makes_moves:
            return True
        if self.in_use is None or (need := self.in_use.need(objective, point)) is None:
            return False
        self.due = self.in_use
        return need is Need.NOW and self.accounts[self.due.route].stretch.calls > 0 and objective.calls_left > 1

    def schedule_move(self, objective: Objective, loss: float) -> bool:
        """Before a claim, a Gauss-Newton move is due if the loss has fallen since the last. Returns whether it is."""
        if self.mover is None or not (account := self.accounts[self.mover.route]).is_open:
            return False
        is_cheap = self._price(self.mover) <= self._allowance(self.mover) or self._can_afford(self.mover, loss)
        height = self._height(loss)
        is_stale = account.stretch.fall > max(STALE * height, objective.noise(height))
        if is_due := is_cheap and is_stale and objective.calls_left >= min(self._price(self.mover), ADVANCE):
            self.due = self.mover
        return is_due

    def _height(self, loss: float) -> float:
        """The loss without a constant in it, where a sum of squares has shown one."""
        return min(abs(loss), self.mover.start_loss) if self.mover else abs(loss)

    def leave_path(self) -> bool:
        """The secant pairs gain no more. A source that has held back for them is due, once. Returns whether it is."""
        if is_due := self.in_use is None and self.is_head and self.first.leave_path():
            self.due = self.first
        return is_due

    def renew(
        self, objective: Objective, point: Point, pairs: SecantMemory, seen: Watcher | None
    ) -> Built | Declined | Seen:
        """Run the source that is due. If it declines, the matrix in use stays, unless its room was needed."""
        source, reason, self.due, self.reason = self.due, self.reason, None, "the last renewal was interrupted"
        assert source is not None
        account = self.accounts[source.route]
        account.saved += self._saving(source, point.loss)
        account.saving = 0.0
        if source is self.first and seen is not None:
            self.profile = seen.profile()
        price = self._price(source)
        observation = Observation(objective, point, pairs, seen, account.stretch, self.attempts, self._make_room)
        self.attempts, account.stretch, self._last_tried = self.attempts + 1, Stretch(), source
        outcome = outcome_of(source, observation)
        if isinstance(outcome, Seen):
            self.moves.is_under_way, account.has_declined, self.reason = True, False, reason
        elif isinstance(outcome, Built):
            self.withdraw("")
            self.in_use, source.matrix, account.has_declined = source, outcome.matrix, False
            account.spent += price if outcome.price is None else outcome.price
        else:
            self._note_decline(source, outcome)
        return outcome

    def _note_decline(self, source: Source, declined: Declined) -> None:
        self.reason = declined.reason
        self.due = None if declined.rescaled_start is None else source
        if declined.price is None:
            self.forfeit(source)
        else:
            self.accounts[source.route].spent += declined.price
        if declined.is_final:
            self.accounts[source.route].is_open = False
        if declined.is_final and source is self.first:
            assert self.profile is not None
            for route, other in list(self.sources.items())[1:]:
                objection = other.objection(self.profile)
                self.accounts[route].is_open = not objection
                self.reason += f"; {objection or f'the {route} route would not have paid yet'}"
            self.due = self.mover if self.mover and self._can_afford(self.mover, 0.0) else None

    def forfeit(self, source: Source) -> None:
        """A failure costs the balance and as much again, so the next attempt waits for about twice the calls."""
        account = self.accounts[source.route]
        account.spent, account.has_declined = account.saved + self._allowance(source) + RISK * self.calls, True

    def _make_room(self, entries: int) -> None:
        if self.in_use is not None and self.in_use.matrix.entries + entries > self.setting.entries:
            self.withdraw(self.reason)

    def withdraw(self, reason: str) -> None:
        """Stop using the matrix."""
        if self.in_use is not None:
            self.in_use.matrix, self.in_use, self.reason = None, None, reason

    def let_go(self) -> bool:
        """Memory has run out: no source holds anything, until it has earned another try. Returns whether any did."""
        held = {source.route: source for source in (self.due, self.in_use, self._last_tried) if source is not None}
        for source in held.values():
            self.forfeit(source)
        self.due = self._last_tried = None
        self.withdraw("")
        self.reason = "the device ran out of memory" if held else self.reason
        return bool(held)

    def suspend(self, reason: str) -> None:
        """No matrix serves this objective, and none is to be built before `schedule` is called again."""
        self.withdraw(reason)
        self.due = None

    def objective_changed(self) -> None:
        """Each objective is a fit of its own, with its own advance. And the closure may have become a head."""
        for route, source in self.sources.items():
            source.objective_changed()
            if not (account := self.accounts[route]).has_declined:
                account.spent = min(account.spent, account.saved + self._allowance(source) - ADVANCE)
        if self.is_enabled and not any(account.is_open for account in self.accounts.values()):
            self.accounts[self.first.route].is_open = self._balance(self.first, 0.0) > ADVANCE

    def state(self) -> State:
        sources = {route: {"account": asdict(self.accounts[route])} | s.state() for route, s in self.sources.items()}
        routes = {"in_use": self.in_use and self.in_use.route, "due": self.due and self.due.route}
        numbers = {name: getattr(self, name) for name in NUMBERS}
        return (
            routes
            | numbers
            | {"moves": asdict(self.moves), "sources": sources, "profile": self.profile and self.profile.state()}
        )

    def load(self, state: State) -> None:
        """Without a profile, the first source looks at the closure again."""
        for route, saved in state["sources"].items():
            if route in self.sources:
                self.sources[route].load(saved)
                account = saved["account"]
                self.accounts[route] = Account(**account | {"stretch": Stretch(**account["stretch"])})
        vars(self).update({name: state[name] for name in NUMBERS})
        self.moves = Moves(**state["moves"])
        self.in_use, self.due = (state[key] and self.sources[state[key]] for key in ("in_use", "due"))
        self.profile = state["profile"] and Profile.load(state["profile"])
        if self.profile is None and self.is_enabled:
            self.due, self.accounts[self.first.route].is_open = self.first, True


NUMBERS = ("reason", "attempts", "calls", "plain_fall", "plain_calls")

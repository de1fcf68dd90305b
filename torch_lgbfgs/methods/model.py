"""The hybrid's inverse Hessian H: secant pairs on top of the scheduler's initial matrix, within the memory rule."""

from functools import partial

from torch import Tensor

from ..curvature.attempts import attempt
from ..curvature.scheduler import Scheduler
from ..curvature.source import Built, Seen, Setting
from ..memory.budget import divide_memory
from ..memory.secant import SecantMemory
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..options import Options
from ..search.line import Line
from ..search.paths import path_through
from ..watch.watcher import Watcher
from ..work import rates_for

PAIRS_AFTER_RENEWAL = 2  # older pairs describe curvature that B now knows better
KEPT_PROMISE = 1e-3  # a parabola keeps half of its first slope's; a higher share takes more moves for leaving a wall


class Model:
    def __init__(self, flat: FlatParameters, options: Options, is_constrained: bool, why_disabled: str) -> None:
        self.budget = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.pairs = SecantMemory(self.budget.pairs_alone, flat.size, flat.dtype, flat.device)
        setting = Setting(flat, self.budget.greedy_entries, options.greedy_size, rates_for(flat.device, flat.dtype))
        self.scheduler = Scheduler(setting, is_constrained, why_disabled)
        self.from_earlier_objective = False  # some of it was learned there

    @property
    def is_empty(self) -> bool:
        return self.pairs.count == 0 and self.scheduler.in_use is None

    def renew(self, objective: Objective, point: Point, seen: Watcher | None) -> Tensor | Seen | None:
        """Returns a point that the source would rather start from, or that it has moved to."""
        outcome = self.scheduler.renew(objective, point, self.pairs, seen)
        if isinstance(outcome, Seen):
            return outcome
        if not isinstance(outcome, Built):
            self._give_room_to_pairs()
            return outcome.rescaled_start
        if outcome.needs_pairs:
            capacity = self.budget.pairs_beside(outcome.matrix.entries)
            self.pairs = self.pairs.keep(capacity, capacity)
        else:  # an earlier objective's pairs would contradict fresh greedy ones
            kept = 0 if self.from_earlier_objective else PAIRS_AFTER_RENEWAL
            self.pairs = self.pairs.keep(kept, self.budget.pairs_beside_greedy)
        self.from_earlier_objective = False
        return None

    def line(self, objective: Objective, point: Point, stretch: float) -> Line | None:
        """Along −H g, or None if nothing is known of the curvature. Without a matrix, γ gets this `stretch`."""
        if (source := self.scheduler.in_use) is not None:
            line = attempt(source, objective, partial(source.line, objective, point, self.pairs))
            if isinstance(line, Line):
                return line.capped_by_loss()
            self.scheduler.forfeit(source)
            self.drop_initial(line.reason)
        if not self.pairs.count:
            return None
        return path_through(objective, point, self.pairs.solve(point.subgradient, stretch=stretch)[0].neg_())

    def add_pair(self, objective: Objective, old: Point, new: Point) -> float:
        """Returns s·y if the pair was stored, and otherwise 0."""
        s, y, source = new.x - old.x, new.gradient - old.gradient, self.scheduler.in_use
        if objective.constraints is not None:
            fall = old.smooth_loss - new.smooth_loss + objective.noise(old.loss)
            if 0 < fall < -KEPT_PROMISE * objective.slope(old, s):  # the pair describes only the wall that it left
                return 0.0
            if not (source and source.spans_kinks):  # the pairs describe the Hessian on the face
                y.masked_fill_(s.logical_not(), 0)
        return self.pairs.add(s, y)

    def keep_pairs(self, count: int) -> None:
        self.pairs = self.pairs.keep(count)

    def drop_initial(self, reason: str) -> None:
        self.scheduler.withdraw(reason)
        self._give_room_to_pairs()

    def _give_room_to_pairs(self) -> None:
        if self.scheduler.in_use is None:
            self.pairs = self.pairs.keep(self.pairs.count, self.budget.pairs_alone)

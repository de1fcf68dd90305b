"""The inverse Hessian H of L-BFGS: secant pairs on top of a preconditioner, within the memory rule."""

from functools import partial

from torch import Tensor

from ...memory.rule import divide_memory
from ...memory.secant import SecantMemory
from ...objective.attempts import attempt
from ...objective.flat import FlatParameters, max_abs
from ...objective.objective import Objective, Point
from ...options import Options
from ...preconditioners.preconditioner import Built, Setting
from ...preconditioners.schedule import Schedule
from ...search.arcs import line_through
from ...search.line import Line
from ...trace.tracer import Tracer
from ...work import rates_for

PAIRS_AFTER_BUILD = 2  # older pairs describe curvature that B now knows better
PAIRS_AFTER_CHANGE = 10  # on a head, whose curvature moves with its logits; more end higher on mini-batches
MISLEADING = 20  # a warm start ends if its step is too long or too short by this factor; less drops good memory too


class InverseHessian:
    def __init__(self, flat: FlatParameters, options: Options, is_constrained: bool, why_plain: str) -> None:
        self.room = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.pairs = SecantMemory(self.room.pairs_alone, flat.size, flat.dtype, flat.device)
        setting = Setting(flat, self.room.greedy_entries, options.greedy_size, rates_for(flat.device, flat.dtype))
        self.schedule = Schedule(setting, is_constrained, why_plain)
        self.is_warm_start = False  # some of it was learned on an earlier objective

    def rebuild(self, objective: Objective, point: Point, tracer: Tracer | None) -> Tensor | None:
        """Build the preconditioner that is due. Returns a point that it asks to try first, if any."""
        outcome = self.schedule.build(objective, point, self.pairs, tracer)
        if not isinstance(outcome, Built):
            return outcome.trial
        if outcome.needs_pairs:
            capacity = self.room.pairs_beside(outcome.matrix.entries)
            self.pairs = self.pairs.keep(capacity, capacity)
        else:  # pairs of an earlier objective, or of a far point, would contradict fresh greedy ones
            kept = 0 if self.is_warm_start or outcome.trial is not None else PAIRS_AFTER_BUILD
            self.pairs = self.pairs.keep(kept, self.room.pairs_beside_greedy)
        self.is_warm_start = False
        return outcome.trial

    def line(self, objective: Objective, point: Point, factor: float = 1.0) -> Line | None:
        """Return the line along −H g, if any curvature is known. With no preconditioner, γ gets this factor."""
        if (in_use := self.schedule.in_use) is not None:
            line = attempt(in_use.route, objective, partial(in_use.line, objective, point, self.pairs))
            if isinstance(line, Line):
                return line.capped_by_loss()
            self.schedule.postpone(in_use, line.reason)
            self.schedule.withdraw(line.reason)
        if not self.pairs.count:
            return None
        return line_through(objective, point, self.pairs.solve(point.subgradient, factor=factor).neg_())

    def add_pair(self, objective: Objective, old: Point, new: Point) -> float:
        """Return s·y if the pair was stored, and otherwise 0."""
        s, y, in_use = new.x - old.x, new.gradient - old.gradient, self.schedule.in_use
        if objective.constraints and not (in_use and in_use.spans_kinks):  # the pairs describe the Hessian on the face
            y.masked_fill_(s.logical_not(), 0)
        if in_use is None:  # the pairs get its room
            self.pairs = self.pairs.keep(self.pairs.count, self.room.pairs_alone)
        return self.pairs.add(s, y)

    def keep_pairs(self, count: int) -> None:
        self.pairs = self.pairs.keep(count)

    # What was learned on an earlier objective is kept until it misleads.

    def begin_warm_start(self, is_head: bool) -> None:
        if is_head:
            self.keep_pairs(PAIRS_AFTER_CHANGE)
        self.is_warm_start = self.pairs.count > 0 or self.schedule.in_use is not None

    def check_warm_start(self, line: Line, found: Point) -> None:
        if self.is_warm_start:
            step = max_abs(found.x - line.start.x) / max_abs(line.direction)
            if not 1 / MISLEADING < step < MISLEADING:
                self.drop_warm_start()

    def drop_warm_start(self) -> None:
        if self.is_warm_start:
            self.is_warm_start = False
            self.keep_pairs(0)
            self.schedule.withdraw("the objective changed, and a build would not have paid yet")

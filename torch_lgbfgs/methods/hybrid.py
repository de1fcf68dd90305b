"""The default method: secant pairs on top of an initial matrix B.

if a renewal is due:  B ← from a source of curvature, at x
d ← −H g, where H is γB⁻¹ updated with the secant pairs
x₊ ← a line search along d
store the pair (x₊ − x, g₊ − g)
"""

import math
from functools import partial

from torch import Tensor

from ..curvature.source import Seen
from ..memory.state import State
from ..objective.flat import FlatParameters, max_abs
from ..objective.objective import Objective, Point
from ..objective.room import with_room
from ..options import Options
from ..result import Route, StopReason
from ..search.fixed import first_direction, step_along
from ..search.line import Line, steepest
from ..search.paths import path_through
from ..watch.watcher import Watcher
from . import inheritance
from .batches import Batches
from .lookout import Lookout
from .method import Change
from .model import Model

# Of γ, on a head that keeps to torch's path. The iterates stay in the span of the same gradients, and get as far in
# fewer calls. At 1, a fit that is cut short ends above torch's as often as below; beyond 2, first trials fail.
PATH_STRETCH = 2.0
OPERATIONS_PER_PAIR = 4  # in an iteration of torch.optim.LBFGS


class Hybrid:
    extra_calls = 0
    why_disabled = ""

    def __init__(self, flat: FlatParameters, options: Options, is_constrained: bool) -> None:
        self.options = options
        why_disabled = "greedy_size is 0" if options.greedy_size == 0 else self.why_disabled
        self.model = Model(flat, options, is_constrained, why_disabled)
        self.scheduler = self.model.scheduler
        self.lookout = Lookout(self.scheduler)
        self.batches = Batches()
        self._calls_before = 0
        self._skips_pair = False

    def move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        self._calls_before = objective.closure.calls
        return with_room(partial(self._move, objective, point, last), self.let_go)

    def _move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        self.scheduler.postpone_move(objective.calls_left)
        if moved := self._renew(objective, point, last):
            return moved
        is_on_path = self.scheduler.first.follows_path and not (self.batches.seen or self._uses_rate(objective))
        line = self.model.line(objective, point, PATH_STRETCH if is_on_path else 1)
        found = self._search(objective, point, line, last)
        if isinstance(found, Point) or found is StopReason.MAX_EVAL or line is None:
            return found
        found = self._restart(objective, point, found)
        if isinstance(found, Point) or objective.calls_left < 2 or not self._has_second_opinion(objective, point):
            return found
        return self._renew(objective, point, last) or found

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        skips, self._skips_pair = self._skips_pair, False
        self.batches.last_curvature = 0.0 if skips else self.model.add_pair(objective, old, new)
        self.scheduler.record(objective.closure.calls - self._calls_before, old.loss - new.loss, new.loss)
        return None

    def _renew(self, objective: Objective, point: Point, last: bool) -> Point | None:
        """If a source is due, and has seen this point. Returns a lower point, if the source has found one."""
        if not self.lookout.has_seen(point):
            if not self.scheduler.is_overdue(objective, point):
                return None
            self.lookout.watch(objective, point.x, known=point)
        source, x = self.scheduler.due, self.model.renew(objective, point, self.lookout.take())
        if x is None:
            return self._renew(objective, point, last) if self.scheduler.due not in (None, source) else None
        if isinstance(x, Seen):
            self.lookout.keep(source, x)
            self._skips_pair = True
            return x.point
        trial = self.lookout.evaluator(objective, last)(x)
        self._skips_pair = trial.loss < point.loss and math.isfinite(max_abs(trial.gradient))
        return trial if self._skips_pair else None

    def _search(self, objective: Objective, point: Point, line: Line | None, last: bool) -> Point | StopReason:
        scheduler, plain = self.scheduler, line or path_through(objective, point, steepest(objective, point))
        if not self.batches.are_overfitted(scheduler.is_head):
            scheduler.schedule(-plain.slope / 2 if plain.slope < 0 else 0.0, point.loss)
        evaluate = self.lookout.evaluator(objective, last)
        if self._uses_rate(objective):
            direction = line.direction if line else first_direction(point)
            fixed = step_along(objective, evaluate, point, direction)
            if isinstance(fixed, Point) and fixed.loss < point.loss:
                return fixed
            plain = path_through(objective, point, objective.rate * direction / 2)
        elif line:
            plain = self.batches.shortened(line, scheduler.is_head)
        found = plain.search(evaluate, self.options.tolerance_change)
        if isinstance(found, Point):
            inheritance.judge(self.model, plain, found)
        return found

    def _uses_rate(self, objective: Objective) -> bool:
        """Where the path is the answer, and no line search was asked for, a small lr sets the steps as in torch."""
        follows_path = self.batches.seen or (self.scheduler.in_use is None and self.scheduler.first.follows_path)
        return follows_path and self.options.default_search and objective.largest_rate < 1

    def _restart(self, objective: Objective, point: Point, failure: StopReason) -> Point | StopReason:
        """The memory's direction failed. If the gradient's does better, the memory was at fault."""
        if inheritance.drop(self.model):
            failure = StopReason.LINE_SEARCH_FAILED
        line = path_through(objective, point, steepest(objective, point))
        found = line.search(objective.evaluate, self.options.tolerance_change)
        if not isinstance(found, Point):
            settled = failure is StopReason.PRECISION_LIMIT and found is not StopReason.MAX_EVAL
            return failure if settled else found
        self.model.keep_pairs(0)
        if point.loss - found.loss > objective.noise(point.loss):
            self.model.drop_initial("the initial matrix gave a bad direction")
        return found

    def curvatures(self) -> Tensor | None:
        return self.model.pairs.curvatures() if self.model.pairs.count else None

    def retry(self, objective: Objective, point: Point, direction: Tensor) -> Point | StopReason | None:
        self._calls_before = objective.closure.calls
        return path_through(objective, point, direction).search(objective.evaluate, self.options.tolerance_change)

    # From step to step.

    def opening_watcher(self, objective: Objective) -> Watcher | None:
        return self.scheduler.watcher(objective)

    def open(
        self, objective: Objective, point: Point, watcher: Watcher | None, options: Options, change: Change | None
    ) -> None:
        self.options = options
        self.lookout.begin(objective, point, watcher)
        self.batches.observe(point, change, options, objective.largest_rate)
        if change is not None:
            inheritance.inherit(self.model)
            self.batches.adapt(self.model, point.gradient - change.last.gradient)

    def has_another_way(self, objective: Objective, point: Point) -> bool:
        return inheritance.drop(self.model) or self._has_second_opinion(objective, point)

    def leave_path(self, objective: Objective, point: Point) -> bool:
        leaves = not self.batches.seen and self.scheduler.leave_path()
        if leaves and objective.calls_left > 0:
            self.lookout.watch(objective, point.x, known=point)
        return leaves

    def _has_second_opinion(self, objective: Objective, point: Point) -> bool:
        return self.scheduler.has_second_opinion(point.loss, objective.noise(point.loss))

    def surcharge(self, most: int) -> int:
        """In torch's iterations, whose loop over the pairs is dear beside a small closure."""
        setting, profile = self.scheduler.setting, self.scheduler.profile
        if profile is None or not self.scheduler.moves.is_in_debt:
            return 0
        loop = OPERATIONS_PER_PAIR * min(self.options.history_size, self.scheduler.calls) * setting.rates.operation
        return self.scheduler.moves.pay(most, 1 + loop / setting.call(profile.call))

    def let_go(self) -> bool:
        self.lookout.take()
        return self.scheduler.let_go()

    def close(self) -> None:
        self.lookout.take()

    def route(self) -> tuple[Route, str]:
        source = self.scheduler.mover if self.scheduler.moves.lead > 0.5 else self.scheduler.in_use
        return (source.route, "") if source else ("secant", self.scheduler.reason or "no iteration has run")

    def state(self) -> State:
        parts = {"secant": self.model.pairs.state(), "scheduler": self.scheduler.state()}
        return parts | {"batches": dict(vars(self.batches)), "inherited": self.model.from_earlier_objective}

    def load(self, state: State) -> None:
        self.model.pairs = self.model.pairs.loaded(state["secant"])
        self.scheduler.load(state["scheduler"])
        self.batches, self.model.from_earlier_objective = Batches(**state["batches"]), state["inherited"]


class FixedSteps(Hybrid):
    """`line_search_fn=None`: torch.optim.LBFGS's own steps, by secant pairs alone."""

    why_disabled = "greedy pairs need the line search"

    def move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        self._calls_before, pairs = objective.closure.calls, self.model.pairs
        direction = pairs.solve(point.subgradient)[0].neg_()
        if not (pairs.count and direction.dot(point.subgradient) < 0):
            self.model.keep_pairs(0)
            direction = first_direction(point)
        return step_along(objective, objective.evaluate, point, direction)

    def retry(self, objective: Objective, point: Point, direction: Tensor) -> None:
        self.model.keep_pairs(0)

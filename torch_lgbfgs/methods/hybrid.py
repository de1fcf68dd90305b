"""The default method: secant pairs on top of an initial matrix B.

if a renewal is due:  B ← from a source of curvature, at x
d ← −H g, where H is γB⁻¹ updated with the secant pairs
x₊ ← a line search along d
store the pair (x₊ − x, g₊ − g)
"""

import math
from functools import partial

from ..curvature.source import Seen
from ..memory.state import State
from ..objective.flat import FlatParameters, max_abs
from ..objective.objective import Objective, Point
from ..objective.room import with_room
from ..options import Options
from ..result import Route, StopReason
from ..search.difference import reach
from ..search.evidence import Evidence
from ..search.fixed import first_direction, step_along
from ..search.line import Line, steepest
from ..search.paths import path_through
from ..watch.watcher import Watcher
from . import inheritance
from .batches import Batches
from .lookout import Lookout
from .method import Change, Estimate
from .model import Model

# Of γ, on a head that keeps to torch's path. The iterates stay in the span of the same gradients, and get as far in
# fewer calls. At 1, a fit that is cut short ends above torch's as often as below; beyond 2, first trials fail.
PATH_STRETCH = 2.0
# Least gains, under which a loss has vanished, as on rows that can be separated. Newton's steps would overfit those.
# With more, a path that stalls on a slope passes for converged at a higher loss.
VANISHED = 1e4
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
        return self._search(objective, point, line, last)

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        skips, self._skips_pair = self._skips_pair, False
        self.batches.last_curvature = 0.0 if skips else self.model.add_pair(objective, old, new)
        is_rescaled = skips and not self.scheduler.moves.is_under_way  # that fall tells nothing of any method's pace
        fall = 0.0 if is_rescaled else objective.fall(old, new)
        self.scheduler.record(objective.closure.calls - self._calls_before, fall, new.loss)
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

    # Verifying convergence.

    @property
    def is_head(self) -> bool:
        return self.scheduler.is_head

    def estimate(self, objective: Objective, point: Point, least: float) -> Estimate | None:
        mover = self.scheduler.mover
        if mover is not None and (gain := mover.gain_left(point.loss)) <= least:
            return Estimate(gain, is_measured=True)
        if self.scheduler.schedule_move(objective, point.loss):
            return None
        if abs(point.loss) > VANISHED * least and not self.batches.seen and self.scheduler.leave_path():
            with_room(partial(self._renew_here, objective, point), self.let_go)
            estimate = self._own_estimate(objective, point)
            return estimate if estimate.gain <= least else None
        return self._own_estimate(objective, point)

    def _own_estimate(self, objective: Objective, point: Point) -> Estimate:
        model = self.model
        line = None if model.from_earlier_objective else model.line(objective, point, 1)
        pairs = model.pairs if model.pairs.count else None
        if line is None or not line.slope <= 0:
            return Estimate(math.inf, pairs)
        return Estimate(-line.slope / 2, pairs, line.direction, self.scheduler.in_use is self.scheduler.first)

    def _renew_here(self, objective: Objective, point: Point) -> None:
        if self.scheduler.due is not None and objective.calls_left > 0:
            self.lookout.watch(objective, point.x, known=point)
            self.model.renew(objective, point, self.lookout.take())
        if self.scheduler.in_use is not None:
            self.model.keep_pairs(0)  # they have stalled, and would scale the matrix down

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> Point | StopReason:
        self._calls_before = objective.closure.calls
        inheritance.drop(self.model)
        if has_failed or evidence.is_whole:
            self.model.keep_pairs(0)
        for s, y in evidence.pairs if evidence.is_whole else ():  # a few alone would pass their rounding on to γ
            self.model.pairs.add(s, y if objective.constraints is None else y.masked_fill(point.subgradient == 0, 0))
        line = path_through(objective, point, evidence.step)
        line = line.scaled(min(reach(objective, point.x, line.direction), 1))  # the closure may raise far away
        found = line.search(self.lookout.evaluator(objective, last=False), self.options.tolerance_change)
        if has_failed and isinstance(found, Point) and point.loss - found.loss > objective.noise(point.loss):
            self.model.drop_initial("the initial matrix gave a bad direction")
        return found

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

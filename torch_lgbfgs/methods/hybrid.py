"""The default method: secant pairs on top of an initial matrix B.

if a renewal is due:  B ← from a source of curvature, at x
d ← −H g, where H is γB⁻¹ updated with the secant pairs
x₊ ← a line search along d
store the pair (x₊ − x, g₊ − g)
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..curvature.renewal import SOURCES, Renewal
from ..curvature.source import DEVICE_ERRORS, Built, Limits, Observation, Progress, Source
from ..memory.budget import divide_memory
from ..memory.working_set import WorkingSet
from ..objective.flat import FlatParameters, max_abs
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Route, StopReason
from ..search.fixed import step_along
from ..search.line import Line, steepest
from ..search.paths import path_through
from ..watch.watcher import Watcher
from .batches import Batches
from .method import Change
from .model import Model

PAIRS_AFTER_CHANGE = 10  # on a head, whose curvature moves with its logits; others keep all, as torch does
BATCH_STEP = 0.6  # of a head's quasi-Newton step; shorter overfits a batch less, and solves it more slowly
KEPT_PROMISE = 1e-3  # a parabola keeps half; a higher share drops more pairs, and good ones among them
MISLEADING = 20  # an inherited memory goes if its step is too long or too short by this factor
WORK_BEFORE_NEW_LOOK = 50  # evaluations; a changed closure may have become a head, and looking costs about one


class Hybrid:
    extra_calls = 0
    sources = SOURCES

    def __init__(self, flat: FlatParameters, options: Options) -> None:
        budget = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.options = options
        self.limits = Limits(budget.greedy_entries, options.greedy_size)
        self.model = Model(flat, budget)
        self.renewal = Renewal(self.sources, self.limits, self._why_disabled(), enabled=not self._why_disabled())
        self.in_use: Source | None = None  # the source of the model's initial matrix
        self.progress = Progress()
        self.batches = Batches()
        self._watched: tuple[Point, Watcher | None] | None = None  # an evaluation for the source that is due
        self._calls_before = 0

    def move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        self._calls_before = objective.closure.calls
        retreat = self._renew(objective, point)
        if retreat is not None and (lower := self._try_retreat(objective, point, retreat, last)):
            return lower
        return self._advance(objective, point, last)

    def _advance(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        direction = self._direction(objective, point)
        if direction is None:
            return self._search(objective, point, steepest(objective, point), last)
        found = (self._search_on_batch if self.batches.seen else self._search)(objective, point, direction, last)
        if isinstance(found, Point) or found is StopReason.MAX_EVAL:
            return found
        return self._restart(objective, point, found)

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        s, y = new.x - old.x, new.gradient - old.gradient
        if objective.constraints is not None and not isinstance(self.model.initial, WorkingSet):
            y.masked_fill_(
                s.logical_not(), 0
            )  # the pairs describe the Hessian on the face, not that of all coordinates
        self.batches.last_curvature = 0.0 if left_a_wall(objective, old, new) else self.model.pairs.add(s, y)
        self.progress.record(objective.closure.calls - self._calls_before, old.loss - new.loss)
        return None

    # The initial matrix.

    def _renew(self, objective: Objective, point: Point) -> Tensor | None:
        """Renew B if a source is due and saw this point. Returns a point that the source would rather start from."""
        watched, self._watched, source = self._watched, None, self.renewal.due
        if source is None or watched is None or watched[0] is not point:
            return None
        own = self.model.initial if self.in_use is source and watched[1] is None else None
        self.model.initial = self.in_use = None  # free it first: the memory rule has room for one
        try:
            seen = Observation(objective, point, self.model.pairs, watched[1], own)
            outcome = self.renewal.renew(source, seen, self.progress)
        finally:
            self.progress.restart()
        if not isinstance(outcome, Built):
            self.model.drop_initial()
            return outcome.retreat
        self.model.install(outcome)
        self.in_use = source
        return None

    def _drop_initial(self, reason: str) -> None:
        if self.in_use is not None:
            self.in_use, self.renewal.reason = None, reason
            self.model.drop_initial()

    def _evaluator(self, objective: Objective, last: bool) -> Callable[[Tensor], Point]:
        """After the last iteration, the next step's first evaluation is the one to watch."""

        def evaluate_watched(x: Tensor) -> Point:
            self._watched = None
            watcher = self.opening_watcher(objective)
            self._watched = (objective.evaluate(x, watcher), watcher)
            return self._watched[0]

        return objective.evaluate if last or self.renewal.due is None else evaluate_watched

    # The direction, and the move along it.

    def _direction(self, objective: Objective, point: Point) -> Tensor | None:
        """−H g, or None if nothing is known of the curvature."""
        model, source = self.model, self.in_use
        if model.is_empty:
            return None
        if source is None:
            return model.solve(point.subgradient)[0].neg_()
        try:
            product, inverse_gamma = model.solve(point.subgradient)
            seen = Observation(objective, point, model.pairs, matrix=model.initial)
            withdrawn = source.review(seen, self.progress, None if model.inherited else inverse_gamma)
        except DEVICE_ERRORS as error:
            withdrawn = source.give_up(error)
        if withdrawn is None:
            return product.neg_()
        self._drop_initial(withdrawn.reason)
        if withdrawn.misled:
            model.keep_pairs(1)
            self.renewal.due = source
        return self._direction(objective, point)

    def _search(self, objective: Objective, point: Point, direction: Tensor, last: bool) -> Point | StopReason:
        return self._follow(path_through(objective, point, direction), last)

    def _follow(self, line: Line, last: bool) -> Point | StopReason:
        objective, point = line.objective, line.start
        if self.in_use is not None:
            line = line.capped_by_loss()
        if not self._overfits():
            self.renewal.schedule(self.progress, -line.slope / 2 if line.slope < 0 else 0.0, self.in_use)
        found = line.search(self._evaluator(objective, last), self.options.tolerance_change)
        if isinstance(found, Point) and self.model.inherited:
            step = max_abs(found.x - point.x) / max_abs(line.direction)
            if not 1 / MISLEADING < step < MISLEADING:
                self.drop_inherited_memory()
        return found

    def _search_on_batch(self, objective: Objective, point: Point, direction: Tensor, last: bool) -> Point | StopReason:
        if not (self.options.default_search and objective.largest_rate < 1):
            return self._search(objective, point, direction * BATCH_STEP if self.renewal.is_head else direction, last)
        fixed = step_along(objective, objective.evaluate, point, direction)
        if isinstance(fixed, Point) and fixed.loss < point.loss:
            return fixed
        return self._search(objective, point, objective.rate * direction / 2, last)

    def _try_retreat(self, objective: Objective, point: Point, x: Tensor, last: bool) -> Point | None:
        trial = self._evaluator(objective, last)(x)
        if not (trial.loss < point.loss and math.isfinite(max_abs(trial.gradient))):
            return None
        self.model.inherited = True  # this move's pair says nothing of the curvature at its end
        return trial

    def _restart(self, objective: Objective, point: Point, failure: StopReason) -> Point | StopReason:
        """The memory's direction failed. If the gradient's does better, the memory was at fault."""
        if self.drop_inherited_memory():
            failure = StopReason.LINE_SEARCH_FAILED
        line = path_through(objective, point, steepest(objective, point))
        found = line.search(objective.evaluate, self.options.tolerance_change)
        if not isinstance(found, Point):
            settled = failure is StopReason.PRECISION_LIMIT and found is not StopReason.MAX_EVAL
            return failure if settled else found
        self.model.keep_pairs(0)
        if point.loss - found.loss > objective.noise(point.loss):
            self._drop_initial("the initial matrix gave a bad direction")
        return found

    def curvatures(self) -> Tensor | None:
        return self.model.pairs.curvatures() if self.model.pairs.count else None

    def retry(self, objective: Objective, point: Point, direction: Tensor) -> Point | StopReason | None:
        self._calls_before = objective.closure.calls
        return path_through(objective, point, direction).search(objective.evaluate, self.options.tolerance_change)

    # From step to step.

    def _overfits(self) -> bool:
        """A network's Kronecker fit is cheap enough to try on batches, for as long as each new batch gains by it."""
        return self.batches.seen and (self.renewal.is_head or self.batches.has_stalled)

    def _why_disabled(self) -> str:
        return "greedy_size is 0" if self.options.greedy_size == 0 else ""

    def _needs_watcher(self, objective: Objective) -> bool:
        return self.opening_watcher(objective) is not None

    def opening_watcher(self, objective: Objective) -> Watcher | None:
        return self.renewal.due.watcher(objective, self.progress) if self.renewal.due else None

    def open(
        self, objective: Objective, point: Point, watcher: Watcher | None, options: Options, change: Change | None
    ) -> None:
        self.options = options
        self._watched = None if watcher is None and self._needs_watcher(objective) else (point, watcher)
        self.batches.observe(point, change, options, objective.largest_rate)
        if change is None:
            return
        if self.renewal.is_head:
            self.model.keep_pairs(PAIRS_AFTER_CHANGE)
        if self._overfits():
            self._watched = self.renewal.due = None
            self._drop_initial("the objective changes with every step, as mini-batches do")
            if self.renewal.is_head:
                self.batches.add_noise_pair(self.model.pairs, point.gradient - change.last.gradient)
        self.model.inherited = not self.model.is_empty
        self.renewal.objective_changed()
        if self.renewal.is_closed and self.progress.evaluations > WORK_BEFORE_NEW_LOOK and not self._why_disabled():
            self.renewal = Renewal(self.sources, self.limits, self.renewal.reason)
            self.progress = Progress(self.progress.attempts)

    def drop_inherited_memory(self) -> bool:
        inherited, self.model.inherited = self.model.inherited, False
        if inherited:
            self.model.keep_pairs(0)
            self._drop_initial("the objective changed, and a renewal would not have paid yet")
        return inherited

    def close(self) -> None:
        self._watched = None

    def route(self) -> tuple[Route, str]:
        return (self.in_use.route, "") if self.in_use else ("secant", self.renewal.reason or "no iteration has run")


def left_a_wall(objective: Objective, old: Point, new: Point) -> bool:
    """Then the loss fell by next to nothing of what the first slope promised, and the pair describes only the wall."""
    if objective.constraints is None:
        return False
    fall = old.loss - old.l1_term - (new.loss - new.l1_term) + objective.noise(old.loss)
    return 0 < fall < -KEPT_PROMISE * objective.slope(old, new.x - old.x)


class FixedSteps(Hybrid):
    """`line_search_fn=None`: torch.optim.LBFGS's own steps, by secant pairs alone."""

    def _why_disabled(self) -> str:
        return super()._why_disabled() or "greedy pairs need the line search"

    def move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        self._calls_before = objective.closure.calls
        direction = self._direction(objective, point)
        if direction is None or not torch.dot(direction, point.subgradient) < 0:
            self.model.keep_pairs(0)
            direction = point.subgradient / -point.subgradient.abs().sum().clamp_min(1)
        return step_along(objective, objective.evaluate, point, direction)

    def retry(self, objective: Objective, point: Point, direction: Tensor) -> None:
        self.model.keep_pairs(0)

"""Watching an evaluation that is needed anyway, for the source that is due."""

from collections.abc import Callable

from torch import Tensor

from ..curvature.scheduler import Scheduler
from ..curvature.source import Seen, Source
from ..objective.objective import Objective, Point
from ..watch.watcher import Watcher


class Lookout:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._seen: tuple[Point, Source | None, Watcher | None] | None = None

    def evaluator(self, objective: Objective, last: bool) -> Callable[[Tensor], Point]:
        """After the last iteration, the next step's first evaluation is the one to watch."""
        return objective.evaluate if last or self._scheduler.due is None else lambda x: self.watch(objective, x)

    def watch(self, objective: Objective, x: Tensor, known: Point | None = None) -> Point:
        """Evaluate at x. The point there may be `known` already."""
        self._seen = None  # first, so that two watchers' rows are never held at once
        watcher = self._scheduler.watcher(objective)
        point = objective.evaluate(x, watcher)
        self._seen = (known or point, self._scheduler.due, watcher)
        return point

    def begin(self, objective: Objective, point: Point, watcher: Watcher | None) -> None:
        was_missed = watcher is None and self._scheduler.watcher(objective) is not None
        self._seen = None if was_missed else (point, self._scheduler.due, watcher)

    def keep(self, source: Source | None, seen: Seen) -> None:
        """The source has moved to a point that it watched, and may go on from there."""
        self._seen = (seen.point, source, seen.watcher)

    def has_seen(self, point: Point) -> bool:
        due, seen = self._scheduler.due, self._seen
        if seen is not None and (seen[0] is not point or seen[1] is not due):
            self._seen = None
        return due is not None and self._seen is not None

    def take(self) -> Watcher | None:
        seen, self._seen = self._seen, None
        return seen and seen[2]

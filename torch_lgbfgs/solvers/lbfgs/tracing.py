"""Tracing an evaluation that is needed anyway, for the preconditioner that is due."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ...objective.objective import Objective, Point
from ...preconditioners.preconditioner import Preconditioner
from ...preconditioners.schedule import Schedule
from ...structure.tracer import Tracer


class Trace(NamedTuple):
    point: Point
    preconditioner: Preconditioner | None
    tracer: Tracer | None  # None if the preconditioner needs none


class Tracing:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._last: Trace | None = None

    def evaluator(self, objective: Objective, is_last: bool) -> Callable[[Tensor], Point]:
        """After a step's last iteration, the next step's first evaluation is the one to trace."""
        return objective.evaluate if is_last or self._schedule.due is None else partial(self.evaluate, objective)

    def evaluate(self, objective: Objective, x: Tensor, known: Point | None = None) -> Point:
        """Trace the evaluation at x. The point there may be `known` already."""
        self._last = None  # first, so that two tracers' rows are never held at once
        tracer = self._schedule.tracer(objective)
        point = objective.evaluate(x, tracer)
        self._last = Trace(known or point, self._schedule.due, tracer)
        return point

    def begin(self, objective: Objective, point: Point, tracer: Tracer | None) -> None:
        was_missed = tracer is None and self._schedule.tracer(objective) is not None
        self._last = None if was_missed else Trace(point, self._schedule.due, tracer)

    def has_traced(self, point: Point) -> bool:
        """Tell whether the preconditioner that is due can be built at this point. Any other trace is dropped."""
        due, last = self._schedule.due, self._last
        if last is not None and (last.point is not point or last.preconditioner is not due):
            self._last = None
        return due is not None and self._last is not None

    def take(self) -> Tracer | None:
        last = self._last
        self._last = None
        return last and last.tracer

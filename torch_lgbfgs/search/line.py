"""A line search on the objective, from a point along a direction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..result import StopReason
from .wolfe import strong_wolfe

MAX_TRIALS = 25
# −slope, in multiples of the loss. Along Newton's step, a parabola that falls to 0 has 2, and an exponential has 1.
FAIR_PROMISE, MOST_PROMISE = 1.5, 4.0
LEAST_SHARE = 1e-3


@dataclass
class Line:
    may_extend: ClassVar[bool] = True  # beyond the whole of the direction
    objective: Objective
    start: Point
    direction: Tensor
    slope: float

    @classmethod
    def through(cls, objective: Objective, start: Point, direction: Tensor) -> "Line":
        return cls(objective, start, direction, objective.slope(start, objective.ranks.broadcast_(direction)))

    def capped_by_loss(self) -> "Line":
        """Shorten a direction that promises to take a positive loss far below zero.

        From uniform probabilities over C classes, Newton's step moves logits by C where log C would do.
        The loss saturates, so the Wolfe conditions accept that, and the way back takes many iterations.
        A loss that does go below zero loses a trial or two here, once.
        """
        if not 0 < MOST_PROMISE * self.start.loss < -self.slope < math.inf:
            return self
        share = max(FAIR_PROMISE * self.start.loss / -self.slope, LEAST_SHARE)
        return self.scaled(share)

    def scaled(self, share: float) -> "Line":
        return replace(self, direction=share * self.direction, slope=share * self.slope)

    def at(self, step: float) -> Tensor:
        return self.start.x + (self.direction if step == 1 else step * self.direction)

    def measure(self, step: float, point: Point) -> tuple[float, float]:
        """The value and the slope that the search goes by, given the evaluation at `step`."""
        return point.loss, self.objective.slope(point, self.direction)

    def search(self, evaluate: Callable[[Tensor], Point], tolerance: float = 0) -> Point | StopReason:
        """Find a Wolfe point, trying the whole of the direction first.

        It does not shorten the step to where the gain is under both `tolerance` and the loss's last digit.
        """
        objective, start, slope = self.objective, self.start, self.slope
        if not -math.inf < slope < 0:
            return StopReason.PRECISION_LIMIT if math.isfinite(slope) else StopReason.NON_FINITE
        noise = objective.noise(start.loss)
        least_gain = min(tolerance, objective.last_digit(start.loss))
        calls, max_calls, finite = 0, objective.calls_left, False

        def phi(step: float) -> tuple[float, float, Point] | None:
            nonlocal calls, finite
            x = self.at(step)
            if step < 1 and (-step * slope < least_gain or torch.equal(x, start.x)):
                return None
            calls += 1
            point = evaluate(x)
            value, end_slope = self.measure(step, point)
            if step > 1 and not math.isfinite(max_abs(point.x)):  # a saturating loss is finite even there
                end_slope = math.nan
            finite = finite or math.isfinite(point.loss + end_slope)
            return value, end_slope, point

        if found := strong_wolfe(phi, start.loss, slope, noise, min(max_calls, MAX_TRIALS), self.may_extend):
            return found
        if calls >= max_calls:
            return StopReason.MAX_EVAL
        if not finite:
            return StopReason.NON_FINITE
        return StopReason.PRECISION_LIMIT if -slope <= noise else StopReason.LINE_SEARCH_FAILED


def steepest(objective: Objective, point: Point) -> Tensor:
    """Against the gradient, with length lr: the first trial when nothing is known of the curvature."""
    direction = point.subgradient / -max_abs(point.subgradient)
    return direction * objective.rate / direction.norm()

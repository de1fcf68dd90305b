"""Moving from a point along a direction: by a line search, or by a fixed step."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .line_search import strong_wolfe
from .objective import Objective, Point
from .result import StopReason

MAX_TRIALS = 25
# −slope, in multiples of the loss. Along Newton's step, a parabola that falls to 0 has the fair one.
FAIR_PROMISE, MOST_PROMISE = 2.0, 4.0
LEAST_SHARE = 1e-3


def largest(vector: Tensor) -> float:
    return vector.abs().max().item()


class Line(NamedTuple):
    objective: Objective
    start: Point
    direction: Tensor
    slope: float

    @classmethod
    def through(cls, objective: Objective, start: Point, direction: Tensor) -> "Line":
        return cls(objective, start, direction, objective.slope(start, objective.team.lead_(direction)))

    def within_reason(self) -> "Line":
        """Shorten a direction that promises to take a positive loss far below zero.

        From uniform probabilities over C classes, Newton's step moves logits by C where log C would do.
        The loss saturates, so the Wolfe conditions accept that, and the way back takes many iterations.
        A loss that does go below zero loses a trial or two here, once.
        """
        if not 0 < MOST_PROMISE * self.start.loss < -self.slope < math.inf:
            return self
        share = max(FAIR_PROMISE * self.start.loss / -self.slope, LEAST_SHARE)
        return self._replace(direction=share * self.direction, slope=share * self.slope)

    def search(self, evaluate: Callable[[Tensor], Point], max_calls: int, tolerance: float = 0) -> Point | StopReason:
        """Find a Wolfe point, trying the whole of the direction first.

        It does not shorten the step to where the gain is under both `tolerance` and the loss's last digit.
        """
        objective, start, direction, slope = self
        if not -math.inf < slope < 0:
            return StopReason.PRECISION_LIMIT if math.isfinite(slope) else StopReason.NON_FINITE
        noise = objective.noise(start.loss)
        least_gain = min(tolerance, objective.last_digit(start.loss))
        calls, finite = 0, False

        def phi(step: float) -> tuple[float, float, Point] | None:
            nonlocal calls, finite
            x = start.x + (direction if step == 1 else step * direction)
            if step < 1 and (-step * slope < least_gain or torch.equal(x, start.x)):
                return None
            calls += 1
            point = evaluate(x)
            end_slope = objective.slope(point, direction)
            if step > 1 and not math.isfinite(largest(point.x)):  # a saturating loss is finite even there
                end_slope = math.nan
            finite = finite or math.isfinite(point.loss + end_slope)
            return point.loss, end_slope, point

        if found := strong_wolfe(phi, start.loss, slope, noise, min(max_calls, MAX_TRIALS)):
            return found
        if calls >= max_calls:
            return StopReason.MAX_EVAL
        if not finite:
            return StopReason.NON_FINITE
        return StopReason.PRECISION_LIMIT if -slope <= noise else StopReason.LINE_SEARCH_FAILED


def step_along(
    objective: Objective,
    evaluate: Callable[[Tensor], Point],
    start: Point,
    direction: Tensor,
    max_calls: int,
) -> Point | StopReason:
    """Move by lr · direction. While that ends where something is not finite, move a tenth as far."""
    move = objective.team.lead_(objective.rate * direction)
    if not math.isfinite(largest(move)):
        return StopReason.NON_FINITE
    for _ in range(min(max_calls, MAX_TRIALS)):
        point = evaluate(start.x + move)
        if math.isfinite(point.loss + largest(point.gradient) + largest(point.x)):
            return point
        move = move / 10
    return StopReason.NON_FINITE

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
from .noise import SHORTER, measure_noise, unexplained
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

    @property
    def most_promise(self) -> float:
        """Of the fall that a trial is held to."""
        return math.inf

    def visit(self, step: float, x: Tensor, evaluate: Callable[[Tensor], Point]) -> Point:
        """Evaluate the trial at `step`, which `at` has just placed at `x`."""
        return evaluate(x)

    def search(self, evaluate: Callable[[Tensor], Point], tolerance: float = 0) -> Point | StopReason:
        """Find a Wolfe point, trying the whole of the direction first.

        It does not shorten the step to where the gain is under both `tolerance` and the loss's last digit.
        """
        objective, start, slope = self.objective, self.start, self.slope
        if not -math.inf < slope < 0:
            return StopReason.PRECISION_LIMIT if math.isfinite(slope) else StopReason.NON_FINITE
        least_gain = min(tolerance, objective.last_digit(start.loss))
        finite: list[bool] = []
        gains: list[float] = []  # down to the floor of the parabola through each trial that climbs
        checked = math.inf  # the last step at which the noise was looked for

        def phi(step: float) -> tuple[float, float, Point] | None:
            nonlocal checked
            x = self.at(step)
            is_idle = step < 1 and (-step * slope < least_gain or torch.equal(x, start.x))
            if is_idle or objective.calls_left <= 0 or objective.noise(start.loss) > noise:
                return None
            point = self.visit(step, x, evaluate)
            value, end_slope = self.measure(step, point)
            if step > 1 and not math.isfinite(max_abs(point.x)):  # a saturating loss is finite even there
                end_slope = math.nan
            finite.append(math.isfinite(point.loss + end_slope))
            if finite[-1] and end_slope > 0:
                gains.append(step * slope * (slope / (end_slope - slope)) / 2)
            is_suspect = finite[-1] and value >= start.loss and max(value - start.loss, -step * slope) > noise
            if is_suspect and step < checked and measure_noise(objective, start, point):
                checked = SHORTER * step
            return value, end_slope, point

        noise = -1.0
        while noise < (noise := objective.noise(start.loss)):  # more noise than was known voids the trials so far
            if found := strong_wolfe(phi, start.loss, slope, noise, MAX_TRIALS, self.may_extend, self.most_promise):
                if found.loss > start.loss:  # the slopes have led there, so the rise is noise
                    objective.measured.record(unexplained(objective, start, found), start.loss)
                return found
        if objective.calls_left <= 0:
            return StopReason.MAX_EVAL
        if not any(finite):
            return StopReason.NON_FINITE
        is_hidden = max(gains, default=-slope) <= max(noise, objective.grain(start))
        return StopReason.PRECISION_LIMIT if is_hidden else StopReason.LINE_SEARCH_FAILED


def steepest(objective: Objective, point: Point) -> Tensor:
    """Against the gradient, with length lr: the first trial when nothing is known of the curvature."""
    direction = point.subgradient / -max_abs(point.subgradient)
    return direction * objective.rate / direction.norm()

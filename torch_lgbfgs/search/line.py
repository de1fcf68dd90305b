"""A line search on the objective, from a point along a direction."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..result import StopReason
from .noise import measure_noise, unexplained
from .wolfe import strong_wolfe

MAX_TRIALS = 25
# −slope, in multiples of the loss. Along Newton's step, a parabola that falls to 0 has 2, and an exponential has 1.
FAIR_SLOPE, MOST_SLOPE = 1.5, 4.0
LEAST_SHARE = 1e-3


@dataclass
class Line:
    may_extend: ClassVar[bool] = True  # beyond the whole of the direction
    objective: Objective
    start: Point
    direction: Tensor
    slope: float
    is_bounded: bool = field(default=False, kw_only=True)  # by the objective's bound on a trial

    @classmethod
    def through(cls, objective: Objective, start: Point, direction: Tensor) -> "Line":
        return cls(objective, start, direction, objective.slope(start, objective.ranks.broadcast_(direction)))

    @property
    def gain(self) -> float:
        """The fall that a quadratic model predicts, if the direction is its Newton step."""
        return -self.slope / 2

    def capped_by_loss(self) -> "Line":
        """Shorten a direction that is predicted to take a positive loss far below zero.

        From uniform probabilities over C classes, Newton's step moves logits by C where log C would do.
        The loss saturates, so the Wolfe conditions accept that, and the way back takes many iterations.
        A loss that does go below zero loses a trial or two here, once.
        """
        if not 0 < MOST_SLOPE * self.start.loss < -self.slope < math.inf:
            return self
        share = max(FAIR_SLOPE * self.start.loss / -self.slope, LEAST_SHARE)
        return self.scaled(share)

    def scaled(self, share: float) -> "Line":
        return replace(self, direction=share * self.direction, slope=share * self.slope)

    def at(self, step: float) -> Tensor:
        return self.start.x + (self.direction if step == 1 else step * self.direction)

    def measure(self, step: float, point: Point) -> tuple[float, float]:
        """Return the value and the slope that the search uses, given the evaluation at `step`."""
        return point.loss, self.objective.slope(point, self.direction)

    @property
    def most_predicted(self) -> float:
        """Return the largest predicted fall that the test of sufficient decrease may demand a share of."""
        return math.inf

    def visit(self, step: float, x: Tensor, evaluate: Callable[[Tensor], Point]) -> Point:
        """Evaluate the trial at `step`, which `at` has just placed at `x`."""
        return evaluate(x)

    def _first_step(self) -> float:
        """Return the whole of the direction, as far as the bound allows."""
        is_free = not self.is_bounded or max_abs(self.direction) <= self.objective.bound.radius
        return 1.0 if is_free else min(self.objective.longest_step(self.start.x, self.direction), 1.0)

    def _longest_after(self, step: float) -> float:
        """Return the longest step to try once this one has succeeded."""
        if not self.is_bounded:
            return math.inf
        x = self.at(step)
        self.objective.bound.widen(self.start.x, x)
        return step + self.objective.longest_step(x, self.direction)

    def search(self, evaluate: Callable[[Tensor], Point], tolerance: float = 0) -> Point | StopReason:
        """Find a Wolfe point, trying the whole of the direction first.

        It does not shorten the step to where the gain is under both `tolerance` and the loss's last digit.
        """
        objective, start, slope = self.objective, self.start, self.slope
        if not -math.inf < slope < 0:
            return StopReason.LINE_SEARCH_FAILED if math.isfinite(slope) else StopReason.NON_FINITE
        least_gain = min(tolerance, objective.rounding.last_digit(start.loss))
        finite: list[bool] = []
        has_measured = False

        def phi(step: float) -> tuple[float, float, Point] | None:
            nonlocal has_measured
            x = self.at(step)
            is_idle = step < 1 and (-step * slope < least_gain or torch.equal(x, start.x))
            if is_idle or objective.calls_left <= 0 or objective.rounding.generous(start.loss) > noise:
                return None
            point = self.visit(step, x, evaluate)
            value, end_slope = self.measure(step, point)
            if step > 1 and not math.isfinite(max_abs(point.x)):  # a saturating loss is finite even there
                end_slope = math.nan
            finite.append(math.isfinite(point.loss + end_slope))
            is_suspect = finite[-1] and value >= start.loss and max(value - start.loss, -step * slope) > noise
            if is_suspect and not has_measured and (error := unexplained(objective, start, point)) > 0:
                has_measured = True
                measure_noise(objective, start, error)
            return value, end_slope, point

        noise, first = -1.0, self._first_step()
        while noise < (
            noise := objective.rounding.generous(start.loss)
        ):  # more noise than was known voids the trials so far
            limits = self.may_extend, self.most_predicted, first, self._longest_after
            if found := strong_wolfe(phi, start.loss, slope, noise, MAX_TRIALS, *limits):
                if first < 1:
                    objective.bound.widen(start.x, found.x)
                return found
        if objective.calls_left <= 0:
            return StopReason.MAX_EVAL
        return StopReason.NON_FINITE if finite and not any(finite) else StopReason.LINE_SEARCH_FAILED


def steepest(objective: Objective, point: Point) -> Tensor:
    """Return the first trial when nothing is known of the curvature: against the gradient, with length lr."""
    direction = point.subgradient / -max_abs(point.subgradient)
    return direction.div_(direction.norm()) * objective.rate

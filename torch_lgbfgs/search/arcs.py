"""Lines through an objective that has kinks. Both end exactly on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..objective.objective import Objective, Point
from ..result import StopReason
from .line import Line

# A bound is a wall, such as a log's pole, if the way back from it is this many times as steep as the line was.
# A lower value takes more ordinary bounds for walls, at a call each.
WALL = 10.0
TO_WALL = 0.9  # of the way; more reaches a minimum that is near the wall sooner, and overshoots others further


def line_through(objective: Objective, start: Point, direction: Tensor) -> Line:
    """The line along a direction. With constraints it bends, so that each coordinate stops at the end of its face."""
    if (constraints := objective.constraints) is None:
        return Line.through(objective, start, direction)
    x, subgradient = start.x, start.subgradient
    lower, upper, l1_slope = constraints.face(x, subgradient)
    is_still = constraints.pinned(x, start.gradient, subgradient) | (
        x == torch.where(direction.signbit(), lower, upper)
    )
    direction = objective.ranks.broadcast_(direction.masked_fill(is_still, 0))
    slope = objective.ranks.broadcast_(torch.dot(subgradient, direction)).item()
    return BentLine(objective, start, direction, slope, lower, upper, l1_slope)


@dataclass
class BentLine(Line):
    lower: Tensor
    upper: Tensor
    l1_slope: Tensor | None

    def at(self, step: float) -> Tensor:
        straight = super().at(step)
        x = straight.clamp(self.lower, self.upper)
        # For `measure`: the direction of the coordinates that have not stopped.
        self._moving = self.direction if torch.equal(x, straight) else self.direction * (x == straight)
        return x

    @property
    def most_predicted(self) -> float:
        """Limit the predicted fall. Beside a pole, the slope predicts far more than any step can gain."""
        return abs(self.start.loss) or math.inf

    def visit(self, step: float, x: Tensor, evaluate: Callable[[Tensor], Point]) -> Point:
        """Evaluate a trial. A coordinate that meets a pole on its bound stops short, so that the others can go on."""
        point, start = evaluate(x), self.start.x
        if self._moving is self.direction or self.objective.calls_left <= 0:
            return point
        move = x - start
        is_gentle = self._gradient_at(point) * move <= -WALL * step * self.slope
        is_wall = ~is_gentle & (self._moving != self.direction) & (move != 0)
        if not self.objective.ranks.any(bool(is_wall.any())):
            return point
        near = start.add(move, alpha=TO_WALL)
        self.lower = torch.where(is_wall & (move < 0), near, self.lower)
        self.upper = torch.where(is_wall & (move > 0), near, self.upper)
        return evaluate(self.at(step))

    def measure(self, step: float, point: Point) -> tuple[float, float]:
        return point.loss, self.objective.ranks.broadcast_(torch.dot(self._gradient_at(point), self._moving)).item()

    def search(self, evaluate: Callable[[Tensor], Point], tolerance: float = 0) -> Point | StopReason:
        """Search the arc.

        If it turns uphill at a bend, search only up to there, since no interpolation would hit it.
        """
        x, subgradient = self.start.x, self.start.subgradient
        is_uphill = self.objective.dot(subgradient, (x + self.direction).clamp_(self.lower, self.upper) - x) >= 0
        found = StopReason.LINE_SEARCH_FAILED if is_uphill else super().search(evaluate, tolerance)
        if found is not StopReason.LINE_SEARCH_FAILED:
            return found
        bend = self._bend(until_uphill=is_uphill)
        if self.slope < 0 and bend < 1:
            return Segment.to(self.objective, self.start, self.at(bend)).search(evaluate, tolerance)
        return super().search(evaluate, tolerance) if is_uphill else found

    def _bend(self, until_uphill: bool) -> float:
        """The step just past the first bend, or the first after which the start's gradient points uphill; or 1."""
        x, direction = self.start.x, self.direction
        ends = torch.where(direction.signbit(), self.lower, self.upper)
        steps, order = ((ends - x) / direction).nan_to_num_(1).masked_fill_(direction == 0, 1).sort()
        if until_uphill:
            steps.masked_fill_((self.start.subgradient * direction)[order].cumsum(0) > self.slope, 1)
        return self.objective.ranks.broadcast_(steps.min()).item() * (1 + 4 * torch.finfo(x.dtype).eps)

    def _gradient_at(self, point: Point) -> Tensor:
        return point.gradient if self.l1_slope is None else point.gradient + self.l1_slope


@dataclass
class Segment(Line):
    """From a point to a target, across any kinks. The search sees the penalty's chord, which lies above it."""

    may_extend = False
    target: Tensor
    l1_rise: float

    @classmethod
    def to(cls, objective: Objective, start: Point, target: Tensor) -> "Segment":
        direction, rise = objective.ranks.broadcast_(target) - start.x, objective.l1_rise(start.x, target)
        return cls(objective, start, direction, objective.slope(start, direction) + rise, target, rise)

    def scaled(self, share: float) -> Line:
        direction, slope, rise = share * self.direction, share * self.slope, share * self.l1_rise
        return replace(self, direction=direction, slope=slope, target=self.at(share), l1_rise=rise)

    def at(self, step: float) -> Tensor:
        return self.target if step == 1 else super().at(step)

    def measure(self, step: float, point: Point) -> tuple[float, float]:
        value = point.loss - point.l1_term + self.start.l1_term + step * self.l1_rise
        slope = self.objective.slope(point, self.direction) + self.l1_rise
        return value, math.nan if step == 1 and value < self.start.loss and slope > -WALL * self.slope else slope

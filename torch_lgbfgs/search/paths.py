"""Lines through an objective that has kinks. Both end exactly on them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..objective.objective import Objective, Point
from .line import Line


def path_through(objective: Objective, start: Point, direction: Tensor) -> Line:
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

    def measure(self, step: float, point: Point) -> tuple[float, float]:
        gradient = point.gradient if self.l1_slope is None else point.gradient + self.l1_slope
        return point.loss, self.objective.ranks.broadcast_(torch.dot(gradient, self._moving)).item()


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
        return value, self.objective.slope(point, self.direction) + self.l1_rise

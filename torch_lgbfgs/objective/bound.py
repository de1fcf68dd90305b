"""The one bound on a trial's length. A closure may raise, or lose all its digits, far from the points that it has seen.

From a point that has succeeded, a trial may multiply each value by `GROWTH` or take it to 0, and then go `radius`
further. The radius grows when a trial at the bound succeeds, so that large units cost only a few calls.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .constraints import Constraints

GROWTH = 10.0  # more reaches a large value in fewer trials, and overflows more often
LEAST_RADIUS = 3.0  # less shortens ordinary steps, and more lets an idle parameter leap further past 0
WIDENING = 4.0  # the radius over the part of it that a success has used; less takes more trials in large units
NARROWING = 0.9  # of the radius, in each iteration; more keeps a radius that only the first moves needed


@dataclass
class TrialBound:
    radius: float = LEAST_RADIUS

    def steps(self, x: Tensor, direction: Tensor, constraints: Constraints | None) -> Tensor:
        """Return the longest step that each coordinate allows. One that its box stops in time allows any."""
        room = self._room_in_value(x, direction).add_(self.radius)
        steps = room / direction.abs()
        if constraints is None:
            return steps
        to_box = torch.where(direction < 0, x - constraints.lower, constraints.upper - x)
        return steps.masked_fill_(to_box <= room, math.inf)

    def widen(self, old: Tensor, new: Tensor) -> None:
        """Note that a trial at the bound has succeeded."""
        move = new - old
        used = move.abs().sub_(self._room_in_value(old, move)).max().item()
        self.radius = max(self.radius, WIDENING * used)

    def narrow(self) -> None:
        self.radius = max(NARROWING * self.radius, LEAST_RADIUS)

    @staticmethod
    def _room_in_value(x: Tensor, direction: Tensor) -> Tensor:
        outwards = x * direction.sign()  # negative on the way to 0
        return torch.maximum((GROWTH - 1) * outwards, -outwards)

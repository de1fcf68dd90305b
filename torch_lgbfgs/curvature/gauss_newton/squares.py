"""The loss as its residuals give it. That has no constant, so it shows falls that the closure's loss rounds away."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.objective import Objective, Point
from ...watch.residuals import Linearisation
from ..source import Seen
from .system import DampedSystem


class Trial(NamedTuple):
    seen: Seen
    fall: float  # of the loss since the start
    squares: float
    residuals: Tensor | None


class Squares:
    """`factor` · (|r|² + Σ decay · x²) / 2 near a start, with the weights that the residuals have there."""

    def __init__(self, objective: Objective, start: Point, linear: Linearisation, decay: Tensor, factor: float) -> None:
        self.objective, self.start, self.decay, self.factor = objective, start, decay, factor
        self.residuals, self._roots = linear.residuals, linear.roots
        self.at_start = self._sum(linear.residuals, start)

    def residuals_of(self, seen: Seen) -> Tensor | None:
        """None on all ranks, if any rank's are not those of the start."""
        values = seen.watcher.values()
        is_other = self.objective.ranks.any(values is None or values.shape != self._roots.shape)
        return None if is_other else values * self._roots

    def trial(self, seen: Seen, residuals: Tensor | None) -> Trial:
        """The closure's loss gives the fall, unless that lies within its rounding."""
        fall = self.start.loss - seen.point.loss
        squares = self.at_start - fall if residuals is None else self._sum(residuals, seen.point)
        is_hidden = max(abs(fall), abs(self.at_start - squares)) <= self.objective.noise(self.start.loss)
        return Trial(seen, self.at_start - squares if is_hidden else fall, squares, residuals)

    def gain_left(self, system: DampedSystem, point: Point, residuals: Tensor | None) -> float:
        """By the start's Jacobian. Far from the start, the residuals still show a gain that the gradient has lost."""
        if residuals is None or not system.is_narrow:
            return math.inf
        linear = system.jacobian.transposed_times(residuals) + self.decay * point.x.double()
        return self.factor * system.undamped_gain(torch.stack([linear, point.gradient.double() / self.factor], 1))

    def _sum(self, residuals: Tensor, point: Point) -> float:
        ranks, x = self.objective.ranks, point.x.double()
        total = ranks.mean_(torch.dot(residuals, residuals)) + torch.dot(self.decay * x, x)
        return self.factor * ranks.broadcast_(total).item() / 2

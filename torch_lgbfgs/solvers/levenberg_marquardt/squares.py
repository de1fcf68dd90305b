"""The loss as its residuals give it. That has no constant, so it shows falls that the closure's loss rounds away."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.objective import Objective, Point
from ...structure.jacobian import CHECK_TOLERANCE
from ...structure.passes import Passes
from ...structure.residuals import Linearisation, ResidualTracer
from ...structure.tracer import NoCurvature
from .system import DampedSystem

# D is at least so many times loss / x², so that a first step changes no parameter by much more than its value. With
# less, one that the loss hardly sees runs off to where it sees it no more. A value may also be small by chance, so this
# raises D by a limited factor; more takes more iterations to leave a start near 0.
LEAST_METRIC, MOST_FACTOR = 1e2, 1e12


class Trial(NamedTuple):
    point: Point
    tracer: ResidualTracer  # of its evaluation
    fall: float  # of the loss since the start
    squares: float
    residuals: Tensor | None


class Squares:
    """`factor` · (|r|² + Σ decay · x²) / 2 near a start, with the weights that the residuals have there."""

    def __init__(
        self, objective: Objective, start: Point, linear: Linearisation, decay: Tensor, factor: float, passes: Passes
    ) -> None:
        self.objective, self.start, self.passes = objective, start, passes
        self.decay, self.factor = decay, factor
        self.residuals, self._roots = linear.residuals, linear.roots
        self.at_start = self._sum(linear.residuals, start)

    def _residuals_of(self, tracer: ResidualTracer) -> Tensor | None:
        """Return None on all ranks, if any rank's are not those of the start."""
        values = tracer.values()
        is_other = self.objective.ranks.any(values is None or values.shape != self._roots.shape)
        return None if is_other or values is None else values * self._roots

    def trial(self, point: Point, tracer: ResidualTracer) -> Trial:
        """The closure's loss gives the fall, unless that lies within its rounding."""
        residuals, fall = self._residuals_of(tracer), self.start.loss - point.loss
        squares = self.at_start - fall if residuals is None else self._sum(residuals, point)
        is_hidden = max(abs(fall), abs(self.at_start - squares)) <= self.objective.noise(self.start.loss)
        return Trial(point, tracer, self.at_start - squares if is_hidden else fall, squares, residuals)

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


def linearised(
    objective: Objective, start: Point, tracer: ResidualTracer, passes: Passes
) -> tuple[Squares, DampedSystem]:
    """Raise unless the residuals explain the gradient. An entry of it that is 0, as under a mask, stays still."""
    ranks, x = objective.ranks, start.x.double()
    linear = tracer.linearise(passes)
    norms = ranks.mean_(linear.jacobian.squared_norms())
    own_decay = ranks.mean_(linear.decay)
    weight_decay = 0 if objective.decay is None else objective.decay
    gradient = ranks.mean_(linear.gradient) + own_decay * x
    terms = (norms.sum() * ranks.mean_(linear.residuals.square().mean())).sqrt() + (own_decay * x).norm()
    held = start.gradient == 0

    def explains(factor: float) -> bool:
        error = (factor * gradient + weight_decay * x - start.gradient).masked_fill_(held, 0)
        sizes = factor * terms + (weight_decay * x).norm() + start.gradient.norm()
        return not ranks.any(not bool(error.norm() <= CHECK_TOLERANCE * sizes))

    if not (explains(factor := 1.0) or explains(factor := tracer.unscaling())):
        raise NoCurvature("the residuals do not explain the gradient")
    squares = Squares(objective, start, linear, own_decay + weight_decay / factor, factor, passes)
    metric = ranks.broadcast_(metric_of(linear.jacobian.index, norms, x, squares.at_start / factor))
    return squares, DampedSystem(linear.jacobian, squares.decay, x, metric, held, ranks)


def metric_of(index: Tensor, norms: Tensor, x: Tensor, loss: float) -> Tensor:
    """Return D. The layers' weights share one unit. Each parameter in `index` has its own, as Marquardt has it."""
    floor = (LEAST_METRIC * loss / x[index].square()).nan_to_num_(0, 0)
    own = norms[index].maximum(floor.minimum(MOST_FACTOR * norms[index]))
    shared = norms.index_fill(0, index, 0).sum() / max(len(norms) - len(own), 1)
    metric = torch.zeros_like(norms).add_(shared).index_copy_(0, index, own)
    return torch.where(metric > 0, metric, metric.max())

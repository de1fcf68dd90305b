"""The loss as its residuals give it. That has no constant, so it shows falls that the closure's loss rounds away."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.attempts import NoCurvature
from ...objective.flat import FEW
from ...objective.objective import Objective, Point
from ...trace.graph import GraphTracer
from ...trace.hessian import Hessian
from ...trace.passes import Passes
from ...trace.rows.form import NOT_A_SUM
from ...trace.rows.jacobian import CHECK_TOLERANCE, MOST_COLUMNS
from ...trace.rows.residuals import Linearisation, linearise
from .narrow import NarrowSystem
from .scaling import own_metric, side_curvature
from .system import DampedSystem


class Trial(NamedTuple):
    point: Point
    tracer: GraphTracer  # of its evaluation
    fall: float  # of the loss since the start
    squares: float
    residuals: Tensor | None


class Squares:
    """`factor` · (|r|² / 2 + the penalties) near a start, with the weights that the residuals have there."""

    def __init__(
        self, objective: Objective, start: Point, linear: Linearisation, factor: float, passes: Passes
    ) -> None:
        self.objective, self.start, self.factor, self.passes = objective, start, factor, passes
        self.residuals, self.is_quadratic = linear.residuals, linear.is_quadratic
        self.has_sides = linear.has_sides
        self._linear, self._x = linear, start.x.double()
        self._penalties = (linear.pull.square() / linear.decay).nan_to_num_(0, 0).sum()
        self.at_start = self._sum(linear.residuals, start)

    def height(self, squares: float) -> float:
        """Return what to compare a fall with. Near a pole, a sum of other terms is far smaller than the gain left."""
        return squares if self.is_quadratic else max(squares, self.objective.rounding.generous(self.start.loss))

    def trial(self, point: Point, tracer: GraphTracer) -> Trial:
        """The closure's loss gives the fall, unless that lies within its rounding."""
        objective, residuals = self.objective, self._linear.residuals_in(tracer)
        residuals = None if objective.ranks.any(residuals is None) else residuals
        fall = self.start.loss - point.loss
        squares = self.at_start - fall if residuals is None else self._sum(residuals, point)
        if abs(fall) <= objective.rounding.generous(self.start.loss):
            finer = self.at_start - squares if self.is_quadratic else -sum(objective.slopes(self.start, point)) / 2
            fall = finer if abs(finer) <= objective.rounding.generous(self.start.loss) else fall
        return Trial(point, tracer, fall, squares, residuals)

    def gain_left(self, system: DampedSystem, point: Point, residuals: Tensor | None) -> float:
        """By the start's matrices. Far from the start, the residuals still show a gain that the gradient has lost."""
        if residuals is None or not isinstance(system, NarrowSystem):
            return math.inf
        gradients = [point.gradient.double() / self.factor]
        if self.is_quadratic:
            penalties = system.pull + system.decay * (point.x - self._x)
            gradients.append(system.jacobian.transposed_times(residuals) + penalties)
        elif system.hessian is None:  # the weights may overstate the curvature
            return math.inf
        is_held = (point.subgradient == 0) & ((point.gradient != 0) | system.still)
        return self.factor * system.undamped_gain(torch.stack(gradients, 1), is_held)

    def _sum(self, residuals: Tensor, point: Point) -> float:
        ranks, linear, move = self.objective.ranks, self._linear, point.x - self._x
        penalties = self._penalties + torch.dot(2 * linear.pull + linear.decay * move, move)
        total = ranks.mean_(torch.dot(residuals, residuals)) + penalties
        return self.factor * ranks.broadcast_(total).item() / 2


def linearised(
    objective: Objective, start: Point, tracer: GraphTracer, passes: Passes, sizes: Tensor, is_near: bool
) -> tuple[Squares, DampedSystem]:
    """An entry of the gradient that is 0, as under a mask, stays still. So does one that a bound holds."""
    ranks, x = objective.ranks, start.x.double()
    linear = linearise(tracer, passes)
    jacobian, norms = linear.jacobian, ranks.mean_(linear.jacobian.squared_norms())
    flags = [not linear.is_quadratic, linear.has_sides, not linear.has_linear_model]
    is_other, has_sides, is_nonlinear = map(bool, ranks.maximum(flags))
    decay, pull, gradient = map(ranks.mean_, (linear.decay, linear.pull, linear.gradient))
    weight_decay = 0 if objective.decay is None else objective.decay
    of_closure = start.gradient - weight_decay * x
    has_side = has_sides & ~jacobian.in_layers()
    parts = (norms.sum() * ranks.mean_(linear.residuals.square().mean())).sqrt() + pull.norm()
    unchecked = (start.gradient == 0) | has_side
    factor = tracer.factor_of(gradient + pull, start, parts, CHECK_TOLERANCE, unchecked)

    is_narrow = ranks.size == 1 and jacobian.size <= min(FEW, jacobian.rows)
    hessian = None
    if has_sides or (is_near and is_other and is_narrow):
        index = (has_side & (norms == 0) & (of_closure != 0) | is_narrow).nonzero()[:, 0]
        hessian = hessian_on(tracer, passes, factor, index, is_needed=has_sides)
    if has_sides:
        pull = torch.where(has_side, of_closure / factor - gradient, pull)
    if has_sides and hessian is not None:
        extra = side_curvature(
            hessian.diagonal(), (norms + decay + weight_decay / factor)[index], of_closure[index] / factor, x[index]
        )
        decay = decay.index_add(0, index, extra)
        norms = norms.index_add(0, index, extra)
    linear = linear._replace(decay=decay + weight_decay / factor, pull=pull + weight_decay / factor * x)
    squares = Squares(objective, start, linear._replace(is_quadratic=not is_other, has_sides=has_sides), factor, passes)
    metric = ranks.broadcast_(metric_of(jacobian.index, norms, sizes, squares.at_start / factor))
    kind = NarrowSystem if is_narrow else DampedSystem
    still = start.subgradient == 0
    if not is_nonlinear:  # a slope that the residuals too show as 0 is no mask, and holding it would shift the others
        still &= (start.gradient != 0) | ((gradient + pull).abs() > objective.eps * parts) | (norms == 0)
    system = kind(jacobian, linear.decay, linear.pull, metric, still, ranks)
    if not is_nonlinear and ranks.size == 1 and not jacobian.layers and jacobian.size <= MOST_COLUMNS:
        system.find_unseen()
    if isinstance(system, NarrowSystem) and hessian is not None:
        system.offer(hessian, gradient + linear.pull)
    return squares, system


def hessian_on(tracer: GraphTracer, passes: Passes, factor: float, index: Tensor, is_needed: bool) -> Tensor | None:
    """Return the objective's Hessian on some coordinates, over the factor; or None if it has none and needs none."""
    try:
        if len(index) > FEW:
            raise NoCurvature(NOT_A_SUM)
        return Hessian(tracer, passes, factor, index).columns(index)[:, index].double() / factor if len(index) else None
    except NoCurvature:
        if is_needed:
            raise
        return None


def metric_of(index: Tensor, norms: Tensor, sizes: Tensor, loss: float) -> Tensor:
    """Return D. The layers' weights share one unit. Each parameter in `index` has its own, as Marquardt has it."""
    own = own_metric(norms[index], sizes[index], loss)
    shared = norms.index_fill(0, index, 0).sum() / max(len(norms) - len(own), 1)
    metric = torch.zeros_like(norms).add_(shared).index_copy_(0, index, own)
    return torch.where(metric > 0, metric, metric.max())

"""What the two models of a single fit share: its residuals and their Jacobian, checked against the gradient."""

import torch
from torch import Tensor

from ...objective.attempts import NoCurvature
from ...objective.flat import FEW
from ...objective.objective import Point
from ...trace.graph import GraphTracer
from ...trace.hessian import Hessian
from ...trace.passes import Passes
from ...trace.rows.form import NOT_A_SUM
from ...trace.rows.jacobian import CHECK_TOLERANCE
from ...trace.rows.residuals import Linearisation
from .model import Model, side_curvature


class SingleFit(Model):
    """The model of one fit, with the matrix JᵀJ + diag(decay) and the gradient Jᵀr + pull."""

    def __init__(
        self, start: Point, tracer: GraphTracer, passes: Passes, linear: Linearisation, wants_hessian: bool
    ) -> None:
        super().__init__(objective := tracer.objective, start, passes.budget)
        ranks, x = objective.ranks, self.x
        flags = [not linear.is_quadratic, linear.has_sides, not linear.has_linear_model]
        is_other, self.has_sides, self.is_nonlinear = map(bool, ranks.maximum(flags))
        decay, pull, gradient = map(ranks.mean_, (linear.decay, linear.pull, linear.gradient))
        norms = ranks.mean_(linear.jacobian.squared_norms())
        is_side = self.has_sides & ~linear.jacobian.in_layers()
        size = (norms.sum() * ranks.mean_(linear.residuals.square().mean())).sqrt() + pull.norm()
        factor = tracer.factor_of(gradient + pull, start, size, CHECK_TOLERANCE, (start.gradient == 0) | is_side)
        if not self.is_nonlinear:  # a slope that the residuals too show as 0 is no mask, and holding it shifts others
            self.held &= (start.gradient != 0) | ((gradient + pull).abs() > objective.eps * size) | (norms == 0)
        self.linear, self.is_quadratic = linear.scaled(factor), not is_other
        weight_decay = 0 if objective.decay is None else objective.decay
        self.decay, pull = factor * decay + weight_decay, factor * pull + weight_decay * x
        penalties = (pull.square() / self.decay).nan_to_num_(0, 0)
        self.squares = (ranks.mean_(self.linear.residuals.square().sum(0, True)) + self.by_fit(penalties)) / 2
        self.pull = torch.where(is_side, self.gradient - factor * gradient, pull)
        self.gradient, norms = factor * gradient + self.pull, factor * norms
        self.hessian: Tensor | None = None  # on all coordinates, if they are few
        is_whole = self.is_cheap and len(x) <= FEW
        if self.has_sides or (wants_hessian and is_whole):
            index = (is_side & (norms == 0) & (self.gradient != 0) | is_whole).nonzero()[:, 0]
            hessian = hessian_on(tracer, passes, factor, index, is_needed=self.has_sides)
            self.hessian = hessian if is_whole else None
            if self.has_sides and hessian is not None:
                extra = side_curvature(hessian.diagonal(), (norms + self.decay)[index], self.gradient[index], x[index])
                self.decay = self.decay.index_add(0, index, extra)
        # The weights of all layers share one unit.
        in_layers = linear.jacobian.in_layers()
        self.norms = torch.where(in_layers, norms[in_layers].mean(), norms) + self.decay * ~in_layers


def hessian_on(tracer: GraphTracer, passes: Passes, factor: float, index: Tensor, is_needed: bool) -> Tensor | None:
    """Return the objective's Hessian on some coordinates; or None if it has none and needs none."""
    try:
        if len(index) > FEW:
            raise NoCurvature(NOT_A_SUM)
        return Hessian(tracer, passes, factor, index).columns(index)[:, index].double() if len(index) else None
    except NoCurvature:
        if is_needed:
            raise
        return None

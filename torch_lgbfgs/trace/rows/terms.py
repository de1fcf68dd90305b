"""What one nonlinear node of a loss is, found by differentiating that node alone.

A node f that the loss makes convex in each entry of its input z is a term. It stands for Σ w (z − z₀ + r)² / 2, which
has the same slope g = w r at the present z₀. Where g points away from a centre c, such as a target, w = g / (z₀ − c).
That is the weight of iteratively reweighted least squares, and Fisher's for a likelihood of the mean. Otherwise w = f″.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...objective.flat import as_real
from ..nodes import kind_of, saved_variables, target_of
from ..passes import Passes, patternless
from ..squares import is_norm, square_at

# With no centre, an output is predicted to move by at most so many times its size, or 1. More trusts a logit that is
# saturated on the wrong side for longer.
FURTHEST = 10.0
SLACK = 1e-3  # for rounding, between two ways to one number


class Term(NamedTuple):
    output: Tensor  # z, in the graph
    residual: Tensor  # r, in the shape of the real z
    weight: Tensor  # w, which broadcasts to that
    is_square: bool = True
    is_regression: bool = True  # it grows from its centre no faster than a square does
    is_smooth: bool = True  # which an absolute value is not
    bend: Tensor | float = 0.0  # |f″ / f′|

    @property
    def slope(self) -> Tensor:
        return self.weight * self.residual

    def plus(self, other: "Term") -> "Term":
        """Return the sum of two terms of one output, such as the branches of a Huber loss that is written out."""
        weight = self.weight + other.weight
        residual = ((self.slope + other.slope) / weight).nan_to_num_(0, 0, 0)
        is_square, is_regression = self.is_square and other.is_square, self.is_regression and other.is_regression
        return Term(self.output, residual, weight, is_square, is_regression)

    def plus_line(self, slope: Tensor) -> "Term":
        """Add a linear function, as in z − y log z. Where the two balance, f″ is `bend` times that slope."""
        z, total = self.output.detach(), self.slope + slope
        secant = (total / z).nan_to_num_(0, 0, 0)
        has_centre = (secant.min() >= 0) & (z.min() < 0) & (z.max() > 0)
        weight = torch.where(has_centre, secant, self.bend * slope.abs())
        weight = weight.maximum(self.weight).maximum(least_weight(total, z))
        residual = (total / weight).nan_to_num_(0, 0, 0)
        return self._replace(residual=residual, weight=weight, is_regression=self.is_square)


class Role(Enum):
    """The part that a node plays in the loss, if it is not a term."""

    WEIGHS = auto()  # it is a function of a whole sum, such as its root
    CONCAVE = auto()  # it weighs each entry by its own value, as log1p does a square
    SCALES = auto()  # it joins two variables, such as squares and a variance
    OPAQUE = auto()  # nothing under it is a term


def least_weight(slope: Tensor, z: Tensor) -> Tensor:
    return slope.abs() / (FURTHEST * z.abs().clamp_min(1))


def output_of(node: Any) -> Tensor:
    """Return the z of a node that is a term. This needs grad mode."""
    if square := square_at(node):
        return square.residual
    inputs, result = saved_variables(node)
    return inputs[0] - inputs[1] if len(inputs) > 1 else inputs[0] if inputs else result[0]


def term_at(passes: Passes, node: Any, gradient: Tensor, is_under_concave: bool) -> Term | Role:
    """`gradient` is the loss's, at the node's result. This needs grad mode."""
    if square := square_at(node):
        weight = square.weight(gradient)
        least, most = torch.stack(weight.aminmax()).tolist()
        if least >= 0 and is_under_concave and is_logarithm(weight, square.residual):
            return Role.CONCAVE
        if least >= 0:
            is_square = not (is_norm(node) and gradient.numel() > 1)  # the rows' lengths each have their own weight
            return Term(square.residual, as_real(square.residual.detach()), weight, is_square)
        return Role.CONCAVE if most <= 0 else Role.OPAQUE
    inputs, result = saved_variables(node)
    if not (inputs or result):  # it is not known to be linear, and does not show what it reads
        return Role.OPAQUE
    target, operand = target_of(node), (inputs or result)[0]
    if any(each.is_complex() for each in (gradient, *inputs)):
        return Role.OPAQUE
    if target is None and len(inputs) > 1:
        return Role.SCALES if all(each.numel() <= gradient.numel() for each in inputs) else Role.OPAQUE
    if target is None and operand.numel() == 1:
        return Role.WEIGHS
    if gradient.numel() > 1 and gradient.shape != operand.shape:  # such as a logsumexp over components
        return Role.CONCAVE if gradient.numel() < operand.numel() else Role.OPAQUE
    if (derivatives := derivatives_of(passes, node, gradient, operand)) is None:
        return Role.OPAQUE
    with torch.no_grad():
        first, second = derivatives if inputs else (torch.ones_like(operand), derivatives[1] / derivatives[0])
        second = second.nan_to_num(0)
        distance = operand.detach() if target is None else operand - target
        slope, curvature = gradient * first, gradient * second
        secant = (slope / distance).nan_to_num_(0, 0, 0)
        extremes = [*curvature.aminmax(), secant.min(), ((1 + SLACK) * secant - curvature * (distance != 0)).min()]
        least, most, least_secant, least_excess = torch.stack(extremes).tolist()
    has_centre = bool(inputs) and least_secant >= 0
    is_smooth = kind_of(node) != "Abs"
    if least < 0 or not (most > 0 or (has_centre and (target is not None or not is_smooth))):
        return Role.CONCAVE if most <= 0 else Role.OPAQUE
    if not has_centre:
        weight = curvature.maximum(least_weight(slope, distance))
    else:  # a concave node above takes some of the curvature back
        weight = torch.where(distance == 0, curvature, secant) if is_under_concave else curvature.maximum(secant)
    is_regression = has_centre and (is_under_concave or least_excess >= 0)
    residual, bend = (slope / weight).nan_to_num_(0, 0, 0), (second / first).abs_().nan_to_num_(0, 0, 0)
    return Term(output_of(node), residual, weight, False, is_regression, is_smooth, bend)


def is_logarithm(weight: Tensor, residual: Tensor) -> bool:
    """log r², as in a determinant, has w r² the same for all entries. It falls without end, so r is no residual."""
    least, most = (weight * as_real(residual.detach()).square()).aminmax()
    return (
        weight.numel() > 1 and bool(0 < most < (1 + SLACK) * least) and bool(weight.min() < (1 - SLACK) * weight.max())
    )


def derivatives_of(passes: Passes, node: Any, gradient: Tensor, operand: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return f′, and its derivative by the operand; or None unless the node acts on each entry alone."""
    first = passes.through(node, torch.ones_like(gradient))
    if first is None or first.shape != operand.shape:
        return None
    if gradient.numel() > 1:
        probe = patternless(gradient)
        image, expected = passes.through(node, probe), probe * first.detach()
        if image is None or ((image.detach() - expected).abs_() > expected.abs_().mul_(SLACK)).any():
            return None
    second = passes.entrywise(first, operand)
    return first.detach(), torch.zeros_like(first) if second is None else second

"""The curvature of a cross-entropy in closed form, which saves the passes of a Hessian-vector product.

If the loss is Σ G ∘ log softmax(z) for a constant G, each row's gradient is G + m p and its Hessian is
m (diag(p) − p pᵀ), where m = −Σ G. That covers class weights, ignored rows, smoothing and soft labels.
"""

from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..nodes import kind_of
from .probes import RowCurvature

CHECKED_ROWS = 512


def edges_of(result: Tensor, logits: Any) -> list[GradientEdge]:
    """Return the edges of a cross-entropy and of its log-softmax, if only the node `logits` enters that."""
    node, found = result.grad_fn, None
    while node and node is not logits and node.next_functions and not (found and len(node.next_functions) > 1):
        found = found or (node if kind_of(node) == "LogSoftmax" else None)
        node = node.next_functions[0][0]
    return [get_gradient_edge(result), GradientEdge(found, 0)] if found and node is logits else []


def cross_entropy_curvature(z: Tensor, coefficients: Tensor, gradient: Tensor, tolerance: float) -> RowCurvature | None:
    """Return the curvature as (rows, outputs), or None unless `gradient` is that of a cross-entropy."""
    p, multiple = z.softmax(1), (coefficients @ coefficients.new_full(z.shape[1:], -1))[:, None]
    some = slice(None, None, len(z) // CHECKED_ROWS + 1)
    error = (coefficients[some] + multiple[some] * p[some] - gradient[some]).abs_().sum()
    if not error < tolerance * multiple[some].abs().sum():
        return None
    return RowCurvature(p.addcmul_(p, p, value=-1).mul_(multiple), ignores_shift=True, softmax_multiples=multiple)

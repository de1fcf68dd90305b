"""The nodes that square something. Their curvature is known, even where their derivatives do not show it, as at 0."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .nodes import PRODUCTS, kind_of, operands, reduced_axes, saved, squares_its_input


class Square(NamedTuple):
    """A node's result is factor · |residual|², entry by entry or summed. For a norm, that holds to first order."""

    residual: Tensor
    factor: Tensor | float = 1.0
    norm: Any = None  # the node that sums it, if that is a norm

    def weight(self, gradient: Tensor) -> Tensor:
        """Return the w in Σ w r² / 2, given the loss's gradient at the node. It broadcasts to the real residual."""
        weight = 2 * gradient.real * self.factor
        if weight.numel() == 1:
            return weight.reshape(())
        if self.norm is not None and not saved(self.norm, "keepdim"):
            for axis in sorted(axis % self.residual.dim() for axis in reduced_axes(self.norm)):
                weight = weight.unsqueeze(axis)
        return weight[..., None] if self.residual.is_complex() else weight


def square_at(node: Any) -> Square | None:
    """Return the square that a node computes, if it computes one. This needs grad mode."""
    kind = kind_of(node)
    if kind == "MseLoss":
        residual = saved(node, "self") - saved(node, "target")
        return Square(residual, 1 / max(residual.numel(), 1) if saved(node, "reduction") == 1 else 1.0)
    if is_norm(node):
        length = saved(node, "result").detach()
        return Square(saved(node, "self"), 0.5 / length.clamp_min(torch.finfo(length.dtype).tiny ** 0.25), node)
    if squares_its_input(node):
        base = node.next_functions[0][0]
        if is_norm(base) or kind_of(base) == "Abs":
            return Square(saved(base, "self"), norm=base if is_norm(base) else None)
        return None if saved(node, "self").is_complex() else Square(saved(node, "self"))
    if kind in PRODUCTS and all(parent is not None for parent, _ in node.next_functions):
        return product_square(node, *operands(node))
    return None


def is_norm(node: Any) -> bool:
    return kind_of(node) == "LinalgVectorNorm" and saved(node, "ord") == 2


def product_square(node: Any, a: Tensor, b: Tensor) -> Square | None:
    """r · r, or (w · r) · r for a constant w; and for a complex r, r · r̄."""
    is_entrywise = kind_of(node) == "Mul"
    if not is_entrywise and (a.is_complex() or not a.numel() == b.numel() == a.shape[-1]):
        return None
    if not is_entrywise and torch.equal(a.flatten(), b.flatten()):
        return Square(a.flatten())
    if a.shape != b.shape or a.dtype != b.dtype:
        return None
    if is_entrywise and torch.equal(a, b.conj()):
        return Square(a)
    for scaled, residual, (outer, edge) in ((a, b, node.next_functions), (b, a, node.next_functions[::-1])):
        variables = [parent for parent in outer[0].next_functions if parent[0] is not None]
        if kind_of(outer[0]) == "Mul" and variables == [edge] and not a.is_complex():
            return Square(residual, (scaled / residual).detach().nan_to_num_(0, 0, 0))
    return None

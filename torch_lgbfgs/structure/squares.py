"""Reading a loss as a weighted sum of squares: walk down its graph, and stop on each path at the first square.

Whatever lies above a square only weighs it, so means, stacks and factors need no cases.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..objective.flat import real_size
from .nodes import kind_of, leaf_under, operands, reduced_axes, saved
from .passes import Passes

ABOVE_SQUARES = 0.1  # the share of a graph's work in a pass that ends at its squares
INNER_PRODUCTS = ("MulBackward", "DotBackward", "MmBackward", "BmmBackward")


class Square(NamedTuple):
    """A node whose result is factor · |residual|², entry by entry or summed. For a norm, that holds to first order."""

    node: Any
    residual: Tensor
    factor: Tensor | float = 1.0


def squares_in(loss: Tensor) -> list[Square] | None:
    """None unless every path from the loss to a leaf passes a square. This needs grad mode."""
    found, seen, waiting = [], set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        if is_log_of_squares(node):
            return None
        if square := square_at(node):
            found += [square] * (square.residual.numel() > 0)
        elif node.next_functions:
            waiting += [parent for parent, _ in reversed(node.next_functions)]
        else:
            return None
    return found or None


def is_log_of_squares(node: Any) -> bool:
    """log r², as in a determinant, falls without end where r is 0. So r is no residual."""
    parent = node.next_functions[0][0] if kind_of(node) == "LogBackward" else None
    return parent is not None and kind_of(parent) == "PowBackward" and saved(parent, "self").numel() > 1


def as_real(tensor: Tensor) -> Tensor:
    """A complex residual is two real ones, on a last axis. This needs grad mode."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def count_residuals(squares: list[Square]) -> int:
    """The squares of the parameters themselves are a penalty."""
    return sum(real_size(square.residual) for square in squares if leaf_under(square.residual.grad_fn)[0] is None)


def square_at(node: Any) -> Square | None:
    kind = kind_of(node)
    if kind == "MseLossBackward":
        residual = saved(node, "self") - saved(node, "target")
        return Square(node, residual, 1 / max(residual.numel(), 1) if saved(node, "reduction") == 1 else 1.0)
    if is_norm(node):
        length = saved(node, "result").detach().clamp_min(torch.finfo(saved(node, "result").dtype).tiny ** 0.25)
        return Square(node, saved(node, "self"), 0.5 / length)
    if kind == "PowBackward" and isinstance(exponent := saved(node, "exponent"), int | float) and exponent == 2:
        base = node.next_functions[0][0]
        if is_norm(base):
            return Square(node, saved(base, "self"))
        if kind_of(base) == "AbsBackward":
            return Square(node, saved(base, "self"))
        return None if saved(node, "self").is_complex() else Square(node, saved(node, "self"))
    if kind in INNER_PRODUCTS and sum(parent is not None for parent, _ in node.next_functions) == 2:
        return product_square(node, *operands(node))
    return None


def is_norm(node: Any) -> bool:
    return kind_of(node) == "LinalgVectorNormBackward" and saved(node, "ord") == 2


def product_square(node: Any, a: Tensor, b: Tensor) -> Square | None:
    """r · r, or (w · r) · r for a constant w; and for a complex r, r · r̄."""
    is_entrywise = kind_of(node) == "MulBackward"
    if a.is_complex() or b.is_complex():
        is_modulus = is_entrywise and a.shape == b.shape and torch.equal(a, b.conj())
        return Square(node, a) if is_modulus else None
    if a.numel() != b.numel() or not (a.shape == b.shape if is_entrywise else a.squeeze().dim() <= 1):
        return None
    if (is_entrywise or a.shape[-1] == a.numel()) and torch.equal(a.flatten(), b.flatten()):
        return Square(node, a if is_entrywise else a.flatten())
    for scaled, residual, (outer, edge) in ((a, b, node.next_functions), (b, a, node.next_functions[::-1])):
        variables = [parent for parent in outer[0].next_functions if parent[0] is not None]
        if kind_of(outer[0]) == "MulBackward" and variables == [edge] and a.shape == b.shape:
            return Square(node, residual, (scaled / residual).detach().nan_to_num_(0, 0, 0))
    return None


def weights_of(passes: Passes, loss: Tensor, squares: list[Square]) -> list[Tensor]:
    """The w in Σ w r² / 2, for each entry of each square's residual."""
    edges: list[Any] = [GradientEdge(square.node, 0) for square in squares]
    weights = []
    for square, gradient in zip(squares, passes.gradients(loss, edges, factor=ABOVE_SQUARES), strict=True):
        weight = 2 * gradient.real * square.factor
        norm = next((node for node in (square.node, square.node.next_functions[0][0]) if is_norm(node)), None)
        if norm is not None and weight.numel() > 1 and not saved(norm, "keepdim"):  # one norm for each row
            for axis in sorted(axis % square.residual.dim() for axis in reduced_axes(norm)):
                weight = weight.unsqueeze(axis)
        weight = (weight.reshape(()) if weight.numel() == 1 else weight).expand_as(square.residual)
        weights.append(torch.stack([weight, weight], -1) if square.residual.is_complex() else weight)
    return weights

"""The rows of a Jacobian, read off the linear layers in a graph.

Residual i depends on one point, so one backward pass with ones gives all rows: at each product with a weight, row i's
share is (the output's gradient)ᵢ ⊗ (the input)ᵢ. The closure's own derivatives add more such products, whose shares add
up. A second pass, with each residual's number in place of its one, tells which row of a product belongs to which
residual. Where one belongs to several, the rows come out wrong, and the caller's check shows that.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...work import Work
from ..nodes import COPIES, JOINS, has_unit_factors, kind_of, leaf_under, nodes_under, operands
from ..passes import Passes

MOST_PASSES = 16  # for the columns of one residual; more would serve wider outputs, at a pass each
FEW_ENTRIES = 4  # up to which each entry of a residual gets a pass of its own; more take more passes
OPERATIONS_PER_USE = 25  # to find the owners of its rows, and to stack them
DIGITS = 128  # a pass tells so many numbers apart in float32, where terms may cancel


class LayerUse(NamedTuple):
    """A node that multiplies rows by a weight, or adds a bias to them."""

    node: Any
    is_product: bool = False  # or it adds a bias
    is_left: bool = False  # the weight is the left factor, so that the rows are columns
    input_leads: bool = False  # the weight is laid out as (inputs, outputs)


class Share(NamedTuple):
    """The part of the Jacobian that one use of a layer gives: row i of J gains left[i] ⊗ right[i]."""

    residuals: Tensor  # (rows,), which may repeat
    left: Tensor
    right: Tensor | None


def uses_in(residuals: Sequence[Tensor]) -> dict[Tensor, list[LayerUse] | None]:
    """For each leaf under the residuals: its uses in layers, or None if it has any other."""
    found: dict[Tensor, list[Any]] = defaultdict(list)
    for residual in residuals:
        if (leaf := leaf_under(residual.grad_fn)[0]) is not None:
            found[leaf].append(None)
    for node in nodes_under(residuals):
        if (kind := kind_of(node)) not in COPIES:
            for place, (parent, _) in enumerate(node.next_functions):
                leaf, is_transposed = leaf_under(parent)
                if leaf is not None:
                    found[leaf].append(use_at(node, kind, place, leaf, is_transposed))
    return {leaf: None if None in uses else uses for leaf, uses in found.items()}


def use_at(node: Any, kind: str, place: int, leaf: Tensor, is_transposed: bool) -> LayerUse | None:
    if kind not in ("Add", "Mm", "Addmm") or not has_unit_factors(node):
        return None
    if kind == "Add" or (kind == "Addmm" and place == 0):
        return LayerUse(node) if leaf.shape[-1:] == (leaf.numel(),) and not is_transposed else None
    is_left = place == len(node.next_functions) - 2
    return LayerUse(node, True, is_left, input_leads=is_left == is_transposed)


def groups_in(residual: Tensor, numbers: Tensor) -> Iterator[Tensor]:
    """Split a residual's entries, given by their `numbers`, into groups that are likely to hold each point once."""
    pieces: Sequence[Tensor | None] = [numbers]
    node: Any = residual.grad_fn
    if kind_of(node) in JOINS:
        parts = node(numbers.to(residual.dtype))
        pieces = [part.long() for part in (parts if isinstance(parts, tuple) else [parts]) if part is not None]
    for piece in pieces:
        assert piece is not None
        short = [axis for axis, size in enumerate(piece.shape) if 1 < size <= MOST_PASSES]
        if piece.numel() <= FEW_ENTRIES:
            yield from piece.reshape(-1, 1)
        elif short and piece.squeeze().dim() > 1:
            yield from piece.movedim(short[-1], 0).flatten(1)
        else:
            yield piece.flatten()


def digit_units(residual: Tensor, group: Tensor) -> list[int]:
    """Return the unit of each digit of the residuals' numbers. Each takes a pass, after the one with ones."""
    base = base_for(residual)
    return [base**k for k in range(4) if base**k < len(group)]


def base_for(residual: Tensor) -> int:
    return 2**24 if residual.dtype == torch.float64 else DIGITS


def shares_of(
    passes: Passes, residual: Tensor, group: Tensor, uses: Collection[tuple[Tensor, LayerUse]]
) -> Iterator[tuple[Tensor, Share]]:
    """For the residual's entries numbered `group`: the share of each use that they reach, with its parameter."""
    nodes = list(dict.fromkeys(use.node for _, use in uses))
    edges: list[Any] = [GradientEdge(node, 0) for node in nodes]

    def backward(weights: Tensor) -> dict[Any, Tensor]:
        with torch.enable_grad():
            total = torch.dot(residual.flatten().index_select(0, group), weights.to(residual))
        gradients = passes.gradients(total, edges)
        return {node: gradient for node, gradient in zip(nodes, gradients, strict=True) if gradient is not None}

    places, units = torch.arange(len(group), device=group.device), digit_units(residual, group)
    ones = backward(torch.ones_like(places))
    digits = [backward(places // unit % base_for(residual)) for unit in units]
    passes.budget.charge(Work(OPERATIONS_PER_USE * sum(use.node in ones for _, use in uses)))
    known: dict[tuple[Any, int], tuple[Tensor, Tensor]] = {}
    for leaf, use in uses:
        if use.node not in ones:
            continue
        as_rows = partial(rows_of, use, leaf)
        gradient = as_rows(ones[use.node])
        if (key := (use.node, len(gradient) * (-1 if use.is_left else 1))) not in known:
            known[key] = owners(gradient, [as_rows(each[use.node]) for each in digits], units, len(group))
        rows, owner = known[key]
        outer, inner = gradient.index_select(0, rows), None
        if use.is_product:
            inner = as_rows(operands(use.node)[use.is_left].detach()).index_select(0, rows)
        if len(rows):
            yield leaf, Share(group[owner], *((inner, outer) if use.input_leads else (outer, inner)))  # type: ignore[arg-type]


def rows_of(use: LayerUse, leaf: Tensor, tensor: Tensor) -> Tensor:
    if not use.is_product:
        return tensor.reshape(-1, leaf.numel())
    return tensor.T if use.is_left else tensor


def owners(gradient: Tensor, digits: list[Tensor], units: list[int], count: int) -> tuple[Tensor, Tensor]:
    """The rows whose gradient is not 0, and the residual of each. `digits` are the gradients of the numbered passes."""
    sizes = torch.linalg.vecdot(gradient, gradient)
    rows = (sizes > torch.finfo(sizes.dtype).eps ** 2 * sizes.mean()).nonzero()[:, 0]
    owner = torch.zeros_like(rows)
    for numbered, unit in zip(digits, units, strict=True):
        owner += unit * (torch.linalg.vecdot(numbered, gradient) / sizes)[rows].round_().long()
    return rows, owner.clamp_(0, count - 1)

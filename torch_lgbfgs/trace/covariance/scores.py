"""Each row's own loss, whose gradient the sandwich needs. The rows are the entries of the loss's outermost sums."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.flat import as_real
from ..nodes import is_linear, nodes_from
from ..passes import Passes, seeded
from ..rows.form import outermost_nonlinear, side_ends
from ..squares import square_at
from ..sums import Sum
from .float64 import Graph

NO_ROWS = 'kind="sandwich" needs a loss that is a sum or a mean over more rows than it has parameters'
COUPLED = (
    'kind="sandwich" needs each row\'s loss to depend on that row alone, and here it depends on others too, as in '
    'Cox\'s model. Use kind="likelihood"'
)


class RowLosses(NamedTuple):
    rows: list[Tensor]  # one for each shape: sums of one shape are taken to be over the same rows
    rest: Tensor  # a scalar with the gradient of what all rows have in common, such as n log σ


def row_losses(graph: Graph, params: Sequence[Tensor], passes: Passes) -> RowLosses:
    """A square of no more entries than it has parameters is a penalty, which belongs to no row."""
    sums: dict[Any, Sum] = {}
    penalties = []

    def is_above(node: Any) -> bool:
        square = None if node in graph.sums else square_at(node)
        found = graph.sums.get(node) or (square and Sum(as_real(square.residual).square(), square.factor))
        if found and found.entries.numel() > parameters_under(node, params):
            sums[node] = found
        elif square and all(map(is_linear, nodes_from([square.residual.grad_fn]))):
            penalties.append((node, square))
        else:
            return True
        return False

    for _ in nodes_from([graph.loss.grad_fn], is_above):
        pass
    if not sums:
        raise ValueError(NO_ROWS)
    edges = [GradientEdge(node, 0) for node in (*sums, *(node for node, _ in penalties))]
    gradients = passes.gradients(graph.loss, edges, create_graph=True)
    by_shape: dict[torch.Size, Tensor] = {}
    for (node, found), gradient in zip(sums.items(), gradients, strict=False):
        if gradient.numel() > 1 and node not in graph.sums:
            raise ValueError(NO_ROWS)
        values = (found.factors(passes, node, gradient) * found.entries).squeeze()
        by_shape[values.shape] = by_shape.get(values.shape, 0) + values
    rows = list(by_shape.values())
    for values in rows:
        require_independent(values, passes)
    residuals = [as_real(square.residual) for _, square in penalties]
    weights = [square.weight(gradient) for (_, square), gradient in zip(penalties, gradients[len(sums) :], strict=True)]
    slopes = [-(weight * residual).detach() for weight, residual in zip(weights, residuals, strict=True)]
    seeds = [torch.ones_like(graph.loss), *(-torch.ones_like(values) for values in rows), *slopes]
    return RowLosses(rows, seeded([graph.loss, *rows, *residuals], seeds))


def parameters_under(node: Any, params: Sequence[Tensor]) -> int:
    leaves = {id(getattr(each, "variable", None)) for each in nodes_from([node])}
    return sum(p.numel() for p in params if id(p) in leaves)


def require_independent(values: Tensor, passes: Passes) -> None:
    """An output that the rows' losses read both directly and through a nonlinear node must be their own."""
    ends = side_ends(values, outermost_nonlinear(values), is_linear)
    edges = [GradientEdge(*end) for end in ends if end[0].next_functions]
    for place in {0, values.numel() // 2, values.numel() - 1} if edges else ():
        for gradient in passes.gradients(values.flatten()[place], edges):
            is_by_row = gradient is not None and gradient.dim() and len(gradient) >= values.numel()
            if is_by_row and gradient.reshape(len(gradient), -1).any(1).sum() > 1:
                raise ValueError(COUPLED)

"""Each fit's share of the loss, from the entries that the closure has summed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.flat import as_real
from ..graph import GraphTracer
from ..nodes import is_linear, nodes_from
from ..passes import Passes
from .form import ABOVE_TERMS, Form
from .layout import Ownership
from .terms import output_of


class Summand(NamedTuple):
    """The loss has Σ factors · entries, or some increasing function of that."""

    node: Any
    entries: Tensor
    factors: Tensor
    rows: Ownership


def summands_of(
    tracer: GraphTracer, passes: Passes, form: Form, rows_of: Callable[[Tensor], Ownership | None]
) -> list[Summand] | None:
    """Return the first sum over rows on each path from the loss; or None if a path has none."""
    is_sum = lambda node: node in tracer.sums and rows_of(tracer.sums[node].entries) is not None
    is_above = lambda node: not (is_sum(node) or node in form.terms)
    nodes = list(nodes_from([loss.grad_fn for loss in tracer.losses], is_above))
    above, sums = list(filter(is_above, nodes)), list(filter(is_sum, nodes))
    terms = {node: form.terms[node] for node in nodes if node in form.terms and node not in sums}
    are_squares = all(term.is_square for term in terms.values()) and (form.is_quadratic or all(map(is_linear, above)))
    if not all(node.next_functions for node in above) or (terms and not are_squares):
        return None
    found = [(node, term.residual.square(), term.weight / 2) for node, term in terms.items()]
    edges = [GradientEdge(node, 0) for node in sums]
    for node, gradient in zip(
        sums, passes.gradients(tracer.losses, edges, factor=ABOVE_TERMS) if sums else (), strict=True
    ):
        factors = tracer.objective.sign * tracer.sums[node].factors(passes, node, gradient)
        found.append((node, tracer.sums[node].entries, factors))
    rows = [rows_of(entries) for _, entries, _ in found]
    return [Summand(*one, each) for one, each in zip(found, rows, strict=True) if each] if all(rows) else None


def weighted_total(summand: Summand, entries: Tensor) -> Tensor:
    """Return each fit's Σ factors · entries."""
    if summand.factors.dim() == 0:
        return summand.rows.total(entries) * summand.factors
    return summand.rows.total(entries * summand.factors)


class Shares:
    """Those at one point, to compare trials with."""

    def __init__(self, tracer: GraphTracer, summands: list[Summand]) -> None:
        self._places = tracer.places_of([summand.node for summand in summands])
        self._summands = [summand._replace(node=None) for summand in summands]

    def sizes(self) -> Tensor:
        """Return each fit's sum of absolute entries, which sets its rounding."""
        return torch.stack([weighted_total(each, each.entries.abs()).abs() for each in self._summands]).sum(0)

    def falls(self, trial: GraphTracer) -> Tensor | None:
        """Return how far each share is lower in a trial, or None if that has another graph."""
        nodes = trial.nodes_at(self._places)
        entries_at = lambda node: trial.sums[node].entries if node in trial.sums else as_real(output_of(node)).square()
        pairs = list(zip(self._summands, map(entries_at, nodes), strict=True)) if nodes else []
        if not pairs or any(each.entries.shape != entries.shape for each, entries in pairs):
            return None
        return torch.stack([weighted_total(each, each.entries - entries) for each, entries in pairs]).sum(0)

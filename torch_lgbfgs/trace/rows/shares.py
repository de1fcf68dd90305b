"""Each fit's share of the loss, from the entries that the closure has summed."""

import math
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

Owners = dict[Any, Any]  # for each node, the `Ownership` of its entries or None


class Summand(NamedTuple):
    """The loss has Σ factors · entries, or some increasing function of that."""

    node: Any
    entries: Tensor
    factors: Tensor
    rows: Ownership
    is_sum: bool = False  # that the tracer has kept; otherwise the entries are the squares of a term


def summands_of(
    tracer: GraphTracer, passes: Passes, form: Form, of_terms: Owners, of_sums: Owners
) -> list[Summand] | None:
    """Return the first sum over rows on each path from the loss, or else its square; or None if a path has neither."""
    is_above = lambda node: not (of_sums.get(node) or node in form.terms)
    nodes = list(nodes_from([loss.grad_fn for loss in tracer.losses], is_above))
    above, sums = list(filter(is_above, nodes)), [node for node in nodes if of_sums.get(node)]
    terms = {node: form.terms[node] for node in nodes if node in form.terms and node not in sums}
    are_squares = all(term.is_square for term in terms.values()) and (form.is_quadratic or all(map(is_linear, above)))
    if not all(node.next_functions for node in above) or (terms and not are_squares):
        return None
    found = [Summand(node, term.residual.square(), term.weight / 2, of_terms[node]) for node, term in terms.items()]
    edges = [GradientEdge(node, 0) for node in sums]
    gradients = passes.gradients(tracer.losses, edges, factor=ABOVE_TERMS) if sums else ()
    for node, gradient in zip(sums, gradients, strict=True):
        factors = tracer.objective.sign * tracer.sums[node].factors(passes, node, gradient)
        found.append(Summand(node, tracer.sums[node].entries.detach(), factors, of_sums[node], is_sum=True))
    return found


def weighted_total(summand: Summand, entries: Tensor) -> Tensor:
    """Return each fit's Σ factors · entries."""
    if summand.factors.dim() == 0:
        return summand.rows.total(entries) * summand.factors
    return summand.rows.total(entries * summand.factors)


class Shares:
    """Each fit's share of the loss at one point, with which trials are compared."""

    def __init__(self, tracer: GraphTracer, summands: list[Summand]) -> None:
        self._places = tracer.places_of([summand.node for summand in summands])
        self._summands = [summand._replace(node=None) for summand in summands]

    def sizes(self) -> Tensor:
        """Return each fit's sum of absolute entries, which sets its rounding."""
        return torch.stack([weighted_total(each, each.entries.abs()).abs() for each in self._summands]).sum(0)

    def falls(self, trial: GraphTracer) -> Tensor:
        """Return how far each share is lower in a trial, or NaN if that has another graph."""
        falls = []
        for each, node in zip(self._summands, trial.nodes_at(self._places) or (), strict=False):
            entries = trial.sums[node].entries if each.is_sum else as_real(output_of(node)).square()
            falls += [weighted_total(each, each.entries - entries)] if entries.shape == each.entries.shape else []
        return torch.stack(falls).sum(0) if len(falls) == len(self._summands) else self.sizes() * math.nan

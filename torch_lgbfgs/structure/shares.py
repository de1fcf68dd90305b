"""Each fit's share of the loss, from the entries that the closure has summed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..objective.objective import Objective
from .calls import Function, nodes_from
from .form import ABOVE_TERMS, Form
from .layout import Rows
from .nodes import is_linear, kind_of
from .passes import Passes
from .residuals import ResidualTracer
from .squares import as_real, square_at
from .terms import output_of


class Sum(NamedTuple):
    """A node's result is the factor times the sum of these entries, over some axes."""

    entries: Tensor
    factor: Tensor | float

    def factors(self, passes: Passes, node: Any, gradient: Tensor) -> Tensor:
        """Return the loss's derivative by the entries through this node, given that by its result."""
        factors = self.factor * gradient.reshape(()) if gradient.numel() == 1 else passes.through(node, gradient)
        assert factors is not None
        return factors


def sum_in(func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> Sum | None:
    """Return what an operation has summed, if anything. The entries of one of torch's losses are computed again."""
    reduction = kwargs.get("reduction", name)
    if not (args and isinstance(result, Tensor) and result.grad_fn):
        return None
    if kind_of(result.grad_fn) == "DotBackward" and len(args) == 2 and square_at(result.grad_fn) is None:
        return Sum(args[0] * args[1], 1.0)
    if reduction not in ("sum", "mean") or kind_of(result.grad_fn) == "MseLossBackward":  # that is a square
        return None
    if name == reduction:
        return Sum(args[0], result.numel() / max(args[0].numel(), 1) if name == "mean" else 1.0)
    entries = func(*args, **kwargs | {"reduction": "none"})
    if reduction == "sum" or (kwargs.get("weight") is None and "ignore_index" not in kwargs):
        return Sum(entries, 1.0 if reduction == "sum" else 1 / max(entries.numel(), 1))
    return Sum(entries, (result / entries.sum()).detach().nan_to_num(0, 0, 0))  # a mean by weights


class SumTracer(ResidualTracer):
    """It keeps the operands of sums and means too, which autograd does not."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.sums: dict[Any, Sum] = {}

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if found := sum_in(func, name, args, kwargs, result):
            self.sums[result.grad_fn] = found._replace(entries=found.entries.detach())
        return result

    def entries_at(self, node: Any) -> Tensor:
        """The node is a sum that it has seen, or a square."""
        return self.sums[node].entries if node in self.sums else as_real(output_of(node)).square()

    def let_go(self) -> None:
        super().let_go()
        self.sums = {}


class Summand(NamedTuple):
    """The loss has Σ factors · entries, or some increasing function of that."""

    node: Any
    entries: Tensor
    factors: Tensor
    rows: Rows


def summands_of(
    tracer: SumTracer, passes: Passes, form: Form, rows_of: Callable[[Tensor], Rows | None]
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

    def __init__(self, tracer: SumTracer, summands: list[Summand]) -> None:
        self._places = tracer.places_of([summand.node for summand in summands])
        self._summands = [summand._replace(node=None) for summand in summands]

    def sizes(self) -> Tensor:
        """Return each fit's sum of absolute entries, which sets its rounding."""
        return torch.stack([weighted_total(each, each.entries.abs()).abs() for each in self._summands]).sum(0)

    def falls(self, trial: SumTracer) -> Tensor | None:
        """Return how far each share is lower in a trial, or None if that has another graph."""
        nodes = trial.nodes_at(self._places)
        pairs = list(zip(self._summands, map(trial.entries_at, nodes), strict=True)) if nodes else []
        if not pairs or any(each.entries.shape != entries.shape for each, entries in pairs):
            return None
        return torch.stack([weighted_total(each, each.entries - entries) for each, entries in pairs]).sum(0)

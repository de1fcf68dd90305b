"""Reading a loss as a sum of functions of single outputs: walk down its graph, and stop on each path at the first term.

Whatever lies above a term only weighs it, so means, stacks, factors and roots need no cases. Whatever lies under one is
the model. A path that passes no term is a side path, as that of a noise level is.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.attempts import NoCurvature
from ...objective.flat import FEW, as_real, real_size
from ..nodes import SHIFTS, is_linear, kind_of, leaf_under, nodes_from
from ..passes import Passes, seeded
from .terms import Role, Term, term_at

NOT_A_SUM = "the gauss-newton route needs a loss that is a sum of functions of single outputs"
NOT_REGRESSION = "on a network, the gauss-newton route serves only losses of residuals"
ABOVE_TERMS = 0.1  # the share of a graph's work in a pass that ends at its terms
MOST_LEVELS = 8  # nonlinear nodes on a path to a term; more search deeper into a model that has none

Edge = tuple[Any, int]  # a node, and the number of one of its results


class Form(NamedTuple):
    terms: dict[Any, Term]  # by node
    is_quadratic: bool  # it is an increasing function of a weighted sum of squares
    sides: list[int]  # the entries at the end of each side path

    @property
    def has_sides(self) -> bool:
        return bool(self.sides)

    def has_linear_model(self) -> bool:
        """Return whether the outputs are linear in the parameters. An absolute value has no curvature, and counts."""
        nodes = nodes_from([term.output.grad_fn for term in self.terms.values()])
        return all(is_linear(node) or kind_of(node) == "Abs" for node in nodes)

    def shapes(self) -> list[tuple[int, ...]]:
        return [tuple(term.output.shape) for term in self.terms.values()]

    def count_rows(self, params: Sequence[Tensor]) -> int:
        return sum(real_size(term.output) for term in self.terms.values() if penalised(term, params) is None)


class Above(NamedTuple):
    """What lies on the way from the loss to a node."""

    entries: int = 0  # of the largest nonlinear node
    is_concave: bool = False


def form_of(passes: Passes, loss: Tensor, sign: float) -> Form:
    """Read sign · loss. Raises NoCurvature unless it has terms, and those are smooth."""
    with torch.enable_grad():
        found, roles = search(passes, loss, sign)
        if not (terms := merged(found)):
            raise NoCurvature(NOT_A_SUM)
        if not all(term.is_smooth or is_tail(term, found.values()) for term in found.values()):
            raise NoCurvature("the gauss-newton route takes no absolute values")
        is_open = lambda node: node in roles or (node not in found and is_linear(node))
        sides = side_paths(passes, loss, sign, terms, side_ends(loss, found, is_open))
    is_quadratic = all(term.is_square for term in terms.values()) and set(roles.values()) <= {Role.WEIGHS}
    return Form(terms, is_quadratic and not sides, sides)


def require_small_sides(form: Form, most: int) -> None:
    """Refuse a path beside the terms that ends at a whole matrix, as in a Gaussian process.

    Such a path must end at the rows, or at a few entries.
    """
    rows = {real_size(term.output) for term in form.terms.values()}
    if any(size > max(most, FEW) and size not in rows for size in form.sides):
        raise NoCurvature(NOT_A_SUM)


def require_single_fit(form: Form, size: int, is_network: bool) -> None:
    """Refuse a network with paths beside its terms, which need a Hessian, or with labels that Newton would overfit."""
    require_small_sides(form, size)
    if is_network and max(form.sides, default=0) > FEW:
        raise NoCurvature(NOT_A_SUM)
    if is_network and not all(term.is_regression for term in form.terms.values()):
        raise NoCurvature(NOT_REGRESSION)


def penalised(term: Term, params: Sequence[Tensor], may_be_shifted: bool = False) -> int | None:
    """Return the number of the parameter of which this term is a penalty: a function of that parameter itself."""
    output = term.output
    leaf, is_transposed = output, False
    for node, _ in chain_under(output):
        leaf, is_transposed = leaf_under(node)  # type: ignore[assignment]
        is_shift = may_be_shifted and kind_of(node) in SHIFTS and is_linear(node) and output.is_floating_point()
        if leaf is not None or not is_shift:
            break
    numbers = (number for number, p in enumerate(params) if p is leaf and p.shape == output.shape)
    return None if is_transposed else next(numbers, None)


def search(passes: Passes, loss: Tensor, sign: float) -> tuple[dict[Any, Term], dict[Any, Role]]:
    """Return the terms, and the nonlinear nodes above them. A node waits until all that lie above it are known."""
    terms: dict[Any, Term] = {}
    roles: dict[Any, Role] = {}
    waiting = dict.fromkeys(nonlinear_from([loss.grad_fn]), Above())
    for _ in range(MOST_LEVELS):
        if terms and waiting:
            model = under(terms)
            waiting = {node: above for node, above in waiting.items() if node not in model}
        later = under(waiting) if len(waiting) > 1 else set()
        if not (ready := [node for node in waiting if node not in later]):
            break
        edges = [GradientEdge(node, 0) for node in ready]
        for node, gradient in zip(ready, passes.gradients(loss, edges, factor=ABOVE_TERMS), strict=True):
            above = waiting.pop(node)
            if gradient is None or gradient.numel() < max(above.entries, 1):  # it is broadcast, as a scale is
                continue
            found = term_at(passes, node, gradient if sign > 0 else -gradient, above.is_concave)
            if isinstance(found, Term):
                terms[node] = found
            elif found is not Role.OPAQUE:
                roles[node] = found
                above = Above(gradient.numel(), above.is_concave or found is Role.CONCAVE)
                waiting |= dict.fromkeys(nonlinear_from(parents_of([node])), above)
    return terms, roles


def parents_of(nodes: Any) -> list[Any]:
    return [parent for node in nodes for parent, _ in node.next_functions]


def under(nodes: Any) -> set[Any]:
    return set(nodes_from(parents_of(nodes)))


def nonlinear_from(nodes: Sequence[Any]) -> list[Any]:
    """Return the first nonlinear node on each path."""
    return [node for node in nodes_from(nodes, is_open=is_linear) if not is_linear(node)][::-1]


def is_tail(term: Term, terms: Collection[Term]) -> bool:
    """Tell whether an absolute value counts only where a smooth term does not, as in a Huber loss written out."""
    others = (other for other in terms if other.is_smooth and other.output.shape == term.output.shape)
    return any(other.weight.dim() and not (other.weight * term.weight).any() for other in others)


def merged(terms: dict[Any, Term]) -> dict[Any, Term]:
    """Join the terms that have one output."""
    first: dict[Edge, Any] = {}
    joined: dict[Any, Term] = {}
    for node, term in terms.items():
        key = first.setdefault((term.output.grad_fn or node, term.output.output_nr), node)
        joined[key] = joined[key].plus(term) if key in joined else term
    return {node: term for node, term in joined.items() if term.output.numel()}


def side_ends(loss: Tensor, terms: Collection[Any], is_open: Callable[[Any], bool]) -> list[Edge]:
    """Return where the side paths end: in the model, at a leaf, or at a node that is not open."""

    def ends(passes_on: Callable[[Any], bool]) -> list[Edge]:
        above = filter(passes_on, nodes_from([loss.grad_fn], passes_on))
        edges = dict.fromkeys(edge for node in above for edge in node.next_functions)
        return [(node, number) for node, number in edges if not (node is None or node in terms or passes_on(node))]

    is_inner = lambda node: bool(node.next_functions) and is_open(node)
    if not ends(is_inner):  # which spares most losses a walk through their model
        return []
    model = under(terms)
    return ends(lambda node: node not in model and is_inner(node))


def side_paths(passes: Passes, loss: Tensor, sign: float, terms: dict[Any, Term], ends: list[Edge]) -> list[int]:
    """Add to each term a side path that ends at its own output. Returns the sizes at which the others end."""
    if not ends:
        return []
    outputs = [as_real(term.output) for term in terms.values()]
    seeds = [-term.slope.detach() for term in terms.values()]
    rest = seeded([loss, *outputs], [torch.full_like(loss, sign), *seeds])
    found = passes.gradients(rest, [GradientEdge(*edge) for edge in ends], factor=ABOVE_TERMS)
    slopes = {edge: slope for edge, slope in zip(ends, found, strict=True) if slope is not None}
    for node, term in terms.items():
        z = term.output
        own = [edge for edge in chain_under(z) if edge in slopes and slopes[edge].shape == z.shape]
        if own and not z.is_complex():  # the lowest one has the gradient of those above it too
            (rate,) = passes.gradients(z.sum(), [GradientEdge(*own[-1])], factor=ABOVE_TERMS)
            terms[node] = term.plus_line((slopes[own[-1]] / rate).nan_to_num_(0, 0, 0))
            slopes = {edge: slope for edge, slope in slopes.items() if edge not in own}
    return [slope.numel() for slope in slopes.values()]


def chain_under(output: Tensor) -> Iterator[Edge]:
    """Yield the output's edge, and those under it for as long as each node has one variable."""
    edges = [(output.grad_fn, output.output_nr)]
    while len(edges) == 1 and (node := edges[0][0]) is not None:
        yield edges[0]
        edges = [edge for edge in node.next_functions if edge[0] is not None]

"""The rows of a loss that is a scalar. Where its graph does not prove them, the user must state them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...objective.attempts import NoCurvature
from ...objective.flat import as_real
from ..nodes import JOINS, SELECTIONS, has_custom_function, is_linear, kind_of, kinds, nodes_from
from ..passes import Derivative, Passes, patternless, seeded
from ..rows.fits import power_between
from ..rows.form import form_of
from ..squares import square_at
from ..sums import Sum

NO_RESIDUALS = (
    'kind="least_squares" takes a scalar only if it sums the squares of one set of residuals, beside squares of the '
    "parameters. Return the residuals instead, as in `lambda: (model(x) - y) / sigma`, and give a penalty as "
    'weight_decay. For a loss that is not squares, use kind="likelihood" or kind="sandwich"'
)
NO_ROWS = (
    'kind="sandwich" takes a scalar only if it is one sum or mean, with an entry for each row of one model output. '
    "Return one loss for each independent row or cluster instead, as in "
    '`lambda: F.huber_loss(model(x), y, reduction="none")`, and give a penalty as weight_decay'
)
PICKS = kinds("AccumulateGrad Squeeze Unsqueeze Cat Stack Mul Div Neg", SELECTIONS)  # and scale entries
OFFSETS = kinds("Add Sub Rsub")


def picks_parameters(residual: Tensor, size: int, may_shift: bool = False) -> bool:
    """Tell whether each entry is a multiple of one of so many parameters. Only a shift could hold data."""

    def picks(node: Any) -> bool:
        is_shift = kind_of(node) in OFFSETS and sum(parent is not None for parent, _ in node.next_functions) == 1
        return (kind_of(node) in PICKS or (may_shift and is_shift)) and is_linear(node)

    return residual.numel() <= size and all(map(picks, nodes_from([residual.grad_fn], picks)))


def residuals_in(loss: Tensor, params: Sequence[Tensor], passes: Passes, sign: float) -> tuple[Tensor, Tensor]:
    """Return the residuals, whose squares sum to the data's part of the loss; and the penalties' flat curvature.

    Several terms are one set of residuals only if they are alike, as those of a loop are. An odd one may be a prior.
    """
    try:
        form = form_of(passes, loss, sign)
    except NoCurvature:
        raise ValueError(NO_RESIDUALS) from None
    size, found, penalties, likenesses = sum(p.numel() for p in params), [], [], set()
    for term in form.terms.values():
        weighted = as_real(term.output) * (term.weight / 2).sqrt()
        if picks_parameters(term.output, size):
            penalties.append(weighted.flatten())
        else:
            found.append(weighted)
            weight = f"{term.weight.max():.9g}" if term.weight.min() == term.weight.max() else len(found)
            likenesses.add((weighted.shape, weight, picks_parameters(term.output, size, may_shift=True)))
    above = nodes_from([loss.grad_fn], lambda node: node not in form.terms)
    if len(likenesses) != 1 or not form.is_quadratic or has_custom_function(above):
        raise ValueError(NO_RESIDUALS)
    jacobian = Derivative(passes, penalties, params)
    parts = jacobian.transposed_times(jacobian.times([torch.ones_like(p) for p in params]))
    curvature = torch.cat([2 * part.flatten().to(loss) for part in parts])
    return found[0] if len(found) == 1 else torch.stack(found, -1), curvature


def losses_in(loss: Tensor, sums: dict[Any, Sum], size: int, passes: Passes, is_batch: bool) -> Tensor:
    """Return the weighted entries of the loss's one sum, for so many parameters. Many fits each have a row."""

    def is_penalty(node: Any) -> bool:
        ends = (each for each in nodes_from([node], is_linear) if not (is_linear(each) and each.next_functions))
        return all((square := square_at(each)) and picks_parameters(square.residual, size) for each in ends)

    node: Any = loss.grad_fn
    while not (found := sum_at(node, sums)):
        parents = [parent for parent, _ in node.next_functions if parent is not None]
        parents = [each for each in parents if not (kind_of(node) in OFFSETS and is_penalty(each))]
        if len(parents) != 1:
            raise ValueError(NO_ROWS)
        node = parents[0]
    (gradient,) = passes.gradients(loss, [GradientEdge(node, 0)])
    entries = found.entries.squeeze()
    if gradient.numel() > 1 or (entries.dim() > 1 and not is_batch) or shares_rows(entries, size, passes, is_batch):
        raise ValueError(NO_ROWS)
    return found.factor * gradient.reshape(()) * entries


def sum_at(node: Any, sums: dict[Any, Sum]) -> Sum | None:
    square = None if node in sums else square_at(node)
    found = sums.get(node) or (square and Sum(square.residual.abs().square(), square.factor))
    return found if found and found.entries.numel() > 1 else None


def shares_rows(entries: Tensor, size: int, passes: Passes, is_batch: bool) -> bool:
    """Tell whether some row of the data reaches several entries. A tensor holds data if it outnumbers the parameters.

    Each entry's gradient is scaled by its own power of 2. A row that reaches one entry is then scaled by one power.
    """
    nodes = list(nodes_from([entries.grad_fn]))
    edges = list({edge: None for node in nodes for edge in node.next_functions if edge[0] is not None})
    edges.append((entries.grad_fn, entries.output_nr))
    seed, ends = 1 + patternless(entries) / 2, [GradientEdge(*edge) for edge in edges]
    powers = (40 * patternless(entries.flatten()).flip(0)).round().exp2().view(entries.shape)
    plain, scaled = (passes.gradients(seeded([entries], [each]), ends) for each in (seed, seed * powers))
    least = min(size + 1, entries.numel())
    for (node, _), base, image in zip(edges, plain, scaled, strict=True):
        if base is not None and kind_of(node) in JOINS and base.squeeze().dim() == 1 and base.numel() >= least:
            return True  # the entries come from several outputs, which may be of the same rows
        if base is None or base.numel() <= size:
            continue
        base, image = (as_real(each).squeeze() for each in (base, image))
        found = power_between(image, base)
        if not is_batch:
            found = (found * (base != 0)).reshape(len(base), -1).amax(1).view(-1, *[1] * (base.dim() - 1))
        if (found * base).sub_(image).abs_().sub_(image.abs(), alpha=1e-9).max() > 1e-250:
            return True
    return False

"""Second derivatives of one loss: with respect to a head's logits, and to the other uses of its parameters."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..passes import Derivative, Passes
from ..tracer import Tracer
from .chunk import Chunk
from .probes import Prober, RowCurvature
from .softmax import cross_entropy_curvature
from .views import Use

# The share of the curved rows' mean curvature that a row gets on a linear piece of the loss, as in Huber's tails. That
# row still helps to determine the answer. More slows the last iterations, and less trusts a few curved rows further.
LINEAR_SHARE = 0.1


def logit_curvature(
    tracer: Tracer, passes: Passes, found: dict[Chunk, Tensor], uses: list[Use]
) -> tuple[RowCurvature, set[int]]:
    """Return the objective's curvature in the logits of some chunks, given the loss's gradient in each.

    Also return the numbers of the parameters on whose other `uses` that gradient depends.
    """
    flat, chunks, gradients = tracer.flat, list(found), list(found.values())
    hessian = Derivative(passes, gradients, [*(chunk.edge for chunk in chunks), *(alias for alias, _ in uses)])
    coupled: set[int] = set()

    def join(tensors: Sequence[Tensor | None]) -> Tensor:
        rows = [
            chunk.as_rows(torch.zeros_like(chunk.logits) if tensor is None else tensor)
            for chunk, tensor in zip(chunks, tensors, strict=False)
        ]
        return (rows[0] if len(rows) == 1 else torch.cat(rows)).to(flat.device, flat.dtype)

    def multiply(rows: Tensor) -> Tensor:
        tracer.objective.products += 1
        parts = rows.split([chunk.sizes[0] * chunk.sizes[1] for chunk in chunks])
        products = hessian.reached([chunk.as_logits(part) for chunk, part in zip(chunks, parts, strict=True)])
        coupled.update(view.number for (_, view), p in zip(uses, products[len(chunks) :], strict=True) if p is not None)
        return join(products)

    gradient = join(gradients).detach()
    prober = Prober(multiply, gradient, max(torch.finfo(gradients[0].dtype).eps, flat.eps))
    z, coefficients = (
        join(tensors) if all(tensor is not None for tensor in tensors) else None
        for tensors in zip(*((chunk.softmax_input, chunk.coefficients) for chunk in chunks), strict=True)
    )
    curvature = None
    if z is not None and coefficients is not None:
        curvature = cross_entropy_curvature(z, coefficients, gradient, prober.tolerance)
    curvature = curvature or (prober.exact() if tracer.exact else prober.estimate(z))
    signed = lambda tensor: tensor if tracer.objective.sign > 0 or tensor is None else -tensor
    weights, multiples = signed(curvature.weights), signed(curvature.softmax_multiples)
    if not tracer.exact and multiples is None:
        typical = weights.sum().clamp_min(0) / weights.count_nonzero().clamp_min(1)
        weights = torch.where((weights == 0) & (gradient != 0), LINEAR_SHARE * typical, weights)
    return RowCurvature(weights, curvature.ignores_shift, signed(gradient), multiples), coupled


def other_diagonal(tracer: Tracer, passes: Passes, found: Sequence[tuple[Use, Tensor]], coupled: set[int]) -> Tensor:
    """Return the Hessian's diagonal from the uses outside the heads, given the loss's gradient in each.

    Those of a parameter that is `coupled` with the logits are no penalty, and get more products. Where the probes leave
    such a parameter's diagonal unclear, all its entries get the mean size.
    """
    flat = tracer.flat
    penalties = [(use, gradient) for use, gradient in found if use[1].number not in coupled]
    total = flat.zeros()
    if penalties:
        prober = Prober(product_over(tracer, passes, penalties, slice(None)), total[:, None], flat.eps)
        total = (prober.exact().weights if tracer.exact else prober.sign_probe())[:, 0]
        if not tracer.exact and total.min() < 0:  # the penalty is not diagonal. Its mean is still known.
            positions = torch.cat([view.positions(flat).flatten() for (_, view), _ in penalties])
            total = flat.zeros().index_fill_(0, positions, total[positions].mean().clamp_min(0))
    for number in sorted(coupled & {view.number for (_, view), _ in found}):
        uses, span = [(use, gradient) for use, gradient in found if use[1].number == number], flat.span(number)
        own = Prober(product_over(tracer, passes, uses, span), total[None, span], flat.eps).estimate(None).weights[0]
        total[span] = own if own.min() > 0 else own.abs().mean()
    return total


def product_over(
    tracer: Tracer, passes: Passes, found: Sequence[tuple[Use, Tensor]], span: slice
) -> Callable[[Tensor], Tensor]:
    """Return the product with some uses' part of the objective's Hessian, on a span of the flat vector."""
    flat, (uses, gradients) = tracer.flat, zip(*found, strict=True)
    aliases, views = zip(*uses, strict=True)
    hessian = Derivative(passes, gradients, aliases)
    places = [view.span(flat) or view.positions(flat).flatten() for view in views]

    def multiply(part: Tensor) -> Tensor:
        tracer.objective.products += 1
        vector, total, sign = flat.zeros(), flat.zeros(), tracer.objective.sign
        vector[span] = part.flatten()
        for place, product in zip(places, hessian.transposed_times([vector[each] for each in places]), strict=True):
            # A norm has no second derivative at 0, even times zero. That must not hide the other terms.
            product = product.flatten().to(total).nan_to_num(0, 0, 0)
            if isinstance(place, slice):
                total[place].add_(product, alpha=sign)
            else:
                total.index_add_(0, place, product, alpha=sign)
        return total[span].view_as(part)

    return multiply

"""Second derivatives of one loss: with respect to a head's logits, and to the other uses of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .chunk import Chunk
from .probes import Prober, RowCurvature
from .softmax import cross_entropy_curvature
from .tracer import Tracer
from .views import Use


def differentiate_again(
    tracer: Tracer, gradients: Sequence[Tensor], inputs: list[Any], vectors: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """One Hessian-vector product, with a part for each of the inputs."""
    tracer.objective.products += 1
    curved = [(g, v) for g, v in zip(gradients, vectors, strict=True) if g.requires_grad]
    if not curved:
        return [None] * len(inputs)
    with torch.enable_grad():  # given vectors to weigh its outputs, autograd would import SymPy, for half a second
        outputs = [(g * v).sum() for g, v in curved]
    return tracer.passes.gradients(outputs, inputs)


def logit_curvature(
    tracer: Tracer, found: dict[Chunk, Tensor], uses: list[Use], exact: bool
) -> tuple[RowCurvature, set[int]]:
    """The objective's curvature in the logits of some chunks, given the loss's gradient in each.

    Also the numbers of the parameters on whose other `uses` that gradient depends.
    """
    flat, chunks, gradients = tracer.flat, list(found), list(found.values())
    inputs = [*(chunk.edge for chunk in chunks), *(alias for alias, _ in uses)]
    coupled: set[int] = set()

    def join(tensors: Sequence[Tensor | None]) -> Tensor:
        rows = [
            chunk.as_rows(torch.zeros_like(chunk.logits) if tensor is None else tensor)
            for chunk, tensor in zip(chunks, tensors, strict=False)
        ]
        return (rows[0] if len(rows) == 1 else torch.cat(rows)).to(flat.device, flat.dtype)

    def multiply(rows: Tensor) -> Tensor:
        parts = rows.split([chunk.sizes[0] * chunk.sizes[1] for chunk in chunks])
        vectors = [chunk.as_logits(part) for chunk, part in zip(chunks, parts, strict=True)]
        products = differentiate_again(tracer, gradients, inputs, vectors)
        coupled.update(view.number for (_, view), p in zip(uses, products[len(chunks) :], strict=True) if p is not None)
        return join(products)

    gradient = join(gradients).detach()
    prober = Prober(multiply, gradient, max(torch.finfo(gradients[0].dtype).eps, flat.eps))
    z, coefficients = (
        join(tensors) if all(tensor is not None for tensor in tensors) else None
        for tensors in zip(*((chunk.softmax_input, chunk.coefficients) for chunk in chunks), strict=True)
    )
    closed = (
        None
        if z is None or coefficients is None
        else cross_entropy_curvature(z, coefficients, gradient, prober.tolerance)
    )
    curvature = closed or (prober.exact() if exact else prober.estimate(z))
    signed = lambda tensor: tensor if tracer.objective.sign > 0 or tensor is None else -tensor
    weights, multiples = signed(curvature.weights), signed(curvature.softmax_multiples)
    return RowCurvature(weights, curvature.ignores_shift, signed(gradient), multiples), coupled


def other_diagonal(tracer: Tracer, found: Sequence[tuple[Use, Tensor]], coupled: set[int], exact: bool) -> Tensor:
    """The Hessian's diagonal from the uses outside the heads, given the loss's gradient in each.

    Those of a parameter that is `coupled` with the logits are no penalty, and get more products.
    """
    flat = tracer.flat
    penalties = [(use, gradient) for use, gradient in found if use[1].number not in coupled]
    total = flat.zeros()
    if penalties:
        multiply = product_over(tracer, penalties)
        prober = Prober(lambda column: multiply(column[:, 0])[:, None], total[:, None], flat.eps)
        total = (prober.exact().weights if exact else prober.sign_probe())[:, 0]
        if not exact and total.min() < 0:  # the penalty is not diagonal. Its mean is still known.
            positions = torch.cat([view.positions(flat).flatten() for (_, view), _ in penalties])
            total = flat.zeros().index_fill_(0, positions, total[positions].mean().clamp_min(0))
    for number in sorted(coupled & {view.number for (_, view), _ in found}):
        uses = [(use, gradient) for use, gradient in found if use[1].number == number]
        total[slice(*flat.offsets[number : number + 2])] = own_diagonal(tracer, number, uses)
    return total


def own_diagonal(tracer: Tracer, number: int, found: Sequence[tuple[Use, Tensor]]) -> Tensor:
    """One parameter's. Where the probes leave it unclear, all entries get its mean size."""
    flat, multiply = tracer.flat, product_over(tracer, found)
    start, stop = flat.offsets[number : number + 2]
    padded = lambda row: multiply(torch.nn.functional.pad(row[0], (start, flat.size - stop)))[None, start:stop]
    diagonal = Prober(padded, flat.zeros(stop - start)[None], flat.eps).estimate(None).weights[0]
    return diagonal if diagonal.min() > 0 else diagonal.abs().mean()


def product_over(tracer: Tracer, found: Sequence[tuple[Use, Tensor]]) -> Callable[[Tensor], Tensor]:
    """Return the product of some uses' part of the objective's Hessian with a flat vector."""
    flat, (uses, gradients) = tracer.flat, zip(*found, strict=True)
    aliases, views = zip(*uses, strict=True)
    places = [view.span(flat) or view.positions(flat).flatten() for view in views]

    def multiply(vector: Tensor) -> Tensor:
        vectors = [vector[place].view_as(alias).to(alias) for place, alias in zip(places, aliases, strict=True)]
        total, sign = flat.zeros(), tracer.objective.sign
        for place, product in zip(places, differentiate_again(tracer, gradients, list(aliases), vectors), strict=True):
            if product is None:
                continue
            # A norm has no second derivative at 0, even times zero. That must not hide the other terms.
            part = product.flatten().to(total).nan_to_num(0, 0, 0)
            if isinstance(place, slice):
                total[place].add_(part, alpha=sign)
            else:
                total.index_add_(0, place, part, alpha=sign)
        return total

    return multiply

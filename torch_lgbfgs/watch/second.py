"""Second derivatives of one loss: with respect to a head's logits, and to the other uses of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..objective.objective import Objective
from .linear import NOT_LINEAR, Product, View
from .probes import Prober, RowCurvature
from .views import Use
from .watcher import NoCurvature


@dataclass
class Chunk:
    """A product whose backward pass is still to come."""

    product: Product
    logits: Tensor
    edge: GradientEdge  # the logits as they were, whatever is done to them in place
    weight: View
    bias: View | None = None
    softmax_input: Tensor | None = None

    @property
    def outputs(self) -> int:
        return len(self.product.weight)

    @property
    def rows(self) -> int:
        return self.logits.numel() // self.outputs

    def as_rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.outputs, -1).T if self.product.outputs_first else tensor.reshape(-1, self.outputs)

    def as_logits(self, rows: Tensor) -> Tensor:
        return (rows.T if self.product.outputs_first else rows).reshape(self.logits.shape).to(self.logits)


def differentiate_again(
    objective: Objective, gradients: Sequence[Tensor], inputs: list[Any], vectors: Sequence[Tensor]
) -> Sequence[Tensor | None]:
    """One Hessian-vector product, with a part for each of the inputs."""
    objective.products += 1
    curved = [(g, v) for g, v in zip(gradients, vectors, strict=True) if g.requires_grad]
    if not curved:
        return [None] * len(inputs)
    outputs, weights = zip(*curved, strict=True)
    return torch.autograd.grad(outputs, inputs, weights, retain_graph=True, allow_unused=True)


def logit_curvature(
    objective: Objective, found: Sequence[tuple[Chunk, Tensor]], aliases: list[Tensor], exact: bool
) -> tuple[RowCurvature, Tensor]:
    """The curvature in the logits of all chunks, given the loss's gradient in each; and those logits, as rows.

    Raises NoCurvature if it depends on the `aliases`, the parameters' other uses.
    """
    flat, (chunks, gradients) = objective.flat, zip(*found, strict=True)

    def join(tensors: Sequence[Tensor | None]) -> Tensor:
        rows = [
            chunk.as_rows(torch.zeros_like(chunk.logits) if tensor is None else tensor)
            for chunk, tensor in zip(chunks, tensors, strict=False)
        ]
        return (rows[0] if len(rows) == 1 else torch.cat(rows)).to(flat.device, flat.dtype)

    def multiply(rows: Tensor) -> Tensor:
        parts = rows.split([chunk.rows for chunk in chunks])
        vectors = [chunk.as_logits(part) for chunk, part in zip(chunks, parts, strict=True)]
        products = differentiate_again(objective, gradients, [*(chunk.edge for chunk in chunks), *aliases], vectors)
        if any(product is not None for product in products[len(chunks) :]):
            raise NoCurvature(NOT_LINEAR)
        return join(products)

    logits = join([chunk.logits for chunk in chunks])
    prober = Prober(multiply, logits, max(torch.finfo(gradients[0].dtype).eps, flat.eps))
    if exact:
        return prober.exact(), logits
    softmax_inputs = [chunk.softmax_input for chunk in chunks]
    return prober.estimate(join(softmax_inputs) if all(z is not None for z in softmax_inputs) else None), logits


def penalty_diagonal(objective: Objective, found: Sequence[tuple[Use, Tensor]], exact: bool) -> Tensor:
    """The Hessian's diagonal from the uses outside the head, given the loss's gradient in each."""
    flat, (uses, gradients) = objective.flat, zip(*found, strict=True)
    aliases, views = zip(*uses, strict=True)
    positions = torch.cat([view.positions(flat).flatten() for view in views])

    def multiply(column: Tensor) -> Tensor:
        parts = column[:, 0].index_select(0, positions).split([alias.numel() for alias in aliases])
        vectors = [part.view_as(alias).to(alias) for part, alias in zip(parts, aliases, strict=True)]
        products = differentiate_again(objective, gradients, list(aliases), vectors)
        # A norm has no second derivative at 0, even times zero. That must not hide the other terms.
        pieces = [
            torch.zeros_like(part) if product is None else product.flatten().to(part).nan_to_num(0, 0, 0)
            for part, product in zip(parts, products, strict=True)
        ]
        return flat.zeros().index_add_(0, positions, torch.cat(pieces))[:, None]

    prober = Prober(multiply, flat.zeros()[:, None], flat.eps)
    diagonal = objective.sign * (prober.exact().weights if exact else prober.sign_probe())[:, 0]
    if exact or diagonal.min() >= 0:
        return diagonal
    # The penalty is not diagonal. Its mean is still known.
    return flat.zeros().index_fill_(0, positions, diagonal[positions].mean().clamp_min(0))

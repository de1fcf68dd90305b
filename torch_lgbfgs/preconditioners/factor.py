"""Filling a greedy memory from columns of the Hessian."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory

NOT_CONVEX = "the Hessian is not positive definite"


def jitter(dtype: torch.dtype) -> float:
    """The relative rise of the diagonal that outweighs the rounding errors of a factorisation."""
    return torch.finfo(dtype).eps ** 0.75


def drawn_order(diagonal: Tensor, pairs: int, generator: torch.Generator) -> Tensor:
    """Return all coordinates, led by `pairs` that are drawn in proportion to their curvature."""
    noise = torch.empty_like(diagonal, device="cpu").exponential_(generator=generator).to(diagonal.device)
    return torch.ones_like(diagonal).index_fill_(0, (diagonal / noise).topk(pairs).indices, 0).argsort(stable=True)


def store(memory: GreedyMemory, blocks: slice, columns: Tensor, diagonal: Tensor, jitters: Sequence[float]) -> bool:
    """Store the columns with this diagonal, raised by the first of the jitters that lets them be factored, if any."""
    for share in jitters:
        raised = diagonal * (1 + share)
        columns.diagonal(dim1=1, dim2=2).copy_(raised[:, : memory.capacity])
        if memory.set_block(blocks, columns, raised):
            return True
    return False

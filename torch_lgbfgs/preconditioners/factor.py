"""Filling a greedy memory from columns of the Hessian, a block of pairs at a time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory
from ..memory.linalg import cholesky, decomposed

PIVOT_ROUNDS = 4  # more rounds choose better coordinates, by smaller products
NOT_CONVEX = "the Hessian is not positive definite"


def jitter(dtype: torch.dtype) -> float:
    """The relative rise of the diagonal that outweighs the rounding errors of a factorisation."""
    return torch.finfo(dtype).eps ** 0.75


def null_space(matrix: Tensor, slack: float = 1) -> Tensor:
    """Rows that a positive semidefinite matrix maps to 0, within `slack` times its rounding. Empty rows are left out.

    Each has length 1 in the metric of the diagonal, so that units do not matter.
    """
    scale, share = matrix.diagonal().rsqrt().nan_to_num_(0, 0, 0), slack * 4 * torch.finfo(matrix.dtype).eps
    unit = (matrix * scale * scale[:, None]).fill_diagonal_(1)
    # No eigenvalue exceeds the norm, so a factor of this shows cheaply that none is small.
    _, failed = cholesky(unit - torch.diag(share * unit.norm().expand(len(unit))))
    if not failed:
        return matrix[:0]
    values, vectors = decomposed(torch.linalg.eigh, unit)
    return vectors[:, values < share * values[-1]].T.to(matrix) * scale


def choose_order(
    columns: Callable[[Tensor], Tensor], diagonal: Tensor, pairs: int, generator: torch.Generator
) -> Tensor:
    """All coordinates, led by `pairs` that are drawn in proportion to their unexplained curvature.

    `columns` gives the Hessian's columns at some coordinates, as rows.
    """
    size = len(diagonal)
    if pairs == size:
        return torch.arange(size, device=diagonal.device)
    free = torch.ones_like(diagonal)
    unexplained = diagonal.clone()
    factor = diagonal.new_empty(pairs, size)
    batch = -(-pairs // PIVOT_ROUNDS)
    for start in range(0, pairs, batch):
        stop = min(start + batch, pairs)
        noise = torch.empty_like(diagonal, device="cpu").exponential_(generator=generator).to(diagonal.device)
        priority = (unexplained.clamp_min(0) / noise).masked_fill_(free == 0, -1)
        chosen = priority.topk(stop - start).indices
        free[chosen] = 0
        if stop < pairs:
            fresh = columns(chosen) - factor[:start, chosen].T @ factor[:start]
            square = fresh[:, chosen] + torch.diag(diagonal[chosen] * jitter(diagonal.dtype) ** 0.5)
            lower = cholesky(square)[0]
            factor[start:stop] = torch.linalg.solve_triangular(lower, fresh, upper=False).nan_to_num_(0, 0, 0)
            unexplained -= factor[start:stop].square().sum(0)
    return free.argsort(stable=True)


def store(memory: GreedyMemory, blocks: slice, columns: Tensor, diagonal: Tensor, jitters: Sequence[float]) -> bool:
    """Store the columns with this diagonal, raised by the first of the jitters that lets them be factored, if any."""
    for share in jitters:
        raised = diagonal * (1 + share)
        columns.diagonal(dim1=1, dim2=2).copy_(raised[:, : memory.capacity])
        if memory.set_block(blocks, columns, raised):
            return True
    return False

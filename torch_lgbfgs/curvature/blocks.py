"""Filling a greedy memory from columns of the Hessian, a block of pairs at a time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory
from ..memory.initial import InitialMatrix
from ..objective import Point
from ..team import Team
from .general import GraphWatcher
from .watch import NoCurvature

PIVOT_ROUNDS = 4
# One coordinate in CHECK_SHARE is checked first. More would catch more, and add more to a convex problem's cost.
CHECK_SHARE, LEAST_CHECKED = 24, 4
NOT_CONVEX = "the Hessian is not positive definite"


def jitter(dtype: torch.dtype) -> float:
    """The relative rise of the diagonal that outweighs the rounding errors of a factorisation."""
    return torch.finfo(dtype).eps ** 0.75


def choose_order(
    columns: Callable[[Tensor], Tensor], diagonal: Tensor, pairs: int, generator: torch.Generator, team: Team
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
        noise = torch.empty_like(diagonal).exponential_(generator=generator)
        priority = (unexplained.clamp_min(0) / noise).masked_fill_(free == 0, -1)
        chosen = team.lead_(priority.topk(stop - start).indices)
        free[chosen] = 0
        if stop < pairs:
            fresh = columns(chosen) - factor[:start, chosen].T @ factor[:start]
            square = fresh[:, chosen] + torch.diag(diagonal[chosen] * jitter(diagonal.dtype) ** 0.5)
            lower = torch.linalg.cholesky_ex(square).L
            factor[start:stop] = torch.linalg.solve_triangular(lower, fresh, upper=False).nan_to_num_(0, 0, 0)
            unexplained -= factor[start:stop].square().sum(0)
    return free.argsort(stable=True)


def store(
    memory: GreedyMemory, blocks: slice, columns: Tensor, diagonal: Tensor, team: Team, rises: Sequence[float]
) -> None:
    """Store the columns with this diagonal, raised by the first relative amount that lets them be factored."""
    for rise in rises:
        raised = diagonal * (1 + rise)
        columns.diagonal(dim1=1, dim2=2).copy_(raised[:, : memory.capacity])
        if not team.any(not memory.set_block(blocks, columns, raised)):
            return
    raise NoCurvature(NOT_CONVEX)


def require_convex_sample(watcher: GraphWatcher, coordinates: Tensor) -> None:
    """Give up after a few products, if they already show a principal submatrix that is indefinite."""
    if len(coordinates) < CHECK_SHARE * LEAST_CHECKED:
        return
    some = coordinates[::CHECK_SHARE]
    square = watcher.columns(some)[:, some]
    diagonal = square.diagonal()
    diagonal.copy_(torch.where(diagonal == 0, diagonal.abs().mean(), diagonal * (1 + 100 * jitter(square.dtype))))
    if watcher.objective.team.any(bool(torch.linalg.cholesky_ex(square).info)):
        raise NoCurvature(NOT_CONVEX)


def general_matrix(watcher: GraphWatcher, point: Point, pairs: int, seed: int) -> InitialMatrix:
    """One block of `pairs` greedy pairs on the whole flat vector."""
    watcher.prepare(point)
    team, size = watcher.objective.team, len(point.x)
    order = torch.arange(size, device=point.x.device)
    require_convex_sample(watcher, order)
    if pairs == size:
        columns = watcher.columns(order)
        diagonal = columns.diagonal().clone()
    else:
        diagonal = watcher.diagonal(order)
        order = choose_order(watcher.columns, diagonal, pairs, torch.Generator(order.device).manual_seed(seed), team)
        columns, diagonal = watcher.columns(order[:pairs])[:, order], diagonal[order]
    if not (diagonal.min() >= 0 and diagonal.max() > 0 and columns.sum().isfinite()):
        raise NoCurvature(NOT_CONVEX)
    diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean())[None]  # unused coordinates
    memory = GreedyMemory(diagonal, pairs)
    store(
        memory,
        slice(None),
        columns[None],
        diagonal,
        team,
        [jitter(diagonal.dtype), jitter(diagonal.dtype) * 100],
    )
    return InitialMatrix(memory, order[None], torch.zeros_like(point.x))

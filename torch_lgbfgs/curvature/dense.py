"""The general route: one block on the whole flat vector, from Hessian-vector products of a kept graph."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory
from ..memory.initial import HeadMatrix, InitialMatrix
from ..objective.flat import FlatParameters
from ..objective.objective import Objective
from ..watch.graph import GraphWatcher
from ..watch.watcher import GraphSize, NoCurvature
from .costs import ENTRY, OPERATION, OVERHEAD
from .factor import NOT_CONVEX, choose_order, jitter, store
from .source import BACK_OFF, Built, Declined, Observation, Progress, Source

MAX_KEPT_ENTRIES = 2**22  # no larger graph is kept of a closure that accumulates chunks to save memory
SLOW_DOWN = 1.2  # each Hessian waits this much longer than the last, since it has less left to gain
# One coordinate in CHECK_SHARE is checked first. More would catch more, and add more to a convex problem's cost.
CHECK_SHARE, LEAST_CHECKED = 24, 4


@dataclass
class DenseSource(Source):
    route = "general"
    cost: float = 0.0  # of a renewal, in evaluations
    patience: float = 1.0
    nonconvex: bool = False  # a Hessian was not positive definite

    def take_over(self, graph: GraphSize, flat: FlatParameters, progress: Progress) -> str:
        if not graph.watchable:
            return ""
        size = flat.size
        too_large = self.limits.greedy_size is None and size**2 > self.limits.entries
        if too_large or (graph.passes > 1 and graph.read > MAX_KEPT_ENTRIES):
            return "the problem is too large for the general route"
        # Batched products share the overhead, which is about that of eight evaluations.
        fixed, traffic = OVERHEAD + OPERATION * graph.operations, ENTRY * (graph.read + graph.written)
        self.cost = (8 * fixed + size * (traffic + 4 * ENTRY * size) + size**3) / (fixed + traffic)
        self.is_open, self.patience = True, BACK_OFF if progress.attempts else 1.0
        return "the general route would not have paid yet"

    def is_due(self, progress: Progress, promised_fall: float, in_use: Source | None) -> bool:
        return progress.covers(self.cost * self.patience)

    def watcher(self, objective: Objective, progress: Progress) -> GraphWatcher:
        return GraphWatcher(objective, may_rerun_hooks=False)

    def build(self, seen: Observation, progress: Progress) -> Built | Declined:
        watcher, size = seen.watcher, len(seen.point.x)
        assert isinstance(watcher, GraphWatcher)
        try:
            watcher.prepare(seen.point)
            require_convex_sample(watcher)
            matrix = dense_matrix(watcher, min(self.limits.greedy_size or size, size), seed=progress.attempts + 1)
        except NoCurvature as error:
            self.nonconvex |= str(error) == NOT_CONVEX
            self.patience *= BACK_OFF
            return Declined(str(error))
        self.patience *= BACK_OFF if self.nonconvex else SLOW_DOWN
        return Built(matrix)

    def review(self, seen: Observation, progress: Progress, inverse_gamma: Tensor | None) -> Declined | None:
        """Where the loss is not convex, a Hessian describes it for a short stretch only."""
        stale = self.nonconvex and progress.evaluations > 2 * self.cost
        return Declined("the loss is not convex, and its last Hessian went stale") if stale else None


def require_convex_sample(watcher: GraphWatcher) -> None:
    """Give up after a few products, if they already show a principal submatrix that is indefinite."""
    if watcher.flat.size < CHECK_SHARE * LEAST_CHECKED:
        return
    some = torch.arange(0, watcher.flat.size, CHECK_SHARE, device=watcher.flat.device)
    square = watcher.columns(some)[:, some]
    diagonal = square.diagonal()
    diagonal.copy_(torch.where(diagonal == 0, diagonal.abs().mean(), diagonal * (1 + 100 * jitter(square.dtype))))
    watcher.require_consent(NOT_CONVEX if torch.linalg.cholesky_ex(square).info else "")


def dense_matrix(watcher: GraphWatcher, pairs: int, seed: int) -> InitialMatrix:
    """One block of `pairs` greedy pairs."""
    order = torch.arange(watcher.flat.size, device=watcher.flat.device)
    if pairs == len(order):
        columns = watcher.columns(order)
        diagonal = columns.diagonal().clone()
    else:
        diagonal = watcher.diagonal(order)
        order = choose_order(watcher.columns, diagonal, pairs, torch.Generator().manual_seed(seed))
        order = watcher.objective.ranks.broadcast_(order)
        columns, diagonal = watcher.columns(order[:pairs])[:, order], diagonal[order]
    if not (diagonal.min() >= 0 and diagonal.max() > 0 and columns.sum().isfinite()):
        raise NoCurvature(NOT_CONVEX)
    diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean())[None]  # unused coordinates
    memory, least = GreedyMemory(diagonal, pairs), jitter(diagonal.dtype)
    definite = store(memory, slice(None), columns[None], diagonal, [least, 100 * least])
    watcher.require_consent("" if definite else NOT_CONVEX)
    return InitialMatrix([HeadMatrix(memory, order[None])], watcher.flat.zeros())

"""The general route: one block on the whole flat vector, from Hessian-vector products of a kept graph."""

from dataclasses import dataclass

import torch

from ..memory.coordinates import Unseen
from ..memory.greedy import GreedyMemory
from ..memory.initial import HeadMatrix, InitialMatrix
from ..memory.linalg import cholesky
from ..memory.state import State
from ..objective.objective import Objective
from ..watch.graph import BATCH_ENTRIES, GraphWatcher
from ..watch.watcher import NoCurvature, Profile
from ..work import Work
from .factor import NOT_CONVEX, choose_order, jitter, null_space, store
from .source import MAX_KEPT_ENTRIES, Built, Declined, Observation, Source, Stretch

# One coordinate in CHECK_SHARE is checked first. More would catch more, and add more to a convex problem's cost.
CHECK_SHARE, LEAST_CHECKED = 24, 4
PROMISE = 0.9  # a whole Hessian leaves few calls to make
# In the work of the closure's graph: a product's arithmetic, a batch of products' operations, and those of watching.
PRODUCT, BATCH, WATCHING = 2.8, 3.5, 5.0


@dataclass
class DenseSource(Source):
    route = "general"
    constrained = (False,)  # a dense Hessian would not outlast its face

    def objection(self, profile: Profile) -> str:
        too_large = self.setting.greedy_size is None and self.setting.flat.size**2 > self.setting.entries
        if too_large or (profile.passes > 1 and profile.held > MAX_KEPT_ENTRIES):
            return "the problem is too large for the general route"
        return "" if profile.watchable else "the general route cannot watch it"

    def price(self, profile: Profile) -> float:
        """An operation of no known kind is taken for a decomposition."""
        size, graph = self.setting.flat.size, profile.graph
        batches = 1 + size * profile.held / 2 / BATCH_ENTRIES
        product = Work(0, graph.entries, graph.products, graph.decompositions + graph.unknown) * PRODUCT
        own = Work(250 + (WATCHING + BATCH * batches) * graph.operations, 4 * size**2, decompositions=size**3 / 3)
        return self.setting.rates.of(product * (size + 1) + own) / self.setting.call(profile.call)

    def promise(self, stretch: Stretch, loss: float) -> float:
        return PROMISE

    def watcher(self, objective: Objective, seed: int) -> GraphWatcher:
        return GraphWatcher(objective, may_rerun_hooks=False)

    def build(self, seen: Observation) -> Built | Declined:
        watcher, size = seen.watcher, len(seen.point.x)
        assert isinstance(watcher, GraphWatcher)
        try:
            watcher.prepare(seen.point)
            require_convex_sample(watcher)
            pairs = min(self.setting.greedy_size or size, size)
            seen.make_room(pairs * size)
            return Built(dense_matrix(watcher, pairs, seed=seen.seed + 1))
        except NoCurvature as error:
            return Declined(str(error))

    def load_matrix(self, state: State) -> InitialMatrix:
        return InitialMatrix.load(state, self.setting.flat.zeros(0))


def require_convex_sample(watcher: GraphWatcher) -> None:
    """Give up after a few products, if they already show a principal submatrix that is indefinite."""
    if watcher.flat.size < CHECK_SHARE * LEAST_CHECKED:
        return
    some = torch.arange(0, watcher.flat.size, CHECK_SHARE, device=watcher.flat.device)
    square = watcher.columns(some)[:, some]
    diagonal = square.diagonal()
    diagonal.copy_(torch.where(diagonal == 0, diagonal.abs().mean(), diagonal * (1 + 100 * jitter(square.dtype))))
    watcher.raise_on_all_ranks(NOT_CONVEX if cholesky(square)[1] else "")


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
    exact, diagonal = diagonal, torch.where(diagonal > 0, diagonal, diagonal.mean())[None]  # unused coordinates
    memory, least = GreedyMemory(diagonal, pairs), jitter(diagonal.dtype)
    definite = store(memory, slice(None), columns[None], diagonal, [least, 100 * least])
    watcher.raise_on_all_ranks("" if definite else NOT_CONVEX)
    matrix = InitialMatrix([HeadMatrix(memory, order[None])], watcher.flat.zeros())
    if pairs == len(order) and (memory.pivots() / diagonal).min() < 1e4 * least:
        columns.diagonal().copy_(exact)
        if len(basis := null_space(columns)):
            matrix.unseen = [Unseen(order[None], torch.linalg.qr(basis.cpu().T).Q.T.to(basis), 1 / diagonal.mean())]
    return matrix

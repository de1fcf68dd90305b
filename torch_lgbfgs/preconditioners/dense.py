"""The general route: one block on the whole flat vector, from Hessian-vector products of a kept graph."""

from dataclasses import dataclass

import torch

from ..budget import RISK, Budget, allowance, is_short
from ..memory.coordinates import Unseen
from ..memory.greedy import GreedyMemory
from ..memory.initial import HeadMatrix, InitialMatrix
from ..memory.linalg import cholesky
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..structure.calls import NoCurvature
from ..structure.graph import GraphTracer
from ..structure.passes import HESSIAN_PRODUCT, Passes
from ..structure.tracer import Profile
from ..work import Work
from .factor import NOT_CONVEX, choose_order, jitter, null_space, store
from .preconditioner import Built, Observation, Preconditioner, Progress

# One coordinate in CHECK_SHARE is checked first. More would catch more, and add more to a convex problem's cost.
CHECK_SHARE, LEAST_CHECKED = 24, 4
TRACING = 5.0  # operations for each of the graph's, to trace it and to differentiate it once


@dataclass
class DensePreconditioner(Preconditioner):
    route = "general"
    tracer_kind = GraphTracer
    takes_constraints = False  # a dense Hessian would not outlast its face

    def consider(self, profile: Profile) -> str:
        size = self.setting.flat.size
        if not profile.may_be_kept or (self.setting.greedy_size is None and size**2 > self.setting.entries):
            return "the problem is too large for the general route"
        passes = Passes(Budget(self.setting.rates), profile.graph, profile.held)
        products = passes.work_of(size + 1, HESSIAN_PRODUCT, size)
        own = Work(250 + TRACING * profile.graph.operations, 4 * size**2, decompositions=size**3 / 3)
        self.cost = self.setting.rates.of(products + own) / self.setting.call(profile.call)
        return "" if profile.traceable else "the general route cannot trace it"

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        """A Hessian may go stale or be indefinite, as a network's is early on. So it claims only the allowance."""
        if self.matrix is not None:
            return RISK * progress.calls
        is_early = self.setting.flat.is_network and is_short(progress.run_calls)
        return 0.0 if is_early else min(progress.run_calls, allowance(progress.run_calls))

    def tracer(self, objective: Objective, seed: int) -> GraphTracer:
        return GraphTracer(objective, may_rerun_hooks=False)

    def build(self, seen: Observation) -> Built:
        tracer, size = seen.tracer, len(seen.point.x)
        assert isinstance(tracer, GraphTracer)
        budget = Budget(self.setting.rates, self.setting.call(tracer.meter.call), seen.most_calls)
        tracer.prepare(seen.point, budget)
        require_convex_sample(tracer)
        pairs = min(self.setting.greedy_size or size, size)
        seen.make_room(pairs * size)
        return Built(dense_matrix(tracer, pairs, seed=seen.progress.attempts + 1))

    def load_matrix(self, state: State) -> InitialMatrix:
        return InitialMatrix.load(state, self.setting.flat.zeros(0))


def require_convex_sample(tracer: GraphTracer) -> None:
    """Give up after a few products, if they already show a principal submatrix that is indefinite."""
    if tracer.flat.size < CHECK_SHARE * LEAST_CHECKED:
        return
    some = torch.arange(0, tracer.flat.size, CHECK_SHARE, device=tracer.flat.device)
    square = tracer.columns(some)[:, some]
    diagonal = square.diagonal()
    diagonal.copy_(torch.where(diagonal == 0, diagonal.abs().mean(), diagonal * (1 + 100 * jitter(square.dtype))))
    tracer.raise_on_all_ranks(NOT_CONVEX if cholesky(square)[1] else "")


def dense_matrix(tracer: GraphTracer, pairs: int, seed: int) -> InitialMatrix:
    """One block of `pairs` greedy pairs."""
    order = torch.arange(tracer.flat.size, device=tracer.flat.device)
    if pairs == len(order):
        columns = tracer.columns(order)
        diagonal = columns.diagonal().clone()
    else:
        diagonal = tracer.diagonal(order)
        order = choose_order(tracer.columns, diagonal, pairs, torch.Generator().manual_seed(seed))
        order = tracer.objective.ranks.broadcast_(order)
        columns, diagonal = tracer.columns(order[:pairs])[:, order], diagonal[order]
    if not (diagonal.min() >= 0 and diagonal.max() > 0 and columns.sum().isfinite()):
        raise NoCurvature(NOT_CONVEX)
    exact, diagonal = diagonal, torch.where(diagonal > 0, diagonal, diagonal.mean())[None]  # unused coordinates
    memory, least = GreedyMemory(diagonal, pairs), jitter(diagonal.dtype)
    definite = store(memory, slice(None), columns[None], diagonal, [least, 100 * least])
    tracer.raise_on_all_ranks("" if definite else NOT_CONVEX)
    matrix = InitialMatrix([HeadMatrix(memory, order[None])], tracer.flat.zeros())
    if pairs == len(order) and (memory.pivots() / diagonal).min() < 1e4 * least:
        columns.diagonal().copy_(exact)
        if len(basis := null_space(columns, slack=16)):
            matrix.unseen = [Unseen(order[None], torch.linalg.qr(basis.cpu().T).Q.T.to(basis), 1 / diagonal.mean())]
    return matrix

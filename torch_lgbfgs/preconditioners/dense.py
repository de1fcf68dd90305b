"""The general route: one block on the whole flat vector, from Hessian-vector products of a kept graph."""

from dataclasses import dataclass

import torch

from ..budget import RISK, Budget, allowance
from ..memory.coordinates import Unseen
from ..memory.greedy import GreedyMemory
from ..memory.initial import HeadMatrix, InitialMatrix
from ..memory.linalg import null_space, orthonormal
from ..memory.state import State
from ..objective.attempts import NoCurvature
from ..objective.objective import Objective, Point
from ..objective.structure import Structure
from ..trace.graph import GraphTracer
from ..trace.hessian import Hessian
from ..trace.passes import HESSIAN_PRODUCT, Passes
from ..work import Work
from .factor import NOT_CONVEX, drawn_order, jitter, store
from .preconditioner import Built, Observation, Preconditioner, Progress

TRACING = 5.0  # operations for each of the graph's, to trace it and to differentiate it once


@dataclass
class DensePreconditioner(Preconditioner):
    route = "general"
    tracer_kind = GraphTracer
    takes_constraints = False  # a dense Hessian would not outlast its face

    def consider(self, structure: Structure) -> str:
        setting, size = self.setting, self.setting.flat.size
        if not structure.may_be_kept or (setting.greedy_size is None and size**2 > setting.entries):
            return "the problem is too large for the general route"
        if structure.is_network and setting.greedy_size is None:
            return "a network's Hessian is seldom positive definite"
        products = Passes(Budget(setting.rates), structure).work_of(size + 1, HESSIAN_PRODUCT, size)
        own = Work(250 + TRACING * structure.graph.operations, 4 * size**2, decompositions=size**3 / 3)
        self.cost = setting.rates.of(products + own) / setting.call(structure)
        return "" if structure.is_traceable else "the general route cannot trace it"

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        """Predict no more than the allowance, since a Hessian may go stale or be indefinite."""
        return min(progress.run_calls, allowance(progress.run_calls)) if self.matrix is None else RISK * progress.calls

    def tracer(self, objective: Objective, seed: int) -> GraphTracer:
        return GraphTracer(objective, watches_gradient=True)

    def build(self, seen: Observation) -> Built:
        assert isinstance(seen.tracer, GraphTracer)
        setting, structure, flat = self.setting, seen.objective.structure, self.setting.flat
        passes = Passes(Budget(setting.rates, setting.call(structure), seen.most_calls), structure)
        hessian = Hessian.at(seen.tracer, seen.point, passes)
        pairs = min(setting.greedy_size or flat.size, flat.size)
        seen.make_room(pairs * flat.size)
        order = torch.arange(flat.size, device=flat.device)
        if is_whole := pairs == flat.size:
            columns = hessian.columns(order)
            exact = columns.diagonal().clone()
        else:
            exact, generator = hessian.diagonal(order), torch.Generator().manual_seed(seen.progress.attempts)
            order = seen.objective.ranks.broadcast_(drawn_order(exact, pairs, generator))
            columns, exact = hessian.columns(order[:pairs])[:, order], exact[order]
        diagonal = torch.where(exact > 0, exact, exact.mean())[None]  # for coordinates that are not used
        memory, least = GreedyMemory(diagonal, pairs), jitter(flat.dtype)
        is_sound = exact.min() >= 0 and exact.max() > 0 and columns.sum().isfinite()
        if not (is_sound and store(memory, slice(None), columns[None], diagonal, [least, 100 * least])):
            raise NoCurvature(NOT_CONVEX)
        matrix = InitialMatrix([HeadMatrix(memory, order[None])], flat.zeros())
        columns.diagonal().copy_(exact[:pairs])
        if is_whole and len(basis := null_space(columns, slack=16)):
            matrix.unseen = [Unseen(order[None], orthonormal(basis), 1 / diagonal.mean())]
        return Built(matrix)

    def load_matrix(self, state: State) -> InitialMatrix:
        return InitialMatrix.load(state, self.setting.flat.zeros(0))

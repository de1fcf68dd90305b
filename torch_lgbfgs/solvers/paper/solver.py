"""Algorithm 1 of Gao, Mokhtari and Koppel. `docs/paper.md` maps the paper to this file.

1. x₊ ← x − α B⁻¹ g
2. B ← ψ B, with ψ = 1 + C_M ‖x₊ − x‖_{∇²f(x)} + δ₀ qᵗ
3. s ← the candidate with the largest ratio sᵀB s / sᵀ∇²f(x₊) s
4. B ← the BFGS update with (s, ∇²f(x₊) s), aggregated
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from ...budget import Budget
from ...compat.batches import Change
from ...compat.fixed_steps import step_along
from ...memory.greedy import GreedyMemory
from ...memory.rule import divide_memory
from ...memory.state import State
from ...objective.attempts import Failure, NoCurvature, attempt
from ...objective.flat import FlatParameters
from ...objective.objective import Objective, Point
from ...objective.ranks import FailedElsewhere
from ...objective.structure import Head
from ...options import Options
from ...result import StopReason
from ...search.line import Line
from ...trace.graph import GraphTracer
from ...trace.head.sample import DiagonalSum
from ...trace.head.tracer import HeadTracer
from ...trace.hessian import Hessian
from ...trace.identify import IdentifyingTracer, identify
from ...trace.passes import Passes
from ...trace.tracer import Tracer
from ..solver import Move, Solver, Status
from .lanczos import bound_spectrum
from .subset import Subset

T = TypeVar("T")


class Paper(Solver):
    def __init__(self, flat: FlatParameters, options: Options) -> None:
        self.flat = flat
        self.options = options
        room = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.subset = Subset(flat, options, room.greedy_entries)
        self.memory: GreedyMemory | None = None
        self.updates = 0  # t
        self.is_head = not self.subset.is_rotated  # until the closure shows otherwise

    def tracer(self, objective: Objective) -> Tracer | None:
        return None if objective.structure.shapes else IdentifyingTracer(objective, DiagonalSum, exact=True)

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        self.options = options
        if identify(objective, point) is not None:
            self.is_head &= isinstance(objective.structure, Head)
        if change:  # a new problem, for which B ⪰ ∇²f need not hold
            self.memory, self.updates = None, 0

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        found = self._next_point(objective, point)
        return Move(found, self._update(objective, point, found)) if isinstance(found, Point) else Move(point, found)

    def _next_point(self, objective: Objective, point: Point) -> Point | StopReason:
        if self.memory is None:
            lipschitz = self.options.lipschitz or self._estimate_lipschitz(objective, point)
            if not 0 < lipschitz < math.inf:
                return StopReason.NON_POSITIVE_CURVATURE if lipschitz == 0 else StopReason.NON_FINITE
            self.memory = GreedyMemory(self.flat.zeros()[None] + lipschitz, self.subset.capacity)
        gradient = self.subset.to_frame(point.gradient[None])
        direction = -self.subset.from_frame(self.memory.solve(gradient[None])[0])[0]

        def evaluate(x: Tensor) -> Point:
            return objective.trace(x, self._tracer(objective))

        if self.options.line_search_fn is None:
            return step_along(objective, evaluate, point, direction, max_trials=1)
        found = Line.through(objective, point, direction).search(evaluate)
        lowest = objective.lowest
        if (
            found is StopReason.LINE_SEARCH_FAILED
            and lowest
            and lowest.loss < point.loss - objective.rounding.generous(point.loss)
        ):
            return lowest  # the method has no other direction to try, and its next pair may mend this one
        return found

    def _update(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        memory = self.memory
        assert memory is not None
        candidates = self.subset.candidates(memory)
        curvatures = self._diagonal(objective, new, candidates)
        scale = self._scale(objective, old, new)
        if not math.isfinite(curvatures.sum().item() + scale * memory.diagonal().max().item()):
            return StopReason.NON_FINITE
        if scale < 1 or curvatures.min() < 0 or curvatures.max() == 0:
            return StopReason.NON_POSITIVE_CURVATURE
        # ψ multiplies all ratios alike. A coordinate on which f is flat has no pair.
        ratios = (memory.diagonal()[0, candidates] / curvatures).masked_fill_(curvatures == 0, 0)
        best = objective.ranks.broadcast_(ratios.argmax())
        coordinate = int(candidates[best])
        s = self.subset.from_frame(self.flat.units(candidates[best, None]))
        y = self.subset.to_frame(with_hessian(objective, new, lambda hessian: hessian.times(s)))
        if not y.isfinite().all():
            return StopReason.NON_FINITE
        if not y[0, coordinate] > 0:
            return StopReason.NON_POSITIVE_CURVATURE
        if scale != 1:
            memory.scale(scale)
        memory.update(coordinate, y)
        self.updates += 1
        return None

    def _scale(self, objective: Objective, old: Point, new: Point) -> float:
        """Return the paper's factor ψ, or 0 if the curvature along the move is negative."""
        concordance, extra, decay = self.options.corrections
        squared = 0.0
        if concordance > 0:
            move = new.x - old.x
            squared = objective.dot(move, with_hessian(objective, old, lambda hessian: hessian.times(move[None])[0]))
        return 0.0 if squared < 0 else 1 + concordance * math.sqrt(squared) + extra * decay**self.updates

    def _tracer(self, objective: Objective) -> Tracer:
        return HeadTracer(objective, DiagonalSum, exact=True) if self.is_head else graph_tracer(objective)

    def _diagonal(self, objective: Objective, point: Point, candidates: Tensor) -> Tensor:
        """Return sᵀ∇²f s for each candidate s. A head's rows may turn out to be coupled only at a later point."""
        if tracer := objective.last_trace.take(point, HeadTracer):
            found = attempt("head", objective, partial(head_diagonal, tracer, point))
            if not isinstance(found, Failure):
                return found[candidates]
            self.is_head = False
        if not self.subset.is_rotated:
            return with_hessian(objective, point, lambda hessian: hessian.diagonal(candidates))
        basis = self.subset.from_frame(self.flat.units(candidates))
        return with_hessian(objective, point, lambda hessian: (hessian.times(basis) * basis).sum(1))

    def _estimate_lipschitz(self, objective: Objective, point: Point) -> float:
        generator, flat = torch.Generator().manual_seed(0), self.flat
        start = torch.randn(flat.size, generator=generator, dtype=flat.dtype, device="cpu").to(flat.device)
        return with_hessian(objective, point, lambda each: bound_spectrum(lambda v: each.times(v[None])[0], start))

    def status(self) -> Status:
        return Status("head" if self.is_head and self.updates else "general")

    def state(self) -> State:
        return {"updates": self.updates, "is_head": self.is_head, "greedy": self.memory and self.memory.state()}

    def load(self, state: State) -> None:
        self.updates, self.is_head = state["updates"], state["is_head"]
        self.memory = state["greedy"] and GreedyMemory.load(state["greedy"], self.flat.zeros(0))


def head_diagonal(tracer: HeadTracer, point: Point) -> Tensor:
    heads = tracer.heads(point)
    diagonal = heads.penalty.clone()
    for reducer, positions in heads.each():
        data = tracer.objective.ranks.mean_(reducer.total)[:, : positions.shape[1]]
        diagonal.index_add_(0, positions.flatten(), data.flatten())
    return diagonal


def graph_tracer(objective: Objective) -> GraphTracer:
    return GraphTracer(objective, exact=True, watches_gradient=True)


def with_hessian(objective: Objective, point: Point, work: Callable[[Hessian], T]) -> T:
    """Do some work with the Hessian at a point. That takes a call, unless the point's own graph was kept."""
    if (tracer := objective.last_trace.take(point, GraphTracer)) is None:
        objective.last_trace.drop()
        objective.disregard(point := objective.evaluate(point.x, tracer := graph_tracer(objective)))
    try:
        with objective.ranks.together():
            return work(Hessian.at(tracer, point, Passes(Budget(), objective.structure)))
    except (NoCurvature, FailedElsewhere) as error:
        message = f'method="paper" needs the exact Hessian of the loss, but {error}; method="hybrid" does not'
        raise RuntimeError(message) from None

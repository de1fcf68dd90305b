"""Algorithm 1 of Gao, Mokhtari and Koppel. `docs/paper.md` maps the paper to this file.

1. x₊ ← x − α B⁻¹ g
2. B ← ψ B, with ψ = 1 + C_M ‖x₊ − x‖_{∇²f(x)} + δ₀ qᵗ
3. s ← the candidate with the largest ratio sᵀB s / sᵀ∇²f(x₊) s
4. B ← the BFGS update with (s, ∇²f(x₊) s), aggregated
"""

import math

import torch
from torch import Tensor

from ...budget import Budget
from ...compat.batches import Change
from ...compat.fixed_steps import step_along
from ...memory.greedy import GreedyMemory
from ...memory.rule import divide_memory
from ...memory.state import State
from ...objective.flat import FlatParameters
from ...objective.objective import Objective, Point
from ...options import Options
from ...result import Route, StopReason
from ...search.evidence import Evidence, Proposal
from ...search.line import Line
from ...structure.calls import NoCurvature
from ...structure.graph import GraphTracer, hessian_product
from ...structure.head import HeadTracer
from ...structure.rows import DiagonalSum
from ...structure.tracer import Tracer
from .lanczos import bound_spectrum
from .subset import Subset


class Paper:
    def __init__(self, flat: FlatParameters, options: Options) -> None:
        self.flat = flat
        self.options = options
        room = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.subset = Subset(flat, options, room.greedy_entries)
        self.memory: GreedyMemory | None = None
        self.updates = 0  # t
        self.is_head = not self.subset.is_rotated  # until the closure shows otherwise
        self.extra_calls = 0

    def tracer(self, objective: Objective) -> Tracer | None:
        return None

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        self.options = options
        # For the pair, to look again where the traced evaluation did not serve, and for the correction.
        self.extra_calls = 2 + (self._correction()[0] > 0)
        if change:  # a new problem, for which B ⪰ ∇²f need not hold
            self.memory, self.updates = None, 0

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Point | StopReason:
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
        if found is StopReason.LINE_SEARCH_FAILED and lowest and lowest.loss < point.loss - objective.noise(point.loss):
            return lowest  # the method has no other direction to try, and its next pair may mend this one
        return found

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        try:
            return self._update(objective, old, new)
        except NoCurvature as error:
            raise no_second_derivatives(error) from None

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
        s = self.subset.from_frame(self._units(candidates[best, None]))[0]
        y = self.subset.to_frame(hessian_product(objective, new.x, s)[None])
        if not y.isfinite().all():
            return StopReason.NON_FINITE
        if not y[0, coordinate] > 0:
            return StopReason.NON_POSITIVE_CURVATURE
        if scale != 1:
            memory.scale(scale)
        memory.update(coordinate, y)
        self.updates += 1
        return None

    def _correction(self) -> tuple[float, ...]:
        correction = self.options.correction
        return correction if isinstance(correction, tuple) else (correction, 0.0, 0.0)

    def _scale(self, objective: Objective, old: Point, new: Point) -> float:
        """ψ; or 0 if the curvature along the move is negative."""
        concordance, extra, decay = self._correction()
        squared = 0.0
        if concordance > 0:
            move = new.x - old.x
            squared = objective.ranks.broadcast_(torch.dot(move, hessian_product(objective, old.x, move))).item()
        return 0.0 if squared < 0 else 1 + concordance * math.sqrt(squared) + extra * decay**self.updates

    def _tracer(self, objective: Objective) -> Tracer:
        if self.is_head:
            return HeadTracer(objective, DiagonalSum, exact=True)
        return GraphTracer(objective, may_rerun_hooks=True)

    def _diagonal(self, objective: Objective, point: Point, candidates: Tensor) -> Tensor:
        """sᵀ∇²f s for each candidate s."""
        tracer = objective.last_trace.take(point, Tracer)
        objective.last_trace.drop()
        if isinstance(tracer, HeadTracer):
            try:
                return head_diagonal(tracer, point)[candidates]
            except NoCurvature:
                self.is_head = False
        if not isinstance(tracer, GraphTracer):
            tracer = GraphTracer(objective, may_rerun_hooks=True)
            objective.call(point.x, tracer)
        tracer.prepare(point, Budget())
        if not self.subset.is_rotated:
            return tracer.diagonal(candidates)
        basis = self.subset.from_frame(self._units(candidates))
        return (tracer.products(basis) * basis).sum(1)

    def _units(self, coordinates: Tensor) -> Tensor:
        return self.flat.zeros().repeat(len(coordinates), 1).scatter_(1, coordinates[:, None], 1)

    def _estimate_lipschitz(self, objective: Objective, point: Point) -> float:
        tracer = GraphTracer(objective, may_rerun_hooks=True)
        objective.call(point.x, tracer)
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(self.flat.size, generator=generator, dtype=self.flat.dtype, device="cpu").to(
            self.flat.device
        )
        try:
            tracer.prepare(point, Budget())
            return bound_spectrum(lambda v: tracer.products(v[None])[0], start)
        except NoCurvature as error:
            raise no_second_derivatives(error) from None

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal:
        return Proposal()

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> StopReason | None:
        """The paper's method takes no step but its own."""
        return StopReason.LINE_SEARCH_FAILED if has_failed else None

    def free_memory(self) -> bool:
        return False

    def route(self) -> tuple[Route, str]:
        return "head" if self.is_head and self.updates else "general", ""

    def converged_rows(self) -> None:
        return None

    def state(self) -> State:
        return {"updates": self.updates, "is_head": self.is_head, "greedy": self.memory and self.memory.state()}

    def load(self, state: State) -> None:
        self.updates, self.is_head = state["updates"], state["is_head"]
        self.memory = state["greedy"] and GreedyMemory.load(state["greedy"], self.flat.zeros(0))


def head_diagonal(tracer: HeadTracer, point: Point) -> Tensor:
    heads = tracer.heads(point)
    diagonal = heads.penalty.clone()
    for head in heads.each():
        assert isinstance(head.reducer, DiagonalSum) and head.reducer.total is not None
        data = tracer.objective.ranks.mean_(head.reducer.total)[:, : head.positions.shape[1]]
        diagonal.index_add_(0, head.positions.flatten(), data.flatten())
    return diagonal


def no_second_derivatives(error: NoCurvature) -> RuntimeError:
    return RuntimeError(f'method="paper" needs the exact Hessian of the loss, but {error}; method="hybrid" does not')

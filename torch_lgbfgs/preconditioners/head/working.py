"""The head route under constraints: Gram blocks on a working set.

Most weights of a sparse fit stay on their kinks, so blocks need only hold the others, and those
nearest to leaving. Each output gets features of its own where that is affordable. An iteration is

    z ← the least of the quadratic model plus the penalty, on the working set
    x₊ ← a line search from x towards z
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.secant import SecantMemory
from ...memory.state import State
from ...memory.working_set import WorkingSet
from ...objective.attempts import NoCurvature
from ...objective.constraints import Constraints
from ...objective.objective import Objective, Point
from ...search.arcs import Segment
from ...search.line import Line
from ...trace.head.tracer import Heads
from ..preconditioner import Built, Declined, Matrix, Observation, Progress
from .admm import proximal_point
from .plan import LEAST_ROWS, WHOLE_COST, Allowance, HeadShape
from .preconditioner import NO_CURVATURE, HeadPreconditioner
from .sums import RowSums
from .working_blocks import RHO, working_blocks

# Times, and plus, the coordinates off their kinks. More builds less often, at more cost.
SPARE, LEAST_SPARE = 1.25, 16
ROWS_PER_FEATURE = 3  # sampled; fewer save little, since the inverse costs as much as three
UNSEEN = 0.01  # of the median curvature, for a feature that no row has; more slows it, and less may overshoot
MOST_OVERRUN = 8  # times a build's allowance; beyond it, plain blocks take more calls and less time
# ADMM gets at least so many steps in each iteration, or as many as cost one evaluation and as many overheads.
# More steps save calls where the features are strongly correlated.
LEAST_STEPS = 8
PAIRS = 10  # the newest, in the model; each adds two columns to every solve
LEFT_OUT = 0.3  # the gain outside the working set, over that inside, that calls for a build; less builds more often


class WorkingPlan(NamedTuple):
    features: Tensor  # (blocks, width)
    common: int  # of them lead every block
    rows: int  # sampled for each block
    work: float  # of building them


@dataclass
class WorkingSetPreconditioner(HeadPreconditioner):
    has_working_set: bool = False  # or its matrix is plain blocks

    @property
    def spans_kinks(self) -> bool:
        return self.has_working_set

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        """A working set that leaves out much of the gain cannot reach the minimum, so a build is worth any cost."""
        if self.matrix is not None and self.has_working_set and len(index := self.matrix.index) < len(point.x):
            gains = point.subgradient.square() * self.matrix.reciprocal  # of a step on each coordinate alone
            inside = gains[index].sum()
            if objective.ranks.broadcast_(gains.index_fill_(0, index, 0).sum() / inside).item() > LEFT_OUT:
                return math.inf
        return super().predicted_saving(progress, objective, point)

    def line(self, objective: Objective, point: Point, pairs: SecantMemory) -> Line:
        if not self.has_working_set:
            return super().line(objective, point, pairs)
        assert objective.constraints is not None
        index, slots = self.matrix.index, pairs.slots()[-PAIRS:]
        newest = pairs.gather(slots, index) if slots else point.x.new_empty(2, 0, len(index))
        vectors = (vector[index] for vector in (point.x, point.gradient, point.subgradient))
        target = proximal_point(self.matrix, newest, objective.constraints.select(index), *vectors)
        return Segment.to(objective, point, point.x.scatter(0, index, target))

    def load_matrix(self, state: State) -> Matrix:
        self.has_working_set = "working" in state
        return (
            WorkingSet.load(state, self.setting.flat.zeros(0)) if self.has_working_set else super().load_matrix(state)
        )

    def _build_blocks(self, every: list[RowSums], heads: Heads, seen: Observation) -> Built | Declined:
        point, constraints, ranks = seen.point, seen.objective.constraints, seen.objective.ranks
        assert constraints is not None
        surveys = [sums.surveyed(1) for sums in every]
        diagonal = whole_diagonal(every, [data for data, _ in surveys], heads.penalty)
        urgency = ranks.broadcast_(urgencies(constraints, point, diagonal))
        # float32 halves the time and the memory of blocks, where it holds the range of their inverses.
        dtype = diagonal.dtype if ranks.any(diagonal.log10().abs().max().item() > 12) else torch.float32
        entries = self.setting.entries * diagonal.itemsize // dtype.itemsize
        size, plans = sum(sums.positions.numel() for sums in every), {}
        for sums, (_, outputs_differ) in zip(every, surveys, strict=True):
            allowance = Allowance(self.builds, seen.progress.calls, entries * sums.positions.numel() // size, None)
            if (plan := plan_working_set(sums, urgency[sums.positions], outputs_differ, allowance)) is None:
                plain = super()._build_blocks(every, heads, seen)  # such blocks ignore the kinks, and still help
                self.has_working_set &= isinstance(plain, Declined)
                return plain
            plans[sums] = plan

        numbers = sum(2 * plan.features.numel() * plan.features.shape[1] for plan in plans.values())
        seen.make_room(numbers * dtype.itemsize // diagonal.itemsize)
        blocks = [
            working_blocks(sums, features, common, rows, dtype, diagonal, heads.penalty)
            for sums, (features, common, rows, _) in plans.items()
        ]
        inside = torch.cat([sums.positions.flatten() for sums in every])
        others = torch.ones_like(diagonal).index_fill_(0, inside, 0).nonzero()[:, 0]
        rho = [block.rho.expand(block.index.shape).flatten().to(diagonal) for block in blocks]
        rates, evaluation = self.setting.rates, sum(sums.shape.evaluation for sums in every)
        # A step of ADMM reads the inverses, and makes about forty passes over a vector.
        step = sum(rates.iteration / 3 + rates.entry * (b.inverse.numel() / 2 + 40 * b.index.numel()) for b in blocks)
        steps = max(LEAST_STEPS, int((evaluation + LEAST_STEPS * rates.iteration) / step))
        self.has_working_set, self.is_undetermined = True, False
        call = evaluation + WHOLE_COST * LEAST_STEPS * step  # those that a build saves each come with their ADMM
        self.cost = WHOLE_COST * sum(plan.work for plan in plans.values()) / call
        rho.append(RHO * diagonal[others])
        return Built(WorkingSet(blocks, others, torch.cat(rho), 1 / diagonal, steps))


def whole_diagonal(every: list[RowSums], data: list[Tensor], penalty: Tensor) -> Tensor:
    """Return the Hessian's diagonal, with every entry made positive."""
    diagonal = penalty.clone()
    for sums, part in zip(every, data, strict=True):
        diagonal.index_add_(0, sums.positions.flatten(), part.flatten())
    if not 0 < diagonal.sum().item() < math.inf:
        raise NoCurvature(NO_CURVATURE)
    return torch.where(diagonal > 0, diagonal, UNSEEN * diagonal[diagonal > 0].median())


def urgencies(constraints: Constraints, point: Point, diagonal: Tensor) -> Tensor:
    """Return the slope down from each coordinate's kink, in units of its curvature.

    It is negative where the kink holds the coordinate, and infinite where the coordinate is off its kink.
    """
    x, gradient, (lower, upper, l1) = point.x, point.gradient, constraints
    up, down = -gradient, gradient
    if l1 is not None:
        up, down = up - torch.where(x < 0, -l1, l1), down - torch.where(x > 0, -l1, l1)
    slopes = torch.maximum(up.masked_fill(x == upper, -math.inf), down.masked_fill(x == lower, -math.inf))
    return (slopes * diagonal.rsqrt()).masked_fill_(~constraints.on_kink(x), math.inf)


def plan_working_set(sums: RowSums, urgency: Tensor, outputs_differ: bool, allowance: Allowance) -> WorkingPlan | None:
    """Plan a working set. Return None if it cannot hold all coordinates that are off their kinks."""
    shape, most = sums.shape, allowance.most(sums.shape) * sums.shape.evaluation
    blocks = shape.outputs if outputs_differ and allowance.builds else 1
    ranked = urgency if blocks > 1 else urgency.amax(0, keepdim=True)
    is_common = ((ranked > 0).sum(0) > blocks / 2) & (sums.ignores_shift and blocks > 1)
    needed, wanted = (int((mask | is_common).sum(1).max()) for mask in (ranked == math.inf, ranked > 0))
    least = min(shape.width, int(SPARE * needed) + LEAST_SPARE)
    width = min(shape.width, max(least, wanted + LEAST_SPARE))

    def fits(width: int, work: float) -> bool:
        return (2 * blocks + 2) * width**2 <= allowance.entries and cost(shape, blocks, width)[1] <= work

    while width > least and not fits(width, most):
        width = max(least, width * 7 // 8)
    if not fits(width, MOST_OVERRUN * most):
        return None
    order = ranked.clamp_max(torch.finfo(ranked.dtype).max).masked_fill_(is_common, math.inf)
    features = order.sort(dim=1, descending=True, stable=True).indices[:, :width]
    common = int(is_common.sum()) if blocks > 1 else width * sums.ignores_shift
    return WorkingPlan(features, common, *cost(shape, blocks, width))


def cost(shape: HeadShape, blocks: int, width: int) -> tuple[int, float]:
    """The rows to sample for each block, and the work of a build."""
    per_row = 1.2 * width**2 + shape.rates.entry * ((8 * shape.nonzeros or shape.width) + 2 * width)
    rows = int(min(shape.rows, max(ROWS_PER_FEATURE * width, LEAST_ROWS / blocks)))
    return rows, shape.observation + blocks * (shape.rates.iteration + rows * per_row + 4 * width**3)

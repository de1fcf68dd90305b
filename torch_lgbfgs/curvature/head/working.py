"""The head route under constraints: Gram blocks on a working set.

Most weights of a sparse fit stay on their kinks, so blocks need only hold the others, and those
nearest to leaving. Each output gets features of its own where that is affordable.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.working_set import WorkingBlocks, WorkingSet
from ...objective.constraints import Constraints
from ...objective.objective import Point
from ...watch.head import Heads
from ...watch.watcher import NoCurvature
from ..costs import ENTRY, OVERHEAD
from ..source import Built, Declined, Observation, Progress
from .plan import LEAST_ROWS, MAX_SPREAD, Allowance, HeadShape
from .source import HeadSource
from .sums import RowSums
from .working_blocks import rho_shares, working_blocks

SPARE, LEAST_SPARE = 1.25, 16  # times, and plus, the coordinates off their kinks; more renews less often, at more cost
ROWS_PER_FEATURE = 3  # sampled; fewer save little, since the inverse costs as much as three
SURVEYED = 0.25  # of the rows; with no L2 penalty, nothing else bounds the step of a rare feature
UNSEEN = 0.01  # of the median curvature, for a feature that the survey missed; more slows it, and less may overshoot
MOST_OVERRUN = 8  # times a renewal's allowance; beyond it, plain blocks take more calls and less time
HASTE = 2  # the coordinates that matter change, so renewals come as if they cost this many times less
# ADMM gets at least so many steps in each iteration, or as many as cost one evaluation and this much more.
# More steps save calls where the features are strongly correlated.
LEAST_STEPS, STEP_ALLOWANCE = 8, 6 * OVERHEAD


class Layout(NamedTuple):
    features: Tensor  # (blocks, width)
    common: int  # of them lead every block
    rows: int  # sampled for each block
    work: float  # of building them


@dataclass
class WorkingSetSource(HeadSource):
    def _build(self, every: list[RowSums], heads: Heads, seen: Observation, progress: Progress) -> Built | Declined:
        total, point = self._total_weight(every, heads), seen.point
        constraints, ranks = seen.objective.constraints, seen.objective.ranks
        assert constraints is not None
        surveys = [sums.diagonal_and_spread(SURVEYED) for sums in every]
        diagonal = whole_diagonal(every, [data for data, _ in surveys], heads.penalty)
        urgency = ranks.broadcast_(urgencies(constraints, point, diagonal))
        # float32 halves the time and the memory of blocks, where it holds the range of their inverses.
        dtype = diagonal.dtype if ranks.any(diagonal.log10().abs().max().item() > 12) else torch.float32
        entries = self.limits.entries * diagonal.itemsize // dtype.itemsize
        size, layouts = sum(sums.positions.numel() for sums in every), {}
        for sums, (_, spread) in zip(every, surveys, strict=True):
            allowance = Allowance(self.renewals, progress.evaluations, entries * sums.positions.numel() // size, None)
            if (layout := lay_out(sums, urgency[sums.positions], spread > MAX_SPREAD, allowance)) is None:
                return super()._build(every, heads, seen, progress)  # plain blocks ignore the kinks, and still help
            layouts[sums] = layout

        shares = rho_shares(constraints)
        blocks = [
            working_blocks(sums, features, common, rows, dtype, diagonal, heads.penalty, shares)
            for sums, (features, common, rows, _) in layouts.items()
        ]
        inside = torch.cat([sums.positions.flatten() for sums in every])
        others = torch.ones_like(diagonal).index_fill_(0, inside, 0).nonzero()[:, 0]
        rho = [block.rho.expand(block.index.shape).flatten().to(diagonal) for block in blocks]
        evaluation = sum(sums.shape.evaluation for sums in every)
        steps = max(LEAST_STEPS, int((evaluation + STEP_ALLOWANCE) / sum(map(step_cost, blocks))))
        self.penalised, self.damped, self.waiting = True, False, False
        self.cost = sum(layout.work for layout in layouts.values()) / evaluation / HASTE
        self._note_renewal(every, total)
        return Built(WorkingSet(blocks, others, torch.cat([*rho, (shares * diagonal)[others]]), 1 / diagonal, steps))


def whole_diagonal(every: list[RowSums], data: list[Tensor], penalty: Tensor) -> Tensor:
    """The Hessian's, with every entry positive."""
    diagonal = penalty.clone()
    for sums, part in zip(every, data, strict=True):
        diagonal.index_add_(0, sums.positions.flatten(), part.flatten())
    if not 0 < diagonal.sum().item() < math.inf:
        raise NoCurvature("the features add no finite curvature to the penalty's")
    return torch.where(diagonal > 0, diagonal, UNSEEN * diagonal[diagonal > 0].median())


def step_cost(blocks: WorkingBlocks) -> float:
    """Of one step of ADMM: reading the inverses, multiplying by them, and about forty passes over a vector."""
    size, width = blocks.index.numel(), blocks.index.shape[1]
    return OVERHEAD / 4 + ENTRY * (blocks.inverse.numel() / 2 + 40 * size) + 2 * size * width


def urgencies(constraints: Constraints, point: Point, diagonal: Tensor) -> Tensor:
    """The slope down from a coordinate's kink, in units of its curvature: negative if it is held, infinite off one."""
    x, gradient, (lower, upper, l1) = point.x, point.gradient, constraints
    up, down = -gradient, gradient
    if l1 is not None:
        up, down = up - torch.where(x < 0, -l1, l1), down - torch.where(x > 0, -l1, l1)
    slopes = torch.maximum(up.masked_fill(x == upper, -math.inf), down.masked_fill(x == lower, -math.inf))
    return (slopes * diagonal.rsqrt()).masked_fill_(~constraints.on_kink(x), math.inf)


def lay_out(sums: RowSums, urgency: Tensor, outputs_differ: bool, allowance: Allowance) -> Layout | None:
    """None if the coordinates that are off their kinks, whose `urgency` is infinite, do not fit."""
    shape, most = sums.shape, allowance.most(sums.shape) * sums.shape.evaluation
    blocks = shape.outputs if outputs_differ and allowance.renewals else 1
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
    return Layout(features, common, *cost(shape, blocks, width))


def cost(shape: HeadShape, blocks: int, width: int) -> tuple[int, float]:
    """The rows to sample for each block, more while they are cheap; and the work of a renewal."""
    per_row = 1.2 * width**2 + ENTRY * ((8 * shape.nonzeros or shape.width) + 2 * width)
    cheap = 0.7 * shape.evaluation / (blocks * per_row)
    rows = int(min(shape.rows, max(cheap, ROWS_PER_FEATURE * width, LEAST_ROWS / blocks)))
    return rows, shape.observation + blocks * (OVERHEAD + rows * per_row + 4 * width**3)

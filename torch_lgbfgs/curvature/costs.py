"""What evaluations and renewals cost, and how large a renewal is worth making.

Costs are counted from shapes, never timed, so that runs repeat and ranks agree. The unit is one
floating-point operation inside a large matrix product; memory traffic and the overhead of small
operations are converted at rates typical of a CPU.
"""

from typing import NamedTuple

OVERHEAD = 4e7  # of one iteration, however small the problem
OPERATION = 1.5e6  # of one more operation in a graph, forward and backward
ENTRY = 40  # of reading or writing one number outside a large product
MAX_PARTIAL_ENTRIES = 2**23
LEAST_PAIRS = 32
MAX_SPREAD = 0.15  # outputs whose weights differ by less share a block


class HeadShape(NamedTuple):
    rows: int
    width: int
    outputs: int
    chunks: int = 1

    @property
    def evaluation(self) -> float:
        """Two passes over the features, and the loss on the logits."""
        per_feature = 4 * self.outputs + (1.5 if self.outputs == 1 else 3) * ENTRY
        return OVERHEAD * self.chunks + self.rows * self.width * per_feature + self._loss

    @property
    def observation(self) -> float:
        """Watching an evaluation, and the part of a renewal that does not depend on its size."""
        return (3 + 4 * self.chunks) * OVERHEAD + 2 * self._loss

    @property
    def _loss(self) -> float:
        return 10 * ENTRY * self.rows * (self.outputs + 4)


class Plan(NamedTuple):
    blocks: int
    pairs: int  # τ, in each block
    rows: int  # sampled for each block
    cost: float  # in evaluations


def plan_blocks(shape: HeadShape, live: int, blocks: int, pairs: int, level: int) -> Plan:
    """Sample enough rows to tell `pairs` coordinates apart, and more while they are cheap.

    Later renewals, which have a higher `level`, last longer and so get more rows.
    """
    per_row = 1.1 * pairs * (2 * live - pairs) + ENTRY * (shape.width + 2 * live)
    cheap = 0.3 * min(level + 1, 3) * shape.evaluation / (blocks * per_row)
    needed = (pairs * live) ** 0.5 * (1.1 + 0.5 * level) if blocks > 1 else pairs * (2 + level)
    rows = max(1, int(min(shape.rows, max(cheap, needed, 2048 / blocks))))
    per_block = rows * per_row + pairs**2 * (2 * live - 1.3 * pairs) + 10 * ENTRY * pairs * live
    return Plan(blocks, pairs, rows, (shape.observation + blocks * per_block) / shape.evaluation)


class Limits(NamedTuple):
    level: int  # how many renewals came before
    work: float  # evaluations since the last
    entries: int  # numbers that the blocks may hold
    greedy_size: int | None


def plan_head(shape: HeadShape, live: int, spread: float, limits: Limits) -> Plan:
    """Choose between shared and per-output blocks, and τ and the rows, for `live` coordinates each.

    τ is as large as a few evaluations' worth of work allows. The allowance grows with each renewal,
    and with the time that the last one failed to save.
    """
    level, work, entries, greedy_size = limits
    allowance = max(2.8 * 1.2 ** min(level, 16), work / 4) if level else 4.0
    allowance = max(allowance, 2 * shape.observation / shape.evaluation)

    def largest_within(blocks: int) -> Plan:
        if greedy_size is not None:
            return plan_blocks(shape, live, blocks, min(greedy_size, live), level)
        solvable = 1.5 * shape.evaluation / (2 * ENTRY * blocks * live + 4 * shape.outputs * live)
        pairs = max(1, int(min(live, entries / (blocks * live), solvable)))
        if pairs < live:  # choosing the coordinates takes a few matrices of this size
            pairs = max(1, min(pairs, MAX_PARTIAL_ENTRIES // live))
        while (plan := plan_blocks(shape, live, blocks, pairs, level)).cost > allowance and pairs > LEAST_PAIRS:
            pairs = pairs * 7 // 8
        return plan

    if shape.outputs > 1 and level > 0 and spread > MAX_SPREAD:
        plan = largest_within(shape.outputs)
        affordable = plan.pairs >= min(live, LEAST_PAIRS // 2) and plan.cost <= 1.5 * allowance
        if plan.blocks * plan.pairs * live <= entries and (affordable or greedy_size is not None):
            return plan
    return largest_within(1)


def plan_damped(shape: HeadShape, live: int, freedom: float, limits: Limits) -> Plan:
    """One small block: damping hides all but about `freedom` directions, and a few rows show those."""
    plan = plan_head(shape, live, 0.0, limits)
    if limits.greedy_size is not None:
        return plan
    pairs = min(plan.pairs, max(LEAST_PAIRS // 2, int(2 * freedom)))
    return plan._replace(pairs=pairs, rows=min(plan.rows, max(512, 4 * pairs)))


def rows_to_keep(shape: HeadShape, level: int) -> int:
    """How many of a chunk's rows a renewal may want."""
    blocks = shape.outputs if level else 1
    return blocks * plan_blocks(shape, shape.width, blocks, shape.width, level).rows


def general_cost(size: int, operations: int, read: int, written: int) -> float:
    """The cost of the whole Hessian by the general route, in evaluations. Batching shares the overhead."""
    fixed, traffic = OVERHEAD + OPERATION * operations, ENTRY * (read + written)
    return (8 * fixed + size * (traffic + 4 * ENTRY * size) + size**3) / (fixed + traffic)

"""What evaluations and renewals cost, and how large a renewal is worth making.

Costs are counted from shapes, never timed, so that runs repeat and ranks agree. The unit is one
floating-point operation inside a large matrix product; memory traffic and the overhead of small
operations are converted at rates typical of a CPU.
"""

from typing import NamedTuple

OVERHEAD = 4e7  # of one iteration, however small the problem
OPERATION = 1.5e6  # of one more operation in a graph, forward and backward
ENTRY = 40  # of reading or writing one number outside a large product
MAX_GATHERED = 2**25  # numbers in one block's sample of rows
TUNE = dict(cheap=0.2, n0=1.0, n1=0.5, most=3.0, k=2.0, least=0.1, keep=2, gap=2)
MAX_SPREAD = 0.15  # outputs whose weights differ by less share a block


class HeadShape(NamedTuple):
    rows: int
    width: int
    outputs: int

    @property
    def evaluation(self) -> float:
        """Two passes over the features, and the loss on the logits."""
        per_feature = 4 * self.outputs + (1.5 if self.outputs == 1 else 3) * ENTRY
        return OVERHEAD + self.rows * (self.width * per_feature + self.observation_per_row)

    @property
    def observation_per_row(self) -> float:
        return 10 * ENTRY * (self.outputs + 4)


class Plan(NamedTuple):
    blocks: int
    pairs: int  # τ, in each block
    rows: int  # sampled for each block
    cost: float  # in evaluations


def plan_blocks(shape: HeadShape, live: int, blocks: int, pairs: int, level: int) -> Plan:
    """Sample enough rows to tell `pairs` coordinates apart, and more while they are cheap."""
    per_row = 1.1 * pairs * (2 * live - pairs) + ENTRY * (shape.width + 2 * live)
    cheap = TUNE["cheap"] * min(level + 1, 3) * shape.evaluation / (blocks * per_row)
    needed = pairs * (TUNE["n0"] + TUNE["n1"] * level if blocks > 1 else 2 + level)
    rows = max(1, int(min(shape.rows, max(cheap, needed, 2048 / blocks))))
    per_block = rows * per_row + pairs**2 * (2 * live - 1.3 * pairs) + 10 * ENTRY * pairs * live
    fixed = 7 * OVERHEAD + 2 * shape.rows * shape.observation_per_row
    return Plan(blocks, pairs, rows, (fixed + blocks * per_block) / shape.evaluation)


def plan_head(
    shape: HeadShape, live: int, spread: float, level: int, entries: int, greedy_size: int | None
) -> Plan:
    """Choose between shared and per-output blocks, τ and the rows for renewal number `level`.

    `live` features have curvature worth storing, and the blocks may hold `entries` numbers. The
    first renewal, before any sign that one is needed, gets the least to spend.
    """
    allowance = 4.0 if level == 0 else 8.0 * 2 ** min(level, 5)

    def largest_within(blocks: int) -> Plan:
        if greedy_size is not None:
            return plan_blocks(shape, live, blocks, min(greedy_size, live), level)
        solvable = 1.5 * shape.evaluation / (2 * ENTRY * blocks * live + 4 * shape.outputs * live)
        pairs = max(1, int(min(live, entries / (blocks * live), solvable)))
        if pairs < live:  # a partial factor needs more rows than pairs, or it takes noise for curvature
            pairs = max(1, min(pairs, MAX_GATHERED // (4 * live)))
        while (plan := plan_blocks(shape, live, blocks, pairs, level)).cost > allowance and pairs > 32:
            pairs = pairs * 3 // 4
        return plan

    if shape.outputs > 1 and level > 0 and spread > MAX_SPREAD:
        plan = largest_within(shape.outputs)
        fits = plan.blocks * plan.pairs * live <= entries
        if fits and (greedy_size is not None or (4 * plan.pairs >= live and plan.cost <= allowance)):
            return plan
    return largest_within(1)


def rows_to_keep(shape: HeadShape, level: int) -> int:
    """How many of a chunk's rows a renewal may want."""
    blocks = shape.outputs if level else 1
    return blocks * plan_blocks(shape, shape.width, blocks, shape.width, level).rows


def general_cost(size: int, operations: int, read: int, written: int) -> float:
    """The cost of the whole Hessian by the general route, in evaluations. Batching shares the overhead."""
    fixed, traffic = OVERHEAD + OPERATION * operations, ENTRY * (read + written)
    return (8 * fixed + size * (traffic + 4 * ENTRY * size) + size**3) / (fixed + traffic)

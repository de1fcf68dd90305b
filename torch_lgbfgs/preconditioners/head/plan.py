"""What a head's evaluations and builds cost, and how large a build is worth making."""

import math
from typing import NamedTuple

from ...work import Rates, Work

# A build may cost this many evaluations: the first, the second, and the factor for each later one.
# Larger blocks save calls, and take longer to build and to solve with.
FIRST_ALLOWANCE, LATER_ALLOWANCE, ALLOWANCE_GROWTH = 3.5, 2.0, 1.5
CALLS_SHARE = 0.25  # of the calls that a build is expected to serve, that it may cost; more saves calls, and not time
WHOLE_OVERRUN = 2.0  # times its allowance, a single block may cost if it is then whole, which saves far more calls
CHEAP_ROWS = 0.3  # evaluations to spend on rows beyond the needed ones; less costs calls where rows are many
MAX_PARTIAL_ENTRIES = 2**23  # of a block that is not whole; its build takes a few times that, beyond the memory rule
LEAST_PAIRS = 32  # a smaller block costs about the same, which is overhead
LEAST_ROWS = 2048  # for all blocks together, for the same reason
MIXED_PER_FEATURE = 4  # outputs; with more, inverting their coupling would cost more than an evaluation
# Plans count the arithmetic and copies that they can trade. With its bookkeeping, a build takes so many times that.
WHOLE_COST = 2.0


class HeadShape(NamedTuple):
    rows: int
    width: int
    outputs: int
    rates: Rates
    evaluation: float  # the cost of this head's share of a call
    chunks: int = 1
    nonzeros: int = 0  # in a row of sparse features; 0 if they are dense
    data_share: float = 1.0  # of a typical feature's curvature; the penalty's share needs no rows

    @property
    def observation(self) -> float:
        """Return the cost of tracing an evaluation, plus the part of a build that does not depend on its size.

        The loss is differentiated twice more, at about ten passes over the logits and four more numbers for each row.
        """
        return self.rates.of(Work(operations=375 + 300 * self.chunks, entries=20 * self.rows * (self.outputs + 4)))


def pass_over_row(outputs: int, width: int, rates: Rates) -> float:
    """Return the cost of one row, by which heads share a call. With few outputs, reading the features dominates."""
    return width * (rates.entry + 2 * outputs)


class Plan(NamedTuple):
    blocks: int
    pairs: int  # τ, in each block
    rows: int  # sampled for each block
    cost: float  # in evaluations
    mixes: bool = False  # a matrix of outputs × outputs is affordable


def plan_blocks(shape: HeadShape, features: int, blocks: int, pairs: int, builds: int) -> Plan:
    """Sample enough rows to tell `pairs` coordinates apart, and more while they are cheap.

    Later builds last longer and so get more rows.
    """
    # A row's share of the symmetric product, and of copying it. A block is also factored, and passed over ten times.
    per_row = 1.1 * pairs * (2 * features - pairs) + shape.rates.entry * (
        (8 * shape.nonzeros or shape.width) + 2 * features
    )
    cheap = CHEAP_ROWS * min(builds + 1, 3) * shape.evaluation / (blocks * per_row)
    needed = (pairs * features) ** 0.5 * (1.1 + 0.45 * builds) if blocks > 1 else pairs * (2 + builds)
    rows = max(1, int(min(shape.rows, max(cheap, needed, shape.data_share * LEAST_ROWS / blocks))))
    per_block = rows * per_row + pairs**2 * (2 * features - 1.3 * pairs) + 10 * shape.rates.entry * pairs * features
    return Plan(blocks, pairs, rows, (shape.observation + blocks * per_block) / shape.evaluation)


class Allowance(NamedTuple):
    builds: int  # that came before
    evaluations: float  # since the last
    entries: int  # numbers that the blocks may hold
    greedy_size: int | None
    horizon: float = math.inf  # iterations that the objective may last
    rank: float = math.inf  # of the data's part of a block

    def most(self, shape: HeadShape) -> float:
        """Return how many evaluations a build may cost.

        That grows with each build, and with the calls since the last.
        """
        planned = LATER_ALLOWANCE * ALLOWANCE_GROWTH ** min(self.builds, 16) if self.builds else FIRST_ALLOWANCE
        planned = min(planned, self.horizon * CALLS_SHARE)
        return max(planned, self.evaluations * CALLS_SHARE, 2 * shape.observation / shape.evaluation)


def plan_head(shape: HeadShape, features: int, allowance: Allowance, outputs_differ: bool) -> Plan:
    """Choose between a shared block and one for each output, for so many `features`."""
    if shape.outputs > 1 and outputs_differ:
        mixes = 2 < shape.outputs <= min(shape.rows / 4, MIXED_PER_FEATURE * features)
        entries = allowance.entries - mixes * shape.outputs**2
        plan = largest_plan(shape, features, shape.outputs, allowance._replace(entries=entries))
        is_affordable = plan.pairs >= min(features, LEAST_PAIRS // 2) and plan.cost <= 1.5 * allowance.most(shape)
        if plan.blocks * plan.pairs * features <= entries and (is_affordable or allowance.greedy_size is not None):
            return plan._replace(mixes=mixes)
    return largest_plan(shape, features, 1, allowance)


def largest_plan(shape: HeadShape, features: int, blocks: int, allowance: Allowance) -> Plan:
    """Return the plan with the largest τ that the allowance pays for."""
    builds, most = allowance.builds, allowance.most(shape)
    if allowance.greedy_size is not None:
        return plan_blocks(shape, features, blocks, int(min(allowance.greedy_size, features, allowance.rank)), builds)
    pairs = max(1, int(min(features, allowance.rank, allowance.entries / (blocks * features))))
    whole, overrun = plan_blocks(shape, features, blocks, features, builds), WHOLE_OVERRUN if blocks == 1 else 1
    if pairs == features and whole.cost <= overrun * most:
        return whole
    pairs = max(1, min(pairs, MAX_PARTIAL_ENTRIES // features))
    while (plan := plan_blocks(shape, features, blocks, pairs, builds)).cost > most and pairs > LEAST_PAIRS:
        pairs = pairs * 7 // 8
    return plan


def rows_to_keep(rows: int, width: int, outputs: int, rates: Rates, builds: int) -> int:
    """Return how many of a chunk's rows a build may want. An evaluation passes over each row about three times."""
    shape = HeadShape(rows, width, outputs, rates, rates.iteration + 3 * rows * pass_over_row(outputs, width, rates))
    blocks = outputs if builds else 1
    return blocks * plan_blocks(shape, width, blocks, width, builds).rows

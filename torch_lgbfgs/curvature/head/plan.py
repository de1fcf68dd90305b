"""What a head's evaluations and renewals cost, and how large a renewal is worth making."""

from typing import NamedTuple

from ..costs import ENTRY, OVERHEAD

# A renewal may cost this many evaluations: the first, the second, and the factor for each later one.
# Larger blocks save calls, and take longer to build and to solve with.
FIRST_ALLOWANCE, LATER_ALLOWANCE, ALLOWANCE_GROWTH = 4.0, 2.8, 1.2
SOLVE_ALLOWANCE = 1.5  # evaluations that each iteration's solve may cost
MAX_PARTIAL_ENTRIES = 2**23  # choosing the coordinates takes a few matrices of τ × features, beyond the memory rule
LEAST_PAIRS = 32  # a smaller block costs about the same, which is overhead
LEAST_ROWS = 2048  # for all blocks together, for the same reason
MAX_SPREAD = 0.15  # outputs whose weights differ by less share a block; lower buys accuracy with more blocks


class HeadShape(NamedTuple):
    rows: int
    width: int
    outputs: int
    chunks: int = 1

    @property
    def evaluation(self) -> float:
        """Two passes over the features, at 2 flops for each output plus reading them, and the loss on the logits."""
        per_feature = 4 * self.outputs + (1.5 if self.outputs == 1 else 3) * ENTRY
        return OVERHEAD * self.chunks + self.rows * self.width * per_feature + self._loss

    @property
    def observation(self) -> float:
        """Watching an evaluation, and the part of a renewal that does not depend on its size."""
        return (3 + 4 * self.chunks) * OVERHEAD + 2 * self._loss

    @property
    def _loss(self) -> float:
        """About ten element-wise passes over the logits, and as much as four logits more for each row."""
        return 10 * ENTRY * self.rows * (self.outputs + 4)


class Plan(NamedTuple):
    blocks: int
    pairs: int  # τ, in each block
    rows: int  # sampled for each block
    cost: float  # in evaluations


def plan_blocks(shape: HeadShape, features: int, blocks: int, pairs: int, renewals: int) -> Plan:
    """Sample enough rows to tell `pairs` coordinates apart, and more while they are cheap.

    Later renewals last longer and so get more rows.
    """
    # A row's share of the symmetric product, and of copying it. A block is also factored, and passed over ten times.
    per_row = 1.1 * pairs * (2 * features - pairs) + ENTRY * (shape.width + 2 * features)
    cheap = 0.3 * min(renewals + 1, 3) * shape.evaluation / (blocks * per_row)
    needed = (pairs * features) ** 0.5 * (1.1 + 0.5 * renewals) if blocks > 1 else pairs * (2 + renewals)
    rows = max(1, int(min(shape.rows, max(cheap, needed, LEAST_ROWS / blocks))))
    per_block = rows * per_row + pairs**2 * (2 * features - 1.3 * pairs) + 10 * ENTRY * pairs * features
    return Plan(blocks, pairs, rows, (shape.observation + blocks * per_block) / shape.evaluation)


class Allowance(NamedTuple):
    renewals: int  # that came before
    evaluations: float  # since the last
    entries: int  # numbers that the blocks may hold
    greedy_size: int | None


def plan_head(shape: HeadShape, features: int, spread: float, allowance: Allowance) -> Plan:
    """Choose between shared and per-output blocks, and τ and the rows, for blocks of so many `features`.

    τ is as large as a few evaluations' worth of work allows. The allowance grows with each renewal,
    and with the time that the last one failed to save.
    """
    renewals, evaluations, entries, greedy_size = allowance
    most = (
        max(LATER_ALLOWANCE * ALLOWANCE_GROWTH ** min(renewals, 16), evaluations / 4) if renewals else FIRST_ALLOWANCE
    )
    most = max(most, 2 * shape.observation / shape.evaluation)

    def largest_within(blocks: int) -> Plan:
        if greedy_size is not None:
            return plan_blocks(shape, features, blocks, min(greedy_size, features), renewals)
        solvable = SOLVE_ALLOWANCE * shape.evaluation / (2 * ENTRY * blocks * features + 4 * shape.outputs * features)
        pairs = max(1, int(min(features, entries / (blocks * features), solvable)))
        if pairs < features:
            pairs = max(1, min(pairs, MAX_PARTIAL_ENTRIES // features))
        while (plan := plan_blocks(shape, features, blocks, pairs, renewals)).cost > most and pairs > LEAST_PAIRS:
            pairs = pairs * 7 // 8
        return plan

    if shape.outputs > 1 and renewals > 0 and spread > MAX_SPREAD:
        plan = largest_within(shape.outputs)
        affordable = plan.pairs >= min(features, LEAST_PAIRS // 2) and plan.cost <= 1.5 * most
        if plan.blocks * plan.pairs * features <= entries and (affordable or greedy_size is not None):
            return plan
    return largest_within(1)


def plan_damped(shape: HeadShape, features: int, freedom: float, allowance: Allowance) -> Plan:
    """One small block: damping hides all but about `freedom` directions, and a few rows show those."""
    plan = plan_head(shape, features, 0.0, allowance)
    if allowance.greedy_size is not None:
        return plan
    pairs = min(plan.pairs, max(LEAST_PAIRS // 2, int(2 * freedom)))
    return plan._replace(pairs=pairs, rows=min(plan.rows, max(512, 4 * pairs)))


def rows_to_keep(shape: HeadShape, renewals: int) -> int:
    """How many of a chunk's rows a renewal may want."""
    blocks = shape.outputs if renewals else 1
    return blocks * plan_blocks(shape, shape.width, blocks, shape.width, renewals).rows

"""A head's initial matrix: a factored Gram matrix for each output, or one that all share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.greedy import GreedyMemory
from ...memory.initial import HeadMatrix, InitialMatrix
from ...memory.span import SpanMatrix
from ..factor import jitter, store
from . import gram
from .outputs import heavy_rows, mixing, output_scales, sizes_on_the_way
from .plan import Plan
from .sums import RowSums
from .survey import Survey

LEVERAGE_COST = 2.3  # evaluations; a dearer build adds a pass over the features, which costs about a third of one
MISSED_SHARE = 0.1  # of its surveyed curvature, for a feature that a block's sample missed: it is rare, not absent
# The factor on the diagonal that a sample's pairs leave unexplained. They overfit its rows, and what is left is still
# correlated. More shortens the steps outside the pairs.
REMAINDER = 3.0


class Factored(NamedTuple):
    memory: GreedyMemory
    definite: bool
    resolved: bool  # the products were precise enough


class Blocks(NamedTuple):
    matrix: HeadMatrix | SpanMatrix
    definite: bool
    resolved: bool


def build_blocks(sums: RowSums, survey: Survey, plan: Plan, dtype: torch.dtype, is_first: bool) -> Blocks:
    """The products of rows are taken in `dtype`."""
    features = sums.pivoted(survey.features, plan)
    surveyed, penalty = survey.diagonal[:, features], survey.penalty[:, features]
    if plan.blocks == 1:
        penalty = penalty.mean(0, keepdim=True)
    if plan.cost > LEVERAGE_COST and plan.rows < sums.shape.rows:
        sums.sample_by_leverage(survey.diagonal.mean(0))
    weights, sizes, heaviest = sums.row_weights(plan.blocks), sums.output_weights, None
    if plan.heavy_rows >= sums.ranks.size:
        heaviest = sums.heaviest(plan.heavy_rows // sums.ranks.size)
        weights, sizes = sums.without(*heaviest)
    elif is_first and sums.ignores_shift:
        sizes = sizes_on_the_way(sizes, sums.output_gradients)
    memory, definite, resolved = factor_blocks(sums, plan, weights, features, penalty, surveyed, dtype)
    matrix = HeadMatrix(memory, sums.positions[:, features])
    if definite and plan.blocks < len(sizes):
        matrix.scale = output_scales(memory, penalty, sizes, always=heaviest is not None)
        if heaviest is not None:
            matrix.heavy, definite = heavy_rows(sums, matrix, features, *heaviest, plan.heavy_rows)
    if sums.ignores_shift:
        # With no penalty the gradient there is rounding error, which must not be magnified.
        shift, typical = penalty.mean(0), surveyed.mean(0)
        matrix.shift_reciprocal = 1 / torch.where(shift > 0, shift + jitter(shift.dtype) * typical, typical)
        if sums.means is not None:
            matrix.origin = torch.block_diag(sums.means[None], shift.new_ones(1, 1))[:, features]
        if plan.mixes:
            matrix.mixing = mixing(sums.confusion(heaviest and heaviest[0]))
    return Blocks(matrix, definite, resolved)


def assembled(heads: list[HeadMatrix | SpanMatrix], diagonal: Tensor, typical: Tensor | float) -> InitialMatrix:
    """The heads' blocks, and the Hessian's diagonal outside them. Where that is 0, a typical entry stands in."""
    if sum(head.index.numel() for head in heads) == len(diagonal):
        return InitialMatrix(heads, torch.zeros_like(diagonal))
    reciprocal = torch.where(diagonal > 0, diagonal, typical).reciprocal_()
    for head in heads:
        reciprocal.index_fill_(0, head.index.flatten(), 0)
    return InitialMatrix(heads, reciprocal)


def factor_blocks(
    sums: RowSums, plan: Plan, weights: Tensor, features: Tensor, penalty: Tensor, surveyed: Tensor, dtype: torch.dtype
) -> Factored:
    """Sample, multiply and factor as many blocks at a time as fit in the cache."""
    memory, typical = GreedyMemory(penalty, plan.pairs), surveyed.mean(0)
    least = surveyed if plan.blocks > 1 else typical[None]
    jitters = [jitter(dtype) * 100**attempt for attempt in range(3)] + [1.0]
    batch = max(1, gram.batch(penalty) // (max(plan.rows, plan.pairs) * len(features)))
    space = penalty.new_empty(min(batch, plan.blocks), plan.pairs, len(features), dtype=dtype)
    read = sums.reader(features, dtype, plan.blocks * plan.rows)
    definite = resolved = True
    for start in range(0, plan.blocks, batch):
        blocks = slice(start, start + batch)
        columns, data = sums.columns(read, weights[blocks], plan.rows, space[: len(weights[blocks])])
        diagonal = torch.where(data > 0, data + jitters[0] * typical, typical * MISSED_SHARE) + penalty[blocks]
        if not plan.heavy_rows:  # the survey may have read more rows
            diagonal = torch.maximum(diagonal, least[blocks] + penalty[blocks])
        if sums.penalty_row is not None:
            row = sums.penalty_row[features]
            columns.addcmul_(row[: plan.pairs, None], row)
            diagonal = diagonal + row.square() * (features < sums.feature_count)  # the bias has its penalty already
        definite &= store(memory, blocks, columns, diagonal, jitters)
        if dtype != penalty.dtype:
            resolved &= bool((memory.pivots()[blocks] / diagonal[:, : plan.pairs]).min() > 20 * jitters[0])
    if plan.rows < sums.shape.rows:
        memory.delta *= REMAINDER
    return Factored(memory, definite, resolved)

"""A head's initial matrix: a factored Gram matrix for each output, or one that all share."""

from functools import partial

import torch
from torch import Tensor

from ...memory.greedy import GreedyMemory
from ...memory.initial import HeadMatrix
from ...memory.linalg import decomposed
from ...memory.span import SpanMatrix
from ...objective.attempts import NoCurvature
from ..factor import NOT_CONVEX, jitter, store
from . import gram
from .plan import Plan
from .span import sampled_span
from .sums import RowSums
from .survey import Survey

LEVERAGE_COST = 2.3  # evaluations; a dearer build adds a pass over the features, which costs about a third of one
MISSED_SHARE = 0.1  # of its surveyed curvature, for a feature that a block's sample missed: it is rare, not absent
# The factor on the diagonal that a sample's pairs leave unexplained. They overfit its rows, and what is left is still
# correlated. More shortens the steps outside the pairs.
REMAINDER = 3.0
COUPLING = 0.55  # of confused outputs; 1 would be exact if all outputs had the same block, and singular


def head_matrix(sums: RowSums, survey: Survey, plan: Plan, may_round: bool) -> tuple[HeadMatrix | SpanMatrix, bool]:
    """Return the matrix, and whether later builds `may_round` too.

    That is to take the products of a float64 problem in float32, which halves their cost where it resolves them.
    """
    if sums.is_wide:
        return sampled_span(sums, survey, plan), may_round
    features = sums.pivoted(survey.features, survey.diagonal.mean(0), plan.pairs)
    surveyed, penalty = survey.diagonal[:, features], survey.penalty[:, features]
    if plan.blocks == 1:
        penalty = penalty.mean(0, keepdim=True)
    if plan.cost > LEVERAGE_COST and plan.rows < sums.shape.rows:
        sums.sample_by_leverage(survey.diagonal.mean(0))
    factored = partial(factor_blocks, sums, plan, features, penalty, surveyed)
    memory = None
    if may_round and penalty.dtype == torch.float64 and plan.rows < sums.shape.rows:
        memory = factored(torch.float32)
        may_round = memory is not None
    if (memory := memory or factored(penalty.dtype)) is None:
        raise NoCurvature(NOT_CONVEX)
    matrix = HeadMatrix(memory, sums.positions[:, features])
    if sums.ignores_shift:
        # With no penalty the gradient there is rounding error, which must not be magnified.
        shift, typical = penalty.mean(0), surveyed.mean(0)
        matrix.shift_reciprocal = 1 / torch.where(shift > 0, shift + jitter(shift.dtype) * typical, typical)
        if sums.means is not None:
            matrix.origin = torch.block_diag(sums.means[None], shift.new_ones(1, 1))[:, features]
            matrix.shift_correction = shift_correction(matrix.shift_reciprocal, matrix.origin.sum(0), sums)
        if plan.mixes:
            matrix.mixing = mixing(sums.confusion())
    return matrix, may_round


def shift_correction(reciprocal: Tensor, mean_row: Tensor, sums: RowSums) -> Tensor:
    """Return the v for which diag(reciprocal) − v vᵀ is the shift's inverse, with a jitter along the mean row.

    On a GPU, a softmax's rounding errors do not average out over the rows. Their sum gives the gradient a part along
    the mean row, which a weak penalty would magnify.
    """
    curvature = jitter(reciprocal.dtype) * sums.total_row_weight / sums.shape.outputs
    solved = mean_row * reciprocal
    return solved * (1 / curvature + solved.dot(mean_row)).rsqrt()


def factor_blocks(
    sums: RowSums, plan: Plan, features: Tensor, penalty: Tensor, surveyed: Tensor, dtype: torch.dtype
) -> GreedyMemory | None:
    """Sample, multiply and factor as many blocks at a time as fit in the cache.

    The products are taken in `dtype`. Returns None if that leaves a block indefinite, or is too coarse for it.
    """
    memory, typical = GreedyMemory(penalty, plan.pairs), surveyed.mean(0)
    least = surveyed if plan.blocks > 1 else typical[None]
    jitters = [jitter(dtype) * 100**attempt for attempt in range(3)] + [1.0]
    batch = max(1, gram.batch(penalty) // (max(plan.rows, plan.pairs) * len(features)))
    space = penalty.new_empty(min(batch, plan.blocks), plan.pairs, len(features), dtype=dtype)
    read = sums.reader(features, dtype)
    weights, is_sound = sums.row_weights(plan.blocks), True
    for start in range(0, plan.blocks, batch):
        blocks = slice(start, start + batch)
        columns, data = sums.columns(read, weights[blocks], plan.rows, space[: len(weights[blocks])])
        diagonal = torch.where(data > 0, data + jitters[0] * typical, typical * MISSED_SHARE) + penalty[blocks]
        diagonal = torch.maximum(diagonal, least[blocks] + penalty[blocks])  # the survey may have read more rows
        if sums.penalty_row is not None:
            row = sums.penalty_row[features]
            columns.addcmul_(row[: plan.pairs, None], row)
            diagonal = diagonal + row.square() * (features < sums.feature_count)  # the bias has its penalty already
        is_sound &= store(memory, blocks, columns, diagonal, jitters)
        if dtype != penalty.dtype:
            is_sound &= bool((memory.pivots()[blocks] / diagonal[:, : plan.pairs]).min() > 20 * jitters[0])
    if plan.rows < sums.shape.rows:
        memory.delta *= REMAINDER
    return memory if not sums.ranks.any(not is_sound) else None


def mixing(confusion: Tensor) -> Tensor:
    """The inverse of the outputs' normalised graph Laplacian, in which confusion is an edge."""
    edges = confusion + confusion.T
    scale = edges.sum(1).rsqrt().nan_to_num_(0, 0, 0)
    laplacian = (edges * scale * scale[:, None] * -COUPLING).fill_diagonal_(1)
    return decomposed(torch.linalg.inv_ex, laplacian)[0].contiguous()

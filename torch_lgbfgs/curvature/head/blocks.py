"""A head's initial matrix: a factored Gram matrix for each output, or one that all share."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.greedy import GreedyMemory
from ...memory.initial import InitialMatrix
from ...memory.ridge import RidgeMemory
from ..factor import jitter, store
from . import gram
from .plan import Plan
from .sums import RowSums
from .survey import Survey

ROWS_PER_DOUBT = 4  # times the effective number of rows that an output is in doubt about; more cost more
COUPLING = 0.8  # 1 would be exact if all outputs had the same block, and singular
MISSED_SHARE = 0.1  # of its surveyed curvature, for a feature that a block's sample missed: it is rare, not absent


class Factored(NamedTuple):
    memory: GreedyMemory
    definite: bool
    resolved: bool  # the products were precise enough


class Blocks(NamedTuple):
    matrix: InitialMatrix
    definite: bool
    resolved: bool
    condition_number: float  # of a wide head's blocks; infinite for others, where it is not known


def build_blocks(sums: RowSums, survey: Survey, plan: Plan, dtype: torch.dtype) -> Blocks:
    """The products of rows are taken in `dtype`."""
    features = sums.pivoted(survey.features, plan)
    index, typical = sums.head.positions[:, features], survey.diagonal.mean(0)[features]
    penalty = survey.penalty[index]
    if plan.blocks == 1:
        penalty = penalty.mean(0, keepdim=True)
    # A wide head's pairs describe the data alone, so that they lie in the span of the rows.
    factored = factor_blocks(
        sums, plan, features, torch.zeros_like(penalty) if sums.is_wide else penalty, typical, dtype
    )
    ridge = None
    if sums.is_wide and factored.definite:
        ridge = RidgeMemory.from_greedy(factored.memory, penalty.mean(1), sums.all_rows)

    outside = survey.penalty.index_add(0, sums.head.positions.flatten(), survey.diagonal.flatten())
    reciprocal = torch.where(outside > 0, outside, typical.mean()).reciprocal_()
    matrix = InitialMatrix(ridge or factored.memory, index, reciprocal.index_fill_(0, index.flatten(), 0))
    if sums.ignores_shift:
        # With no penalty the gradient there is rounding error, which must not be magnified.
        shift = penalty.mean(0)
        matrix.shift_reciprocal = 1 / torch.where(shift > 0, shift + jitter(shift.dtype) * typical, typical)
        if plan.blocks > 1 and (confusion := sums.confusion()) is not None:
            matrix.mixing = mixing(confusion)
    return Blocks(matrix, *factored[1:], ridge.condition_number() if ridge else math.inf)


def factor_blocks(
    sums: RowSums, plan: Plan, features: Tensor, penalty: Tensor, typical: Tensor, dtype: torch.dtype
) -> Factored:
    """Sample, multiply and factor as many blocks at a time as fit in the cache."""
    memory, weights = GreedyMemory(penalty, plan.pairs), sums.row_weights(plan.blocks)
    jitters = [jitter(dtype) * 100**attempt for attempt in range(3)] + [1.0]
    batch = max(1, gram.BATCH_ENTRIES // (max(plan.rows, plan.pairs) * len(features)))
    space = penalty.new_empty(min(batch, plan.blocks), plan.pairs, len(features), dtype=dtype)
    read = sums.reader(features, dtype, plan.blocks * plan.rows)
    definite = resolved = True
    for start in range(0, plan.blocks, batch):
        blocks = slice(start, start + batch)
        columns, data = denoised_columns(sums, plan, read, weights[blocks], space)
        diagonal = torch.where(data > 0, data + jitters[0] * typical, typical * MISSED_SHARE) + penalty[blocks]
        definite &= store(memory, blocks, columns, diagonal, jitters)
        if dtype != penalty.dtype:
            resolved &= bool((memory.pivots()[blocks] / diagonal[:, : plan.pairs]).min() > 20 * jitters[0])
    return Factored(memory, definite, resolved)


def denoised_columns(
    sums: RowSums, plan: Plan, read: gram.Reader, weights: Tensor, space: Tensor
) -> tuple[Tensor, Tensor]:
    """The data's part of some blocks: their leading columns, and their diagonals."""
    count = plan.rows
    if plan.blocks > 1:
        concentration = (weights / weights.sum(1, keepdim=True)).square().sum(1).nan_to_num_(1)
        count = min(count, 128 + int(ROWS_PER_DOUBT / concentration.min().item()))
    columns, diagonal, noise = sums.columns(read, weights, count, space[: len(weights)])
    is_exact = sums.shape.rows <= plan.rows and plan.blocks == 1 and plan.pairs <= gram.PANEL
    if not (is_exact or sums.is_wide):
        mean_square = gram.mean_square_correlation(columns, diagonal)
        columns *= 1 - gram.shrinkage(noise, mean_square, plan.pairs)[:, None, None]
    return columns, diagonal


def mixing(confusion: Tensor) -> Tensor:
    """The inverse of the outputs' normalised graph Laplacian, in which confusion is an edge."""
    edges = confusion + confusion.T
    scale = edges.sum(1).rsqrt().nan_to_num_(0, 0, 0)
    laplacian = (edges * scale * scale[:, None] * -COUPLING).fill_diagonal_(1)
    return torch.linalg.inv(laplacian.cpu()).contiguous().to(laplacian)

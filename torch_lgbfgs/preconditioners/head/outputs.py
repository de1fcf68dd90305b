"""How the outputs of a head differ from the block that they share, and how they are coupled."""

import torch
from torch import Tensor

from ...memory.greedy import GreedyMemory
from ...memory.heavy import HeavyRows
from ...memory.initial import HeadMatrix
from ...memory.linalg import decomposed
from ...objective.attempts import NoCurvature
from ..factor import NOT_CONVEX
from . import gram
from .sums import RowSums

COUPLING = 0.55  # 1 would be exact if all outputs had the same block, and singular
LEAST_SIZE = 0.1  # of the mean; a lower one moves a rare class sooner, and overshoots more often


def output_scales(memory: GreedyMemory, penalty: Tensor, sizes: Tensor) -> Tensor:
    """Factors on the whitened coordinates, which scale the data's share of each by its output's size."""
    ratios = (sizes / sizes.mean()).nan_to_num_(1).clamp_min_(LEAST_SIZE)
    curvatures = torch.cat([memory.pivots(), memory.delta[:, memory.count :]], 1)
    share = (1 - penalty / curvatures).clamp_(0, 1)
    return (share * (ratios[:, None] - 1)).add_(1).rsqrt_()


def heavy_rows(
    sums: RowSums, matrix: HeadMatrix, features: Tensor, index: Tensor, weights: Tensor, count: int
) -> HeavyRows:
    """Return `count` rows for each output over all ranks, whitened as `matrix` does."""
    assert matrix.scale is not None
    outputs, width = matrix.index.shape
    heavy = HeavyRows(weights.new_empty(outputs, count, width), weights.new_empty(outputs, count, count))
    distinct, places = index.unique(return_inverse=True)  # most rows are heavy for several outputs
    read, white = sums.reader(features, weights.dtype), weights.new_empty(len(distinct), width)
    span = max(1, gram.batch(weights) // width)
    for some, out in zip(distinct.split(span), white.split(span), strict=True):
        out.copy_(matrix.greedy.whiten(read(some)[None])[0])
    span = max(1, span // 2 // count)
    for some in (slice(start, start + span) for start in range(0, outputs, span)):
        rows = white.index_select(0, places[some].flatten()).view(*places[some].shape, width)
        sums.gathered(rows.mul_(weights[some, :, None].sqrt()).mul_(matrix.scale[some, None]), heavy.rows[some])
        if not heavy.factor(some):
            raise NoCurvature(NOT_CONVEX)
    return heavy


def mixing(confusion: Tensor) -> Tensor:
    """The inverse of the outputs' normalised graph Laplacian, in which confusion is an edge."""
    edges = confusion + confusion.T
    scale = edges.sum(1).rsqrt().nan_to_num_(0, 0, 0)
    laplacian = (edges * scale * scale[:, None] * -COUPLING).fill_diagonal_(1)
    return decomposed(torch.linalg.inv_ex, laplacian)[0].contiguous()

"""Gram matrices of sampled rows, a piece at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...trace.head.sample import SampledRows
from ...work import batch_for

PANEL = 96  # columns of a symmetric product that are computed together
BATCH_ENTRIES = 2**21  # about what stays in the cache

RowReader = Callable[[Tensor], Tensor]


def batch(like: Tensor) -> int:
    return batch_for(like.device, BATCH_ENTRIES)


def row_reader(rows: SampledRows, columns: Tensor, dtype: torch.dtype) -> RowReader:
    """A function from row numbers, of any shape, to those rows' `columns`.

    The column after the last feature is the bias's.
    """
    like, bias_places = rows.bias.new_empty(0, dtype=dtype), (columns == rows.features.width).nonzero().tolist()

    def read(index: Tensor) -> Tensor:
        taken = rows.features.read(flat := index.flatten(), columns, like)
        for (place,) in bias_places:
            taken[:, place] = rows.bias.index_select(0, flat)
        return taken.view(*index.shape, -1)

    return read


def weighted_squares(rows: SampledRows, index: Tensor, weights: Tensor) -> Tensor:
    """Σᵢ weights[i, c] · x[index[i], j]² for each output c and feature j, with the bias last."""
    bias = rows.bias.index_select(0, index).square_() @ weights
    return torch.cat([rows.features.weighted_squares(index, weights), bias[:, None]], 1)


def leading_columns(read: RowReader, index: Tensor, weights: Tensor, out: Tensor) -> tuple[Tensor, Tensor]:
    """Fill `out` (blocks, τ, width) with the first τ rows of each Xᵀ diag(weights) X.

    Returns the diagonals, and the sums of the squares of their terms.
    Panels left of the diagonal stay zero, which halves the work of a full block.
    """
    blocks, count, width = out.zero_().shape
    diagonal, squares = out.new_zeros(2, blocks, width)
    panel = PANEL if count > 1.5 * PANEL and out.device.type == "cpu" else count
    span = max(128, 2 * batch(out) // (blocks * width))
    for some, scale in zip(index.split(span, 1), weights.sqrt().to(out).split(span, 1), strict=True):
        a = read(some).mul_(scale[..., None])
        for start in range(0, count, panel):
            stop = min(start + panel, count)
            if blocks == 1:
                out[0, start:stop, start:].addmm_(a[0, :, start:stop].T, a[0, :, start:])
            else:
                out[:, start:stop, start:] += a[:, :, start:stop].mT @ a[:, :, start:]
        diagonal += a.square_().sum(1)
        squares += a.square_().sum(1)
    return diagonal if count < width else diagonal.copy_(out.diagonal(dim1=1, dim2=2)), squares

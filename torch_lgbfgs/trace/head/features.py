"""A head's features as a matrix of rows, however they are stored. Only the rows that are asked for get copied."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...work import batch_for

PIECE = 2**18  # entries that are copied at a time, and stay in the cache


class ScaledRows(NamedTuple):
    tensor: Tensor  # (rows…, width…)
    row_axes: int
    factor: float = 1
    picks: Tensor | None = None  # the row of `tensor` that each row stands for, unless they are the same

    def take(self, index: Tensor, like: Tensor) -> Tensor:
        tensor, index = self.tensor, index.to(self.tensor.device)
        index = index if self.picks is None else self.picks.index_select(0, index)
        if self.row_axes == 1:
            rows = tensor.index_select(0, index)
        else:
            shape = tensor.shape[: self.row_axes]
            rows = tensor[tuple(index // shape[axis + 1 :].numel() % size for axis, size in enumerate(shape))]
        rows = rows.reshape(len(index), tensor.shape[self.row_axes :].numel()).to(like)
        return rows if self.factor == 1 else rows.mul_(self.factor)


class DenseFeatures:
    """Matrices side by side, each of which is a sum of terms."""

    def __init__(self, sums: Sequence[Sequence[ScaledRows]], origin: Tensor | None = None) -> None:
        self._sums, self._origin = sums, origin
        self.width = sum(first.tensor.shape[first.row_axes :].numel() for first, *_ in sums)
        self.stored: float = self.width  # numbers in a row

    @classmethod
    def of(cls, matrix: Tensor) -> "DenseFeatures":
        return cls([[ScaledRows(matrix, 1)]])

    def take(self, index: Tensor, like: Tensor) -> Tensor:
        """A copy of some rows, on the device and in the dtype of `like`."""
        parts = [sum((t.take(index, like) for t in rest), first.take(index, like)) for first, *rest in self._sums]
        rows = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return rows if self._origin is None else rows.sub_(self._origin.to(rows))

    def at(self, place: tuple[int, ...]) -> "DenseFeatures":
        """Return the rows at this place on their leading axes."""
        at = lambda term: term._replace(tensor=term.tensor[place], row_axes=term.row_axes - len(place))
        return DenseFeatures([[at(term) for term in terms] for terms in self._sums])

    def _span(self, like: Tensor) -> int:
        return max(64, batch_for(like.device, PIECE) // self.width)

    def less(self, origin: Tensor) -> "DenseFeatures":
        return DenseFeatures(self._sums, origin)

    def select(self, index: Tensor, like: Tensor) -> "DenseFeatures":
        return DenseFeatures.of(self.take(index, like))

    def read(self, index: Tensor, columns: Tensor, like: Tensor) -> Tensor:
        """A dense copy of some rows and columns. A column past the last is left for the caller to fill."""
        out, span = like.new_empty(len(index), len(columns)), self._span(like)
        are_all = torch.equal(columns[: self.width], torch.arange(self.width, device=columns.device))
        columns = columns.clamp_max(self.width - 1)
        for some, part in zip(index.split(span), out.split(span), strict=True):
            if are_all:  # a copy is several times faster
                part[:, : self.width] = self.take(some, like)
            else:
                torch.gather(self.take(some, like), 1, columns.expand(len(some), -1), out=part)
        return out

    def weighted_squares(self, index: Tensor, weights: Tensor, times: int = 1) -> Tensor:
        """Σᵢ weights[i, c] · x[index[i], j]², as (c, j). The features are squared so many `times`."""
        total, span = weights.new_zeros(weights.shape[1], self.width), self._span(weights)
        for some, their_weights in zip(index.split(span), weights.split(span), strict=True):
            total.addmm_(their_weights.T, squared_(self.take(some, weights), times))
        return total

    def squared_norms(self, index: Tensor, scales: Tensor) -> Tensor:
        """Σⱼ scales[j] · x[i, j]² for each i in `index`."""
        return torch.cat([self.take(some, scales).square_() @ scales for some in index.split(self._span(scales))])


class SparseFeatures:
    """Compressed rows, in plain tensors: devices differ in the sparse operations that they have."""

    def __init__(self, starts: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        self.starts, self.columns, self.values, self.width = starts, columns, values, width
        self.stored = len(values) / max(len(starts) - 1, 1)

    @classmethod
    def of(cls, matrix: Tensor, factor: float = 1) -> "SparseFeatures":
        if matrix.layout == torch.sparse_csr:
            starts, columns = matrix.crow_indices().long(), matrix.col_indices().long()
        else:
            matrix = matrix.to_sparse().coalesce()
            rows, columns = matrix.indices()
            starts = torch.searchsorted(rows, torch.arange(len(matrix) + 1, device=rows.device))
        return cls(starts, columns, matrix.values() if factor == 1 else factor * matrix.values(), matrix.shape[1])

    def at(self, place: tuple[int, ...]) -> "SparseFeatures":
        """Return the features of one head. Sparse features are the same for all heads of a batch."""
        return self

    def _entries(self, index: Tensor, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The non-zeros of some rows: their rows' places in `index`, their columns and their values."""
        index = index.to(self.starts.device)
        first = self.starts[index]
        counts = self.starts[index + 1] - first
        rows = torch.repeat_interleave(counts)
        places = (first - counts.cumsum(0) + counts).index_select(0, rows)
        places += torch.arange(len(rows), device=rows.device)
        columns, values = self.columns.index_select(0, places), self.values.index_select(0, places)
        return rows.to(like.device), columns.to(like.device), values.to(like)

    def select(self, index: Tensor, like: Tensor) -> "SparseFeatures":
        rows, columns, values = self._entries(index, like)
        starts = torch.searchsorted(rows, torch.arange(len(index) + 1, device=rows.device))
        return SparseFeatures(starts, columns, values, self.width)

    def read(self, index: Tensor, columns: Tensor, like: Tensor) -> Tensor:
        rows, own, values = self._entries(index, like)
        count = len(columns)
        places = columns.new_full((self.width + 1,), count)  # all other columns fall into a spare one
        places[columns] = torch.arange(count, device=columns.device)
        dense = like.new_zeros(len(index), count + 1)
        dense.view(-1).scatter_(0, places.index_select(0, own).add_(rows, alpha=count + 1), values)
        return dense[:, :count].contiguous()

    def weighted_squares(self, index: Tensor, weights: Tensor, times: int = 1) -> Tensor:
        total = weights.new_zeros(weights.shape[1], self.width)
        span = max(1, int(batch_for(weights.device, PIECE) / (self.stored * weights.shape[1] + 1)))
        for some, their_weights in zip(index.split(span), weights.split(span), strict=True):
            rows, columns, values = self._entries(some, weights)
            terms = their_weights.T.gather(1, rows.expand(len(total), -1)).mul_(squared_(values, times))
            total.scatter_add_(1, columns.expand_as(terms), terms)
        return total

    def squared_norms(self, index: Tensor, scales: Tensor) -> Tensor:
        rows, columns, values = self._entries(index, scales)
        return scales.new_zeros(len(index)).index_add_(0, rows, values.square_().mul_(scales.index_select(0, columns)))


Features = DenseFeatures | SparseFeatures


def squared_(values: Tensor, times: int) -> Tensor:
    """Square in place, which is many times faster than a general power."""
    for _ in range(times):
        values.square_()
    return values


def stacked(parts: Sequence[Features], counts: Sequence[int], like: Tensor) -> Features:
    """Stack the rows of all parts. The result is sparse if any part is."""
    pieces = [
        part.take(torch.arange(count, device=like.device), like) if isinstance(part, DenseFeatures) else part
        for part, count in zip(parts, counts, strict=True)
    ]
    dense = [piece for piece in pieces if isinstance(piece, Tensor)]
    if len(dense) == len(pieces):
        return DenseFeatures.of(torch.cat(dense))
    sparse = [SparseFeatures.of(piece) if isinstance(piece, Tensor) else piece for piece in pieces]
    offsets = accumulate([0, *(len(part.values) for part in sparse)])
    ends = [part.starts[1:].to(like.device) + offset for part, offset in zip(sparse, offsets, strict=False)]
    columns = torch.cat([part.columns.to(like.device) for part in sparse])
    values = torch.cat([part.values.to(like) for part in sparse])
    return SparseFeatures(torch.cat([ends[0].new_zeros(1), *ends]), columns, values, sparse[0].width)

"""A head's initial matrix, from the Gram matrices of sampled rows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory
from ..memory.initial import InitialMatrix
from ..team import Team
from .blocks import choose_order, jitter, store
from .costs import HeadShape, Plan
from .rows import Rows, RowSample, draw

PANEL = 128  # columns of a symmetric product that are computed together
BATCH_ENTRIES = 2**21  # blocks are built together while their rows stay in the cache
LEAST_SURVEY = 1024  # rows; a tenth of them all finds rare features at a small cost
ROWS_PER_DOUBT = 4  # times the effective number of rows that an output is in doubt about
NEGLIGIBLE = 0.2  # a feature with less curvature than this share of its penalty stays outside the blocks
COUPLING = 0.8  # 1 would be exact if all outputs had the same block, and singular


Reader = Callable[[Tensor], Tensor]


class Survey(NamedTuple):
    """A first look at the sample, over all ranks."""

    diagonal: Tensor  # (outputs, width): the data's part of the Hessian's diagonal
    spread: float  # 0 if all outputs weigh the rows alike, and near 1 if each has its own rows


def take_columns(features: Tensor, bias: Tensor, columns: Tensor) -> Tensor:
    """The column after the last feature is the bias's."""
    width = features.shape[1]
    taken = features.gather(1, columns.clamp_max(width - 1).expand(len(features), -1))
    if len(place := (columns == width).nonzero()):
        taken[:, int(place)] = bias
    return taken


def row_reader(rows: Rows, columns: Tensor, dtype: torch.dtype, reads: int) -> Reader:
    """A function from row numbers, of any shape, to those rows' `columns`. It will read `reads` rows in all."""
    place = (rows.bias.device, dtype)
    if len(rows.bias) <= reads and len(rows.bias) * len(columns) <= 2 * BATCH_ENTRIES:
        table = take_columns(rows.features.to(*place), rows.bias, columns)
        return lambda index: table.index_select(0, index.flatten()).view(*index.shape, -1)

    def read(index: Tensor) -> Tensor:
        flat = index.flatten()
        features = rows.features.index_select(0, flat.to(rows.features.device)).to(*place)
        return take_columns(features, rows.bias.index_select(0, flat), columns).view(*index.shape, -1)

    return read


def add_leading_columns(total: Tensor, a: Tensor) -> None:
    """Add the first rows of aᵀa to `total`, for each matrix in `a`. Panels left of the diagonal are skipped."""
    count = total.shape[1]
    panel = PANEL if count > 1.5 * PANEL else count
    for start in range(0, count, panel):
        stop = min(start + panel, count)
        if len(a) == 1:
            total[0, start:stop, start:].addmm_(a[0, :, start:stop].T, a[0, :, start:])
        else:
            total[:, start:stop, start:] += a[:, :, start:stop].mT @ a[:, :, start:]


def shrinkage(columns: Tensor, diagonal: Tensor, variance: Tensor) -> Tensor:
    """For each block, the share of its squared correlations that is sampling noise (Ledoit and Wolf).

    Taking that share off keeps a sample from spoiling a problem that is well conditioned already.
    """
    count, width = columns.shape[1:]
    stride = max(1, count // 32)
    scale = diagonal.rsqrt().nan_to_num_(0, 0)
    correlations = columns[:, ::stride] * scale[:, :count:stride, None] * scale[:, None]
    place = torch.arange(width, device=columns.device)
    above = (place > place[:count:stride, None]).to(columns)
    mean_square = (correlations.square_() * above).sum((1, 2)) / above.sum().clamp_min(1)
    share = (variance / mean_square).nan_to_num_(0).clamp_max_(1)
    # Many rows get even the smallest eigenvalues of collinear features right. Shrinking would lose them.
    return share * ((share > 0.02) | (variance * count > 0.25))


class HeadBlocks:
    """Builds the blocks of one renewal. `index` and `penalty` are (outputs, width), with any bias last."""

    def __init__(self, sample: RowSample, index: Tensor, penalty: Tensor, mass: float, team: Team) -> None:
        self.sample = sample
        self.rows = sample.take()
        self.index = index
        self.outputs, self.width = index.shape
        self.shape = HeadShape(team.largest([sample.rows])[0], self.width, self.outputs)
        self.resolved = True
        self.all_penalty = penalty
        self.penalty = penalty[index]
        self.mass = mass
        self.team = team
        self.ignores_shift = not team.any(not sample.ignores_shift)
        # Softmax's C outputs span C − 1 directions.
        share = self.rows.weights.new_full((self.outputs,), 1 / (self.outputs - self.ignores_shift))
        self.shared_weights = (self.rows.weights @ share)[None]
        self.diagonal, self.spread = self._survey()
        self.live = (self.diagonal > NEGLIGIBLE * self.penalty).any(0).nonzero()[:, 0]

    def _survey(self) -> Survey:
        count = max(LEAST_SURVEY, self.shape.rows // 10)
        (index,), (factor,) = draw(self.shared_weights, count, self.sample.generator)
        weights = self.rows.weights.index_select(0, index) * factor[:, None]
        features, span = self.rows.features, max(64, BATCH_ENTRIES // 4 // self.width)
        diagonal = weights.new_zeros(self.outputs, features.shape[1])
        for some, their_weights in zip(
            index.to(features.device).split(span), weights.split(span), strict=True
        ):
            diagonal.addmm_(their_weights.T, features.index_select(0, some).to(weights).square_())
        if self.width > diagonal.shape[1]:
            diagonal = torch.cat([diagonal, (self.rows.bias[index] @ weights)[:, None]], 1)
        self.team.mean_(diagonal)
        if self.outputs == 1:
            return Survey(diagonal, 0.0)
        deviation = (weights - weights.mean(1, keepdim=True)).abs().sum()
        return Survey(diagonal, (self.team.mean_(deviation) / (2 * self.mass)).item())

    def build(self, plan: Plan, rough: bool) -> InitialMatrix:
        """With `rough`, products are taken in float32, and `resolved` then tells whether that was enough."""
        live = self.live[self._order(plan)] if plan.pairs < len(self.live) else self.live
        penalty = self.penalty[:, live]
        if plan.blocks == 1:
            weights, penalty = self.shared_weights, penalty.mean(0, keepdim=True)
        else:
            weights = self.rows.weights.T.contiguous()
        typical = self.diagonal[:, live].mean(0)
        memory = GreedyMemory(penalty, plan.pairs)
        dtype = torch.float32 if rough else penalty.dtype
        rises = [jitter(dtype) * 100**attempt for attempt in range(3)] + [1.0]
        batch = max(1, BATCH_ENTRIES // (max(plan.rows, plan.pairs) * len(live)))
        space = penalty.new_empty(min(batch, plan.blocks), plan.pairs, len(live), dtype=dtype)
        read = row_reader(self.rows, live, dtype, plan.blocks * plan.rows)
        self.resolved = True
        for start in range(0, plan.blocks, batch):
            blocks = slice(start, start + batch)
            columns, data = self._columns(weights[blocks], read, plan, space)
            # A feature that this sample missed is rare, not absent.
            diagonal = torch.where(data > 0, data + rises[0] * typical, typical * 0.1) + penalty[blocks]
            store(memory, blocks, columns, diagonal, self.team, rises)
            if rough:
                smallest = (memory.pivots()[blocks] / diagonal[:, : plan.pairs]).min()
                self.resolved &= not self.team.any(not smallest > 20 * rises[0])

        index = self.index[:, live]
        outside = self.all_penalty.index_add(0, self.index.flatten(), self.diagonal.flatten())
        reciprocal = torch.where(outside > 0, outside, typical.mean()).reciprocal_()
        matrix = InitialMatrix(memory, index, reciprocal.index_fill_(0, index.flatten(), 0))
        if self.ignores_shift:
            # With no penalty the gradient there is rounding error, which must not be magnified.
            shift = penalty.mean(0)
            matrix.shift_reciprocal = 1 / torch.where(
                shift > 0, shift + jitter(shift.dtype) * typical, typical
            )
            matrix.mixing = self._mixing() if plan.blocks > 1 else None
        return matrix

    def _columns(self, weights: Tensor, read: Reader, plan: Plan, space: Tensor) -> tuple[Tensor, Tensor]:
        """The data's part of some blocks: their leading columns, and their diagonals."""
        width = space.shape[2]
        count = plan.rows
        if plan.blocks > 1:
            share = weights / weights.sum(1, keepdim=True)
            count = min(count, 128 + int(ROWS_PER_DOUBT / share.square().sum(1).nan_to_num_(1).min().item()))
        index, factor = draw(weights, count, self.sample.generator)
        drawn = weights.gather(1, index) * factor
        columns = space[: len(weights)].zero_()
        data = columns.new_zeros(len(weights), width)
        span = max(512, 2 * BATCH_ENTRIES // (len(weights) * width))
        for some, scale in zip(index.split(span, 1), drawn.sqrt().to(space).split(span, 1), strict=True):
            a = read(some).mul_(scale[..., None])
            add_leading_columns(columns, a)
            if plan.pairs < width:
                data += a.square_().sum(1)
        columns = self.team.mean_(columns).to(weights)
        data = self.team.mean_(data).to(weights) if plan.pairs < width else columns.diagonal(0, 1, 2).clone()

        if count < self.shape.rows or self.sample.chunks > 1 or self.team.size > 1:
            # The variance of a sampled correlation: Σ (1 − probability) · weight² / (Σ weight)².
            left_out = 1 - 1 / (factor * self.rows.factor[index]).clamp_min(1)
            share = drawn / self.mass
            moments = torch.stack([(left_out * share.square()).sum(1) / self.team.size, share.sum(1)])
            squares, total = self.team.mean_(moments)
            columns *= 1 - shrinkage(columns, data, squares / total.square())[:, None, None]
        return columns, data

    def _order(self, plan: Plan) -> Tensor:
        (index,), (factor,) = draw(self.shared_weights, min(plan.rows, 2 * plan.pairs), self.sample.generator)
        scale = (self.shared_weights[0, index] * factor).sqrt()
        a = row_reader(self.rows, self.live, scale.dtype, 0)(index).mul_(scale[:, None])
        columns: Callable[[Tensor], Tensor] = lambda chosen: self.team.mean_(a[:, chosen].T @ a)
        diagonal = self.team.mean_(a.square().sum(0))
        return choose_order(columns, diagonal, plan.pairs, self.sample.generator, self.team)

    def _mixing(self) -> Tensor | None:
        """The inverse of the outputs' normalised graph Laplacian, in which confusion is an edge."""
        if self.team.any(self.sample.confusion is None) or self.sample.confusion is None:
            return None
        edges = self.team.mean_(self.sample.confusion.abs().fill_diagonal_(0))
        edges = edges + edges.T
        scale = edges.sum(1).rsqrt().nan_to_num_(0, 0, 0)
        laplacian = (edges * scale * scale[:, None] * -COUPLING).fill_diagonal_(1)
        return torch.linalg.inv(laplacian).contiguous()

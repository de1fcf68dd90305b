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
SURVEY_ROWS = 2048
NEGLIGIBLE = 0.2  # a feature with less curvature than this share of its penalty stays outside the blocks
COUPLING = 0.8  # 1 would be exact if all outputs had the same block, and singular


class Survey(NamedTuple):
    """A first look at the sample, over all ranks."""

    diagonal: Tensor  # (outputs, width): the data's part of the Hessian's diagonal
    spread: float  # 0 if all outputs weigh the rows alike, and near 1 if each has its own rows


def gather(rows: Rows, index: Tensor, weights: Tensor, columns: Tensor | None) -> Tensor:
    """√weight · x for each index, as (*index.shape, columns). The bias is the column after the last feature."""
    flat, width = index.reshape(-1), rows.features.shape[1]
    picked = rows.features.index_select(0, flat.to(rows.features.device)).to(weights)
    bias = rows.bias.index_select(0, flat)[:, None]
    if columns is None:
        picked = torch.cat([picked, bias], 1)
    else:
        picked = picked.gather(1, columns.clamp_max(width - 1).expand(len(flat), -1))
        picked[:, columns == width] = bias
    return picked.mul_(weights.reshape(-1, 1).sqrt()).view(*index.shape, -1)


def leading_columns(a: Tensor, count: int) -> Tensor:
    """The first `count` rows of aᵀa for each matrix in `a`. Panels left of the diagonal stay zero."""
    if count <= 1.5 * PANEL:
        return a[:, :, :count].mT @ a
    product = a.new_zeros(len(a), count, a.shape[2])
    for start in range(0, count, PANEL):
        stop = min(start + PANEL, count)
        product[:, start:stop, start:] = a[:, :, start:stop].mT @ a[:, :, start:]
    return product


def shrinkage(columns: Tensor, diagonal: Tensor, variance: Tensor) -> Tensor:
    """For each block, the share of its squared correlations that is sampling noise (Ledoit and Wolf).

    Taking that share off keeps a sample from spoiling a problem that is well conditioned already.
    """
    count, width = columns.shape[1:]
    stride = max(1, count // 32)
    scale = diagonal.rsqrt()
    correlations = columns[:, ::stride] * scale[:, :count:stride, None] * scale[:, None]
    place = torch.arange(width, device=columns.device)
    above = (place > place[:count:stride, None]).to(columns)
    mean_square = (correlations.square_() * above).sum((1, 2)) / above.sum().clamp_min(1)
    return (variance / mean_square).nan_to_num_(0).clamp_max_(1)


class HeadBlocks:
    """Builds the blocks of one renewal. `index` and `penalty` are (outputs, width), with any bias last."""

    def __init__(self, sample: RowSample, index: Tensor, penalty: Tensor, mass: Tensor, team: Team) -> None:
        self.sample = sample
        self.rows = sample.take()
        self.index = index
        self.outputs, self.width = index.shape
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
        count = max(64, min(SURVEY_ROWS, 2**23 // self.width))
        (index,), (factor,) = draw(self.shared_weights, count, self.sample.generator)
        weights = self.rows.weights.index_select(0, index) * factor[:, None]
        squares = gather(self.rows, index, torch.ones_like(factor), None).square_()
        diagonal = self.team.mean_(weights.T @ squares)[:, : self.width]
        if self.outputs == 1:
            return Survey(diagonal, 0.0)
        deviation = (weights - weights.mean(1, keepdim=True)).abs().sum()
        return Survey(diagonal, (self.team.mean_(deviation) / (2 * self.mass.sum())).item())

    def build(self, plan: Plan) -> InitialMatrix:
        live = self.live[self._order(plan)] if plan.pairs < len(self.live) else self.live
        penalty = self.penalty[:, live]
        if plan.blocks == 1:
            weights, penalty = self.shared_weights, penalty.mean(0, keepdim=True)
        else:
            weights = self.rows.weights.T
        typical = self.diagonal[:, live].mean(0)
        memory = GreedyMemory(penalty, plan.pairs)
        batch = max(1, BATCH_ENTRIES // (plan.rows * len(live)))
        for start in range(0, plan.blocks, batch):
            blocks = slice(start, start + batch)
            columns, diagonal = self._columns(
                weights[blocks].contiguous(), live, plan, penalty[blocks], typical
            )
            store(memory, blocks, columns, diagonal, self.team, tries=4)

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

    def _draw(self, weights: Tensor, count: int, live: Tensor) -> tuple[Tensor, Tensor]:
        """Sampled rows, scaled so that aᵀa estimates a block, and Σ (1 − probability) · weight²."""
        index, factor = draw(weights, count, self.sample.generator)
        drawn = weights.gather(1, index) * factor
        left_out = 1 - 1 / (factor * self.rows.factor[index]).clamp_min(1)
        share = drawn / self.mass.mean()
        moments = torch.stack([(left_out * share.square()).sum(1) / self.team.size, share.sum(1)])
        squares, total = self.team.mean_(moments)
        return gather(self.rows, index, drawn, live), squares / total.square()

    def _columns(
        self, weights: Tensor, live: Tensor, plan: Plan, penalty: Tensor, typical: Tensor
    ) -> tuple[Tensor, Tensor]:
        a, variance = self._draw(weights, plan.rows, live)
        columns = self.team.mean_(leading_columns(a, plan.pairs))
        if plan.pairs == len(live):
            data = columns.diagonal(dim1=1, dim2=2)
        else:
            data = self.team.mean_(a.square_().sum(1))
        # A feature that this sample missed is rare, not absent.
        diagonal = torch.where(data > 0, data + jitter(a.dtype) * typical, typical * 0.1) + penalty
        if (variance > 0).any():
            columns *= 1 - shrinkage(columns, diagonal - penalty, variance)[:, None, None]
        return columns, diagonal

    def _order(self, plan: Plan) -> Tensor:
        (a,), _ = self._draw(self.shared_weights, min(plan.rows, 3 * plan.pairs), self.live)
        columns: Callable[[Tensor], Tensor] = lambda chosen: self.team.mean_(a[:, chosen].T @ a)
        diagonal = self.team.mean_(torch.linalg.vector_norm(a, dim=0).square())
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

    def shape(self, rows: int) -> HeadShape:
        return HeadShape(rows, self.width, self.outputs)

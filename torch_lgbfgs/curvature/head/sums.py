"""Sums over the sampled rows of all ranks. The blocks' mathematics sees the rows through these alone."""

import torch
from torch import Tensor

from ...objective.ranks import Ranks
from ...watch.head import Head
from ...watch.rows import RowSample, draw
from ..factor import choose_order
from . import gram
from .plan import HeadShape, Plan

LEAST_SURVEY = 1024  # rows; a tenth of them all finds rare features at a small cost
WIDE = 3  # features per row, beyond which the iterates must stay in the span of the rows


class RowSums:
    def __init__(self, sample: RowSample, head: Head, ranks: Ranks) -> None:
        self.head, self.ranks = head, ranks
        self._generator, self._confusion = sample.generator, sample.confusion
        total, signed = ranks.mean_(sample.total_weights())
        self.total_row_weight, self.signed_row_weight = total.sum().item(), signed.sum().item()  # Σ |w| and Σ w
        self._rows = sample.take()
        outputs, width = head.positions.shape
        rows, chunks, sees_shift = ranks.maximum([sample.rows, sample.chunks, not sample.ignores_shift])
        self.shape = HeadShape(rows, width, outputs, chunks)  # of one rank's work
        self.all_rows, self.has_one_chunk, self.ignores_shift = rows * ranks.size, chunks == 1, not sees_shift
        self.is_wide = WIDE * self.all_rows < width
        self.feature_count = self._rows.features.shape[1]  # without the bias
        # Softmax's C outputs span C − 1 directions.
        share = self._rows.weights.new_full((outputs,), 1 / max(outputs - self.ignores_shift, 1))
        self._shared_weights = (self._rows.weights @ share)[None]

    def row_weights(self, blocks: int) -> Tensor:
        """This rank's, as (blocks, rows)."""
        return self._shared_weights if blocks == 1 else self._rows.weights.T.contiguous()

    def diagonal_and_spread(self) -> tuple[Tensor, float]:
        """The blocks' diagonals. The spread is 0 if all outputs weigh the rows alike, and near 1 if none do."""
        (drawn,), (factor,) = draw(self._shared_weights, max(LEAST_SURVEY, self.shape.rows // 10), self._generator)
        weights = self._rows.weights.index_select(0, drawn) * factor[:, None]
        diagonal = self.ranks.mean_(gram.weighted_squares(self._rows, drawn, weights))[:, : self.shape.width]
        if self.shape.outputs == 1:
            return diagonal, 0.0
        deviation = self.ranks.mean_((weights - weights.mean(1, keepdim=True)).abs().sum()).item()
        return diagonal, deviation / (2 * self.total_row_weight)

    def _drawn(self, features: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Rows times the roots of their weights, and those weights."""
        (index,), (factor,) = draw(self._shared_weights, count, generator)
        weights = self._shared_weights[0, index] * factor
        return gram.row_reader(self._rows, features, weights.dtype)(index).mul_(weights.sqrt()[:, None]), weights

    def correlation_over_chance(self, features: Tensor) -> float:
        """The features' mean squared correlation, over that of independent ones."""
        a, weights = self._drawn(features, LEAST_SURVEY, torch.Generator().manual_seed(0))
        mean_square = gram.mean_square_correlation((a[:, :16].T @ a)[None], a.square().sum(0)[None])
        return self.ranks.mean_(mean_square * weights.sum() ** 2 / weights.square().sum()).item()

    def pivoted(self, features: Tensor, plan: Plan) -> Tensor:
        """The features, led by the `plan.pairs` that explain the most."""
        if plan.pairs >= len(features):
            return features
        a, _ = self._drawn(features, min(plan.rows, 2 * plan.pairs), self._generator)
        columns = lambda chosen: self.ranks.mean_(a[:, chosen].T @ a)
        order = choose_order(columns, self.ranks.mean_(a.square().sum(0)), plan.pairs, self._generator)
        return features[self.ranks.broadcast_(order)]

    def agreed(self, mask: Tensor) -> Tensor:
        """The places where `mask` holds, as the first rank rounded it."""
        return self.ranks.broadcast_(mask).nonzero()[:, 0]

    def reader(self, features: Tensor, dtype: torch.dtype, reads: int) -> gram.Reader:
        return gram.row_reader(self._rows, features, dtype, reads)

    def columns(self, read: gram.Reader, weights: Tensor, count: int, out: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The leading columns and the diagonals of the blocks with these row weights, from `count` rows each.

        Also the variance of each block's correlations, Σ weight² / (Σ weight)² over the rows that were drawn by chance.
        """
        index, factor = draw(weights, count, self._generator)
        drawn, mean_ = weights.gather(1, index) * factor, self.ranks.mean_
        diagonal = mean_(gram.leading_columns(read, index, drawn, out)).to(weights)
        share = drawn / self.total_row_weight
        left_out = 1 - 1 / (factor * self._rows.factor[index]).clamp_min(1)
        noise, total = mean_(torch.stack([left_out * (share.square() / self.ranks.size), share]).sum(2))
        return mean_(out).to(weights), diagonal, noise / total.square()

    def confusion(self) -> Tensor | None:
        """How much each two outputs are confused, if that is known."""
        if self.ranks.any(self._confusion is None) or self._confusion is None:
            return None
        return self.ranks.mean_(self._confusion.abs().fill_diagonal_(0))

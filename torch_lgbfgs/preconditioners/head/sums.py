"""Sums over the sampled rows of all ranks."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ...memory.coordinates import Centre
from ...objective.ranks import Ranks
from ...trace.head.features import DenseFeatures, SparseFeatures
from ...trace.head.sample import RowSample, draw
from ...work import Rates
from ..factor import drawn_order
from . import gram
from .plan import HeadShape

LEAST_SURVEY = 1024  # rows; fewer miss rare features, which a weak penalty lets run off
RARE = 0.05  # of the mean, added to features' and rows' sizes; less chases the rarest features, and more ignores them
# So many rows must vary in length by this share of their mean, or sampling by it would not repay its pass.
LEVERAGE_ROWS, UNEVEN = 256, 0.3
RARE_ROWS = 3  # a feature that rests on fewer is rare; more takes categories with a few rows each for unknown
FEW_ROWS = 128  # that give the features' means; fewer leave more of the means in the blocks
# Centring turns a bias's penalty into a term that couples all features. It pays only where the curvature along the
# means is so many times the penalty. More leaves float32 fewer digits, and less takes more calls under a strong one.
FAR_ORIGIN = 1e3
MOST_DEVIATION = 0.3  # outputs whose weights differ by less share a block; less buys accuracy with more blocks
WIDE = 3  # features per row, beyond which the iterates must stay in the span of the rows


class RowSums:
    def __init__(self, sample: RowSample, positions: Tensor, ranks: Ranks, rates: Rates, evaluation: float) -> None:
        self.positions, self.ranks = positions, ranks
        self._generator = sample.generator
        self.output_weights, self._squared_weights = ranks.mean_(sample.total_weights())
        self.total_row_weight = self.output_weights.sum().item()
        self.rows = sample.take()
        self._leverage: Tensor | None = None
        self.means: Tensor | None = None  # that the features are read less
        self.penalty_row: Tensor | None = None  # (width,): its square is what the bias's penalty has then become
        outputs, width = positions.shape
        stored = math.ceil(self.rows.features.stored) if isinstance(self.rows.features, SparseFeatures) else 0
        rows, chunks, sees_shift, stored = ranks.maximum([sample.rows, sample.chunks, not sample.ignores_shift, stored])
        self.shape = HeadShape(rows, width, outputs, rates, evaluation, chunks, stored)  # of one rank's work
        self.all_rows, self.ignores_shift = rows * ranks.size, not sees_shift
        self.is_wide = WIDE * self.all_rows < width and not stored
        self.feature_count = self.rows.features.width  # without the bias
        # Softmax's C outputs span C − 1 directions.
        self._share = self.rows.weights.new_full((outputs,), 1 / max(outputs - self.ignores_shift, 1))
        self._shared_weights = (self.rows.weights @ self._share)[None]

    def row_weights(self, blocks: int) -> Tensor:
        """Return the weights of this rank's rows, as (blocks, rows)."""
        return self._shared_weights if blocks == 1 else self.rows.weights.T.contiguous()

    def surveyed(self, share: float) -> tuple[Tensor, bool]:
        """Return the blocks' diagonals from this share of the rows, and whether the outputs weigh rows differently."""
        # Sparse rows are cheaper, and rare features are the rule there.
        count = self.shape.rows if self.shape.nonzeros else int(max(LEAST_SURVEY, self.shape.rows * share))
        (drawn,), (factor,) = draw(self._shared_weights, count, self._generator)
        self._surveyed = drawn, factor
        weights = self.rows.weights.index_select(0, drawn) * factor[:, None]
        diagonal = self.ranks.mean_(gram.weighted_squares(self.rows, drawn, weights))[:, : self.shape.width]
        if self.shape.outputs == 1:
            return diagonal, False
        deviation = self.ranks.mean_((weights - weights.mean(1, keepdim=True)).abs().sum()).item()
        return diagonal, deviation > MOST_DEVIATION * self.total_row_weight

    def rows_of_outputs(self) -> Tensor:
        """The effective number of rows on which each output's curvature rests: (Σ w)² / Σ w²."""
        return self.output_weights.square() / self._squared_weights * self.ranks.size

    def rows_of_features(self, diagonal: Tensor) -> Tensor:
        """Estimate the effective number of rows on which each feature's curvature Σ w x² rests."""
        drawn, factor = self._surveyed
        weights = self._shared_weights[0, drawn] * factor / self.total_row_weight
        squares = self.ranks.mean_(self.rows.features.weighted_squares(drawn, weights.square()[:, None], times=2)[0])
        total = self._share @ diagonal[:, : self.feature_count] / self.total_row_weight
        surveyed = total.square() / squares * self.ranks.size
        return 1 + (surveyed - 1) * self.shape.rows / len(drawn)  # a feature that was seen once may be in no other row

    def centre(self, penalty: Tensor) -> Centre | None:
        """From now on, read dense features less their means, if a bias makes up for that.

        Then nothing depends on the features' origin, and float32 keeps the digits that a large mean would take.
        """
        features, bias = self.rows.features, self.rows.bias
        is_apt = isinstance(features, DenseFeatures) and self.feature_count < self.shape.width and not self.is_wide
        if self.ranks.any(not (is_apt and self.total_row_weight > 0 and bool((bias == 1).all()))):
            return None
        assert isinstance(features, DenseFeatures)
        count = max(min(FEW_ROWS, gram.batch(self._shared_weights) // features.width), 2)
        (index,), (factor,) = draw(self._shared_weights, count, self._own_generator())
        weights = self._shared_weights[0, index] * factor
        rows = features.take(index, weights)
        first, total = self.ranks.broadcast_(rows[0].clone()), self.ranks.mean_(weights.sum())
        means = self.ranks.mean_(weights @ (rows - first)).div_(total).add_(first)  # a constant comes out exactly
        if self.ranks.any(bool((of_bias := penalty[self.positions[:, -1]].mean()) > 0)):
            along_means = self.total_row_weight / self.shape.outputs * means.square().sum()
            if self.ranks.any(bool(along_means < FAR_ORIGIN * of_bias.minimum(penalty[self.positions].mean()))):
                return None
            self.penalty_row = F.pad(-means, (0, 1), value=1) * of_bias.clamp_min(0).sqrt()
        self.means, self.rows = means, self.rows._replace(features=features.less(means))
        return Centre(self.positions, means)

    def sampled_gram(self, features: Tensor) -> Tensor:
        """Return the shared block of these features, from a sample with enough rows to show its rank."""
        (index,), (factor,) = draw(self._shared_weights, max(LEAST_SURVEY, 2 * len(features)), self._own_generator())
        rows = self.reader(features, factor.dtype)(index).mul_(
            (self._shared_weights[0, index] * factor).sqrt()[:, None]
        )
        return self.ranks.mean_(rows.T @ rows)

    def _own_generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(0)

    def sample_by_leverage(self, diagonal: Tensor) -> None:
        """From now on, draw rows by their squared length in units of the features' sizes too, if that varies.

        A long row can hold most of a direction's curvature, whatever its weight.
        """
        features, diagonal = self.rows.features, diagonal[: self.feature_count]
        scales = (diagonal + RARE * diagonal.mean()).reciprocal_()
        every = torch.arange(len(self.rows.bias), device=scales.device)
        stride = 1 if isinstance(features, SparseFeatures) else len(every) // LEVERAGE_ROWS + 1
        some = features.squared_norms(every[::stride], scales)
        if some.square().mean() > (1 + UNEVEN**2) * some.mean().square():
            self._leverage = (some if stride == 1 else features.squared_norms(every, scales)) + RARE * some.mean()

    def pivoted(self, features: Tensor, diagonal: Tensor, pairs: int) -> Tensor:
        """Return the features, led by so many that are drawn in proportion to their `diagonal`."""
        if pairs >= len(features):
            return features
        return features[self.ranks.broadcast_(drawn_order(diagonal[features], pairs, self._generator))]

    def agreed(self, mask: Tensor) -> Tensor:
        """Return the places at which `mask` is set on the first rank, so that rounding cannot part the ranks."""
        return self.ranks.broadcast_(mask).nonzero()[:, 0]

    def reader(self, features: Tensor, dtype: torch.dtype) -> gram.RowReader:
        return gram.row_reader(self.rows, features, dtype)

    def columns(self, read: gram.RowReader, weights: Tensor, count: int, out: Tensor) -> tuple[Tensor, Tensor]:
        """The leading columns and the diagonals of the blocks with these row weights, from `count` rows each.

        Where a feature rests on a few of the sampled rows, other features may differ only in rows that were left out.
        The curvature of one row is then added to the diagonal, which keeps the step short in such directions.
        """
        index, factor = draw(weights if self._leverage is None else weights * self._leverage, count, self._generator)
        diagonal, squares = gram.leading_columns(read, index, weights.gather(1, index) * factor, out)
        if count < self.shape.rows:
            one_row = (squares / diagonal).nan_to_num_(0, 0, 0)
            has_rare_feature = (diagonal <= RARE_ROWS * one_row).any(1, keepdim=True)
            diagonal.addcmul_(one_row, has_rare_feature, value=1 / self.ranks.size)
        return self.ranks.mean_(out).to(weights), self.ranks.mean_(diagonal).to(weights)

    def weighted_rows(self, features: Tensor, blocks: int, count: int) -> Tensor:
        """Return `count` rows of all ranks for each block, times the roots of the weights that they stand for."""
        weights = self.row_weights(blocks)
        own = min(max(count // self.ranks.size, 1), weights.shape[1])
        index, factor = draw(weights, own, self._generator)
        raised, kept = (weights.gather(1, index) * factor).topk(own)  # without the padding
        rows = self.reader(features, weights.dtype)(index.gather(1, kept)).mul_(raised.sqrt_()[..., None])
        size, rank = self.ranks.size, self.ranks.rank
        gathered = rows.new_zeros(blocks, max(count, size), len(features))
        gathered[:, rank::size][:, :own] = rows.mul_(size**0.5)  # so that its Gram matrix is the mean of the ranks'
        return self.ranks.mean_(gathered)

    def confusion(self) -> Tensor:
        """Return how much each two outputs of a softmax are confused.

        That is Σ p pᵀ off the diagonal. From w = p (1 − p), it is w wᵀ / (Σ w − max w) wherever one or two classes
        lead, or none does.
        """
        weights = self.rows.weights
        share = (weights @ weights.new_ones(weights.shape[1]) - weights.amax(1)).reciprocal_().nan_to_num_(0, 0, 0)
        return self.ranks.mean_(((weights * share[:, None]).T @ weights).abs_().fill_diagonal_(0))

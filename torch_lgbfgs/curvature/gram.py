"""A head's initial matrix, from the Gram matrices of sampled rows."""

import torch
from torch import Tensor

from ..memory.greedy import GreedyMemory
from ..memory.initial import InitialMatrix
from ..memory.ridge import RidgeMemory
from ..team import Team
from . import products
from .blocks import choose_order, jitter, store
from .costs import HeadShape, Plan
from .damping import damping_for, is_penalised
from .rows import RowSample, draw
from .watch import NoUse

LEAST_SURVEY = 1024  # rows; a tenth of them all finds rare features at a small cost
NEGLIGIBLE = 0.2  # a feature with less curvature than this share of its penalty stays outside the blocks
ALL_NEGLIGIBLE = 3.0  # unless the shares of all such features add up to more than this
WIDE = 3  # features per row, beyond which the iterates must stay in the span of the rows
LEAST_REACH = 4
LEAST_WHITE = 100  # features; fewer make a block that costs about what the test does
# White noise, to within this ratio of curvatures and this multiple of chance. Higher values wait more often.
WHITE_SCALES, WHITE_CORRELATION = 3.0, 1.3
ROWS_PER_DOUBT = 4  # times the effective number of rows that an output is in doubt about
COUPLING = 0.8  # 1 would be exact if all outputs had the same block, and singular


class HeadBlocks:
    """Surveys the sample of one renewal, and builds its blocks.

    `index` (outputs, width) places the head in the flat vector, and `penalty` is the rest of the
    Hessian's diagonal there. `mass` is Σ w, `floor` is the least damping, and `damped` is true of the last blocks.
    """

    def __init__(
        self, sample: RowSample, index: Tensor, penalty: Tensor, mass: float, floor: float, damped: bool, team: Team
    ) -> None:
        self.sample, self.index, self.penalty, self.mass, self.team = sample, index, penalty, mass, team
        self.rows = sample.take()
        outputs, width = index.shape
        rows, chunks = team.largest([sample.rows, sample.chunks])
        self.shape = HeadShape(rows, width, outputs, chunks)
        self.ignores_shift = not team.any(not sample.ignores_shift)
        # Softmax's C outputs span C − 1 directions.
        share = self.rows.weights.new_full((outputs,), 1 / (outputs - self.ignores_shift))
        self.shared_weights = (self.rows.weights @ share)[None]

        (drawn,), (factor,) = draw(self.shared_weights, max(LEAST_SURVEY, self.shape.rows // 10), sample.generator)
        weights = self.rows.weights.index_select(0, drawn) * factor[:, None]
        self.diagonal = team.mean_(products.weighted_squares(self.rows, drawn, weights))[:, :width]
        self.spread = 0.0  # 0 if all outputs weigh the rows alike, and near 1 if each has its own rows
        if outputs > 1:
            self.spread = team.mean_((weights - weights.mean(1, keepdim=True)).abs().sum()).item() / (2 * mass)
        self.wide = WIDE * self.shape.rows * team.size < width
        rows_each = rows * team.size / (outputs - 1 if self.ignores_shift else 1)
        self.penalised = is_penalised(self.diagonal.mean(0), penalty[index], damped)
        self.damping = None if self.penalised else damping_for(self.diagonal.mean(0), rows_each, sample.level)
        self.penalty = penalty + max(floor, self.damping.amount if self.damping else 0)
        self.live = self._find_live()
        # What `build` finds out:
        self.resolved = True  # rough products were precise enough
        self.correlated = True  # the features are, beyond chance; if not, pairs explain little

    def _find_live(self) -> Tensor:
        """The features for the blocks: all but those that together add little to what the penalty curves."""
        ratios = (self.diagonal / self.penalty[self.index]).nan_to_num_(0).amax(0)
        if self.wide:
            return ratios.nonzero()[:, 0]
        ordered, order = ratios.sort(stable=True)
        negligible = (ordered < NEGLIGIBLE) & (ordered.cumsum(0) < ALL_NEGLIGIBLE)
        return self.team.lead_(torch.empty_like(negligible).index_copy_(0, order, ~negligible)).nonzero()[:, 0]

    def is_white(self) -> bool:
        """Whether the features have one scale, and are correlated no more than chance would have it."""
        features = self.live[self.live < self.rows.features.shape[1]]
        total = (self.diagonal + self.penalty[self.index])[:, features].mean(0)
        if len(features) < LEAST_WHITE or total.max() > WHITE_SCALES * total.min():
            return False
        generator = torch.Generator(total.device).manual_seed(0)
        (index,), (factor,) = draw(self.shared_weights, LEAST_SURVEY, generator)
        weights = self.shared_weights[0, index] * factor
        a = products.row_reader(self.rows, features, total.dtype)(index).mul_(weights.sqrt()[:, None])
        mean_square = products.mean_square_correlation((a[:, :16].T @ a)[None], a.square().sum(0)[None])
        return not self.team.any(not mean_square * weights.sum() ** 2 < WHITE_CORRELATION * weights.square().sum())

    def build(self, plan: Plan, rough: bool) -> InitialMatrix:
        """With `rough`, products are taken in float32."""
        live = self.live[self._order(plan)] if plan.pairs < len(self.live) else self.live
        index = self.index[:, live]
        penalty = self.penalty[index]
        if plan.blocks == 1:
            penalty = penalty.mean(0, keepdim=True)
        typical = self.diagonal.mean(0)[live]
        greedy: GreedyMemory | RidgeMemory
        if self.wide:
            data = self._factor(plan, live, torch.zeros_like(penalty), typical, rough)
            greedy = RidgeMemory.from_greedy(data, penalty.mean(1), self.shape.rows * self.team.size)
            if not self.damping and self.team.any(greedy.reach() < LEAST_REACH):
                raise NoUse("the features are so well conditioned that greedy pairs would not pay")
        else:
            greedy = self._factor(plan, live, penalty, typical, rough)

        outside = self.penalty.index_add(0, self.index.flatten(), self.diagonal.flatten())
        reciprocal = torch.where(outside > 0, outside, typical.mean()).reciprocal_()
        matrix = InitialMatrix(greedy, index, reciprocal.index_fill_(0, index.flatten(), 0))
        if self.ignores_shift:
            # With no penalty the gradient there is rounding error, which must not be magnified.
            shift = penalty.mean(0)
            matrix.shift_reciprocal = 1 / torch.where(shift > 0, shift + jitter(shift.dtype) * typical, typical)
            matrix.mixing = self._mixing() if plan.blocks > 1 else None
        return matrix

    def _factor(self, plan: Plan, live: Tensor, penalty: Tensor, typical: Tensor, rough: bool) -> GreedyMemory:
        memory = GreedyMemory(penalty, plan.pairs)
        dtype = torch.float32 if rough else penalty.dtype
        rises = [jitter(dtype) * 100**attempt for attempt in range(3)] + [1.0]
        weights = self.shared_weights if plan.blocks == 1 else self.rows.weights.T.contiguous()
        batch = max(1, products.BATCH_ENTRIES // (max(plan.rows, plan.pairs) * len(live)))
        space = penalty.new_empty(min(batch, plan.blocks), plan.pairs, len(live), dtype=dtype)
        read = products.row_reader(self.rows, live, dtype, plan.blocks * plan.rows)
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
        return memory

    def _columns(self, weights: Tensor, read: products.Reader, plan: Plan, space: Tensor) -> tuple[Tensor, Tensor]:
        """The data's part of some blocks: their leading columns, and their diagonals."""
        count, team = plan.rows, self.team
        if plan.blocks > 1:
            concentration = (weights / weights.sum(1, keepdim=True)).square().sum(1).nan_to_num_(1)
            count = min(count, 128 + int(ROWS_PER_DOUBT / concentration.min().item()))
        index, factor = draw(weights, count, self.sample.generator)
        drawn, columns = weights.gather(1, index) * factor, space[: len(weights)]
        diagonal = team.mean_(products.leading_columns(read, index, drawn, columns)).to(weights)
        columns = team.mean_(columns).to(weights)
        if self.shape.rows <= plan.rows and plan.blocks == 1 and plan.pairs <= products.PANEL and not self.wide:
            return columns, diagonal  # exact, and too cheap to be worth judging

        # The variance of a correlation is Σ weight² / (Σ weight)². Rows that were sure to be drawn add no noise.
        share = drawn / self.mass
        left_out = 1 - 1 / (factor * self.rows.factor[index]).clamp_min(1)
        squares = share.square() / team.size
        noise, chance, total = team.mean_(torch.stack([left_out * squares, squares, share]).sum(2))
        mean_square = products.mean_square_correlation(columns, diagonal)
        self.correlated = team.any(bool((mean_square * total.square() > 2 * chance).any()))
        if not self.wide:
            columns *= 1 - products.shrinkage(noise / total.square(), mean_square, plan.pairs)[:, None, None]
        return columns, diagonal

    def _order(self, plan: Plan) -> Tensor:
        generator, team = self.sample.generator, self.team
        (index,), (factor,) = draw(self.shared_weights, min(plan.rows, 2 * plan.pairs), generator)
        scale = (self.shared_weights[0, index] * factor).sqrt()
        a = products.row_reader(self.rows, self.live, scale.dtype)(index).mul_(scale[:, None])
        return choose_order(
            lambda chosen: team.mean_(a[:, chosen].T @ a),
            team.mean_(a.square().sum(0)),
            plan.pairs,
            generator,
            team,
        )

    def _mixing(self) -> Tensor | None:
        """The inverse of the outputs' normalised graph Laplacian, in which confusion is an edge."""
        if self.team.any(self.sample.confusion is None) or self.sample.confusion is None:
            return None
        edges = self.team.mean_(self.sample.confusion.abs().fill_diagonal_(0))
        edges = edges + edges.T
        scale = edges.sum(1).rsqrt().nan_to_num_(0, 0, 0)
        laplacian = (edges * scale * scale[:, None] * -COUPLING).fill_diagonal_(1)
        return torch.linalg.inv(laplacian).contiguous()

"""Heads with fewer rows than features, in the span of those rows: their initial matrix, and what it costs."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...memory.initial import assembled
from ...memory.span import SpanMatrix
from ...objective.objective import Point
from ...trace.head.stack import FewRows
from ...work import Rates, Work
from ..factor import jitter
from ..preconditioner import Built
from .logistic import LEAST_PENALTY, LEAST_WEIGHT, Logistic, factor_of, minimise, shared
from .plan import HeadShape, Plan
from .sums import MOST_DEVIATION, RowSums
from .survey import Survey, penalties_differ

# Of the loss: the gain at which Newton's method ends. More leaves L-BFGS an iteration or two, and less takes one here.
PRECISION = {torch.float32: 1e-6, torch.float64: 1e-10}
FACTORS, SOLVES = 5, 50  # that Newton's method is expected to take; more leave easier heads to L-BFGS
EXPECTED_CALLS = 22  # of L-BFGS, over the fourth root of the condition number; more builds for easier heads
SPAN_COPIES = 2  # numbers that a sampled entry may take, with its share of the Gram matrices
WORKING_MATRICES = 4  # of rows × rows, that a build holds at once


def entries_in_span(heads: int, rows: int, width: int) -> int:
    """Return the numbers of float32 that take as much memory as the rows and their Gram matrices do in float64."""
    return 2 * heads * rows * (width + WORKING_MATRICES * rows)


def cost_in_span(rates: Rates, heads: int, rows: int, width: int, outputs: int, is_logistic: bool) -> float:
    square = heads * rows * rows
    gram = Work(60, 10 * heads * rows * width, 2 * square * width)
    factor = Work(5, 4 * square, decompositions=square * rows / 3)
    solve = Work(25, square + 20 * heads * rows * outputs, 4 * square * outputs)
    return rates.of(
        gram + (factor * FACTORS + solve * SOLVES if is_logistic else factor * min(outputs, FACTORS)), in_float64=True
    )


class Span:
    """Independent heads whose rows are all held in memory."""

    def __init__(self, few: FewRows, positions: Tensor, penalty: Tensor) -> None:
        self._few, self.positions = few, positions
        self._rows, weights = few.features, by_output(few.weights)
        self._weights = shared(weights.abs(), few.ignores_shift)
        own = penalty.index_select(0, positions.view(-1)).view(positions.shape)
        self._penalty = own.mean(1, keepdim=True).clamp_min_(0).double()
        self._diagonal = (self._weights.to(self._rows) @ self._rows.square()).double()
        self.survey = self._weakest_survey(penalties_differ(own))

    def _weakest_survey(self, differ: bool) -> Survey:
        """Survey the head whose penalty is weakest. A bias makes up for the features' means."""
        head = int((self._penalty.sum(2) / self._diagonal.sum(2)).nan_to_num_(math.inf).argmin())
        rows, weights = self._rows[head], self._weights[head].to(self._rows)
        rows = rows - weights @ rows / weights.sum() if self._few.has_bias else rows
        return Survey(weights @ rows.square(), self._penalty[head].to(rows), self.positions[0, 0, :0], differ)

    def shape(self, rates: Rates, call: float) -> HeadShape:
        heads, rows, width = self._rows.shape
        return HeadShape(heads * rows, width, self.positions.shape[1], rates, call)

    @property
    def entries(self) -> int:
        return entries_in_span(*self._rows.shape)

    def cost(self, rates: Rates) -> float:
        heads, outputs, width = self.positions.shape
        return cost_in_span(rates, heads, self._rows.shape[1], width, outputs, self._few.logistic is not None)

    def expected_calls(self, iterations: float) -> float:
        """Predict the calls of plain L-BFGS, taking the Hessian's trace over the penalty for the condition number.

        One of torch's iterations takes the time of about two calls, with its loop over the pairs.
        """
        trace = (self.survey.diagonal.sum() / self.survey.penalty.mean()).item()
        return min(EXPECTED_CALLS * (1 + trace) ** 0.25, 2 * iterations)

    @property
    def typical_curvature(self) -> float:
        return self._diagonal.mean().item()

    def build(self, point: Point, room: int) -> tuple[SpanMatrix, Tensor | None]:
        """Return the matrix, and for a logistic loss the step to its minimiser. The matrix is then the one there.

        `room` is the numbers of float32 that are free beyond `entries`. The rows are used up.
        """
        penalty, diagonal = self._penalty, self._diagonal
        unpenalised = diagonal.add(diagonal == 0, alpha=self.typical_curvature).mul_(penalty == 0)
        scale = penalty.add(unpenalised, alpha=LEAST_PENALTY).rsqrt_()
        rows = self._rows.double().mul_(scale)
        gram = rows @ rows.mT
        # With no penalty, the gradient along a shift is rounding error, which must not be magnified.
        shift = (penalty + unpenalised).reciprocal_()
        matrix = SpanMatrix(self.positions, rows, scale, gram, shift if self._few.ignores_shift else None)
        if (form := self._few.logistic) is None:
            return replace(matrix, lower=self._factors(gram, room)), None
        loss, slope = Logistic(by_output(form.multiples), form.is_softmax), form.slope
        scaled, of_shift = matrix.split(point.gradient)
        inputs, drift = by_output(form.inputs), slope * (scaled @ rows.mT)
        solution = minimise(loss, gram.mul_(slope**2), inputs, drift, PRECISION[point.x.dtype])
        step = matrix.joined(scaled, of_shift, slope * solution.coefficients).neg_()
        return replace(matrix, lower=solution.block.lower / abs(slope)), step.to(point.x)

    def _factors(self, gram: Tensor, room: int) -> Tensor:
        """Outputs that no softmax joins, and that weigh the rows differently, get a factor each if there is room."""
        outputs, weights = self.positions.shape[1], self._weights
        if not self._few.ignores_shift and 2 * WORKING_MATRICES * outputs * gram.numel() <= room:
            own = by_output(self._few.weights).abs()
            if (own - weights).abs().sum() > MOST_DEVIATION * own.sum():
                weights = own.maximum(LEAST_WEIGHT * weights.amax(2, keepdim=True)).flatten(0, 1)[:, None]
                gram = gram.repeat_interleave(outputs, 0)
        return factor_of(gram, weights)


def built_in_span(spans: list[Span], point: Point, penalty: Tensor, room: int) -> Built:
    """Return the matrix of all heads, with the point that their steps lead to, if any has one."""
    matrices, steps = zip(*(span.build(point, room // len(spans)) for span in spans), strict=True)
    trial = None
    for span, step in zip(spans, steps, strict=True):
        if step is not None:
            trial = (point.x if trial is None else trial).index_add(0, span.positions.view(-1), step.view(-1))
    return Built(assembled(list(matrices), penalty, max(span.typical_curvature for span in spans)), trial=trial)


def by_output(table: Tensor) -> Tensor:
    """Convert from (heads, rows, outputs) to (heads, outputs, rows), in float64."""
    return table.mT.contiguous().double()


def sampled_span(sums: RowSums, survey: Survey, plan: Plan) -> SpanMatrix:
    """Return the matrix of `plan.pairs` rows for each block, whose Λ is the same for all features.

    A diagonal that varies would lead the iterates out of the span of the rows, and they would return very slowly.
    The curvature that the sample leaves out is added to Λ. The last pivot of its Gram matrix measures that.
    """
    rows = sums.weighted_rows(survey.features, plan.blocks, plan.pairs)
    penalty, unit = survey.penalty[:, survey.features], units_of(survey, sums.feature_count)
    gram = rows.mul_(unit) @ rows.mT
    trace = gram.diagonal(dim1=1, dim2=2).sum(1)
    ridge = penalty.view(plan.blocks, -1).mean(1) + jitter(survey.penalty.dtype) * trace.mean()
    if plan.pairs < sums.all_rows:
        pivots = factor_of(gram, 1 / ridge.view(-1, 1, 1)).diagonal(dim1=1, dim2=2).square()
        ridge = pivots[:, -plan.pairs // 4 :].mean(1)
    ridge = ridge.view(-1, 1, 1)
    lower = factor_of(gram.div_(ridge), torch.ones_like(ridge))
    of_shift = penalty.mean(0)[None, None]
    shift = torch.where(of_shift > 0, of_shift, ridge.mean()).reciprocal_() if sums.ignores_shift else None
    index, scale = sums.positions[None, :, survey.features], ridge.rsqrt()
    return SpanMatrix(index, rows.mul_(scale), scale * unit, lower, shift)


def units_of(survey: Survey, feature_count: int) -> Tensor:
    """Return 1 for each feature. For a bias with no penalty, return the length of a typical row.

    Few rows let short weights stand in for the bias. Only their penalty curves that exchange, so a Λ that gave the bias
    as much curvature as a weight would hide the gain in it.
    """
    diagonal, penalty = (each[:, survey.features].mean(0) for each in (survey.diagonal, survey.penalty))
    share = (diagonal / diagonal.sum()).fmax(penalty / penalty.mean()).clamp_max_(1)
    return share.rsqrt_().masked_fill_(survey.features < feature_count, 1)

"""The head route as a source: when its blocks are due, and whether they are to be trusted.

A renewal is due when the work that it may save exceeds its cost. The work done since the last one
stands for the work still to come, and the share of it to be saved grows with how far the logits
have moved: the mean of their squared changes is 2 · (the fall of the loss) / Σ w.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...objective.objective import Objective
from ...watch.head import Head, HeadWatcher, NotAHead
from ...watch.rows import RowSample
from ...watch.watcher import NoCurvature
from ..factor import NOT_CONVEX
from ..source import BACK_OFF, Built, Declined, Observation, Progress, Source
from .blocks import Blocks, build_blocks
from .plan import Allowance, HeadShape, Plan, plan_damped, plan_head, rows_to_keep
from .sums import RowSums
from .survey import Survey, is_white, survey_of

# Shares of the work to come that a renewal saves. Higher ones renew more often.
LEAST_GAIN, GAIN_PER_DRIFT, MOST_GAIN = 0.1, 0.55, 0.9
WAIT = 60  # evaluations in which L-BFGS solves a well-conditioned head, or separates separable rows
LEAST_GAMMA = 0.02  # below this γ the blocks have missed curvature; a higher value damps more often
FLOOR_PER_CURVATURE, FLOOR_GROWTH = 3.0, 10.0  # higher values fail less often, and keep less of Newton's speed
CONVEX_SHARE = 0.98  # the least Σ w / Σ |w|; the rest allows for rounding and for the noise of probes
SATURATED_LOGIT = 5.0  # a sigmoid's curvature is 3% of its peak here; a lower value risks a call more often
PROPORTIONAL = 0.6  # the least g·x / loss; a convex loss cannot fall by more than g·x on the way to 0
LEAST_CONDITION = 4  # a wide head's blocks that improve on c·I by less do not repay their solves
WELL_CONDITIONED = "the features are so well conditioned that greedy pairs would not pay"


@dataclass
class HeadSource(Source):
    route = "head"
    renewals: int = 0  # that succeeded on this objective
    cost: float = 0.0  # of the next renewal, in evaluations
    patience: float = 1.0
    waiting: bool = False  # blocks were judged to help little, and L-BFGS gets its turn
    total_row_weight: float = 0.0  # Σ w at the last renewal
    quadratic: bool = False  # Σ w did not move between the last two
    penalised: bool = True  # the penalty determines the minimiser, and bounds the curvature that blocks can miss
    damped: bool = False  # neither the penalty nor the rows determine it
    least_damping: float = 0.0  # as a share of Σ w
    float32_products: bool = True  # they have resolved a float64 problem's blocks so far
    single_chunk: bool = False

    def is_due(self, progress: Progress, promised_fall: float, in_use: Source | None) -> bool:
        if self.waiting and progress.evaluations < WAIT:
            return False
        gain = 1.0
        if in_use is self:
            drift = 0.0 if self.quadratic else math.sqrt(2 * (progress.fall + promised_fall) / self.total_row_weight)
            gain = min(LEAST_GAIN + GAIN_PER_DRIFT * drift, MOST_GAIN)
        return progress.covers(self.cost * self.patience / gain)

    def watcher(self, objective: Objective, progress: Progress) -> HeadWatcher:
        wanted = lambda *shape: rows_to_keep(HeadShape(*shape), self.renewals)
        sample = RowSample(progress.attempts, self.single_chunk, wanted)
        return HeadWatcher(objective, sample, exact=False)

    def build(self, seen: Observation, progress: Progress) -> Built | Declined:
        watcher = seen.watcher
        assert isinstance(watcher, HeadWatcher) and isinstance(watcher.reducer, RowSample)
        self.cost = max(self.cost, 1.0)
        try:
            head = watcher.head(seen.point)
            if progress.attempts == 0 and (retreat := unsaturated(head, seen)) is not None:
                self.patience *= BACK_OFF
                return Declined("the logits were saturated", retreat=retreat)
            return self._build(RowSums(watcher.reducer, head, seen.objective.ranks), progress)
        except NotAHead as error:
            self.is_open, graph = False, watcher.graph_size()
            return Declined(str(error), graph)
        except NoCurvature as error:
            self.patience *= BACK_OFF
            return Declined(str(error))

    def _build(self, sums: RowSums, progress: Progress) -> Built | Declined:
        total = sums.total_row_weight
        if not 0 < total < math.inf or sums.signed_row_weight < total / 2:
            raise NoCurvature("the loss has no positive curvature in the logits")
        is_first = not (self.renewals or self.waiting or self.limits.greedy_size)
        if is_first and sums.signed_row_weight < CONVEX_SHARE * total:
            self.waiting = True  # the path picks the minimum, so it must be torch's until that is settled
            raise NoCurvature("the loss is not convex in the logits")
        survey = survey_of(sums, self.least_damping * total, self.renewals, self.damped)
        self.penalised, self.damped = survey.penalised, survey.damping is not None
        self.waiting = self.damped
        width = len(survey.features)
        if width == 0 or not math.isfinite(survey.diagonal.sum().item()):
            raise NoCurvature("the features add no finite curvature to the penalty's")
        allowance = Allowance(self.renewals, progress.evaluations, *self.limits)
        if survey.damping:
            plan = plan_damped(sums.shape, width, survey.damping.freedom, allowance)
        else:
            plan = plan_head(sums.shape, width, survey.spread, allowance)
        if self.limits.greedy_size is None and plan.blocks * plan.pairs * width > self.limits.entries:
            return self._close("the memory rule leaves no room for greedy pairs")
        if is_first and not sums.is_wide and is_white(sums, survey):
            self.waiting = True
            raise NoCurvature(WELL_CONDITIONED)
        blocks = self._blocks(sums, survey, plan)
        if not self.damped and sums.ranks.any(blocks.condition_number < LEAST_CONDITION):
            return self._close(WELL_CONDITIONED)

        self.quadratic = abs(total - self.total_row_weight) < 1e-3 * total
        self.total_row_weight, self.single_chunk = total, sums.has_one_chunk
        self.patience = 1.0
        spread = survey.spread if self.renewals else 1.0  # outputs that start alike may yet part
        self.renewals += 1
        self.cost = plan_head(sums.shape, width, spread, Allowance(self.renewals, 0, *self.limits)).cost
        return Built(blocks.matrix, needs_pairs=self.damped)

    def _blocks(self, sums: RowSums, survey: Survey, plan: Plan) -> Blocks:
        """float32 halves the cost of the products in a float64 problem, where it resolves them."""
        dtype, in_range = survey.penalty.dtype, 1e-20 < sums.total_row_weight < 1e20
        cheap = self.float32_products and dtype == torch.float64 and plan.rows < sums.shape.rows and in_range
        blocks = build_blocks(sums, survey, plan, torch.float32 if cheap else dtype)
        if cheap and sums.ranks.any(not blocks.resolved):
            self.float32_products = False
            blocks = build_blocks(sums, survey, plan, dtype)
        if sums.ranks.any(not blocks.definite):
            raise NoCurvature(NOT_CONVEX)
        return blocks

    def _close(self, reason: str) -> Declined:
        self.is_open = False
        return Declined(reason)

    def review(self, seen: Observation, progress: Progress, inverse_gamma: Tensor | None) -> Declined | None:
        """If the last move met far more curvature than predicted, the next blocks get it in every direction."""
        if self.penalised or inverse_gamma is None or not progress.last_fall > seen.objective.noise(seen.point.loss):
            return None
        if not seen.objective.ranks.any(inverse_gamma.item() * LEAST_GAMMA > 1):
            return None
        s, _ = seen.pairs.newest()
        curvature = seen.objective.ranks.broadcast_(1 / torch.dot(s, s)).item()
        missed = FLOOR_PER_CURVATURE * curvature / self.total_row_weight
        self.least_damping = max(FLOOR_GROWTH * self.least_damping, missed)
        return Declined("the greedy pairs missed much of the curvature", misled=True)

    def objective_changed(self) -> None:
        self.renewals = 0 if self.damped else min(self.renewals, 2)
        self.quadratic = self.damped = self.waiting = False
        self.least_damping = 0.0


def unsaturated(head: Head, seen: Observation) -> Tensor | None:
    """The point with its head scaled down to logits of size 1, if the logits are saturated.

    Then hardly a row has curvature, and the loss is in proportion to the weights, so that g·x is the loss.
    """
    if not SATURATED_LOGIT < head.logit_size < math.inf:
        return None
    index, (x, loss, gradient) = head.positions.flatten(), seen.point
    share = seen.objective.ranks.broadcast_(torch.dot(gradient[index], x[index])).item()
    return x.index_copy(0, index, x[index] / head.logit_size) if share > PROPORTIONAL * loss > 0 else None

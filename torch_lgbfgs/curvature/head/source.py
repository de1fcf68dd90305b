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
from ...watch.chunk import NOT_LINEAR
from ...watch.features import Features, SparseFeatures
from ...watch.head import Heads, HeadWatcher, NotAHead
from ...watch.rows import RowSample
from ...watch.watcher import NoCurvature
from ..factor import NOT_CONVEX
from ..source import BACK_OFF, Built, Declined, Observation, Progress, Source
from .blocks import Blocks, assembled, build_blocks
from .plan import Allowance, HeadShape, Plan, plan_damped, plan_head, rows_to_keep
from .sums import RowSums
from .survey import Survey, is_white, survey_of

# Shares of the work to come that a renewal saves. Higher ones renew more often.
LEAST_GAIN, GAIN_PER_DRIFT, MOST_GAIN = 0.1, 0.6, 0.9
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
        def wanted(rows: int, outputs: int, features: Features) -> int:
            is_sparse = isinstance(features, SparseFeatures)  # rare features are the rule there, so all rows count
            return rows if is_sparse else rows_to_keep(HeadShape(rows, features.width, outputs), self.renewals)

        def make_sample() -> RowSample:
            siblings.append(None)
            return RowSample(progress.attempts, self.single_chunk, wanted, siblings)

        siblings: list[None] = []
        return HeadWatcher(objective, make_sample, exact=False)

    def build(self, seen: Observation, progress: Progress) -> Built | Declined:
        watcher = seen.watcher
        assert isinstance(watcher, HeadWatcher)
        self.cost = max(self.cost, 1.0)
        try:
            heads = watcher.heads(seen.point)
            if progress.attempts == 0 and (retreat := unsaturated(heads, seen)) is not None:
                self.patience *= BACK_OFF
                return Declined("the logits were saturated", retreat=retreat)
            every = [RowSums(head, seen.objective.ranks, len(heads.each)) for head in heads.each]
            return self._build(every, heads, seen, progress)
        except NotAHead as error:
            self.is_open, graph = False, watcher.graph_size()
            return Declined(str(error), graph)
        except NoCurvature as error:
            self.patience *= BACK_OFF
            return Declined(str(error))

    def _total_weight(self, every: list[RowSums], heads: Heads) -> float:
        """Σ |w|, if the loss is convex enough in the logits for blocks."""
        total, signed = sum(sums.total_row_weight for sums in every), sum(sums.signed_row_weight for sums in every)
        if heads.has_others and not self.renewals and not signed > CONVEX_SHARE * total:
            raise NotAHead(NOT_LINEAR)  # its outputs are hidden units rather than logits
        if not 0 < total < math.inf or signed < total / 2:
            raise NoCurvature("the loss has no positive curvature in the logits")
        if self._is_first and signed < CONVEX_SHARE * total:
            self.waiting = True  # the path picks the minimum, so it must be torch's until that is settled
            raise NoCurvature("the loss is not convex in the logits")
        return total

    @property
    def _is_first(self) -> bool:
        return not (self.renewals or self.waiting or self.limits.greedy_size)

    def _build(self, every: list[RowSums], heads: Heads, seen: Observation, progress: Progress) -> Built | Declined:
        is_first, penalty, total = self._is_first, heads.penalty, self._total_weight(every, heads)
        surveys = {
            sums: survey_of(sums, penalty, self.least_damping * sums.total_row_weight, self.renewals, self.damped)
            for sums in every
            if sums.total_row_weight > 0
        }
        self.penalised = all(survey.penalised for survey in surveys.values())
        self.waiting = self.damped = any(survey.damping for survey in surveys.values())
        curved = {sums: survey for sums, survey in surveys.items() if len(survey.features)}
        if not curved or not math.isfinite(sum(survey.diagonal.sum().item() for survey in surveys.values())):
            raise NoCurvature("the features add no finite curvature to the penalty's")
        plans = self._plans(curved, progress.evaluations)
        held = sum(plan.blocks * plan.pairs * len(curved[sums].features) for sums, plan in plans.items())
        if self.limits.greedy_size is None and held > self.limits.entries:
            return self._close("the memory rule leaves no room for greedy pairs")
        if is_first and all(not sums.is_wide and is_white(sums, survey) for sums, survey in curved.items()):
            self.waiting = True
            raise NoCurvature(WELL_CONDITIONED)
        built = [self._blocks(sums, curved[sums], plan) for sums, plan in plans.items()]
        if not self.damped and every[0].ranks.any(max(blocks.condition_number for blocks in built) < LEAST_CONDITION):
            return self._close(WELL_CONDITIONED)
        self._note_renewal(every, total)
        work = sum(plan.cost * sums.shape.evaluation for sums, plan in self._plans(curved, None).items())
        self.cost = work / sum(sums.shape.evaluation for sums in every)
        return Built(assembled([blocks.matrix for blocks in built], surveys, penalty), needs_pairs=self.damped)

    def _note_renewal(self, every: list[RowSums], total: float) -> None:
        self.quadratic = abs(total - self.total_row_weight) < 1e-3 * total
        self.total_row_weight, self.single_chunk = total, all(sums.has_one_chunk for sums in every)
        self.renewals, self.patience = self.renewals + 1, 1.0

    def _plans(self, heads: dict[RowSums, Survey], evaluations: float | None) -> dict[RowSums, Plan]:
        """Of this renewal, after so many evaluations; or of the next one, for None."""
        plans, size = {}, sum(sums.positions.numel() for sums in heads)
        for sums, survey in heads.items():
            entries, width = self.limits.entries * sums.positions.numel() // size, len(survey.features)
            allowance = Allowance(self.renewals, evaluations or 0, entries, self.limits.greedy_size)
            # The first blocks last too short a time to differ, and outputs that start alike may yet part.
            spread = survey.spread if self.renewals else 0.0
            spread = 1.0 if survey.penalties_differ or (evaluations is None and self.renewals == 1) else spread
            if survey.damping and evaluations is not None:
                plans[sums] = plan_damped(sums.shape, width, survey.damping.freedom, allowance)
            else:
                may_be_heavy = not (sums.is_wide or survey.penalties_differ)
                plans[sums] = plan_head(sums.shape, width, spread, allowance, may_be_heavy=may_be_heavy)
        return plans

    def _blocks(self, sums: RowSums, survey: Survey, plan: Plan) -> Blocks:
        """float32 halves the cost of the products in a float64 problem, where it resolves them."""
        dtype, in_range = survey.penalty.dtype, 1e-20 < sums.total_row_weight < 1e20
        cheap = self.float32_products and dtype == torch.float64 and plan.rows < sums.shape.rows and in_range
        blocks = build_blocks(sums, survey, plan, torch.float32 if cheap else dtype, not self.renewals)
        if cheap and sums.ranks.any(not blocks.resolved):
            self.float32_products = False
            blocks = build_blocks(sums, survey, plan, dtype, not self.renewals)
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


def unsaturated(heads: Heads, seen: Observation) -> Tensor | None:
    """The point with its head scaled down to logits of size 1, if the logits are saturated.

    Then hardly a row has curvature, and the loss is in proportion to the weights, so that g·x is the loss.
    """
    if not SATURATED_LOGIT < heads.logit_size < math.inf:
        return None
    index, (x, loss, gradient, *_) = torch.cat([head.positions.flatten() for head in heads.each]), seen.point
    share = seen.objective.ranks.broadcast_(torch.dot(gradient[index], x[index])).item()
    return x.index_copy(0, index, x[index] / heads.logit_size) if share > PROPORTIONAL * loss > 0 else None

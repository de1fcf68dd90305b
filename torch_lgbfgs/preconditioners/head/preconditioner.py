"""A head's preconditioner: what a build of its blocks would save, and whether they are to be trusted.

The calls that a build saves grow with those since the last one, and with how far the logits have moved. The mean
of their squared changes is 2 · (the fall of the loss) / Σ w. But it saves at most a share of the calls that are left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ...budget import RISK
from ...memory.coordinates import Unseen
from ...memory.initial import InitialMatrix
from ...memory.linalg import has_float64
from ...memory.state import State
from ...objective.flat import FEW
from ...objective.objective import Objective, Point
from ...structure.calls import NoCurvature
from ...structure.chunk import NOT_LINEAR
from ...structure.features import Features, SparseFeatures
from ...structure.head import Heads, HeadTracer, NotAHead
from ...structure.rows import RowSample
from ..factor import NOT_CONVEX
from ..preconditioner import Built, Declined, Matrix, Observation, Preconditioner, Progress
from .blocks import Blocks, assembled, build_blocks
from .plan import WHOLE_COST, WHOLE_SHARE, Allowance, HeadShape, Plan, pass_over_row, plan_head, rows_to_keep
from .span import SPAN_COPIES, Span, entries_in_span, sampled_span
from .sums import RowSums
from .survey import Survey, is_resolved, survey_of
from .verdict import USUAL_BUDGET, penalty_determines, rows_determine

# Calls that a build saves, for each one since the last: a fit has more than those to come. More rebuilds sooner.
LEAST_GAIN, GAIN_PER_DRIFT, MOST_GAIN = 0.2, 1.2, 1.8
LEAST_CALLS = 4  # that a fit takes after any build; fewer build nearer to its end
TORCH_ITERATION = 2.0  # calls that one takes, with its loop over the pairs; more lets a short step take longer
CONVEX_SHARE = 0.98  # the least Σ w / Σ |w|; the rest allows for rounding and for the noise of probes
SATURATED_LOGIT = 5.0  # a sigmoid's curvature is 3% of its peak here; a lower value risks a call more often
PROPORTIONAL = 0.6  # the least g·x / loss; a convex loss cannot fall by more than g·x on the way to 0
SETTLED = 0.1  # a loss has settled once ten calls lower it by less than this share; more trusts the rows sooner
LONG_STEP = 20  # iterations, in which the path overfits a mini-batch as blocks do; more delays the blocks of full fits
WIDEST_UNSEEN = 2048  # features; finding the directions that the loss does not see takes their number cubed
SHORT_STEP = "the penalty is too weak to determine the answer of so short a step, which may be on a mini-batch"
UNDETERMINED = "neither the penalty nor the rows determine the answer, so it keeps to torch's path"

H = TypeVar("H", RowSums, Span)


@dataclass
class HeadPreconditioner(Preconditioner):
    route = "head"
    tracer_kind = HeadTracer
    builds: int = 0  # that succeeded on this objective
    share: float = 1.0  # of the calls to come, that the next build would save
    total_row_weight: float = 0.0  # Σ w at the last build
    is_undetermined: bool = False  # the path picks the answer, as far as the last look showed
    has_stalled: bool = False  # the path ended on a slope, so it picks no answer either
    is_convex: bool = True  # as far as any look showed
    has_shown_convexity: bool = False  # the last look found curvature, and heads that hold all parameters
    may_hide_gain: bool = True  # its matrix may be far too steep somewhere: next to a pole, or by rounding
    float32_products: bool = True  # they have resolved a float64 problem's blocks so far
    single_chunk: bool = False

    @property
    def follows_path(self) -> bool:
        """Whether it has found that the objective does not determine the answer."""
        return self.is_undetermined or not self.is_convex

    def leave_path(self) -> bool:
        """The path has stalled. Returns whether that changes its mind."""
        leaves = self.is_undetermined and self.is_convex and not self.has_stalled
        self.has_stalled |= leaves
        return leaves

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        if self.matrix is None:
            is_falling = self.is_undetermined and progress.recent_fall > abs(point.loss)  # then the verdict stays
            gain = float(self.is_convex and not is_falling)
        else:
            drift = math.sqrt(2 * progress.fall / self.total_row_weight)
            gain = min(LEAST_GAIN + GAIN_PER_DRIFT * drift, MOST_GAIN)
        return min(gain * progress.calls, self.share * (progress.calls_left - LEAST_CALLS))

    def tracer(self, objective: Objective, seed: int) -> HeadTracer:
        def wanted(rows: int, outputs: int, features: Features) -> int:
            if isinstance(features, SparseFeatures):  # rare features are the rule there, so all rows count
                return rows
            chunk = self.setting.call(tracer.meter.graph * (1 / max(tracer.backward_calls, 1)))
            return rows_to_keep(HeadShape(rows, features.width, outputs, self.setting.rates, chunk), self.builds)

        def make_sample() -> RowSample:
            siblings.append(None)
            return RowSample(seed, self.single_chunk, wanted, siblings)

        def may_hold(heads: int, rows: int, width: int) -> bool:
            fits = rows < width and entries_in_span(heads, rows, width) <= self.setting.entries
            is_plain = objective.ranks.size == 1 and not (objective.constraints or self.setting.greedy_size)
            return fits and is_plain and not self.has_stalled and has_float64(objective.flat.device)

        siblings: list[None] = []
        tracer = HeadTracer(objective, make_sample, may_hold, exact=False)
        return tracer

    def build(self, seen: Observation) -> Built | Declined:
        tracer = seen.tracer
        assert isinstance(tracer, HeadTracer)
        try:
            heads, call = tracer.heads(seen.point), self.setting.call(tracer.profile().call)
            if not seen.progress.attempts and (x := unsaturated(heads, seen)) is not None:
                return Declined("the logits were saturated", wait=0, trial=x)
            if outcome := self._build_in_span(heads, seen, call):
                return outcome
            ranks, rates, each = seen.objective.ranks, self.setting.rates, heads.each()
            passes = [pass_over_row(len(head.positions), head.positions.shape[1], rates) for head in each]
            every = [RowSums(head, ranks, rates, call * p / sum(passes)) for head, p in zip(each, passes, strict=True)]
            self.cost = max(self.cost, WHOLE_COST * sum(sums.shape.observation for sums in every) / call)
            self.single_chunk = all(sums.has_one_chunk for sums in every)
            return self._build(every, heads, seen)
        except NoCurvature as error:
            may_yet_settle = self.is_undetermined and not self._has_settled(seen)
            wait = min(seen.progress.run_calls, self.cost / RISK) if may_yet_settle else None
            return Declined(str(error), wait, isinstance(error, NotAHead))

    def _build_in_span(self, heads: Heads, seen: Observation, call: float) -> Built | Declined | None:
        """Return None unless all heads have few rows, and work on all of those rows pays."""
        if not all(stack.is_whole for stack in heads.stacks):
            return None
        spans = [Span(stack.few_rows(index.shape[2]), index, heads.penalty) for stack, index in heads.stacks.items()]
        rates = self.setting.rates
        cost = sum(span.cost(rates) for span in spans) / call
        entries = sum(span.entries for span in spans)
        if any(span.survey.penalties_differ for span in spans) or entries > self.setting.entries:
            return None
        total = self._total_weight(spans, heads)
        self.cost = max(self.cost, WHOLE_COST * sum(span.shape(rates, call).observation for span in spans) / call)
        if isinstance(outcome := self._verdict({span: span.survey for span in spans}, seen, total), Declined):
            return outcome
        expected = min(max(span.expected_calls() for span in spans), TORCH_ITERATION * seen.progress.horizon)
        if cost > seen.progress.run_calls + expected:
            return None
        room = (self.setting.entries - entries) // len(spans)
        seen.make_room(entries + room)
        matrices, steps = zip(*(span.build(seen.point, room) for span in spans), strict=True)
        trial = None
        for span, step in zip(spans, steps, strict=True):
            if step is not None:
                trial = (seen.point.x if trial is None else trial).index_add(0, span.positions.view(-1), step.view(-1))
        self._note_build(total)
        self.may_hide_gain = heads.may_have_poles
        self.cost, self.share = cost, WHOLE_SHARE
        return Built(
            assembled(list(matrices), heads.penalty, max(span.typical_curvature for span in spans)), trial=trial
        )

    def _total_weight(self, every: Sequence[RowSums | Span], heads: Heads) -> float:
        """Σ |w|, if the loss is convex enough for blocks."""
        total, signed = sum(sums.total_row_weight for sums in every), sum(sums.signed_row_weight for sums in every)
        if heads.has_others and not self.builds and not signed > CONVEX_SHARE * total:
            raise NotAHead(NOT_LINEAR)  # its outputs are hidden units rather than logits
        if not (self.builds or self.setting.greedy_size) and (not heads.may_be_convex or signed < CONVEX_SHARE * total):
            self.is_convex = False
            refusal = NotAHead if self.setting.flat.size <= FEW else NoCurvature  # so few are a model's, for any route
            raise refusal("the loss is not convex in the logits" + heads.has_others * " and the other parameters")
        if not 0 < total < math.inf or signed < total / 2:
            raise NoCurvature("the loss has no positive curvature in the logits")
        holds_all = sum(sums.positions.numel() for sums in every) == self.setting.flat.size
        self.has_shown_convexity = holds_all and heads.may_be_convex and signed >= CONVEX_SHARE * total
        return total

    def _build(self, every: list[RowSums], heads: Heads, seen: Observation) -> Built | Declined:
        total = self._total_weight(every, heads)
        centres = [] if seen.objective.constraints else [sums.centre(heads.penalty) for sums in every]
        surveys = {
            sums: survey_of(sums, heads.penalty, seen.progress.calls) for sums in every if sums.total_row_weight > 0
        }
        curved = {sums: survey for sums, survey in surveys.items() if len(survey.features)}
        if not curved or not math.isfinite(sum(survey.diagonal.sum().item() for survey in surveys.values())):
            return Declined("the features add no finite curvature to the penalty's")
        if isinstance(unpenalised := self._verdict(curved, seen, total), Declined):
            return unpenalised
        unseen = self._unseen({sums: curved[sums] for sums in unpenalised})
        plans = self._plans(
            curved, seen.progress.calls if self.builds else seen.progress.run_calls, seen.progress.horizon
        )
        sizes = {sums: plan.blocks * plan.pairs * len(curved[sums].features) for sums, plan in plans.items()}
        held = sum(size * (SPAN_COPIES if sums.is_wide else 1) for sums, size in sizes.items())
        if self.setting.greedy_size is None and held > self.setting.entries:
            return Declined("the memory rule leaves no room for greedy pairs")
        seen.make_room(held + sum(plan.heavy_rows * sums.positions.numel() for sums, plan in plans.items()))
        built = [self._blocks(sums, curved[sums], plan) for sums, plan in plans.items()]
        diagonal = heads.penalty.clone()
        for sums, survey in surveys.items():
            diagonal.scatter_(0, sums.positions.flatten(), (survey.penalty + survey.diagonal).flatten())
        typical = torch.stack([survey.diagonal.mean() for survey in surveys.values()]).max()
        matrix = assembled([blocks.matrix for blocks in built], diagonal, typical)
        matrix.unseen, matrix.centres = unseen, list(filter(None, centres))
        self._note_build(total)
        self.may_hide_gain = heads.may_have_poles or not all(is_resolved(*both) for both in surveys.items())
        self._expect(self._plans(curved, None))
        return Built(matrix)

    def _has_settled(self, seen: Observation) -> bool:
        """Whether the loss has settled on the path. The fall that follows a build does not undo that."""
        is_slow = seen.progress.calls > 0 and seen.progress.recent_fall < SETTLED * abs(seen.point.loss)
        return is_slow or self.builds > 0

    def _verdict(self, heads: dict[H, Survey], seen: Observation, total_row_weight: float) -> list[H] | Declined:
        """Return the heads that their rows alone determine. Raises if the answer is undetermined."""
        unpenalised = self._ask(heads, seen, total_row_weight, max(USUAL_BUDGET, seen.progress.run_calls))
        self.is_undetermined = unpenalised is None
        if unpenalised is None:
            raise NoCurvature(UNDETERMINED)
        horizon = seen.progress.horizon
        if horizon < LONG_STEP and self._ask(heads, seen, total_row_weight, horizon) is None:
            return Declined(SHORT_STEP, wait=horizon)
        return unpenalised

    def _ask(self, heads: dict[H, Survey], seen: Observation, total_row_weight: float, calls: float) -> list[H] | None:
        """Return None if the answer of so many calls is undetermined. Fewer rows than features determine none."""
        # Rows lose their curvature as they are separated. While it grows, the last verdict stands.
        stands = self.matrix is not None and total_row_weight > self.total_row_weight
        is_forced = stands or self.setting.greedy_size or self.has_stalled
        ranks, has_settled = seen.objective.ranks, self._has_settled(seen)
        unpenalised = [head for head, survey in heads.items() if not ranks.any(penalty_determines(survey, calls))]
        if is_forced or all(isinstance(h, RowSums) and rows_determine(h, heads[h], has_settled) for h in unpenalised):
            return unpenalised
        return None

    def _unseen(self, unpenalised: dict[RowSums, Survey]) -> list[Unseen]:
        """Return the directions that a determined objective leaves open even so."""
        if self.builds and self.matrix and not self.spans_kinks:
            return list(self.matrix.unseen)
        narrow = [sums for sums in unpenalised if sums.shape.width <= WIDEST_UNSEEN and not sums.is_wide]
        return list(filter(None, (sums.unseen(unpenalised[sums].diagonal.mean(0)) for sums in narrow)))

    def _expect(self, plans: dict[RowSums, Plan]) -> None:
        """Take these plans for those of the next build."""
        self.cost = cost_of(plans)
        self.share = share_of(plans)

    def _note_build(self, total: float) -> None:
        self.total_row_weight = total
        self.builds += 1

    def _plans(
        self, heads: dict[RowSums, Survey], calls: float | None, horizon: float = math.inf
    ) -> dict[RowSums, Plan]:
        """Of this build, after so many calls; or of the next one, for None."""
        plans, size = {}, sum(sums.positions.numel() for sums in heads)
        for sums, survey in heads.items():
            entries, width = self.setting.entries * sums.positions.numel() // size, len(survey.features)
            allowance = Allowance(self.builds, calls or 0, entries, self.setting.greedy_size, horizon)
            if sums.is_wide:
                allowance = allowance._replace(entries=entries // SPAN_COPIES, rank=sums.all_rows)
            # The first blocks last too short a time to differ, and outputs that start alike may yet part.
            spread = survey.spread if self.builds else 0.0
            spread = 1.0 if survey.penalties_differ or (calls is None and self.builds == 1) else spread
            may_be_heavy = not (sums.is_wide or survey.penalties_differ)
            shape = sums.shape._replace(data_share=sums.ranks.broadcast_(survey.data_share()).item())
            plans[sums] = plan_head(shape, width, spread, allowance, may_be_heavy=may_be_heavy)
        return plans

    def _blocks(self, sums: RowSums, survey: Survey, plan: Plan) -> Blocks:
        """float32 halves the cost of the products in a float64 problem, where it resolves them."""
        if sums.is_wide:
            return Blocks(sampled_span(sums, survey, plan), True, True)
        dtype, in_range = survey.penalty.dtype, 1e-20 < sums.total_row_weight < 1e20
        cheap = self.float32_products and dtype == torch.float64 and plan.rows < sums.shape.rows and in_range
        blocks = build_blocks(sums, survey, plan, torch.float32 if cheap else dtype, not self.builds)
        if cheap and sums.ranks.any(not blocks.resolved):
            self.float32_products = False
            blocks = build_blocks(sums, survey, plan, dtype, not self.builds)
        if sums.ranks.any(not blocks.definite):
            raise NoCurvature(NOT_CONVEX)
        return blocks

    def lost_directions(self, gradient: Tensor) -> list[Tensor]:
        """Return the gradient's part in the directions in which the blocks know no curvature, if there are any."""
        return self.matrix.lost_directions(gradient) if isinstance(self.matrix, InitialMatrix) else []

    def objective_changed(self) -> None:
        self.builds = min(self.builds, 2)
        self.is_convex = self.may_hide_gain = True
        self.has_stalled = False

    def load_matrix(self, state: State) -> Matrix:
        return InitialMatrix.load(state, self.setting.flat.zeros(0))


def share_of(plans: dict[RowSums, Plan]) -> float:
    return max(plan.share for plan in plans.values())


def cost_of(plans: dict[RowSums, Plan]) -> float:
    work = sum(plan.cost * sums.shape.evaluation for sums, plan in plans.items())
    return WHOLE_COST * work / sum(sums.shape.evaluation for sums in plans)


def unsaturated(heads: Heads, seen: Observation) -> Tensor | None:
    """The point with its head scaled down to logits of size 1, if the logits are saturated.

    Then hardly a row has curvature. Without its penalty, the loss is in proportion to the weights, and equals g·x.
    """
    if not SATURATED_LOGIT < heads.logit_size < math.inf:
        return None
    index, (x, loss, gradient, *_) = torch.cat([some.flatten() for some in heads.stacks.values()]), seen.point
    weights = x[index]
    products = torch.stack([gradient[index], heads.penalty[index] * weights]) @ weights
    slope, of_penalty = seen.objective.ranks.broadcast_(products).tolist()
    is_proportional = slope - of_penalty > PROPORTIONAL * (loss - of_penalty / 2) > 0
    return x.scatter(0, index, weights / heads.logit_size) if is_proportional else None

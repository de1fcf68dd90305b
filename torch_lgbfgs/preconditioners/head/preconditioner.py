"""A head's preconditioner: what a build would save, and which kind of matrix it makes.

The calls that a build saves grow with those since the last one, and with how far the logits have moved. The mean
of their squared changes is 2 · (the fall of the loss) / Σ w. But it saves at most a share of the calls that are left.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...budget import RISK
from ...memory.initial import InitialMatrix, assembled
from ...memory.linalg import has_float64
from ...memory.state import State
from ...objective.attempts import NoCurvature
from ...objective.objective import Objective, Point
from ...objective.structure import Head, Structure
from ...trace.head.features import Features, SparseFeatures
from ...trace.head.sample import RowSample
from ...trace.head.tracer import Heads, HeadTracer
from ...trace.identify import NOT_CONVEX_LOSS
from ..preconditioner import Built, Declined, Matrix, Observation, Preconditioner, Progress
from .blocks import head_matrix
from .plan import WHOLE_COST, Allowance, Plan, pass_over_row, plan_head, rows_to_keep
from .saturation import unsaturated
from .span import SPAN_COPIES, Span, built_in_span, entries_in_span
from .sums import RowSums
from .survey import Survey, survey_of
from .unseen import unseen_directions
from .verdict import LONG_STEP, SETTLED, SHORT_STEP, UNDETERMINED, USUAL_BUDGET, are_determined, lacks_penalty

# Calls that a build saves, for each one since the last: a fit has more than those to come. More rebuilds sooner.
LEAST_GAIN, GAIN_PER_DRIFT, MOST_GAIN = 0.2, 1.2, 1.8
SAVED_SHARE = 0.7  # of the calls to come, that a build saves; more builds for easier heads
LEAST_CALLS = 4  # that a fit takes after any build; fewer build nearer to its end
NO_CURVATURE = "the features add no finite curvature to the penalty's"


@dataclass
class HeadPreconditioner(Preconditioner):
    route = "head"
    tracer_kind = HeadTracer

    builds: int = 0  # that succeeded on this objective
    total_row_weight: float = 0.0  # Σ w at the last build
    is_undetermined: bool = False  # the path picks the answer, as far as the last look showed
    has_stalled: bool = False  # the path ended on a slope, so it picks no answer either
    has_shown_convexity: bool = False  # the last look found curvature, and heads that hold all parameters
    may_hide_gain: bool = True  # its matrix may be far too steep somewhere: next to a pole, or by rounding
    float32_products: bool = True  # they have resolved a float64 problem's blocks so far
    single_chunk: bool = False

    def consider(self, structure: Structure) -> str:
        return (
            "" if self.setting.greedy_size or (isinstance(structure, Head) and structure.is_convex) else NOT_CONVEX_LOSS
        )

    def leave_path(self) -> bool:
        """Note that plain L-BFGS has stalled. Return whether the head now gets a preconditioner after all."""
        leaves = self.is_undetermined and not self.has_stalled
        self.has_stalled |= leaves
        return leaves

    def objective_changed(self) -> None:
        self.builds = min(self.builds, 2)
        self.may_hide_gain, self.has_stalled = True, False

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        if self.matrix is None:
            is_falling = self.is_undetermined and progress.recent_fall > abs(point.loss)  # then the verdict stays
            gain = float(not is_falling)
        else:
            drift = math.sqrt(2 * progress.fall / self.total_row_weight)
            gain = min(LEAST_GAIN + GAIN_PER_DRIFT * drift, MOST_GAIN)
        return min(gain * progress.calls, SAVED_SHARE * (progress.calls_left - LEAST_CALLS))

    def tracer(self, objective: Objective, seed: int, kind: type[HeadTracer] = HeadTracer) -> HeadTracer:
        def wanted(rows: int, outputs: int, features: Features) -> int:
            is_sparse = isinstance(features, SparseFeatures)  # rare features are the rule there, so all rows count
            return rows if is_sparse else rows_to_keep(rows, features.width, outputs, self.setting.rates, self.builds)

        def make_sample() -> RowSample:
            siblings.append(None)
            return RowSample(seed, self.single_chunk, wanted, siblings)

        def may_hold(heads: int, rows: int, width: int) -> bool:
            fits = rows < width and entries_in_span(heads, rows, width) <= self.setting.entries
            is_plain = objective.ranks.size == 1 and not (objective.constraints or self.setting.greedy_size)
            return fits and is_plain and not self.has_stalled and has_float64(objective.flat.device)

        siblings: list[None] = []
        return kind(objective, make_sample, may_hold)

    def build(self, seen: Observation) -> Built | Declined:
        assert isinstance(seen.tracer, HeadTracer)
        heads, call = seen.tracer.heads(seen.point), self.setting.call(seen.objective.structure)
        if not seen.progress.attempts and (x := unsaturated(heads, seen.objective, seen.point)) is not None:
            return Declined("the logits were saturated", wait=0, trial=x)
        self.has_shown_convexity &= heads.is_convex
        if not (heads.is_convex or self.builds or self.setting.greedy_size):
            raise NoCurvature(NOT_CONVEX_LOSS)
        if not 0 < heads.total_weight < min(2 * heads.signed_weight, math.inf):
            raise NoCurvature("the loss has no positive curvature in the logits")
        holds_all = sum(positions.numel() for positions in heads.stacks.values()) == self.setting.flat.size
        self.has_shown_convexity = heads.is_convex and holds_all
        outcome = self._build_in_span(heads, seen, call)
        if outcome is None:
            ranks, rates, each = seen.objective.ranks, self.setting.rates, heads.each()
            passes = [pass_over_row(len(positions), positions.shape[1], rates) for _, positions in each]
            every = [RowSums(*head, ranks, rates, call * p / sum(passes)) for head, p in zip(each, passes, strict=True)]
            self.cost = max(self.cost, WHOLE_COST * sum(sums.shape.observation for sums in every) / call)
            self.single_chunk = all(sums.shape.chunks == 1 for sums in every)
            outcome = self._build_blocks(every, heads, seen)
        if isinstance(outcome, Built):
            self.total_row_weight = heads.total_weight
            self.builds += 1
        return outcome

    def _build_in_span(self, heads: Heads, seen: Observation, call: float) -> Built | Declined | None:
        """Return None unless all heads have few rows, and work on all of those rows pays."""
        if not all(stack.is_whole for stack in heads.stacks):
            return None
        spans = [Span(stack.few_rows(index.shape[2]), index, heads.penalty) for stack, index in heads.stacks.items()]
        rates, progress = self.setting.rates, seen.progress
        room = self.setting.entries - sum(span.entries for span in spans)
        if room < 0 or any(span.survey.penalties_differ for span in spans):
            return None
        self.cost = max(self.cost, WHOLE_COST * sum(span.shape(rates, call).observation for span in spans) / call)
        if declined := self._verdict([span.survey for span in spans], heads, seen):
            return declined
        cost = sum(span.cost(rates) for span in spans) / call
        if cost > progress.run_calls + max(span.expected_calls(progress.horizon) for span in spans):
            return None
        seen.make_room(self.setting.entries)
        self.cost, self.may_hide_gain = cost, heads.may_have_poles
        return built_in_span(spans, seen.point, heads.penalty, room)

    def _build_blocks(self, every: list[RowSums], heads: Heads, seen: Observation) -> Built | Declined:
        progress = seen.progress
        centres = [] if seen.objective.constraints else [sums.centre(heads.penalty) for sums in every]
        surveys = {sums: survey_of(sums, heads.penalty, progress.calls) for sums in every if sums.total_row_weight > 0}
        curved = {sums: survey for sums, survey in surveys.items() if len(survey.features)}
        if not curved or not math.isfinite(sum(survey.diagonal.sum().item() for survey in surveys.values())):
            return Declined(NO_CURVATURE)
        if declined := self._verdict(list(curved.values()), heads, seen):
            return declined
        if self.builds and self.matrix and not self.spans_kinks:
            unseen = self.matrix.unseen
        else:
            calls, ranks = max(USUAL_BUDGET, progress.run_calls), seen.objective.ranks
            unseen = [unseen_directions(*both) for both in curved.items() if lacks_penalty(both[1], calls, ranks)]
        plans = self._plans(
            curved, self.builds, progress.calls if self.builds else progress.run_calls, progress.horizon
        )
        sizes = {sums: plan.blocks * plan.pairs * len(curved[sums].features) for sums, plan in plans.items()}
        held = sum(size * (SPAN_COPIES if sums.is_wide else 1) for sums, size in sizes.items())
        if self.setting.greedy_size is None and held > self.setting.entries:
            return Declined("the memory rule leaves no room for greedy pairs")
        seen.make_room(held)
        built = []
        for sums, plan in plans.items():
            blocks, self.float32_products = head_matrix(sums, curved[sums], plan, self.float32_products)
            built.append(blocks)
        diagonal = heads.penalty.clone()
        for sums, survey in surveys.items():
            diagonal.scatter_(0, sums.positions.flatten(), (survey.penalty + survey.diagonal).flatten())
        matrix = assembled(built, diagonal, torch.stack([survey.diagonal.mean() for survey in surveys.values()]).max())
        matrix.unseen, matrix.centres = list(filter(None, unseen)), list(filter(None, centres))
        self.may_hide_gain = heads.may_have_poles or not all(survey.is_resolved() for survey in surveys.values())
        following = self._plans(curved, self.builds + 1, None)
        work = sum(plan.cost * sums.shape.evaluation for sums, plan in following.items())
        self.cost = WHOLE_COST * work / sum(sums.shape.evaluation for sums in following)
        return Built(matrix)

    def _verdict(self, surveys: list[Survey], heads: Heads, seen: Observation) -> Declined | None:
        """Decline unless the minimiser is unique.

        While the loss is still falling fast, the question is soon asked again.
        """
        progress, ranks = seen.progress, seen.objective.ranks
        # Rows lose their curvature as they are separated. While it grows, the last verdict stands.
        stands = self.matrix is not None and heads.total_weight > self.total_row_weight
        self.is_undetermined = False
        if stands or self.setting.greedy_size or self.has_stalled:
            return None
        has_settled = self.builds > 0 or (progress.calls > 0 and progress.recent_fall < SETTLED * abs(seen.point.loss))
        if not are_determined(surveys, max(USUAL_BUDGET, progress.run_calls), has_settled, ranks):
            self.is_undetermined = True
            return Declined(UNDETERMINED, None if has_settled else min(progress.run_calls, self.cost / RISK))
        is_short = progress.horizon < LONG_STEP and not are_determined(surveys, progress.horizon, has_settled, ranks)
        return Declined(SHORT_STEP, progress.horizon) if is_short else None

    def _plans(
        self, heads: dict[RowSums, Survey], builds: int, calls: float | None, horizon: float = math.inf
    ) -> dict[RowSums, Plan]:
        """Plan the build that follows so many others, after so many calls. None stands for one that is yet to come."""
        plans, size = {}, sum(sums.positions.numel() for sums in heads)
        for sums, survey in heads.items():
            entries, width = self.setting.entries * sums.positions.numel() // size, len(survey.features)
            allowance = Allowance(builds, calls or 0, entries, self.setting.greedy_size, horizon)
            if sums.is_wide:
                allowance = allowance._replace(entries=entries // SPAN_COPIES, rank=sums.all_rows)
            # The first blocks last too short a time to differ, and outputs that start alike may yet part.
            differ = (
                survey.penalties_differ or (builds > 0 and survey.weights_differ) or (calls is None and builds == 1)
            )
            shape = sums.shape._replace(data_share=sums.ranks.broadcast_(survey.data_share()).item())
            plans[sums] = plan_head(shape, width, allowance, differ)
        return plans

    def lost_directions(self, gradient: Tensor) -> list[Tensor]:
        """Return the gradient's part in the directions in which the blocks know no curvature, if there are any."""
        return self.matrix.lost_directions(gradient) if isinstance(self.matrix, InitialMatrix) else []

    def load_matrix(self, state: State) -> Matrix:
        return InitialMatrix.load(state, self.setting.flat.zeros(0))

"""The one test of convergence: little is left to gain, by curvature that was measured.

given a sign of convergence, or a failed search:
    measure the gain that is left, unless the method has measured it
    if it is small:  claim convergence
    search along Newton's step; if that comes nearer:  go on
    if the gain lies within the rounding:  claim that; otherwise report the failure
"""

import math

import torch

from ..methods.method import Estimate
from ..objective.objective import Point
from ..result import StopReason
from ..search.evidence import Evidence, Measurement
from ..search.line import steepest
from ..search.noise import measure_noise
from .iterate import Iterate
from .stopping import CLAIMS, FAILURES
from .tolerances import FEW, RELATIVE
from .totals import Totals

# With many coordinates, one direction is measured for so many calls of the run. Fewer find more valleys, and slow
# every fit.
CALLS_PER_DIRECTION = 100
IN_DOUBT = 3  # directions at least, where the method's own curvature does not bear the claim out
MOST_DIRECTIONS = 10  # each holds two vectors
# A method's curvature may only guess at some parameters. It bears a claim out unless one coordinate seems to offer so
# many least gains. Fewer raise false alarms.
SUSPECTED = 30.0
PROGRESS = 4.0  # the factor by which the gain must shrink, where the loss shows no fall; less tries for longer


class Verification:
    """It remembers the claims that it has refuted in this step, to tell whether going on helps."""

    def __init__(self, iterate: Iterate, totals: Totals) -> None:
        self._iterate, self._totals = iterate, totals
        self._objective, self._method = iterate.objective, iterate.run.method
        self._refuted_loss = self._refuted_gain = math.inf
        self._next_iteration = 0  # the first at which a sign of convergence is verified again
        self.is_final = False  # another step from the same point would verify the same claim

    def judge(self, sign: StopReason, iteration: int) -> StopReason | None:
        """Why the step ends, given a sign of convergence or a failure; or None if it goes on."""
        iterate, objective = self._iterate, self._objective
        if sign in CLAIMS and iterate.count < self._next_iteration:
            return None
        if objective.is_random:
            return StopReason.LINE_SEARCH_FAILED
        iterate.return_to_lowest()
        iterate.reset_rule()
        point, calls, tolerances = iterate.point, objective.closure.calls, iterate.tolerances()
        least = tolerances.least(sign)
        estimate = self._method.estimate(objective, point, least)
        if estimate is None:
            return None
        evidence = self._measure(point, least, estimate._replace(gain=math.inf) if sign in FAILURES else estimate)
        if evidence is None:
            iterate.return_to_lowest()
            return StopReason.MAX_EVAL
        if evidence.gain <= least:
            if evidence.is_whole and evidence.gain > tolerances.allowed(sign):  # no loss shows this, but an answer does
                self._search(evidence, sign, iteration)
            if iterate.return_to_lowest() and point.loss - iterate.point.loss > least + objective.noise(point.loss):
                iterate.count = iteration
                return None
            self.is_final = evidence.is_whole
            is_noise = objective.measured.size and evidence.gain > tolerances.allowed(sign)
            return self._claim(StopReason.PRECISION_LIMIT if is_noise else sign)
        stop = self._search(evidence, sign, iteration)
        if stop is None and iterate.point is point:  # the method goes on by itself, for as many calls as this took
            self._next_iteration = iteration + objective.closure.calls - calls
        elif stop in FAILURES or (stop is None and not self._has_progressed(iterate.point, evidence)):
            gain = max(evidence.gain, estimate.gain) if estimate.is_measured else evidence.gain
            stop = self._why_stuck(iterate.point, gain, sign)
            if iterate.return_to_lowest() and stop in CLAIMS and iterate.point.loss < point.loss - least:
                return None
        return stop

    def _measure(self, point: Point, least: float, estimate: Estimate) -> Evidence | None:
        """Returns None if the step lacks the calls. A gain under `least` bears a claim out."""
        objective = self._objective
        free = int(point.subgradient.count_nonzero())
        if not free:
            return Evidence(torch.zeros_like(point.x), is_whole=True)
        if not least > 0:  # the loss is 0 and nothing was gained, so no gain is known to be small
            return Evidence(steepest(objective, point), is_whole=False, gain=math.inf)
        measurement = Measurement(objective, point, least, estimate.pairs)
        # A loss that has fallen from far above, and stops so near to 0, does so since it cannot be negative.
        has_vanished = 0 <= point.loss <= least <= RELATIVE * self._iterate.tolerances().gained
        is_borne_out = estimate.gain <= least and (has_vanished or measurement.suspected_gain() <= SUSPECTED * least)
        if is_borne_out and (estimate.is_measured or has_vanished):
            return Evidence(torch.zeros_like(point.x), is_whole=False, gain=estimate.gain)
        directions = max(math.ceil(self._totals.calls / CALLS_PER_DIRECTION), 1 if is_borne_out else IN_DOUBT)
        directions = free if free <= FEW else min(directions, MOST_DIRECTIONS)
        if objective.calls_left < directions:
            return None
        if free <= FEW:
            evidence = measurement.on_coordinates()
        else:
            evidence = measurement.on_krylov_space(directions, None if estimate.gain <= least else estimate.step)
        return None if evidence.gain > least and objective.calls_left <= 0 else evidence

    def _search(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason | None:
        """Go on along the step that was measured. Returns why that failed, if it did."""
        iterate = self._iterate
        moved = self._method.recover(self._objective, iterate.point, evidence, has_failed=sign in FAILURES)
        if isinstance(moved, Point):
            iterate.accept(moved, iteration)
        if moved is not None and iterate.return_to_lowest():
            iterate.count = iteration
        return moved if isinstance(moved, StopReason) else None

    def _claim(self, sign: StopReason) -> StopReason:
        """The reason for a verified claim, at a point that verifying it may have moved."""
        if self._objective.is_random:
            return StopReason.LINE_SEARCH_FAILED
        if sign is StopReason.TOLERANCE_GRAD:
            return self._iterate.rule.at_point() or StopReason.TOLERANCE_CHANGE
        return sign if sign in CLAIMS else StopReason.PRECISION_LIMIT

    def _has_progressed(self, point: Point, evidence: Evidence) -> bool:
        """Note a refutation. Returns whether the fit has come nearer to a minimum since the last one."""
        is_lower = point.loss < self._refuted_loss - self._objective.rounding(point.loss)
        is_nearer = evidence.gain < self._refuted_gain / PROGRESS
        self._refuted_loss = point.loss
        self._refuted_gain = evidence.gain if is_lower else min(evidence.gain, self._refuted_gain)
        return is_lower or is_nearer

    def _why_stuck(self, point: Point, gain: float, sign: StopReason) -> StopReason:
        """Why a gain cannot be had. It is a claim of convergence only if that gain lies within the rounding."""
        objective = self._objective
        is_hidden = gain <= max(objective.rounding(point.loss), objective.grain(point))
        if not is_hidden:
            if objective.calls_left < 2:
                return StopReason.MAX_EVAL
            change = measure_noise(objective, point)
            is_hidden = gain <= max(objective.rounding(point.loss), change)
        if is_hidden and not objective.is_random:
            return StopReason.PRECISION_LIMIT
        if math.isinf(gain) or objective.gradient_fault(point) is not None:
            return StopReason.NON_FINITE
        return sign if sign in FAILURES else StopReason.LINE_SEARCH_FAILED

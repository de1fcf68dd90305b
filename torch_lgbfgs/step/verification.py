"""The one test of convergence: little is left to gain, by curvature that was measured.

given a sign of convergence, or a failed search:
    measure the gain that is left, unless the method has measured it
    if it is small:  claim convergence
    search along Newton's step; if that comes nearer:  go on
    if all of the gain lies within the rounding:  claim that; otherwise report the failure
"""

import math

import torch

from ..compat.totals import Totals
from ..objective.flat import FEW, max_abs
from ..objective.objective import Point
from ..result import CLAIMS, StopReason
from ..search.arcs import line_through
from ..search.evidence import Evidence, Measurement
from ..search.line import steepest
from ..search.noise import measure_noise
from ..search.tolerances import RELATIVE
from ..solvers.solver import Estimate
from .iterate import Iterate
from .stopping import FAILURES

# With many coordinates, one direction is measured for so many calls of the run. Fewer find more valleys, and slow
# every fit.
CALLS_PER_DIRECTION = 100
# The whole Hessian is measured once the run has made so many calls for each coordinate, up to so many coordinates.
# Fewer calls trade time for surer claims. Each coordinate holds two vectors.
CALLS_PER_COORDINATE, MOST_COORDINATES = 5, 100
IN_DOUBT = 3  # directions at least, where the method's own curvature does not bear the claim out
MOST_DIRECTIONS = 10  # each holds two vectors
# A method's curvature may only guess at some parameters. It bears a claim out unless one coordinate seems to offer so
# many least gains. Fewer raise false alarms.
SUSPECTED = 30.0
PROGRESS = 4.0  # the factor by which the gain must shrink, where the loss shows no fall; less tries for longer
FURTHER = 10.0  # from one trial away from a pole to the next; more saves calls, and can pass over the whole fall


class Verification:
    """It remembers the claims that it has refuted in this step, to tell whether going on helps."""

    def __init__(self, iterate: Iterate, totals: Totals) -> None:
        self._iterate, self._totals = iterate, totals
        self._objective, self._solver = iterate.objective, iterate.run.solver
        self._refuted_loss = self._refuted_gain = math.inf
        self._next_iteration = 0  # the first at which a sign of convergence is verified again
        self.is_final = False  # another step from the same point would verify the same claim

    def judge(self, sign: StopReason, iteration: int) -> StopReason | None:
        """Why the step ends, given a sign of convergence or a failure; or None if it goes on."""
        if sign in CLAIMS and self._iterate.count < self._next_iteration:
            return None
        if self._objective.is_random:
            return StopReason.LINE_SEARCH_FAILED
        return self._verify(sign, iteration, hidden=0.0)

    def _verify(self, sign: StopReason, iteration: int, hidden: float) -> StopReason | None:
        """Rounding is known to hide a gain of up to `hidden`."""
        iterate, objective = self._iterate, self._objective
        iterate.return_to_lowest()
        iterate.reset_rule()
        point, calls = iterate.point, objective.closure.calls
        least = max(iterate.tolerances().least(sign), hidden)
        estimate = self._solver.estimate(objective, point, least)
        if estimate is None:
            return None
        evidence = self._measure(point, least, estimate._replace(gain=math.inf) if sign in FAILURES else estimate)
        if evidence is None:
            iterate.return_to_lowest()
            return StopReason.MAX_EVAL
        if evidence.is_whole:  # a search for less could succeed only by the luck of rounding
            least = max(least, objective.measured_bound(point.loss))
        if evidence.gain <= least:
            claim = self._conclude(evidence, StopReason.PRECISION_LIMIT if hidden else sign, iteration)
            return self._checked(claim, point, least, iteration)
        stop = self._search(evidence, sign, iteration)
        if stop is None and iterate.point is point:  # the method goes on by itself, for as many calls as this took
            self._next_iteration = iteration + objective.closure.calls - calls
            return None
        if stop not in FAILURES and (stop is not None or self._has_progressed(iterate.point, evidence)):
            return stop
        gain = max(evidence.gain, estimate.gain) if estimate.is_measured else evidence.gain
        rounding = self._hidden_gain(gain)
        if rounding is None or gain > rounding or objective.is_random:
            stop = StopReason.MAX_EVAL if rounding is None else self._failure(gain, sign)
            iterate.return_to_lowest()
            return stop
        if evidence.is_cut_short:  # the directions that it left out may hold more
            return self._verify(sign, iteration, rounding)
        iterate.return_to_lowest()
        return self._checked(StopReason.PRECISION_LIMIT, point, max(least, rounding), iteration)

    def _conclude(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason:
        """The claim that this evidence bears out."""
        iterate = self._iterate
        is_allowed = evidence.gain <= iterate.tolerances().allowed(sign)
        if evidence.is_whole and not is_allowed:  # no loss shows this gain, but an answer does
            self._search(evidence, sign, iteration)
        iterate.return_to_lowest()
        self.is_final = evidence.is_whole
        if sign not in CLAIMS or (self._objective.measured.size and not is_allowed):
            return StopReason.PRECISION_LIMIT
        if sign is StopReason.TOLERANCE_GRAD:  # verifying may have moved the point
            return iterate.rule.at_point() or StopReason.TOLERANCE_CHANGE
        return sign

    def _checked(self, claim: StopReason, measured_at: Point, least: float, iteration: int) -> StopReason | None:
        """A claim stands unless a loss that was seen contradicts it."""
        iterate, objective = self._iterate, self._objective
        if measured_at.loss - iterate.point.loss > least + objective.rounding(measured_at.loss):
            iterate.count, self.is_final = iteration, False
            return None
        has_climbed = claim is StopReason.PRECISION_LIMIT and iterate.has_climbed()
        return StopReason.LINE_SEARCH_FAILED if has_climbed or objective.is_random else claim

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
        pole = None if has_vanished else measurement.suspected_pole(estimate.step)
        if is_borne_out and (has_vanished or (estimate.is_measured and pole is None)):
            return Evidence(torch.zeros_like(point.x), is_whole=False, gain=estimate.gain)
        if pole is not None and (far := self._try_far(point, least)):
            return far
        calls = self._totals.calls
        if free <= max(FEW, min(calls / CALLS_PER_COORDINATE, MOST_COORDINATES, objective.calls_left / 2)):
            if objective.calls_left < free:
                return None
            evidence = measurement.on_coordinates()
        else:
            unconfirmed = None if estimate.gain <= least else estimate.step
            suspects = [direction for direction in (unconfirmed, pole) if direction is not None]
            directions = max(math.ceil(calls / CALLS_PER_DIRECTION), 1 if is_borne_out else IN_DOUBT)
            directions = min(directions, MOST_DIRECTIONS)
            if objective.calls_left < directions:
                return None
            evidence = measurement.on_krylov_space(directions, suspects)
        return None if evidence.gain > least and objective.calls_left <= 0 else evidence

    def _try_far(self, point: Point, least: float) -> Evidence | None:
        """Make the trial with which a run would begin here, and go on while the loss slopes down.

        No later trial moves a coordinate by more than lr. Returns evidence only if that refutes the claim.
        """
        objective = self._objective
        line = line_through(objective, point, steepest(objective, point))
        step, lowest = 1.0, point
        while objective.calls_left >= 2:
            trial = objective.evaluate(line.at(step))
            if -math.inf < trial.loss < lowest.loss:
                lowest = trial
            _, slope = line.measure(step, trial)
            step *= FURTHER
            if not (slope < 0 and step * max_abs(line.direction) <= objective.largest_rate):
                break
        fall = point.loss - lowest.loss
        if fall <= least + objective.noise(point.loss):
            return None
        return Evidence(lowest.x - point.x, is_whole=False, gain=fall, is_far=True)

    def _search(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason | None:
        """Go on along the step that was measured. Returns why that failed, if it did."""
        iterate = self._iterate
        has_failed = sign in FAILURES or evidence.is_far
        moved = self._solver.recover(self._objective, iterate.point, evidence, has_failed)
        if isinstance(moved, Point):
            iterate.accept(moved, iteration)
        if moved is not None and iterate.return_to_lowest():
            iterate.count = iteration
            if moved in FAILURES:  # the lower point is progress all the same
                return None
        return moved if isinstance(moved, StopReason) else None

    def _has_progressed(self, point: Point, evidence: Evidence) -> bool:
        """Note a refutation. Returns whether the fit has come nearer to a minimum since the last one."""
        is_lower = point.loss < self._refuted_loss
        is_nearer = evidence.gain < self._refuted_gain / PROGRESS
        self._refuted_loss = min(point.loss, self._refuted_loss)
        self._refuted_gain = evidence.gain if is_lower else min(evidence.gain, self._refuted_gain)
        return is_lower or is_nearer

    def _hidden_gain(self, gain: float) -> float | None:
        """The gain that rounding hides here. It is measured only if `gain` exceeds it, and None for lack of calls."""
        objective, point = self._objective, self._iterate.point
        known = max(objective.rounding(point.loss), objective.grain(point))
        if gain <= known:
            return known
        if objective.calls_left < 2:
            return None
        change = measure_noise(objective, point)
        return max(objective.rounding(point.loss), change)

    def _failure(self, gain: float, sign: StopReason) -> StopReason:
        """Why a gain that rounding does not hide cannot be had."""
        if math.isinf(gain) or self._objective.gradient_fault(self._iterate.point) is not None:
            return StopReason.NON_FINITE
        return sign if sign in FAILURES else StopReason.LINE_SEARCH_FAILED

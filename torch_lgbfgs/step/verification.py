"""The one test of convergence. A solver proposes a claim and some directions, and only calls of the closure prove it.

given a sign of convergence, or a failed search:
    measure the gain that is left
    if it is small:  claim convergence, unless a coordinate has shown no curvature
    search along Newton's step, and along negative curvature; if that comes nearer:  go on
    if rounding hides more than was known:  begin again with that; otherwise report the failure
"""

import math

from torch import Tensor

from ..compat.totals import Totals
from ..objective.flat import FEW
from ..objective.objective import Point
from ..objective.rounding import NOISE_MARGIN, grain
from ..result import CLAIMS, StopReason
from ..search.evidence import Evidence, Measurement, Proposal, movable
from ..search.noise import MOVED_DIGITS, measure_noise
from ..search.tolerances import REMAINING
from ..trace.reads import unread_entries
from .iterate import Iterate
from .stopping import FAILURES

# With many coordinates, one more direction is measured for so many calls of the run. Fewer find more valleys, and slow
# every fit.
CALLS_PER_DIRECTION = 100
MOST_DIRECTIONS = 10  # each holds two vectors
# The whole Hessian is measured once the run has made so many calls for each coordinate, up to so many coordinates.
# Fewer calls trade time for surer claims. Each coordinate holds two vectors.
CALLS_PER_COORDINATE, MOST_COORDINATES = 5, 500
PROGRESS = 4.0  # the factor by which the gain must shrink, where the loss shows no fall; less tries for longer


class Verification:
    """The test of one step's claims. It remembers those that it has refuted, to tell whether going on helps."""

    def __init__(self, iterate: Iterate, totals: Totals) -> None:
        self._iterate, self._totals = iterate, totals
        self._objective, self._solver = iterate.objective, iterate.run.solver
        self._refuted_loss = self._refuted_gain = math.inf
        self._path_loss = math.inf  # at the last sign of convergence, on a head that keeps to torch's path
        self._next_iteration = 0  # the first at which a sign of convergence is verified again
        self.is_final = False  # another step from the same point would verify the same claim
        self.proved_fits: Tensor | None = None  # if the step has ended on the evidence for each of many fits

    def judge(self, sign: StopReason, iteration: int) -> StopReason | None:
        """Return why the step ends, given a sign of convergence or a failure; or None if it goes on."""
        has_moved = self._iterate.count == iteration  # otherwise the next iteration would only repeat this one
        if sign in CLAIMS and has_moved and iteration < self._next_iteration:
            return None
        if self._objective.is_random:
            return StopReason.LINE_SEARCH_FAILED
        iterate, objective = self._iterate, self._objective
        hidden = 0.0  # the gain that rounding is known to hide
        while True:
            iterate.return_to_lowest()
            iterate.reset_rule()
            point, calls = iterate.point, objective.closure.calls
            least = max(iterate.tolerances().least(sign), hidden)
            if (proposal := self._solver.propose(objective, point, least)) is None:
                return None
            if proposal.keeps_to_path and sign in CLAIMS and self._path_may_reach(least):
                return None
            if (evidence := self._measure(point, least, proposal, sign)) is None:
                return self._end(StopReason.MAX_EVAL)
            if proposal.batch is not None:
                return self._judge_fits(evidence, sign, iteration)
            if not evidence.is_refuted:
                claim = self._conclude(evidence, StopReason.PRECISION_LIMIT if hidden else sign, iteration)
                return self._checked(claim, point, least, iteration)
            stop = self._search(evidence, sign, iteration)
            if stop is None and iterate.point is point:  # the solver goes on alone, for as many calls as this took
                self._next_iteration = iteration + objective.closure.calls - calls
                return None
            if stop not in FAILURES and (stop is not None or self._has_progressed(iterate.point, evidence)):
                return stop
            if objective.calls_left < 2:
                return self._end(StopReason.MAX_EVAL)
            if hidden or (hidden := self._hidden_gain(evidence.gain)) <= least or objective.is_random:
                return self._end(self._failure(evidence.gain, sign))

    def _path_may_reach(self, least: float) -> bool:
        """Return whether more iterations may bring the loss under `least`, where a claim needs no trial.

        On rows that can be separated, a trial that gains about the whole loss lies far out, and overfits them.
        """
        loss, before = self._iterate.point.loss, self._path_loss
        self._path_loss = loss
        return least < loss and REMAINING * (before - loss) > loss

    def _measure(self, point: Point, least: float, proposal: Proposal, sign: StopReason) -> Evidence | None:
        """Return None if the step lacks the calls."""
        objective, calls = self._objective, self._totals.calls
        is_movable = movable(objective, point)
        free = int(is_movable.count_nonzero())
        affordable = min(calls / CALLS_PER_COORDINATE, MOST_COORDINATES, objective.calls_left / 2)
        is_complete = proposal.is_complete and sign not in FAILURES and self._refuted_gain == math.inf
        is_whole = proposal.batch is not None or (free <= max(FEW, affordable) and not is_complete)
        if is_whole:  # a search for less could succeed only by the luck of rounding
            least = max(least, NOISE_MARGIN * objective.rounding.measured(point.loss))
        tolerances = self._iterate.tolerances()
        has_vanished = tolerances.has_vanished(least, proposal.keeps_to_path)
        measurement = Measurement(objective, point, least, proposal, is_movable, has_vanished)
        if not proposal.is_convex and measurement.examine_zero_slopes() and objective.calls_left > 0:
            measurement.leave_out(unread_entries(objective, point.x))
        if is_whole:
            measurement.on_coordinates()
        else:
            count = 0 if is_complete else min(1 + calls // CALLS_PER_DIRECTION, MOST_DIRECTIONS)
            measurement.on_directions(count, is_at_kink=sign in FAILURES and not proposal.is_convex)
        evidence = measurement.evidence(tolerances.negligible)
        return evidence if objective.calls_left > 0 or evidence.is_proved.all() else None

    def _end(self, stop: StopReason) -> StopReason:
        self._iterate.return_to_lowest()
        return stop

    def _judge_fits(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason | None:
        """Judge many fits. All wait for the refuted ones, so the step goes on only while their gain shrinks fast."""
        if evidence.is_refuted.any() and evidence.gain < self._refuted_gain / PROGRESS:
            self._refuted_gain = evidence.gain
            if (stop := self._search(evidence, sign, iteration)) not in FAILURES:
                return stop
        self.is_final, self.proved_fits = True, evidence.is_proved
        return self._end(sign if evidence.is_proved.all() else StopReason.SOME_FITS_STALLED)

    def _conclude(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason:
        """Return the end that this evidence bears out, given that it has found no gain."""
        iterate = self._iterate
        self.is_final = evidence.is_whole
        if not evidence.is_proved:
            return self._end(StopReason.NO_EVIDENCE)
        is_allowed = evidence.gain <= iterate.tolerances().allowed(sign)
        if evidence.is_whole and not is_allowed:  # no loss shows this gain, but an answer does
            self._search(evidence, sign, iteration)
        iterate.return_to_lowest()
        if sign not in CLAIMS or (self._objective.rounding.size and not is_allowed):
            return StopReason.PRECISION_LIMIT
        if sign is StopReason.TOLERANCE_GRAD:  # verifying may have moved the point
            return iterate.rule.at_point() or StopReason.TOLERANCE_CHANGE
        return sign

    def _checked(self, claim: StopReason, measured_at: Point, least: float, iteration: int) -> StopReason | None:
        """Return the claim, unless a loss that the step has seen contradicts it."""
        iterate, objective = self._iterate, self._objective
        if measured_at.loss - iterate.point.loss > least + objective.rounding.tight(measured_at.loss):
            iterate.count, self.is_final = iteration, False
            return None
        has_climbed = claim is StopReason.PRECISION_LIMIT and iterate.has_climbed()
        return StopReason.LINE_SEARCH_FAILED if has_climbed or objective.is_random else claim

    def _search(self, evidence: Evidence, sign: StopReason, iteration: int) -> StopReason | None:
        """Go on along the step that was measured. Returns why that failed, if it did."""
        iterate, point = self._iterate, self._iterate.point
        move = self._solver.recover(self._objective, point, evidence, sign in FAILURES)
        iterate.accept(move, iteration)
        if (move.point is not point or move.stop) and iterate.return_to_lowest():
            iterate.count = iteration
            if move.stop in FAILURES:  # the lower point is progress all the same
                return None
        return move.stop

    def _has_progressed(self, point: Point, evidence: Evidence) -> bool:
        """Note a refutation. Returns whether the fit has come nearer to a minimum since the last one."""
        is_lower = point.loss < self._refuted_loss
        is_nearer = evidence.gain < self._refuted_gain / PROGRESS
        self._refuted_loss = min(point.loss, self._refuted_loss)
        self._refuted_gain = evidence.gain if is_lower else min(evidence.gain, self._refuted_gain)
        return is_lower or is_nearer

    def _hidden_gain(self, gain: float) -> float:
        """Return the gain that rounding hides here. The noise is measured only if `gain` exceeds what is known."""
        objective, point = self._objective, self._iterate.point
        of_digits = objective.ranks.broadcast_(grain(objective.flat.eps, point.x, point.subgradient)).item()
        known = max(objective.rounding.tight(point.loss), of_digits)
        if gain <= known:
            return known
        # The search has taken one sample of the noise here, which may be small by chance. Another move gives another.
        change = measure_noise(objective, point, digits=MOVED_DIGITS + 1)
        return max(known, objective.rounding.tight(point.loss), change)

    def _failure(self, gain: float, sign: StopReason) -> StopReason:
        """Return why a gain that rounding does not hide cannot be had."""
        if math.isinf(gain) or self._objective.gradient_fault(self._iterate.point) is not None:
            return StopReason.NON_FINITE
        return StopReason.LINE_SEARCH_FAILED if sign in CLAIMS else sign

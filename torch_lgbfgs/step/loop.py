"""The loop of one step.

until the budget is spent:
    x ← the solver's next point, which it learns from; or a lower point, if one was seen
    if that suggests convergence, or failed:  stop, unless verifying that finds a way on
    report
"""

import math

from torch import Tensor

from ..compat.limits import Limits
from ..compat.totals import Totals
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import CLAIMS, Result, StopReason
from .iterate import Iterate
from .reporting import Reporter
from .run import Run, Settled
from .stopping import FAILURES
from .verification import Verification

# Calls that find a lower loss where the gradient is not finite, in iterations that all have some. More may yet creep
# past such a region, and fewer give up on one that a search could avoid.
MOST_FAULTY_CALLS = 100


class Step:
    def __init__(
        self, run: Run, objective: Objective, options: Options, start: Point, reporter: Reporter, totals: Totals
    ) -> None:
        self.run, self.objective, self.options = run, objective, options
        self.reporter, self.totals = reporter, totals
        self.iterate = Iterate(run, objective, options, start)
        self.verification = Verification(self.iterate, totals)
        self.limits = Limits(options, objective, totals, run.extra_work)
        self.stop: StopReason | None = None
        self._returned_at = math.inf  # the lowest loss when the step last went back to it; a second time is a cycle

    def take(self) -> None:
        """Run the step. However it ends, the parameters hold the last accepted point."""
        try:
            stop = self._begin()
            if stop is None and not self.iterate.count:  # the first iteration runs to its end, whatever it takes
                stop = self._iterate() if self.options.max_iter else StopReason.MAX_ITER
            while stop is None:
                stop = self.limits.check(self.iterate.count) or self._iterate()
            self.stop = stop
            # A higher point is worth keeping only for its slopes. Those have failed, or the last digit is too coarse.
            is_loss_better = stop in FAILURES or (self.objective.rounding.is_half and stop is not StopReason.CALLBACK)
            if self.options.line_search_fn and is_loss_better:
                self.iterate.go_to_lowest(slack=0)
        except BaseException:
            self.stop = StopReason.INTERRUPTED
            raise
        finally:
            self._end()

    def _iterate(self) -> StopReason | None:
        iterate, iteration = self.iterate, self.iterate.count + 1
        before, faulty_calls = iterate.point, self.objective.faulty_calls
        self.totals.add_iterations(1)
        move = self.run.solver.iterate(self.objective, before, is_last=self.limits.iterations_left(iteration) == 0)
        stop = iterate.accept(move, iteration)
        if self.options.line_search_fn and iterate.return_to_lowest():
            stop = self._after_return(stop, before, iteration)
        if self._is_stuck_at_faults(faulty_calls):
            stop = StopReason.NON_FINITE
        elif stop is not None and self._needs_evidence(stop):
            stop = self.verification.judge(stop, iteration)
        asked = self._report() if iterate.count == iteration else None
        return stop or asked

    def result(self) -> Result:
        objective, iterate = self.objective, self.iterate
        counts = (iterate.count, objective.closure.calls, objective.products)
        loss = objective.sign * iterate.point.loss
        route, reason, rows = self.run.solver.status()
        if rows is not None and self.stop in CLAIMS:  # the user's own tolerance_grad may have ended the step
            rows.fill_(True)
        if rows is not None and (proved := self.verification.proved_fits) is not None:
            rows &= proved.view_as(rows)
        return Result(self.stop, loss, iterate.rule.gradient_norm, *counts, route, reason, rows)

    def gradient_fault(self) -> Tensor | None:
        """Return the gradient that has kept the step from a lower point by not being finite there, if any."""
        is_unfinished = self.stop in (*FAILURES, StopReason.MAX_ITER, StopReason.MAX_EVAL)
        return self.objective.gradient_fault(self.iterate.point) if is_unfinished else None

    def _begin(self) -> StopReason | None:
        run, start, rule = self.run, self.iterate.start, self.iterate.rule
        run.rounding.gradient_scale = max(run.rounding.gradient_scale, rule.gradient_norm)
        stop = sign = rule.at_point()
        if settled := run.settled_stop(self.objective, start, self.options, sign):
            stop = settled
        else:
            run.point, run.settled = start, None
            if stop and self._needs_evidence(stop):
                # After a step that its budget ended, the gradient was as small when that step went on.
                is_due = (run.converged or not rule.gradient_norm) and self.options.max_iter
                stop = self.verification.judge(stop, 1) if is_due else None
        if self.iterate.count:
            self.totals.add_iterations(1)
            asked = self._report()
            return stop or asked
        if stop is not None and self.options.max_iter:
            self.totals.skip_step(sign or stop, self.options)
        return stop

    def _after_return(self, stop: StopReason | None, before: Point, iteration: int) -> StopReason | None:
        """Return what is left of an iteration's outcome, once the step has gone back to a lower point."""
        point, self.iterate.count = self.iterate.point, iteration
        is_cycle = point is before or point.loss >= self._returned_at
        self._returned_at = point.loss
        return StopReason.LINE_SEARCH_FAILED if is_cycle else None if stop in CLAIMS else stop

    def _is_stuck_at_faults(self, faulty_calls_before: int) -> bool:
        if self.objective.faulty_calls == faulty_calls_before:
            self.objective.faulty_calls = 0
        return self.objective.faulty_calls >= MOST_FAULTY_CALLS

    def _needs_evidence(self, stop: StopReason) -> bool:
        """Return whether a reason to stop must be verified. A `tolerance_grad` that the user gave need not be."""
        if stop is StopReason.TOLERANCE_GRAD:
            return self.options.default_tolerance_grad
        return stop in (*CLAIMS, *FAILURES, StopReason.SOME_FITS_STALLED)

    def _report(self) -> StopReason | None:
        if not self.reporter.is_wanted:
            return None
        self.objective.place(self.iterate.point.x)
        asks_to_stop = self.reporter.report(self.result(), self.limits.share_used(self.iterate.count))
        return StopReason.CALLBACK if asks_to_stop else None

    def _end(self) -> None:
        run, stop, iterate = self.run, self.stop, self.iterate
        self.objective.place(iterate.point.x)
        self.objective.last_trace.drop()
        self.reporter.close(self.limits.share_used(iterate.count))
        run.structure = self.objective.structure
        run.gain = iterate.start.loss - iterate.point.loss
        run.climb = iterate.climb()
        run.converged = stop in (*CLAIMS, StopReason.NO_EVIDENCE)
        run.settled = run.settled or self._settled()

    def _settled(self) -> Settled | None:
        stop = self.stop
        if stop is StopReason.PRECISION_LIMIT:
            return Settled(stop, -math.inf)
        if stop is StopReason.TOLERANCE_GRAD and self._needs_evidence(stop):
            return Settled(stop, math.inf)
        is_final = self.iterate.count <= 1 or self.verification.is_final
        if stop in (StopReason.TOLERANCE_CHANGE, StopReason.NO_EVIDENCE) and is_final:
            return Settled(stop, self.options.tolerance_change)
        return None

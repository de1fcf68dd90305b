"""The loop of one step.

until the point has converged, or the budget is spent:
    x₊ ← the method's move from x
    test x₊ for convergence
    the method learns from the move
    if it seems to have converged, and the gradient is large: look for a descent that the method missed
    report
"""

import math
from collections.abc import Callable

from torch import Tensor

from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Result, StopReason
from .doubt import is_steep, missed_descent
from .run import Run
from .stopping import StopRule
from .totals import Totals

SETTLED = (StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)


class Step:
    def __init__(
        self,
        run: Run,
        objective: Objective,
        options: Options,
        start: Point,
        report: Callable[[Result], bool] | None,
        totals: Totals,
    ) -> None:
        self.run, self.objective, self.options, self.report = run, objective, options, report
        self.totals = totals
        self.start = self.point = start
        self.rule = StopRule(objective, options, start)
        self.iterations = self.charged = 0  # the second are counted for dear moves
        self.stop: StopReason | None = None

    def take(self) -> None:
        """However the step ends, the parameters hold the last accepted point."""
        try:
            stop = self._begin()
            while stop is None:
                stop = self._out_of_budget() or self._iterate()
            self.stop = stop
            self._return_to_lowest()
        except BaseException:
            self.stop = StopReason.INTERRUPTED
            raise
        finally:
            self._end()

    def _iterate(self) -> StopReason | None:
        method, done = self.run.method, self.iterations
        is_last = done + self.charged + 1 == self.options.max_iter
        self.totals.add_iterations(1)
        stop = self._accept(method.move(self.objective, self.point, is_last), done + 1)
        if stop in SETTLED:
            stop = self._earn(stop, done + 1)
        asked = self._report() if self.iterations > done else None
        return stop or asked

    def _accept(self, new: Point | StopReason, iteration: int) -> StopReason | None:
        if isinstance(new, StopReason):
            return new
        method, old = self.run.method, self.point
        self.run.point = self.point = new
        self.iterations = iteration
        stop = self.rule.after_move(old, new)
        if stop in SETTLED and method.has_another_way(self.objective, new):
            stop, self.rule = None, StopRule(self.objective, self.options, new)
        trouble = method.learn(self.objective, old, new)
        return stop or trouble

    def _earn(self, claim: StopReason, iteration: int) -> StopReason | None:
        """The claim, if it stands. Otherwise the iteration goes on along the descent that it missed."""
        method, objective, tolerance = self.run.method, self.objective, self.options.tolerance_change
        if objective.is_random:
            return StopReason.LINE_SEARCH_FAILED
        if is_steep(objective, self.point, tolerance) and method.leave_path(objective, self.point):
            self.rule = StopRule(objective, self.options, self.point)
            return None
        missed = missed_descent(objective, self.point, tolerance, method.curvatures())
        if not isinstance(missed, Tensor):
            return missed or claim
        self.rule = StopRule(objective, self.options, self.point)
        lower = method.retry(objective, self.point, missed)
        stop = lower and self._accept(lower, iteration)
        return None if isinstance(lower, Point) and stop in SETTLED else stop

    def result(self) -> Result:
        objective = self.objective
        counts = (self.iterations, objective.closure.calls, objective.products)
        loss = objective.sign * self.point.loss
        return Result(self.stop, loss, self.rule.gradient_norm, *counts, *self.run.method.route())

    def _begin(self) -> StopReason | None:
        run, stop = self.run, self.rule.at_point()
        if stop is None and run.is_settled(self.start, self.options):
            stop = StopReason.PRECISION_LIMIT if run.settled_at == -math.inf else StopReason.TOLERANCE_CHANGE
        else:
            run.settled_at = None
        if stop is not None and self.options.max_iter:
            self.totals.skip_step(stop, self.options)
        run.point, run.noise.gradient_scale = self.start, max(run.noise.gradient_scale, self.rule.gradient_norm)
        return stop

    def _out_of_budget(self) -> StopReason | None:
        """The first iteration always runs to its end."""
        left = self.options.max_iter - self.iterations - self.charged
        if self.iterations:
            self.totals.add_iterations(charge := self.run.method.surcharge(left))
            self.charged, left = self.charged + charge, left - charge
            self.objective.call_limit = self.options.max_eval - self.charged - self.run.method.extra_calls
        if left <= 0:
            return StopReason.MAX_ITER
        return StopReason.MAX_EVAL if self.objective.calls_left <= 0 else None

    def _report(self) -> StopReason | None:
        if self.report is None:
            return None
        self.objective.place(self.point.x)
        return StopReason.CALLBACK if self.report(self.result()) else None

    def _return_to_lowest(self) -> None:
        """Slopes may have led uphill, and in half precision that shows in the loss."""
        lowest, is_free = self.objective.lowest, self.options.line_search_fn and self.stop is not StopReason.CALLBACK
        if lowest and is_free and lowest.loss < self.point.loss:
            self.run.point = self.point = lowest
            self.rule = StopRule(self.objective, self.options, lowest)

    def _end(self) -> None:
        run, stop = self.run, self.stop
        self.objective.place(self.point.x)
        run.method.close()
        run.gain, run.converged = self.start.loss - self.point.loss, stop in (*SETTLED, StopReason.TOLERANCE_GRAD)
        # Where another step from the same point would gain nothing, it need not try.
        if stop is StopReason.PRECISION_LIMIT:
            run.settled_at = -math.inf
        elif stop is StopReason.TOLERANCE_CHANGE and self.iterations == 1:
            run.settled_at = self.options.tolerance_change

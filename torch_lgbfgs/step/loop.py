"""The loop of one step.

until the point has converged, or the budget is spent:
    x₊ ← the method's move from x
    test x₊ for convergence
    the method learns from the move
    report
"""

import math
from collections.abc import Callable

from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Result, StopReason
from .run import Run
from .stopping import StopRule
from .totals import Totals

SETTLED = (StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)
STEEP = 1e-3  # a gradient above this share of the first one casts doubt on those reasons, which costs a call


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
        self.iterations = 0
        self.stop: StopReason | None = None

    def take(self) -> None:
        """However the step ends, the parameters hold the last accepted point."""
        try:
            stop = self._begin()
            while stop is None:
                stop = self._out_of_budget() or self._iterate()
            self.stop = self._confirm(stop)
            self._return_to_lowest()
        except BaseException:
            self.stop = StopReason.INTERRUPTED
            raise
        finally:
            self._end()

    def _iterate(self) -> StopReason | None:
        method, objective, old = self.run.method, self.objective, self.point
        self.totals.begin_iteration()
        new = method.move(objective, old, last=self.iterations + 1 == self.options.max_iter)
        if isinstance(new, StopReason):
            return new
        self.run.point = self.point = new
        self.iterations += 1
        stop = self.rule.after_move(old, new)
        if stop in SETTLED and method.drop_inherited_memory():  # that memory may be what shortened the move
            stop, self.rule = None, StopRule(objective, self.options, new)
        trouble = method.learn(objective, old, new)
        asked = self._report()
        return stop or trouble or asked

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
        run.point, run.gradient_scale = self.start, max(run.gradient_scale, self.rule.gradient_norm)
        return stop

    def _out_of_budget(self) -> StopReason | None:
        """The first iteration always runs to its end."""
        if self.iterations >= self.options.max_iter:
            return StopReason.MAX_ITER
        if self.iterations:
            self.objective.call_limit = self.options.max_eval - self.run.method.extra_calls
        return StopReason.MAX_EVAL if self.objective.calls_left <= 0 else None

    def _report(self) -> StopReason | None:
        if self.report is None:
            return None
        self.objective.place(self.point.x)
        return StopReason.CALLBACK if self.report(self.result()) else None

    def _confirm(self, stop: StopReason) -> StopReason:
        """Noise also shrinks the moves to nothing. Only a closure that repeats itself has settled."""
        run, objective = self.run, self.objective
        if stop not in SETTLED or run.settled_at is not None or self.rule.gradient_norm <= STEEP * run.gradient_scale:
            return stop
        if objective.closure.calls >= self.options.max_eval:
            return StopReason.MAX_EVAL
        return StopReason.LINE_SEARCH_FAILED if run.change_at(objective, objective.evaluate(self.point.x)) else stop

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

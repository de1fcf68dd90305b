"""`max_iter` and `max_eval`, which a script has chosen for torch's cheap iterations.

So a dear iteration counts as the iterations that torch would make in its time. What a step has no room for, later steps
count.
"""

import math
from dataclasses import dataclass

from ..objective.objective import Objective
from ..options import Options
from ..result import StopReason
from ..work import Work
from .totals import Totals

FREE_CALLS = 30.0  # of extra work in a run; more let a small fit converge within the default max_iter, in more time
OPERATIONS_PER_PAIR = 4  # in an iteration of torch.optim.LBFGS


def torch_loop(options: Options, calls: float) -> Work:
    """Return the work of torch's loop over its pairs, after so many calls. It is dear beside a small closure."""
    return Work(OPERATIONS_PER_PAIR * min(options.history_size, calls))


@dataclass
class ExtraWork:
    """The work of expensive iterations that has yet to be counted against `max_iter` and `max_eval`."""

    calls: float = -FREE_CALLS
    calls_per_iteration: float = 1.0  # of torch's

    @property
    def iterations(self) -> int:
        return math.ceil(self.calls / self.calls_per_iteration) if self.calls >= 1 else 0


class Limits:
    """The limits of one step."""

    def __init__(self, options: Options, objective: Objective, totals: Totals, extra: ExtraWork) -> None:
        self._options, self._objective, self._totals, self._extra = options, objective, totals, extra
        self._counted = 0  # iterations, for extra work

    def iterations_left(self, iterations: int) -> int:
        return self._options.max_iter - iterations - self._counted

    def check(self, iterations: int) -> StopReason | None:
        """Count the extra work, and tell which limit is reached."""
        count = max(min(self._extra.iterations, self.iterations_left(iterations)), 0)
        self._extra.calls -= count * self._extra.calls_per_iteration
        self._counted += count
        self._totals.add_iterations(count)
        self._objective.call_limit = self._options.max_eval - self._counted - self._options.reserved_calls
        if self.iterations_left(iterations) <= 0:
            return StopReason.MAX_ITER
        return StopReason.MAX_EVAL if self._objective.calls_left <= 0 else None

    def share_used(self, iterations: int) -> float:
        """Return the share of the nearer limit that is used up."""
        extra = self._counted + self._extra.iterations
        of_iterations = (iterations + extra) / max(self._options.max_iter, 1)
        of_calls = (self._objective.closure.calls + extra) / max(self._options.max_eval, 1)
        return min(max(of_iterations, of_calls), 1.0)

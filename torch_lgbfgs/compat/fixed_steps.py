"""A step of fixed length, as torch.optim.LBFGS takes with no line search."""

import math
from collections.abc import Callable

from torch import Tensor

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import StopReason
from ..search.arcs import line_through
from ..search.line import MAX_TRIALS


def wants_fixed_steps(options: Options, objective: Objective) -> bool:
    """Return whether the script gives a small lr and names no line search, so that torch would take fixed steps."""
    return options.default_search and objective.largest_rate < 1


def first_direction(point: Point) -> Tensor:
    """Return the negative gradient, shortened so that the sum of its absolute entries is at most 1."""
    return point.subgradient / -point.subgradient.abs().sum().clamp_min(1)


def step_along(
    objective: Objective,
    evaluate: Callable[[Tensor], Point],
    start: Point,
    direction: Tensor,
    max_trials: int = MAX_TRIALS,
) -> Point | StopReason:
    """Move by lr · direction. While the loss or the gradient there is not finite, move a tenth as far."""
    move = objective.ranks.broadcast_(objective.rate * direction)
    if not math.isfinite(max_abs(move)):
        return StopReason.NON_FINITE
    for _ in range(min(objective.calls_left, max_trials)):
        point = evaluate(
            start.x + move if objective.constraints is None else line_through(objective, start, move).at(1)
        )
        if math.isfinite(point.loss + max_abs(point.gradient) + max_abs(point.x)):
            return point
        move = move / 10
    return StopReason.NON_FINITE

"""Measuring the closure's noise, where a trial's loss contradicts its slopes.

The cause may be a hill between the two points, a wrong gradient, rounding, or a random closure. At a far shorter
step, a hill's error is gone and a wrong gradient's has shrunk in proportion. That of the other two stays, and
rounding alone repeats itself.
"""

import torch

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point

# A step at least this much shorter must keep this share of the error. That of weights which are rounded one by one
# shrinks with the step's root. A lower share may take a wrong gradient for noise.
SHORTER, KEPT_ERROR = 0.01, 0.05


def unexplained(objective: Objective, start: Point, end: Point) -> float:
    """How far the change of the loss lies outside what the two slopes allow. It is 0 for a convex loss."""
    move, rise = end.x - start.x, end.loss - end.l1_term - (start.loss - start.l1_term)
    slopes = objective.slope(start, move), objective.slope(end, move)
    return max(rise - max(slopes), min(slopes) - rise, 0.0)


def measure_noise(objective: Objective, start: Point, trial: Point) -> bool:
    """Note in the objective what is found, in up to two calls. Returns whether there was anything to explain."""
    if objective.is_random or objective.calls_left < 2 or not (error := unexplained(objective, start, trial)) > 0:
        return False
    move = trial.x - start.x
    slopes = objective.slope(start, move), objective.slope(trial, move)
    error += max(-sum(slopes) / 2, 0)  # the fall that did not show
    length = max_abs(move) / (max_abs(start.x) or max_abs(move) or 1) or 1
    share = min(SHORTER, objective.eps ** (2 / 3) / length)
    if torch.equal(x := start.x.add(move, alpha=share), start.x):
        is_noise = True
    else:
        near = objective.evaluate(x)
        # Terms that cancel leave a loss with few digits, which is flat over a short move.
        is_flat = near.loss - near.l1_term == start.loss - start.l1_term
        should_show = length < objective.eps ** (1 / 3) and -share * slopes[0] > objective.last_digit(start.loss)
        is_noise = (is_flat and should_show) or unexplained(objective, start, near) > KEPT_ERROR * error
    if is_noise:
        objective.is_random = objective.differ(objective.evaluate(start.x), start)
        if not objective.is_random:
            objective.measured.record(error, start.loss)
    return True

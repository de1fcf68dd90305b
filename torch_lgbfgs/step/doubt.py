"""A small gain may mean a small gradient, or a memory that has shrunk the moves. A call or two tell them apart.

A gradient is large if a step along it might gain far more than the tolerance. That is judged in two metrics,
neither of which goes through the memory's solve: each coordinate's own units, and plain ones.
"""

import torch
from torch import Tensor

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..result import StopReason
from ..search.line import steepest
from ..search.paths import path_through

# Both are in tolerances: the gain that one coordinate must promise for a doubt, and the one that a call looks for.
# Lower values spend more calls on fits that have converged, and higher ones let a larger gap pass.
DOUBT, GAIN = 1e3, 30.0
ROUNDS = 3  # calls in the coordinates' own units; a false alarm in one coordinate hides the others for a round
REACH = 1e3  # times a coordinate's size, or 1: how far it may go if the pairs show no curvature in it


def least_gain(objective: Objective, point: Point, tolerance: float) -> float:
    return max(tolerance, objective.resolution(point.loss), objective.grain(point))


def is_steep(objective: Objective, point: Point, tolerance: float) -> bool:
    """Whether the gradient is large in plain units."""
    return max_abs(point.subgradient) > (DOUBT * least_gain(objective, point, tolerance)) ** 0.5


def missed_descent(
    objective: Objective, point: Point, tolerance: float, curvatures: Tensor | None
) -> Tensor | StopReason | None:
    """A direction along which the loss still falls by far more than `tolerance`; None if there is none."""
    gradient, ranks = point.subgradient, objective.ranks
    least = least_gain(objective, point, tolerance)

    def is_missed(direction: Tensor) -> tuple[bool, Point]:
        line = path_through(objective, point, direction)
        if not line.slope < 0:
            return False, point
        trial = objective.evaluate(line.at(step := GAIN * least / -line.slope))
        return line.measure(step, trial)[1] < 0 and trial.loss <= point.loss + objective.noise(point.loss), trial

    for _ in range(ROUNDS):
        if curvatures is None:
            break
        sizes = point.x.abs().clamp_min_(1)
        direction = (gradient / -curvatures).nan_to_num_(0).clamp_(-REACH * sizes, REACH * sizes)
        if not ranks.any(max_abs(direction * gradient) > DOUBT * least):
            break
        if objective.calls_left <= 0:
            return StopReason.MAX_EVAL
        falls, trial = is_missed(direction)
        if falls:  # a first trial far away could make the closure raise, and the search can extend a short one
            return direction / max(ranks.broadcast_((direction / sizes).abs().max()).item(), 1)
        y = trial.gradient - point.gradient
        curvatures = curvatures.fmax(y * (y / torch.dot(y, trial.x - point.x)))
    if not is_steep(objective, point, tolerance):
        return None
    if objective.calls_left <= 0:
        return StopReason.MAX_EVAL
    direction = steepest(objective, point)
    return direction if is_missed(direction)[0] else None

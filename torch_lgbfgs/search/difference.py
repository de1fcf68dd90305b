"""One finite difference of the gradient along a direction, at a length that the loss itself sets.

The length is right where the loss changes by a few times the least gain that counts. That depends on no unit.
"""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ..objective.objective import Objective, Point

# In least gains: the change of the loss to aim for, and the most to accept. More is surer beside the gradient's
# rounding, and less beside the change of the curvature.
AIM, MOST = 10.0, 1e3
RESOLVED = 100.0  # last digits of a slope by which it must change, to show curvature and not rounding
TRIALS = 10  # more reach a parameter whose unit lies further from both its value and 1
# A line is straight while its slope changes by less than this share. Only a straight one is followed beyond the
# parameters' own sizes, by this factor at a time. Bolder values may call the closure where it raises.
STRAIGHT, GROWTH = 0.01, 1e3


class Difference(NamedTuple):
    s: Tensor  # the move
    y: Tensor  # the change of the gradient


def difference_along(
    objective: Objective, point: Point, direction: Tensor, least: float, curvature: float
) -> Difference | None:
    """Measure downhill along a direction, whose `curvature` is a guess or 0. Returns None if no trial was finite."""
    least = max(least, objective.grain(point))  # a shorter move would show only its own rounding
    slope = objective.dot(point.subgradient, direction)
    direction = -direction if slope > 0 else direction
    shortest = objective.eps**0.75 / largest_share(objective, direction, point.x)  # well above x's rounding
    size = reach(objective, point.x, direction)
    length = min(aimed(abs(slope), curvature, least), size if curvature else math.sqrt(shortest * size))
    too_short, too_long, found = 0.0, math.inf, None
    for _ in range(min(TRIALS, objective.calls_left)):
        length = max(length, shortest)
        x = within_face(objective, point, point.x.add(direction, alpha=length))
        if found is not None and torch.equal(x - point.x, found.s):  # a bound stops it
            break
        trial = objective.evaluate(x)
        s, y = trial.x - point.x, trial.gradient - point.gradient
        fall, curvature = -objective.dot(point.subgradient, s), objective.dot(s, y)
        change = max(abs(fall), abs(curvature), abs(trial.loss - point.loss) - objective.noise(point.loss))
        is_finite = math.isfinite(trial.loss + fall + curvature)
        if is_finite and not has_curvature(objective, fall, curvature):  # the move's own gain must stand out
            least = max(least, objective.noise(point.loss))
        if is_finite and (found is None or not too_short or change <= MOST * least):
            found = Difference(s, y)
        if not is_finite or change > MOST * least:
            if length <= shortest:
                break
            too_long = length
            length *= min(aimed(abs(fall), abs(curvature), least), 0.1) if is_finite else 1 / GROWTH
        elif change < 2 * least and not (
            curvature > 0 and objective.slope(trial, s) >= 0
        ):  # the loss still falls there
            is_straight = abs(curvature) < STRAIGHT * fall
            too_short = length
            furthest = GROWTH * length if is_straight and length >= size else size
            length = min(length * aimed(abs(fall), abs(curvature), least), furthest)
            if length <= too_short:
                break
        else:
            break
        if not too_short < length < too_long:
            length = math.sqrt(too_short) * math.sqrt(too_long) or too_long / GROWTH
    return found


def has_curvature(objective: Objective, fall: float, curvature: float) -> bool:
    """Whether the slope has risen over a move by more than its rounding."""
    return curvature > RESOLVED * objective.eps * abs(fall)


def aimed(fall: float, curvature: float, least: float) -> float:
    """The multiple of a move at which the larger of its two terms is `AIM` times the least gain."""
    by_slope = AIM * least / fall if fall else math.inf
    return min(by_slope, math.sqrt(AIM * least / curvature) if curvature else math.inf)


def reach(objective: Objective, x: Tensor, direction: Tensor) -> float:
    """The length at which the first coordinate has moved by its own size, or by 1 if that is more."""
    return 1 / largest_share(objective, direction, x.abs().clamp_min(1))


def largest_share(objective: Objective, direction: Tensor, sizes: Tensor) -> float:
    shares = (direction / sizes).nan_to_num_(0).abs_()
    return objective.ranks.broadcast_(shares.max()).item() or sys.float_info.min


def within_face(objective: Objective, point: Point, x: Tensor) -> Tensor:
    if objective.constraints is None:
        return x
    lower, upper, _ = objective.constraints.face(point.x, point.subgradient)
    return x.clamp(lower, upper)

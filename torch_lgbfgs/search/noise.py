"""Measuring the closure's noise, by moving each coordinate by a few of its own last digits.

No hill is that narrow, in any units. So what the slopes do not explain there is rounding, or a random closure.
Only rounding repeats itself.
"""

import math

import torch

from ..objective.objective import Objective, Point

MOVED_DIGITS = 2.0  # more would see more of the rounding of a closure that computes in a coarser dtype
# While the loss changes by its last digits alone, the move grows by this factor, up to this share of each coordinate.
# Both trade calls, and the sight of a coarse loss, against the chance to meet a cliff.
GROWTH, WIDEST = 100.0, 1e-3
COARSEST = torch.finfo(torch.bfloat16).eps  # the last digit to which a closure may round its parameters
LOST = 0.1  # of a move's predicted fall: the error that shows such a closure; more misses one that rounds only some
MOST_UNSEEN = 1e3  # such a closure's noise, over what the probe shows of it; more could take a hill for noise


def unexplained(objective: Objective, start: Point, end: Point) -> float:
    """How far the change of the loss lies outside what the two slopes allow. It is 0 for a convex loss."""
    move, rise = end.x - start.x, end.smooth_loss - start.smooth_loss
    slopes = objective.slope(start, move), objective.slope(end, move)
    return max(rise - max(slopes), min(slopes) - rise, 0.0)


def measure_noise(objective: Objective, point: Point, suspected: float = 0.0, digits: float = MOVED_DIGITS) -> float:
    """Measure the loss's rounding error, and record it. Return how much the loss changed over x's last digits.

    A `suspected` error, which a longer move has shown, counts only if the closure is seen to round the parameters.
    """
    downhill = -point.x.abs() * point.subgradient.sign()
    share = digits * objective.flat.eps
    changes: list[float] = []
    while objective.calls_left >= 2 and not objective.is_random:
        x = point.x.add(downhill, alpha=share)
        if torch.equal(x, point.x):
            break
        near = objective.evaluate(x)
        change, move = near.smooth_loss - point.smooth_loss, near.x - point.x
        first, last = objective.slope(point, move), objective.slope(near, move)
        if not math.isfinite(change + last):
            break
        error = unexplained(objective, point, near) if changes else abs(change - (first + last) / 2)
        last_digits = objective.rounding.last_digits(point.loss)
        is_lost = bool(changes) and error > LOST * abs(first)  # even this move, in the closure's rounding
        if is_lost and error > last_digits:
            error = max(error, min(suspected, COARSEST / share * abs(first), MOST_UNSEEN * error))
        note_error(objective, point, error)
        changes.append(abs(change))
        shown = abs(change) * (LOST if is_lost else 1)  # to confirm a lost share, it must exceed the last digits too
        if (change and max(shown, error) > last_digits) or share >= WIDEST:
            break
        share = min(GROWTH * share, WIDEST)
    return changes[0] if changes else 0.0


def note_error(objective: Objective, point: Point, error: float) -> None:
    """Record an error of the loss. A large one counts as rounding only if a second call gives the same loss."""
    if error > objective.rounding.generous(point.loss):
        objective.is_random = objective.differ(objective.evaluate(point.x), point)
    if error > objective.eps * abs(point.loss) and not objective.is_random:  # the last digit is known already
        objective.rounding.record(error, point.loss)

"""A search along a line for a step t that meets the strong Wolfe conditions

    φ(t) ≤ φ(0) + c₁ t φ'(0)    and    |φ'(t)| ≤ c₂ |φ'(0)|.

Where the decrease on offer is smaller than φ's rounding error, it is measured by the trapezoid
rule, t (φ'(0) + φ'(t)) / 2, which gives Hager and Zhang's approximate Wolfe conditions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

T = TypeVar("T")

DECREASE = 1e-4  # c₁
CURVATURE = 0.9  # c₂
MAX_REFINEMENTS = 12


class LineTrial(NamedTuple):
    step: float
    change: float  # φ(step) − φ(0); infinite where φ or φ' is not finite
    slope: float


def strong_wolfe(
    phi: Callable[[float], tuple[float, float, T] | None],
    value: float,
    slope: float,
    noise: float,
    max_trials: int,
    may_extend: bool = True,
    most_predicted: float = math.inf,
    first: float = 1.0,
    longest_after: Callable[[float], float] = lambda _: math.inf,
) -> T | None:
    """Return the point at a Wolfe step, or else at a step that lowered φ enough, or else None.

    `phi` gives (φ, φ', the point) at a step, or None if the step is too short to move. `value` and
    `slope` are φ(0) and φ'(0) < 0. The search begins at the `first` step. Unless it `may_extend`, it takes t = 1 on
    the first condition alone. There, −t φ'(0) counts up to `most_predicted`. No trial exceeds `longest_after` the
    longest step that has lowered φ.
    """
    low = previous = LineTrial(0.0, 0.0, slope)  # low: the best trial that meets the first condition
    high: LineTrial | None = None  # once set, a Wolfe step lies between low and high
    # At a kink no step meets the second condition. Quasi-Newton methods stall if they land on it, and
    # learn it if they step across (Lewis and Overton), so the first step across is the one to fall back on.
    fallback, past_kink = None, False
    step, width, refinements = first, math.inf, 0
    for trials in range(1, max_trials + 1):
        if (found := phi(step)) is None:
            break
        trial = LineTrial(step, found[0] - value, found[1])
        if not math.isfinite(trial.change + trial.slope):
            trial = LineTrial(step, math.inf, math.nan)
        elif max(-step * slope, abs(trial.change)) <= noise:
            trial = LineTrial(step, step * (slope + trial.slope) / 2, trial.slope)

        decreased = trial.change <= DECREASE * max(step * slope, -most_predicted)
        if decreased and trial.slope > 0 and found[0] < value and not past_kink:
            fallback, past_kink = found[2], True
        if not decreased or trial.change >= low.change:
            high = trial
        elif abs(trial.slope) <= -CURVATURE * slope or (step == 1 and not may_extend):
            return found[2]
        else:
            if trial.slope * (step - low.step) > 0:
                high = low
            previous, low = low, trial
            if found[0] < value and not past_kink:
                fallback = found[2]

        if high is None:
            step = min(extrapolate(previous, low), longest_after(low.step))
            continue
        width, last_width = abs(high.step - low.step), width
        creeping = width > 0.7 * last_width and 100 * low.step >= high.step
        step = (low.step + high.step) / 2 if creeping else interpolate(low, high, trials)
        refinements += low.step > 0 and high.step < 2 * low.step
        is_hidden = refinements and width * abs(low.slope) <= noise  # what lies between may be a jump of rounding
        if refinements > MAX_REFINEMENTS or is_hidden or step in (low.step, high.step):
            break
    else:
        if high is None:  # the direction is too short by more than all trials make up, and would be so again
            return None
    return fallback


def cubic_minimum(a: LineTrial, b: LineTrial) -> float | None:
    """The local minimum of the cubic through two trials, as a fraction of the way from a to b."""
    width = b.step - a.step
    start, end, rise = a.slope * width, b.slope * width, b.change - a.change
    scale = max(abs(start), abs(end), abs(rise))
    if not 0 < scale < math.inf:
        return None
    start, end, rise = start / scale, end / scale, rise / scale
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise  # start·u + square·u² + cube·u³
    discriminant = square * square - 3 * cube * start
    if discriminant < 0 or (denominator := square + math.sqrt(discriminant)) <= 0:
        return None
    return -start / denominator


def extrapolate(previous: LineTrial, last: LineTrial) -> float:
    fraction = cubic_minimum(previous, last)
    guess = math.inf if fraction is None else previous.step + fraction * (last.step - previous.step)
    return min(max(guess, 2 * last.step), 10 * last.step)


def interpolate(low: LineTrial, high: LineTrial, trials: int) -> float:
    if 0 < 100 * low.step < high.step:
        return math.sqrt(low.step) * math.sqrt(high.step)
    width = high.step - low.step
    # While every trial overshoots, back off ever faster: a Newton step can be 10²⁰ times too long.
    least = 0.1 ** max(1, trials - 1) if low.step == 0 else 0.1
    if high.change == math.inf:
        return low.step + width * (least if low.step == 0 else 0.5)
    fraction = cubic_minimum(low, high) or 0.5
    fall, rise = -low.slope * width, high.change - low.change
    if rise > 0 and fall > 0:  # against a steep wall the cubic stays too far out, and the parabola does not
        parabola = fall / (2 * (rise + fall))
        fraction = min(fraction, math.sqrt(fraction * parabola))
    return low.step + width * min(max(fraction, least), 0.9)

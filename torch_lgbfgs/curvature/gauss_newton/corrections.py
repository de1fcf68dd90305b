"""Corrections of a Levenberg-Marquardt step, which reuse its factor to follow a curved valley, at one call each:

    d₀ = −J⁺r,   dₖ₊₁ = −J⁺ (r(x + dₖ) − J dₖ),

with Anderson's acceleration. That lets λ be far smaller, so that a dear factor gains far more.
"""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from ...objective.flat import max_abs
from ..anderson import mixture
from ..source import Seen
from .squares import Squares, Trial
from .system import DampedSystem

MOST_TRIALS = 16  # more suit a dearer factor
ENOUGH = 0.8  # of the promised fall; more spends calls on what the next Jacobian would get at once
# Times the promised fall: a higher trial is not corrected. More spends calls on an exponential that has run away.
# Less gives up on networks' valleys: at 1e3, their errors end up to 1,000 times higher.
HOPELESS = 1e9
MISSES = 1  # trials that may fail to lower the loss; the acceleration learns from those too


def corrected(
    squares: Squares, system: DampedSystem, step: Tensor, promise: float
) -> Generator[Tensor, Seen, tuple[Trial | None, int]]:
    """Returns the lowest finite trial, and the number of trials."""
    objective, start = squares.objective, squares.start
    best: Trial | None = None
    targets, errors, trials, misses = [], [], 0, 0
    while objective.calls_left > 0:
        seen, trials = (yield start.x + step.to(start.x)), trials + 1
        point = seen.point
        if not math.isfinite(point.loss + max_abs(point.gradient) + max_abs(point.x)):
            break
        trial = squares.trial(seen, residuals := squares.residuals_of(seen))
        if best is None or trial.fall > best.fall:
            best = trial
        else:
            misses += 1
        is_done = trial.fall > ENOUGH * promise or trials >= MOST_TRIALS or misses > MISSES
        is_hopeless = -trial.fall > HOPELESS * promise
        del seen, trial  # so that no more than two graphs are held
        if is_done or is_hopeless or residuals is None:
            break
        taken = (point.x - start.x).double()
        targets.append(step := system.step(residuals - system.jacobian.times(taken)))
        errors.append(system.whitened(step - taken))
        if len(targets) > 1:
            step = objective.ranks.broadcast_(mixture(torch.stack(errors)) @ torch.stack(targets))
        if not math.isfinite(max_abs(step)):
            break
    return best, trials

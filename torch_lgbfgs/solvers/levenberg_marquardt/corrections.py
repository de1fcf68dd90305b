"""Corrections of a Levenberg-Marquardt step, which reuse its factor to follow a curved valley, at one call each:

    d₀ = −J⁺r,   dₖ₊₁ = −J⁺ (r(x + dₖ) − J dₖ),

with Anderson's acceleration. That lets λ be far smaller, so that a dear factor gains far more.
"""

import math

import torch
from torch import Tensor

from ...memory.anderson import mixture
from ...objective.attempts import evaluate_in_attempt
from ...objective.flat import max_abs
from ...search.wolfe import DECREASE
from ...trace.graph import GraphTracer
from ...work import Work
from .bounds import Reach
from .squares import Squares, Trial
from .system import DampedSystem

MOST_TRIALS = 16  # more suit a dearer factor
ENOUGH = 0.8  # of the predicted decrease; more spends calls on what the next Jacobian would get at once
TRACING = 0.6  # operations for each of the graph's, that it takes to trace a trial
PLATEAU = 0.01  # of its first slope, under which a coordinate has reached one; more takes hills for plateaus
MISSES = 1  # trials that may fail to lower the loss; the acceleration learns from those too


def corrected(
    squares: Squares, system: DampedSystem, step: Tensor, predicted: float, reach: Reach | None, region: Reach | None
) -> tuple[Trial | None, int]:
    """Return the lowest trial, if it lowers the loss enough; and the number of trials."""
    best: Trial | None = None
    targets, errors = [], []
    trials = misses = 0
    while squares.objective.calls_left > 0:
        trials += 1
        if (trial := evaluated(squares, step)) is None:
            break
        fall, residuals = trial.fall, trial.residuals
        taken = (trial.point.x - squares.start.x).double()
        misses += best is not None and fall <= best.fall
        best = lower_of(best, trial)
        is_done = fall > ENOUGH * predicted or trials >= MOST_TRIALS or misses > MISSES
        if is_done or residuals is None or system.uses_hessian or squares.has_sides:
            break
        if squares.objective.ranks.any(not system.can_afford_correction(trial_work(squares))):
            break
        step = system.step(residuals - system.jacobian.times(taken))
        targets.append(step)
        errors.append(system.whitened(step - taken))
        if len(targets) > 1:
            step = squares.objective.ranks.broadcast_(mixture(torch.stack(errors)) @ torch.stack(targets))
        if not math.isfinite(max_abs(step)) or (region is not None and not region.holds(step)):
            break
        step = step if reach is None else step.clamp(*reach)
    if best is not None and not best.fall > DECREASE * predicted:
        best.tracer.let_go()
        best = None
    return best, trials


def trial_work(squares: Squares) -> Work:
    return Work(TRACING * squares.passes.structure.graph.operations)


def evaluated(squares: Squares, step: Tensor) -> Trial | None:
    """Return None where anything is not finite, or where the loss rises on the way to a far trial."""
    start = squares.start
    if not approach(squares, step.to(start.x)):
        return None
    squares.passes.budget.charge(trial_work(squares))
    tracer = GraphTracer(squares.objective)
    point = evaluate_in_attempt(squares.objective, (start.x + step).to(start.x), tracer)
    if math.isfinite(point.loss + max_abs(point.gradient) + max_abs(point.x)):
        return squares.trial(point, tracer)
    tracer.let_go()
    return None


def approach(squares: Squares, step: Tensor) -> bool:
    """Make trials along a step, each within the bound of the last. Returns whether its end may then be tried.

    A trial succeeds if the loss has not risen, and the coordinate that has met the bound has not reached a plateau.
    """
    objective, start = squares.objective, squares.start
    x, share = start.x, 0.0
    while True:
        longest, first = objective.bound.steps(x, step, objective.constraints).min(0)
        if not (share := share + longest.item()) < 1:
            return True
        if objective.calls_left <= 1:
            return False
        trial = evaluate_in_attempt(objective, start.x + share * step, None)
        is_on_plateau = trial.gradient[first].abs() < PLATEAU * (1 - share) * start.gradient[first].abs()
        if is_on_plateau or not trial.loss <= start.loss + objective.rounding.generous(start.loss):
            return False
        x = trial.x
        objective.bound.widen(start.x, x)


def lower_of(best: Trial | None, trial: Trial) -> Trial:
    """The other one's graph is freed, so that no more than two are held."""
    if best is None:
        return trial
    lower, higher = (trial, best) if trial.fall > best.fall else (best, trial)
    higher.tracer.let_go()
    return lower

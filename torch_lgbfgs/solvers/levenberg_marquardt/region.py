"""Each fit's step within its trust region ‖D d‖ ≤ Δ, within the bound on a trial, and within its box.

The step is d(λ) = −(B + λD²)⁻¹ g. Since 1 / ‖D d(λ)‖ is concave and nearly linear, Newton's method on it approaches the
radius from outside, in few steps. What is left of the excess is cut off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.constraints import Box
from ...search.arcs import TO_WALL
from .model import Model

TOLERANCE = 1.25  # the factor by which a step may exceed the radius before it is cut; less takes more factors
MOST_FACTORS = 8  # for one radius, if they are cheap; more come nearer to it where B has many scales
ROUNDS = 2  # further factors to meet the bounds; more meet several at once better
WHOLE_WAY = 1 + 4 * torch.finfo(torch.float64).eps  # so that rounding leaves no coordinate short of its bound


class RegionStep(NamedTuple):
    step: Tensor
    length: Tensor  # ‖D d‖, before the box has shortened it
    stopped: Tensor  # the coordinates that a bound has stopped
    reach: Box | None  # the least and the largest move of each coordinate


class Region:
    """The trust regions of all fits at one point. `metric` is D²."""

    def __init__(self, model: Model, metric: Tensor) -> None:
        self._model, self._metric = model, metric
        self._undamped = model.inverse(model.least_damping * metric, model.held) if model.is_cheap else None
        self._newton, self.gain = self.newton(model.gradient)

    def newton(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return the undamped step for a gradient, and each fit's gain gᵀB⁻¹g / 2. An unknown gain is infinite."""
        step = torch.full_like(gradient, math.nan) if self._undamped is None else self._undamped(-gradient)
        return step, self._model.by_fit(gradient * step).abs_().div_(2).nan_to_num_(math.inf, math.inf)

    def length(self, step: Tensor) -> Tensor:
        return self._model.by_fit(self._metric * step.square()).sqrt_()

    def step(self, radius: Tensor, damping: float, waiting: Tensor, may_land: Tensor) -> RegionStep:
        """Return a step for each fit that is `waiting`. A model that is expensive to factor uses only the given λ."""
        model, metric = self._model, self._metric
        dampings = torch.full_like(radius, model.least_damping if model.is_cheap else damping)
        solve, step = self._undamped, self._newton if model.is_cheap else model.step(dampings, metric, model.held)
        for factors_left in reversed(range(MOST_FACTORS)):
            length, excess = self.length(step), self._excess(step)
            ratio = (length / radius).maximum(excess)
            if solve is None or not factors_left or not (is_long := waiting & ~(ratio <= TOLERANCE)).any():
                break
            slope = model.by_fit((scaled := metric * step) * solve(scaled)) / length**2
            largest = self.length(model.gradient / metric) / radius  # with which the step is surely short enough
            dampings = torch.where(is_long, (dampings + (ratio - 1) / slope).nan_to_num_(nan=math.inf), dampings)
            dampings = torch.where(dampings.isinf(), largest, dampings)
            solve = model.inverse(model.spread(dampings) * metric, model.held)
            step = solve(-model.gradient)
        share = (excess if solve is None else ratio).reciprocal().clamp_max_(1)
        return self._within_box(step * model.spread(share), share * length, dampings, may_land)

    def _excess(self, step: Tensor) -> Tensor:
        """Return how many times a step exceeds the bound on a trial. A high norm stands in for each fit's maximum."""
        model = self._model
        ratios = model.objective.bound.steps(model.x, step, model.box).reciprocal_()
        return model.by_fit(ratios.square_().square_()).sqrt_().sqrt_()

    def _within_box(self, step: Tensor, length: Tensor, dampings: Tensor, may_land: Tensor) -> RegionStep:
        """Fix the coordinates that would cross a bound, and solve for the others again.

        A bound may be a pole, or may hide other parameters from the loss. So a step first stops short of it.
        """
        model, stopped = self._model, torch.zeros_like(may_land)
        if model.box is None:
            return RegionStep(step, length, stopped, None)
        share = torch.full_like(step, TO_WALL).masked_fill_(may_land, WHOLE_WAY)
        reach = share * (model.box.lower - model.x), share * (model.box.upper - model.x)
        for rounds_left in reversed(range(ROUNDS + model.is_cheap)):
            within = step.clamp(*reach)
            crossing = (within != step) & step.isfinite()
            stopped = stopped | crossing
            if not (rounds_left and crossing.any()):
                break
            step = model.step(dampings, self._metric, model.held | stopped, within.masked_fill(~stopped, 0))
        return RegionStep(within, length, stopped, reach)

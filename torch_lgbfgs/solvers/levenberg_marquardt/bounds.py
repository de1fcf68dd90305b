"""A damped step within bounds: fix the coordinates that would cross one, and solve for the others again."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.constraints import Constraints
from ...search.arcs import TO_WALL
from .system import DampedSystem

WHOLE_WAY = 1 + 4 * torch.finfo(torch.float64).eps  # so that rounding leaves no coordinate short of its bound
GROWTH = (
    3.0  # of its size, that a wary step may add to a value; more leave a start near 0 sooner, and land on more plateaus
)
INWARDS = 0.5  # of the way to 0, in the first step that would go further; less delays the fits that must pass it
WIDE_ROUNDS = 2  # factors for one step of many parameters; more meet the bounds better, at a factor each


class Reach(NamedTuple):
    """The least and the largest step of each coordinate."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, constraints: Constraints, x: Tensor, may_land: Tensor | bool) -> "Reach":
        """A bound may be a pole, or may hide other parameters from the loss. So a step first stops short."""
        share = torch.full_like(x, TO_WALL).masked_fill_(torch.zeros_like(x, dtype=torch.bool) | may_land, WHOLE_WAY)
        return cls(share * (constraints.lower - x), share * (constraints.upper - x))

    @classmethod
    def by_sizes(cls, x: Tensor, sizes: Tensor) -> "Reach":
        """Return the steps that take no coordinate to many times its size, or through 0 unless it is near that."""
        outwards = GROWTH * sizes
        inwards = torch.where(x.abs() >= sizes, x.abs(), outwards)
        return cls(-torch.where(x > 0, inwards, outwards), torch.where(x > 0, outwards, inwards))

    @classmethod
    def short_of_zero(cls, x: Tensor, may_pass: Tensor) -> "Reach":
        """A model often has a pole at 0. Among many fits a few would leap across it, and keep all others waiting."""
        inwards = (INWARDS * x).masked_fill_(may_pass, 0)
        return cls(torch.where(inwards > 0, -inwards, -math.inf), torch.where(inwards < 0, -inwards, math.inf))

    def holds(self, step: Tensor) -> bool:
        return torch.equal(step.clamp(*self), step)


def bounded_step(system: DampedSystem, residuals: Tensor, damping: float, reach: Reach | None) -> Tensor | None:
    """Return None if the matrix is indefinite. With few parameters, only the first to cross is fixed each time."""
    if system.moves is not None:
        system.hold(None, system.moves)
    rounds = len(system.held) + 1 if system.is_narrow else WIDE_ROUNDS
    while system.damp(damping):
        step = system.step(residuals)
        if reach is None:
            return step
        within = step.clamp(*reach)
        crossing = within != step
        rounds -= 1
        if not (rounds and crossing.any()):
            return within
        if system.is_narrow:
            shares = (within / step).masked_fill_(~crossing, math.inf)
            crossing &= shares == shares.min()
        system.hold(crossing, within)
    return None

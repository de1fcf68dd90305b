"""The quadratic model of each fit at one point. Its linear algebra is a subclass's: QR, a Gram matrix, or blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...budget import Budget
from ...objective.attempts import evaluate_in_attempt
from ...objective.constraints import Box, Constraints
from ...objective.objective import Objective, Point
from ...objective.rounding import ROUNDING
from ...search.evidence import Proposal
from ...trace.graph import GraphTracer

# Of its curvature: a parameter whose column shows less lies on a side path. More also slows those in a curved valley.
SIDE_SHARE = 0.25

Solve = Callable[[Tensor], Tensor]


class Trial(NamedTuple):
    point: Point
    tracer: GraphTracer  # of its evaluation
    falls: Tensor  # of each fit's loss; NaN if that is not finite
    calls: int = 1


class Model(ABC):
    """The quadratic models at one point. Vectors are in float64 and in the model's order, and numbers are by fit.

    Fits that share parameters or are coupled count as one. The methods here are those of one fit.
    """

    least_damping: float  # the λ that stands for none, given the rounding of the linear algebra
    norms: Tensor  # the diagonal of Gauss-Newton's matrix
    squares: Tensor  # half the sum of the squared residuals, with the penalties
    is_quadratic: bool
    uses_hessian: Tensor | bool = False  # in place of Gauss-Newton's matrix
    keeps_sums = False  # in the graphs of its trials
    is_cheap = True  # it may be factored many times in an iteration

    def __init__(self, objective: Objective, start: Point, budget: Budget) -> None:
        self.objective, self.start, self.budget, self.eps = objective, start, budget, objective.eps
        self.x, self.gradient = self.arranged(start.x), self.arranged(start.gradient)
        self.held = self.arranged(start.subgradient) == 0  # by a bound, or by a mask on the gradient
        box = objective.constraints
        self.box = box and Constraints(self.arranged(box.lower), self.arranged(box.upper), None)

    def arranged(self, flat: Tensor) -> Tensor:
        return flat.double()

    def restored(self, vector: Tensor) -> Tensor:
        return vector

    def by_fit(self, vector: Tensor) -> Tensor:
        """Return the sum of each fit's entries, the same on all ranks."""
        return self.objective.ranks.broadcast_(vector.sum(0, keepdim=True))

    def spread(self, numbers: Tensor) -> Tensor:
        """Repeat each fit's number for each of its coordinates."""
        return numbers

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor:
        """Return the product with the model's matrix B."""

    def inverse(self, diagonal: Tensor, held: Tensor) -> Solve:
        """Return the solve with B + diagonal. It gives 0 where held, and NaN for a fit whose matrix is indefinite."""
        raise NotImplementedError

    def step(self, damping: Tensor, metric: Tensor, held: Tensor, moves: Tensor | None = None) -> Tensor:
        """Return the least of the model with B + λ · metric, where the coordinates that are held make these moves."""
        solve = self.inverse(self.spread(damping) * metric, held)
        return solve(-self.gradient) if moves is None else moves - solve(self.gradient + self.times(moves))

    def proposal(self) -> Proposal:
        """Return what the test of convergence needs. It holds no graph, and nothing as large as the residuals."""
        return Proposal()

    def predicted_falls(self, step: Tensor) -> Tensor:
        return -self.by_fit(step * (self.gradient + self.times(step) / 2))

    def rounding(self) -> tuple[Tensor, Tensor]:
        """Return the gain that the last digits of a fit's parameters hide, and the rounding error of its loss."""
        eps, size = ROUNDING * self.eps, self.by_fit(self.norms * self.x.square())
        return eps**2 * (size + self.squares), self._loss_rounding() + eps * (
            size * self.squares
        ).sqrt() + eps**2 * size

    def _loss_rounding(self) -> Tensor | float:
        return self.objective.rounding.tight(self.start.loss)

    def _falls(self, point: Point, tracer: GraphTracer) -> Tensor:
        return torch.full_like(self.squares, self.start.loss - point.loss)

    def trial(self, step: Tensor, rounding: Tensor, predicted: Tensor, reach: Box | None) -> Trial:
        """Call the closure at the end of a step. Where a fall lies within the `rounding`, the slopes tell it."""
        tracer = GraphTracer(self.objective, keeps_sums=self.keeps_sums)
        point = evaluate_in_attempt(self.objective, self.restored(self.x + step).to(self.start.x), tracer)
        falls, move = self._falls(point, tracer), self.arranged(self.start.x - point.x)
        by_slopes = self.by_fit(move * self.arranged(self.start.gradient + point.gradient)) / 2
        falls = torch.where(falls.abs().maximum(by_slopes.abs()) <= rounding, by_slopes, falls)
        # Under a root of the whole sum, one fit's NaN spreads to all gradients. Then those say nothing.
        is_sound = by_slopes.isfinite() if math.isfinite(point.loss) or len(falls) == 1 else True
        return Trial(point, tracer, falls.masked_fill_(~(falls.isfinite() & is_sound), math.nan))


def side_curvature(second: Tensor, norms: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
    """Return what to add for a parameter such as a noise level, from the Hessian's diagonal.

    Where that is negative, as it is for log σ, the step goes half of the way to the pole. None exceeds the value, or 1.
    """
    curvature = torch.where(second < 0, -2 * second, second).maximum(gradient.abs() / x.abs().clamp_min(1))
    return torch.where(norms < SIDE_SHARE * curvature, curvature - norms, 0)

"""The damped problem of a few parameters. J itself is factored, as nearly parallel columns lose digits in JᵀJ.

Near the minimum of a loss that is not quadratic, the weights mislead by some factor. There the Hessian takes over.
"""

import math

import torch
from torch import Tensor

from ...memory.linalg import cholesky
from .system import DampedSystem, triangle_of

# Of Gauss-Newton's gain: a Hessian that shows less has lost a flat direction to rounding. Less trusts it for longer.
LEAST_GAIN = 0.25


class NarrowSystem(DampedSystem):
    is_narrow = True
    hessian: Tensor | None = None

    def find_unseen(self) -> None:
        """Those directions get a curvature, so that the matrices can tell the gain on the others."""
        super().find_unseen()
        if self.unseen is not None:
            self._stiffness = self.unseen * (self._triangle.norm(dim=0) * self.unseen).norm(dim=1, keepdim=True)
            self._triangle = triangle_of(torch.cat([self._triangle, self._stiffness]))

    def offer(self, hessian: Tensor, gradient: Tensor) -> None:
        """Use the Hessian if it is definite."""
        gradients = gradient[:, None]
        self.hessian = hessian if self.unseen is None else hessian + self._stiffness.T @ self._stiffness
        gain = half_square(self._factor_hessian(torch.zeros_like(gradient), self.held), gradients, self.held)
        by_columns = half_square(self._factor_columns(self.decay, self.held), gradients, self.held)
        self.uses_hessian = gain < math.inf and (gain >= LEAST_GAIN * by_columns or by_columns == math.inf)

    def damp(self, damping: float) -> bool:
        self._diagonal = self.decay + damping * self.metric
        if self.uses_hessian:
            self._gram = self._factor_hessian(damping * self.metric, self.held)
        else:
            self._gram = self._factor_columns(self._diagonal, self.held)
        return bool(self._gram.isfinite().all() & self._gram.diagonal().all())

    def _factor_columns(self, diagonal: Tensor, held: Tensor) -> Tensor:
        """Return the lower factor of JᵀJ + diagonal, with the identity on the coordinates that are held."""
        return triangle_of(torch.cat([self._triangle * ~held, diagonal.masked_fill(held, 1).sqrt().diag()])).T

    def _factor_hessian(self, diagonal: Tensor, held: Tensor) -> Tensor:
        """As `_factor_columns`. It is NaN unless the matrix is finite and definite."""
        assert self.hessian is not None
        factor, failed = cholesky(
            self.hessian.masked_fill(held | held[:, None], 0) + diagonal.masked_fill(held, 1).diag()
        )
        return factor.masked_fill_((failed != 0) | factor.isinf().any(), math.nan)

    def _free_step(self, residuals: Tensor) -> Tensor:
        gradient = self.jacobian.transposed_times(residuals) + self.pull
        if self.moves is not None:
            gradient += self._times(self.moves)
        return self._solve(gradient.masked_fill_(self.held, 0)).neg_()

    def _times(self, step: Tensor) -> Tensor:
        if self.uses_hessian and self.hessian is not None:
            return self.hessian @ step
        return self._triangle.T @ (self._triangle @ step) + self.decay * step

    def predicted_decrease(self, residuals: Tensor, step: Tensor) -> float:
        if not self.uses_hessian:
            return super().predicted_decrease(residuals, step)
        return -torch.dot(self.jacobian.transposed_times(residuals) + self.pull + self._times(step) / 2, step).item()

    def root(self) -> Tensor:
        """Return the lower factor of its matrix with no damping."""
        if self.uses_hessian:
            return self._factor_hessian(torch.zeros_like(self.decay), self.still)
        return self._factor_columns(self.decay, self.still)

    def undamped_gain(self, gradients: Tensor, held: Tensor) -> float:
        """Return the largest gᵀB⁻¹g / 2, among the columns g and its matrices B. It is infinite if one is singular."""
        gain = half_square(self._factor_columns(self.decay, held), gradients, held)
        if self.hessian is None:
            return gain
        return max(gain, half_square(self._factor_hessian(torch.zeros_like(self.decay), held), gradients, held))


def half_square(factor: Tensor, gradients: Tensor, held: Tensor) -> float:
    halves = torch.linalg.solve_triangular(factor, gradients.masked_fill(held[:, None], 0), upper=False)
    return halves.square().sum(0).nan_to_num(math.inf, math.inf).max().item() / 2

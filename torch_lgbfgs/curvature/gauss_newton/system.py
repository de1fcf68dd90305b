"""The damped least-squares problem of one Jacobian, solved on its smaller side.

With c the curvature of the penalties, and Λ = c + λD, the least of |r + J d|² + Σ c (x + d)² + λ dᵀD d is at

    d = −(JᵀJ + Λ)⁻¹ (Jᵀr + c x)   =   −z − Λ⁻¹Jᵀ (J Λ⁻¹Jᵀ + I)⁻¹ (r − J z),   where z = Λ⁻¹ c x.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ...memory.jacobian import Jacobian
from ...memory.linalg import decomposed
from ...objective.ranks import Ranks
from ...watch.residuals import FEW
from ...work import batch_for

PANEL = 512  # columns that are factored together; more are a little faster, and take more memory


class DampedSystem:
    def __init__(self, jacobian: Jacobian, decay: Tensor, x: Tensor, metric: Tensor, ranks: Ranks) -> None:
        self.jacobian, self.decay, self.pull, self.metric, self.ranks = jacobian, decay, decay * x, metric, ranks
        self.is_wide = ranks.size == 1 and len(jacobian.dense) < jacobian.size
        self.is_narrow = ranks.size == 1 and not self.is_wide and not jacobian.layers and jacobian.size <= FEW
        self._triangle: Tensor | None = None  # R of J = Q R, if it is narrow
        self._has_penalty = bool(decay.any())
        self._gram: Tensor | None = None  # above the diagonal; the rest holds the factor
        self._own = x.new_zeros(0)  # the Gram matrix's diagonal

    def damp(self, damping: float) -> bool:
        """Factor for this λ. Returns False if rounding has left the matrix indefinite."""
        self._diagonal = self.decay + damping * self.metric
        if self.is_narrow:
            self._gram = self._factor_columns(self._diagonal)
            return bool(self._gram.isfinite().all() & self._gram.diagonal().all())
        if self.is_wide and (self._gram is None or self._has_penalty):  # with no penalty, it is the same for every λ
            self._gram, self._scale = None, damping * self._diagonal.reciprocal()
            self._gram = self.jacobian.gram_of_rows(self._scale.sqrt())
        elif self._gram is None:
            self._gram = self.ranks.mean_(self.jacobian.gram_of_columns())
        else:
            self._gram.diagonal().copy_(self._own)
        self._own = self._gram.diagonal().clone()
        self._gram.diagonal().add_(damping if self.is_wide else self._diagonal)
        return not self.ranks.any(not factor_below(self._gram))

    def _factor_columns(self, diagonal: Tensor) -> Tensor:
        """The lower factor of JᵀJ + diagonal. It comes from J's QR, as nearly parallel columns lose digits in JᵀJ."""
        if self._triangle is None:
            columns = self.jacobian.dense.new_zeros(len(self.jacobian.dense), self.jacobian.size)
            columns[:, self.jacobian.index] = self.jacobian.dense
            self._triangle = triangle_of(columns)
        return triangle_of(torch.cat([self._triangle, diagonal.sqrt().diag()])).T

    def undamped_gain(self, gradients: Tensor) -> float:
        """The largest gᵀ(JᵀJ + c)⁻¹g / 2 among the columns g, for a narrow J. It is infinite if that is singular."""
        halves = torch.linalg.solve_triangular(self._factor_columns(self.decay), gradients, upper=False)
        return halves.square().sum(0).nan_to_num(math.inf, math.inf).max().item() / 2

    def step(self, residuals: Tensor) -> Tensor:
        jacobian = self.jacobian
        if not self.is_wide:
            gradient = self.ranks.mean_(jacobian.transposed_times(residuals)) + self.pull
            return self.ranks.broadcast_(self._solve(gradient).neg_())
        if not self._has_penalty:
            return -self._scale * jacobian.transposed_times(self._solve(residuals))
        z = self.pull / self._diagonal
        return -z - self._scale * jacobian.transposed_times(self._solve(residuals - jacobian.times(z)))

    def _solve(self, vector: Tensor) -> Tensor:
        assert self._gram is not None
        half = torch.linalg.solve_triangular(self._gram, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._gram.T, half, upper=True)[:, 0].contiguous()

    def whitened(self, step: Tensor) -> Tensor:
        """A vector whose length is the step's in the damped metric, as far as this rank's rows show."""
        return torch.cat([self.jacobian.times(step), step * self._diagonal.sqrt()])

    def promise(self, residuals: Tensor, step: Tensor) -> float:
        """The fall of the loss if the residuals were linear."""
        image = self.jacobian.times(step)
        of_rows = self.ranks.mean_(torch.dot(residuals + image / 2, image))
        return -self.ranks.broadcast_(of_rows + torch.dot(self.pull + self.decay * step / 2, step)).item()


def triangle_of(matrix: Tensor) -> Tensor:
    return decomposed(partial(torch.linalg.qr, mode="r"), matrix)[1]


def factor_below(matrix: Tensor) -> bool:
    """Put the Cholesky factor of the upper triangle in the lower one, if it is definite. Only the diagonal is lost."""
    span, failures = batch_for(matrix.device, PANEL), []
    for start in range(0, len(matrix), span):
        some, rest = slice(start, start + span), slice(start + span, None)
        rows = matrix[some, start:].addmm(matrix[some, :start], matrix[start:, :start].T, alpha=-1)
        upper, failed = torch.linalg.cholesky_ex(rows[:, :span], upper=True)
        matrix[some, some].triu_(1).add_(upper.T)
        matrix[rest, some] = torch.linalg.solve_triangular(upper, rows[:, span:].T, upper=True, left=False)
        failures.append(failed)
    return bool(~torch.stack(failures).any() & matrix.diagonal().sum().isfinite())

"""The damped least-squares problem of one Jacobian, solved on its smaller side.

With p and c the gradient and the curvature of the penalties, and Λ = c + λD, the least of
|r + J d|² / 2 + p·d + dᵀΛ d / 2 is at

    d = −(JᵀJ + Λ)⁻¹ (Jᵀr + p)   =   −z − Λ⁻¹Jᵀ (J Λ⁻¹Jᵀ + I)⁻¹ (r − J z),   where z = Λ⁻¹ p.
"""

from functools import cached_property, partial

import torch
from torch import Tensor

from ...memory.jacobian import Jacobian
from ...memory.linalg import decomposed, orthonormal
from ...objective.ranks import Ranks
from ...work import Work, batch_for

IMMOVABLE = 1e60  # times D: a step is then 0 to the last digit, under any λ
UNSEEN = 1e-13  # a singular value of J with unit columns; more takes nearly parallel ones for equal
PANEL = 512  # columns that are factored together; more are a little faster, and take more memory


class DampedSystem:
    """The coordinates that are `still` never move."""

    is_narrow = False  # it has few columns, so that a factor is cheap
    uses_hessian = False  # in place of JᵀJ + c

    def __init__(
        self, jacobian: Jacobian, decay: Tensor, pull: Tensor, metric: Tensor, still: Tensor, ranks: Ranks
    ) -> None:
        self.jacobian, self.decay, self.pull, self.metric = jacobian, decay, pull, metric
        self.ranks, self.budget = ranks, jacobian.budget
        self.still = self.held = still
        self.moves: Tensor | None = None  # of the coordinates that a bound has stopped, which are held too
        self.unseen: Tensor | None = None  # orthonormal rows: directions that the loss does not see, and no step takes
        self.is_wide = ranks.size == 1 and jacobian.rows < jacobian.size
        self._has_penalty = bool((decay + pull.abs()).any())
        self._gram: Tensor | None = None  # above the diagonal; the rest holds the factor
        self._own = pull.new_zeros(0)  # the Gram matrix's diagonal

    def hold(self, stopped: Tensor | None, step: Tensor) -> None:
        """Fix these coordinates too, at their entries of `step`; or for None, release all. It must be damped again."""
        self.held = self.still if stopped is None else self.held | stopped
        self.moves = None if stopped is None else step * self.held
        if self.is_wide:
            self._gram = None

    def damp(self, damping: float) -> bool:
        """Factor for this λ. Returns False if rounding has left the matrix indefinite."""
        self._diagonal = self.decay + damping * torch.where(self.held, IMMOVABLE * self.metric, self.metric)
        if self.is_wide and (self._gram is None or self._has_penalty):  # with no penalty, it is the same for every λ
            self._gram = None  # first, so that two are never held
            self._scale = damping * self._diagonal.reciprocal()
            self._gram = self.jacobian.gram_of_rows(self._scale.sqrt())
        elif self._gram is None:
            self._gram = self.ranks.mean_(self.jacobian.gram_of_columns())
        else:
            self._gram.diagonal().copy_(self._own)
        self.budget.charge(factor_work(len(self._gram)), in_float64=True)
        self._own = self._gram.diagonal().clone()
        self._gram.diagonal().add_(damping if self.is_wide else self._diagonal)
        return not self.ranks.any(not factor_below(self._gram))

    def step(self, residuals: Tensor) -> Tensor:
        step = self._free_step(residuals).masked_fill_(self.held, 0)
        if self.moves is not None:
            return step.add_(self.moves)
        return step if self.unseen is None else step - (self.unseen @ step) @ self.unseen

    @cached_property
    def _triangle(self) -> Tensor:
        """R of J = Q R, if J has no layers."""
        rows, size = self.jacobian.rows, self.jacobian.size
        self.budget.charge(Work(10, 2 * rows * size, decompositions=2 * rows * size**2), in_float64=True)
        columns = self.jacobian.dense.new_zeros(rows, size)
        columns[:, self.jacobian.index] = self.jacobian.dense
        return triangle_of(columns)

    def find_unseen(self) -> None:
        """As with torch, a common shift of all ratings stays where it began."""
        columns = torch.cat([self._triangle * ~self.held, self.decay.masked_fill(self.held, 1).sqrt().diag()])
        scale = columns.norm(dim=0).reciprocal().nan_to_num_(1, 1)
        self.budget.charge(Work(10, decompositions=4 * len(scale) ** 3), in_float64=True)
        triangle = triangle_of(columns * scale)
        if triangle.diagonal().abs().min() > UNSEEN**0.5:  # a singular triangle has a 0 there
            return
        self.budget.charge(Work(10, decompositions=20 * len(scale) ** 3), in_float64=True)
        _, values, vectors = decomposed(torch.linalg.svd, triangle)
        if len(basis := vectors[values < UNSEEN] * scale):
            self.unseen = orthonormal(basis).masked_fill(self.held, 0)

    def _free_step(self, residuals: Tensor) -> Tensor:
        jacobian = self.jacobian
        if self.moves is not None:
            residuals = residuals + jacobian.times(self.moves)
        if not self.is_wide:
            gradient = self.ranks.mean_(jacobian.transposed_times(residuals)) + self.pull
            return self.ranks.broadcast_(self._solve(gradient).neg_())
        if not self._has_penalty:
            return -self._scale * jacobian.transposed_times(self._solve(residuals))
        z = self.pull / self._diagonal
        return -z - self._scale * jacobian.transposed_times(self._solve(residuals - jacobian.times(z)))

    def _solve(self, vector: Tensor) -> Tensor:
        assert self._gram is not None
        self.budget.charge(Work(0, self._gram.numel() / 2), in_float64=True)
        half = torch.linalg.solve_triangular(self._gram, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._gram.T, half, upper=True)[:, 0].contiguous()

    def can_afford_correction(self, trial: Work) -> bool:
        """A correction takes a solve and up to four products, and the estimate of the gain one more."""
        assert self._gram is not None
        return self.budget.has_room(trial + self.jacobian.product * 5 + Work(0, self._gram.numel()), in_float64=True)

    def whitened(self, step: Tensor) -> Tensor:
        """A vector whose length is the step's in the damped metric, as far as this rank's rows show."""
        return torch.cat([self.jacobian.times(step), step.masked_fill(self.held, 0) * self._diagonal.sqrt()])

    def predicted_decrease(self, residuals: Tensor, step: Tensor) -> float:
        """Return the fall of the loss if the residuals were linear."""
        image = self.jacobian.times(step)
        of_rows = self.ranks.mean_(torch.dot(residuals + image / 2, image))
        return -self.ranks.broadcast_(of_rows + torch.dot(self.pull + self.decay * step / 2, step)).item()


def factor_work(side: int) -> Work:
    return Work(15, 4 * side**2, decompositions=side**3 / 3)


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

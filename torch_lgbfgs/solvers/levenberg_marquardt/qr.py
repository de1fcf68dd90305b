"""The model of a fit whose Jacobian is held whole. J itself is factored, since JᵀJ would lose half of its digits."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...memory.linalg import cholesky, decomposed, orthonormal
from ...search.evidence import Proposal
from ...work import Work
from .model import Solve
from .single import SingleFit

UNSEEN = 1e-13  # a singular value of J with unit columns; more takes nearly parallel ones for equal


class QRModel(SingleFit):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        jacobian, size = self.linear.jacobian, len(self.x)
        self.least_damping = self.eps**1.5
        self.budget.charge(Work(10, 2 * jacobian.rows * size, decompositions=2 * jacobian.rows * size**2), True)
        columns = jacobian.dense.new_zeros(jacobian.rows, size)
        columns[:, jacobian.index] = jacobian.dense
        self._root = triangle_of(torch.cat([triangle_of(columns), self.decay.sqrt().diag()]))
        self._unseen = None if self.is_nonlinear else self._unseen_directions()
        if self.hessian is not None:
            self.uses_hessian = True
            self.uses_hessian = bool(self.inverse(self.least_damping * self.norms, self.held)(self.x).isfinite().all())

    def _unseen_directions(self) -> Tensor | None:
        """Return orthonormal rows that a linear model does not see. As with torch, a shift of all ratings stays put."""
        triangle = self._factor(torch.zeros_like(self.x), self.held).T
        scale = triangle.norm(dim=0).reciprocal().nan_to_num_(1, 1)
        if (triangle.diagonal() * scale).abs().min() > UNSEEN**0.5:  # a singular triangle has a 0 there
            return None
        self.budget.charge(Work(10, decompositions=20 * len(scale) ** 3), in_float64=True)
        _, values, vectors = decomposed(torch.linalg.svd, triangle * scale)
        return orthonormal(vectors[values < UNSEEN] * scale).masked_fill(self.held, 0)

    def _factor(self, diagonal: Tensor, held: Tensor) -> Tensor:
        """Return the lower factor of B + diagonal, with the identity on the coordinates that are held."""
        self.budget.charge(Work(12, decompositions=3 * len(held) ** 3), in_float64=True)
        diagonal = diagonal.masked_fill(held, 1)
        if self.hessian is None or not self.uses_hessian:
            return triangle_of(torch.cat([self._root * ~held, diagonal.sqrt().diag()])).T
        factor, failed = cholesky(self.hessian.masked_fill(held | held[:, None], 0) + diagonal.diag())
        return factor.masked_fill_((failed != 0) | factor.isinf().any(), math.nan)

    def inverse(self, diagonal: Tensor, held: Tensor) -> Solve:
        factor = self._factor(diagonal, held)
        unseen = self._unseen if held is self.held else None

        def solve(vector: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, vector.masked_fill(held, 0)[:, None], upper=False)
            solved = torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]
            return solved if unseen is None else solved - (unseen @ solved) @ unseen

        return solve

    def times(self, vector: Tensor) -> Tensor:
        if self.hessian is None or not self.uses_hessian:
            return self._root.T @ (self._root @ vector)
        return self.hessian @ vector

    def proposal(self) -> Proposal:
        root = self._root
        return Proposal(times=lambda vector: (root.T @ (root @ vector.double())).to(vector))


def triangle_of(matrix: Tensor) -> Tensor:
    return decomposed(partial(torch.linalg.qr, mode="r"), matrix)[1]

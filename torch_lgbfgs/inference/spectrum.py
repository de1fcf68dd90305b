"""A basis in which a curvature is diagonal, and the directions in it that the data leave open.

A matrix holds 16 digits, and a cubic in calendar years needs more. So the weak directions are multiplied by the
curvature again, through the graph, and that smaller matrix is diagonalised in its turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.linalg import decomposed

EPS = torch.finfo(torch.float64).eps
ROUNDING = 100 * EPS  # of the largest value, for each row; less may take a direction that is open for a determined one
WEAK, ROUNDS = 1e-7, 3  # a value under the first is found again, so many times; more gains digits, at a product each
# Where a product of two parameters is all that counts, the Hessian is singular only at the minimum itself. So a value
# under the first number is in doubt if the gradient explains it, to within the second.
SMALL, MARGIN = 1e-3, 4.0
LEAST_PART, MOST_PART = 1e-9, 1e-2  # of a null vector: a smaller part is rounding, and a larger one never is
MOST_MATRICES = 8192  # for one call of eigh; cuSOLVER refuses about 32,000

Map = Callable[[Tensor], Tensor]


class Spectrum(NamedTuple):
    """The eigenvalues and eigenvectors of each fit's matrix, in units in which its diagonal is 1."""

    values: Tensor  # (fits, k)
    basis: Tensor  # (fits, k, k), as columns
    scale: Tensor  # (fits, k): those units
    is_null: Tensor  # (fits, k)
    error: Tensor  # (fits, 1): of the null vectors

    def solve(self, columns: Tensor) -> Tensor:
        """Multiply by the generalised inverse. It is applied factor by factor, which keeps its digits."""
        return self.basis @ (
            self.values.reciprocal().masked_fill(self.is_null, 0)[..., None] * (self.basis.mT @ columns)
        )

    def inverse(self) -> Tensor:
        return self.basis * self.values.reciprocal().masked_fill(self.is_null, 0)[:, None] @ self.basis.mT

    @property
    def is_negative(self) -> Tensor:
        return (self.values < 0) & ~self.is_null


class Measurable(NamedTuple):
    """What is needed to check a Hessian's small eigenvalues, which may come from rounding or the gradient."""

    x: Tensor  # (fits, k)
    gradient: Tensor
    is_borne_out: Callable[[Tensor, Tensor], Tensor]  # by the loss: for each fit, a direction's value


def eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values in rising size, and their vectors."""
    parts = [decomposed(torch.linalg.eigh, some) for some in matrices.split(MOST_MATRICES)]
    values, vectors = (torch.cat(each) if len(parts) > 1 else each[0] for each in zip(*parts, strict=True))
    order = values.abs().argsort(1)
    return values.gather(1, order), vectors.take_along_dim(order[:, None], 2)


def diagonalised(matrices: Tensor, times: Map) -> tuple[Tensor, Tensor]:
    """Return values and vectors. `times` multiplies columns by the same matrices, with more digits."""
    values, basis = eigenpairs(matrices)
    for _ in range(ROUNDS):
        if not (count := int((values.abs() < WEAK).sum(1).max())):
            break
        weak, strong = basis[..., :count] * values[:, None, :count].abs().clamp_min(WEAK).rsqrt(), basis[..., count:]
        images = times(weak)
        overlaps = strong.mT @ images
        shares = overlaps / values[:, count:, None]
        values[:, :count], vectors = eigenpairs(weak.mT @ images - overlaps.mT @ shares)
        basis[..., :count] = (weak - strong @ shares) @ vectors
    return values, basis


def spectrum_of(matrices: Tensor, diagonal: Tensor, times: Map, hessian: Measurable | None) -> Spectrum:
    """Without a `hessian` the matrices are JᵀJ, so their values are exact to the square of the rounding."""
    scale = diagonal.abs().rsqrt().nan_to_num_(1, 1)
    units = scale[..., None]
    values, basis = diagonalised((matrices * units).mul_(units.mT), lambda columns: units * times(units * columns))
    squares = basis.square().sum(1)
    values, basis = values / squares, basis.mul_(squares.rsqrt()[:, None]).mul_(units)
    sizes = values.abs() if hessian else values.abs().sqrt()
    rounding = ROUNDING * sizes.shape[1] ** 0.5 * sizes.amax(1, True).clamp_min(1)
    is_null = sizes <= rounding
    if hessian:
        lengths = (basis * (hessian.x / scale.square())[..., None]).norm(dim=1)
        slopes = (basis * hessian.gradient[..., None]).abs().sum(1)
        is_null |= (sizes < SMALL) & (sizes * lengths < MARGIN * slopes)
        # The loss itself may bear a value out. They are tried from the largest down, until one fails.
        in_doubt = is_null & (sizes > rounding.square())
        while in_doubt.any():
            place = (sizes * in_doubt).argmax(1, True)
            direction = basis.take_along_dim(place[:, None], 2)[..., 0] * in_doubt.any(1, True)
            is_real = hessian.is_borne_out(direction, values.gather(1, place)[:, 0])[:, None]
            is_null &= ~torch.zeros_like(is_null).scatter_(1, place, is_real)
            in_doubt &= is_null & is_real
    # A null vector is as far off as its value is from 0, over the gap to the others.
    error = 100 * ((sizes * is_null).amax(1, True) + EPS) / sizes.masked_fill(is_null, 1).amin(1, True)
    return Spectrum(values, basis, scale, is_null, error.clamp_(LEAST_PART, MOST_PART))

"""The generalised inverse of a curvature, and the coordinates for which it says nothing.

Where fits share parameters, it is D + U S⁺ Uᵀ. D holds the inverses of the fits' blocks, S is the Schur complement, and
U is how all parameters respond to the shared ones. So no matrix of all of them is needed.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.blocks import Blocks
from ..memory.linalg import decomposed

EPS = torch.finfo(torch.float64).eps
ROUNDING = 100 * EPS  # of the largest value, for each row; less may take a direction that is open for a determined one
# Where a product of two parameters is all that counts, the Hessian is singular only at the minimum itself. So a value
# under the first number counts as 0 if the gradient explains it, to within the second.
SMALL, MARGIN = 1e-3, 4.0
LEAST_PART, MOST_PART = 1e-9, 1e-2  # of a null vector: a smaller part is rounding, and a larger one never is


class Spectrum(NamedTuple):
    """That of matrices with a unit diagonal: the first axis is the fits'."""

    values: Tensor  # (fits, k)
    vectors: Tensor  # (fits, k, k), as columns
    scale: Tensor  # (fits, k): the inverse roots of the diagonal
    is_null: Tensor  # (fits, k)
    error: Tensor  # (fits, 1): of the null vectors

    def inverse(self) -> Tensor:
        vectors = self.scale[..., None] * self.vectors
        return vectors * self.values.reciprocal().masked_fill(self.is_null, 0)[:, None] @ vectors.mT

    def touched(self, chosen: Tensor) -> Tensor:
        """Return the coordinates that take part in these vectors."""
        return (self.vectors * chosen[:, None]).norm(dim=2) > self.error

    @property
    def is_negative(self) -> Tensor:
        return (self.values < 0) & ~self.is_null


def scale_of(diagonal: Tensor) -> Tensor:
    return diagonal.abs().rsqrt().nan_to_num_(1, 1)


def error_of(values: Tensor, is_null: Tensor) -> Tensor:
    """A null vector is as far off as its value is from 0, over the gap to the others."""
    noise = (values.abs() * is_null).amax(1, True) + EPS
    return (100 * noise / values.abs().masked_fill(is_null, 1).amin(1, True)).clamp_(LEAST_PART, MOST_PART)


def spectrum_of(matrices: Tensor, diagonal: Tensor, x: Tensor, gradient: Tensor | None) -> Spectrum:
    """A gradient comes with a Hessian."""
    scale = scale_of(diagonal)
    values, vectors = decomposed(torch.linalg.eigh, matrices * scale[..., None] * scale[:, None])
    is_null = values.abs() <= ROUNDING * len(values[0]) ** 0.5 * values.abs().amax(1, True).clamp_min(1)
    if gradient is not None:
        lengths = (vectors * (x / scale)[..., None]).norm(dim=1)
        slopes = (vectors * (gradient * scale)[..., None]).abs().sum(1)
        is_null |= (values.abs() < SMALL) & (values.abs() * lengths < MARGIN * slopes)
    return Spectrum(values, vectors, scale, is_null, error_of(values, is_null))


def spectrum_of_columns(columns: Tensor) -> Spectrum:
    """That of JᵀJ, from J itself, which keeps twice the digits."""
    scale = scale_of(columns.square().sum(0))
    triangle = decomposed(partial(torch.linalg.qr, mode="r"), columns * scale)[1]
    _, roots, vectors = decomposed(torch.linalg.svd, triangle)
    is_null = (roots <= ROUNDING * len(roots) ** 0.5 * roots.max().clamp_min(1))[None]
    return Spectrum(roots.square()[None], vectors.T[None], scale[None], is_null, error_of(roots[None], is_null))


class Factored(NamedTuple):
    """A symmetric matrix: blocks on the diagonal, plus U Vᵀ + V Uᵀ. Rows are in the layout's order."""

    blocks: Tensor  # (fits, k, k)
    u: Tensor  # (d, s)
    v: Tensor

    def diagonal(self) -> Tensor:
        own = self.blocks.diagonal(0, 1, 2).T.flatten()
        return torch.cat([own, own.new_zeros(self.u.shape[1])]) + 2 * (self.u * self.v).sum(1)

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply the columns of a (d, n) matrix."""
        return block_product(self.blocks, vectors) + self.u @ (self.v.T @ vectors) + self.v @ (self.u.T @ vectors)

    def scaled(self, factors: Tensor) -> "Factored":
        """The factors are equal if the fits share anything."""
        return Factored(self.blocks * factors[:, None, None], self.u, self.v * factors[0])


def block_product(blocks: Tensor, vectors: Tensor) -> Tensor:
    fits, size, _ = blocks.shape
    own = vectors[: fits * size].unflatten(0, (size, fits)).transpose(0, 1)
    return torch.cat([(blocks @ own).transpose(0, 1).flatten(0, 1), torch.zeros_like(vectors[fits * size :])])


class PseudoInverse:
    """The coordinates that are `held` count as fixed. Masks are in the layout's order."""

    def __init__(
        self, blocks: Blocks, held: Tensor, x: Tensor, gradient: Tensor | None, columns: Tensor | None
    ) -> None:
        """`columns` are those of a J whose JᵀJ is the one block."""
        blocks = blocks.without(held)
        places, slopes = blocks.split(x), (None, None) if gradient is None else blocks.split(gradient)
        if columns is None:
            diagonal = blocks.own.diagonal()
            own = spectrum_of(
                blocks.own.permute(2, 0, 1), diagonal, places[0].T, None if slopes[0] is None else slopes[0].T
            )
        else:
            own = spectrum_of_columns(torch.cat([columns * ~held, held.to(columns).diag()]))
        self._own = own.inverse()
        self.is_open, self.is_saddle = (own.touched(chosen).T.flatten() for chosen in (own.is_null, own.is_negative))
        self.ranks = (~own.is_null).sum(1) - blocks.by_fit(held.double())  # a fit's part, where they share
        self._u = x.new_zeros(len(x), 0)
        self._corner = x.new_zeros(0, 0)
        if len(blocks.corner):
            self._add_shared(blocks, places[1], slopes[1], own.scale)

    def _add_shared(self, blocks: Blocks, x: Tensor, gradient: Tensor | None, own_scale: Tensor) -> None:
        border = blocks.border.permute(2, 0, 1)
        response = self._own @ border
        complement = blocks.corner - (border.mT @ response).sum(0)
        shared = spectrum_of(
            complement[None], blocks.corner.diagonal()[None], x[None], None if gradient is None else gradient[None]
        )
        self._corner = shared.inverse()[0]
        self._u = torch.cat([-response.transpose(0, 1).flatten(0, 1), torch.eye(len(x)).to(x)])
        self.ranks = self.ranks + (~shared.is_null).sum() / len(self.ranks)
        scale = torch.cat([own_scale.T.flatten(), shared.scale[0]])
        vectors = self._u @ (shared.scale[0, :, None] * shared.vectors[0]) / scale[:, None]
        touched = lambda chosen: (vectors * chosen).norm(dim=1) > shared.error[0] / len(self.ranks)
        none = torch.zeros_like(x, dtype=torch.bool)
        self.is_open = torch.cat([self.is_open, none]) | touched(shared.is_null)
        self.is_saddle = torch.cat([self.is_saddle, none]) | touched(shared.is_negative)

    def matrix(self) -> Factored:
        return Factored(self._own, self._u, self._u @ self._corner / 2)

    def around(self, middle: Blocks) -> Factored:
        """Return itself, times the middle, times itself."""
        blocks = self._own @ middle.own.permute(2, 0, 1) @ self._own
        if not len(self._corner):
            return Factored(blocks, self._u, self._u)
        right = self._u @ self._corner
        image = torch.stack([middle.times(column) for column in right.T.contiguous()], 1)
        return Factored(blocks, self._u, block_product(self._own, image) + self._u @ (right.T @ image) / 2)

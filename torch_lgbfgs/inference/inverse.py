"""The generalised inverse of a curvature, and the coordinates for which it says nothing.

Where fits share parameters, it is D + U S⁺ Uᵀ. D holds the inverses of the fits' blocks, S is the Schur complement, and
U is how all parameters respond to the shared ones. So no matrix of all of them is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.blocks import Blocks
from ..trace.passes import patternless
from .curvature import Curvature
from .spectrum import Map, Measurable, Spectrum, spectrum_of


class Factored(NamedTuple):
    """A symmetric matrix: blocks on the diagonal, plus U Vᵀ + V Uᵀ. Rows are in the layout's order."""

    blocks: Tensor  # (fits, k, k)
    u: Tensor  # (d, s)
    v: Tensor

    def diagonal(self) -> Tensor:
        own = self.blocks.diagonal(0, 1, 2).T.flatten()
        return torch.cat([own, own.new_zeros(self.u.shape[1])]) + 2 * (self.u * self.v).sum(1)

    def whole(self) -> Tensor:
        fits, size, _ = self.blocks.shape
        matrix = self.u @ self.v.T + self.v @ self.u.T
        own = matrix[: fits * size, : fits * size].unflatten(1, (size, fits)).unflatten(0, (size, fits))
        own.diagonal(0, 1, 3).add_(self.blocks.permute(1, 2, 0))
        return matrix

    def scaled(self, factors: Tensor) -> "Factored":
        """Multiply the matrix by one factor for each fit, or by one for all."""
        return Factored(self.blocks * factors[:, None, None], self.u, self.v * factors[0])


class PseudoInverse:
    """The generalised inverse of the curvature.

    Masks are in the layout's order. A fit's columns are (fits, k, m), and columns of all parameters are (d, m).
    """

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self._layout, blocks = curvature, curvature.layout, curvature.blocks()
        matrices, x = blocks.own.permute(2, 0, 1), blocks.split(curvature.x)[0].T
        own = self._own = self._spectrum(matrices, blocks.own.diagonal(), x, self._joined, self._split)
        self._ranks = (~own.is_null).sum(1) - self._split(curvature.held[:, None]).sum((1, 2))  # of each fit's block
        parts = (own.basis / own.scale[..., None]).square_() @ torch.stack([own.is_null, own.is_negative], 2).double()
        self.is_open, self.is_saddle = self._joined(parts > own.error[..., None].square()).T
        self._u, self._shared_rank = curvature.x.new_zeros(len(curvature.x), 0), 0
        self._shared: Spectrum | None = None
        if len(blocks.corner):
            self._add_shared(blocks)

    def _joined(self, columns: Tensor) -> Tensor:
        """Join the fits' columns into columns of all parameters, with zeros for the shared ones."""
        zeros = columns.new_zeros(self._layout.shared, columns.shape[2])
        return torch.cat([columns.transpose(0, 1).flatten(0, 1), zeros])

    def _split(self, columns: Tensor) -> Tensor:
        own, fits = self._layout.own, self._layout.fits
        return columns[: own * fits].unflatten(0, (own, fits)).transpose(0, 1)

    def _spectrum(self, matrices: Tensor, diagonal: Tensor, x: Tensor, lifted: Map, projected: Map) -> Spectrum:
        """`lifted` turns columns of these matrices into ones of all parameters, and `projected` is its transpose."""
        curvature = self._curvature

        def is_borne_out(direction: Tensor, value: Tensor) -> Tensor:
            move = (direction * (curvature.unit / value.abs()).sqrt()[:, None] / 10).nan_to_num_(0, 0, 0)[..., None]
            measured = (move * projected(curvature.measured(lifted(move)[:, 0])[:, None])).sum((1, 2))
            return (100 * measured * value.sign() / curvature.unit - 1).abs() < 0.1

        hessian = Measurable(x, projected(curvature.gradient[:, None])[..., 0], is_borne_out)
        times = lambda columns: projected(curvature.times(lifted(columns).T).T)
        return spectrum_of(matrices, diagonal, times, hessian if curvature.is_hessian else None)

    def _add_shared(self, blocks: Blocks) -> None:
        border, count = blocks.border.permute(2, 0, 1), len(blocks.corner)
        response = self._own.solve(border)
        u = self._u = self._joined(-response)
        u[-count:].fill_diagonal_(1)
        complement = u.T @ self._curvature.times(u.T).T
        of_shared = complement[None], blocks.corner.diagonal()[None], self._curvature.x[None, -count:]
        shared = self._shared = self._spectrum(*of_shared, lambda each: u @ each[0], lambda each: (u.T @ each)[None])
        self._shared_rank = int((~shared.is_null).sum() - self._curvature.held[-count:].sum())
        vectors = u @ shared.basis[0] / torch.cat([self._own.scale.T.flatten(), shared.scale[0]])[:, None]
        touched = lambda chosen: (vectors * chosen).norm(dim=1) > shared.error[0] / len(self._ranks)
        self.is_open |= touched(shared.is_null)
        self.is_saddle |= touched(shared.is_negative)

    def spare_rows(self, rows: Tensor) -> Tensor:
        """Return for each coordinate how many rows its fit has beyond its rank. One count stands for all fits' rows."""
        layout, ranks = self._layout, self._ranks
        if len(rows) == 1:
            return (rows - ranks.sum() - self._shared_rank).expand(len(self._u))
        return torch.cat([(rows - ranks).repeat(layout.own), (rows.sum() - self._shared_rank).expand(layout.shared)])

    def solve(self, vector: Tensor) -> Tensor:
        solved = self._joined(self._own.solve(self._split(vector[:, None])))
        if self._shared is not None:
            solved += self._u @ self._shared.solve((self._u.T @ vector)[None, :, None])[0]
        return solved[:, 0]

    def typical_move(self, most: Tensor) -> Tensor:
        """Return a move of about a standard error along each vector of the bases, or less if it would exceed `most`."""

        def of_spectrum(spectrum: Spectrum, limits: Tensor) -> Tensor:
            longest = (limits[..., None] / spectrum.basis.abs()).amin(1)
            lengths = (self._curvature.unit[:, None] / spectrum.values.abs()).sqrt().fmin(longest)
            shares = patternless(lengths)
            return spectrum.basis @ (lengths * (shares + shares.sign()) / 2)[..., None]

        move = self._joined(of_spectrum(self._own, self._split(most[:, None])[..., 0]))
        if self._shared is not None:
            move += self._u @ of_spectrum(self._shared, most[None, -self._layout.shared :])[0]
        return move[:, 0]

    def _corner(self) -> Tensor:
        return self._u[:0] if self._shared is None else self._shared.inverse()[0]

    def matrix(self) -> Factored:
        return Factored(self._own.inverse(), self._u, self._u @ self._corner() / 2)

    def sandwich(self, scores: Callable[[Tensor], Blocks]) -> Factored:
        """Return H⁻¹ (Σ gᵢgᵢᵀ) H⁻¹, from the products of the rows' slopes along the columns of D and of U S⁺."""
        directions = torch.cat([self._joined(self._own.inverse()), self._u @ self._corner()], 1)
        found = scores(directions.T.masked_fill(self._curvature.held, 0))
        v = self._joined(found.border.permute(2, 0, 1)) + self._u @ found.corner / 2
        return Factored(found.own.permute(2, 0, 1), self._u, v)

"""The curvature and the rows that `covariance` needs, from the graph: as blocks for many fits, and otherwise whole."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...memory.blocks import Blocks
from ...objective.flat import as_real
from ...objective.structure import Structure
from ..nodes import lacks_derivative
from ..passes import Derivative, Passes, patternless
from ..rows.fits import FitReader, as_terms
from ..rows.layout import LEADING, SHARED, TRAILING, Layout, Ownership, layouts_of, side_of
from ..sums import Sum
from .float64 import graph_of, value_of
from .scalars import NO_ROWS, losses_in, residuals_in

MOST_PARAMETERS = 4096  # of a whole matrix; more take 8 · d² bytes several times over, and d³ operations
MOST_ENTRIES = 2**25  # of J that are held at a time; more take fewer passes
NO_SECOND_DERIVATIVE = "the loss has no second derivative"
AGREEMENT = 1e-6  # between two ways to one product, in float64
TINY = 1e-150  # a smaller entry may have lost its digits when it was scaled
POWERS = 1009  # of 2, that tell fits apart; more would leave the range of float64


def require_room(size: int) -> None:
    if size > MOST_PARAMETERS:
        raise ValueError(
            f"a covariance of {size:,} parameters would not fit in memory: the limit is {MOST_PARAMETERS:,}, unless "
            "they are many fits that are independent, and the function returns a row for each"
        )


class Matrices:
    """The curvature of sign · loss is its Hessian, or 2 JᵀJ for least squares. Vectors are in the layout's order.

    One fit has a layout too. `rows` holds the residuals, or the rows' losses; a likelihood needs none.
    """

    def __init__(
        self, function: Callable[[], Tensor], params: Sequence[Tensor], every: Sequence[Tensor], kind: str, sign: float
    ) -> None:
        """`every` has the parameters that are fixed, too."""
        self._function, self._params, self._kind, self._sign = function, list(params), kind, sign
        value, sums = graph_of(function, every)
        held = max([value.numel(), *(each.entries.numel() for each in sums.values())])
        passes = self._passes = Passes(structure=Structure(held=8 * held))
        self._x = torch.cat([p.detach().flatten().to(params[0].device) for p in params])
        self._is_stated, self._penalty, self.rows = value.numel() > 1, torch.zeros_like(self._x), as_real(value)
        if kind == "least_squares":
            if not self._is_stated:
                self.rows, self._penalty = residuals_in(value, params, passes, sign)
            self._jacobian = Derivative(passes, [self.rows], params)
            gradient = self._gradient_of(value)
            self._require_transpose()
        else:
            self._hessian = Derivative.second(passes, [self._total(value)], params)
            gradient = self._joined(self._hessian.outputs)
            if lacks_derivative(self._hessian.outputs):
                raise ValueError(f"{NO_SECOND_DERIVATIVE}: an operation in it can be differentiated only once")
        for layout in layouts_of(params):
            self._use(layout)
            if self._separates() and self._take_rows(value, sums):
                break
        else:
            require_room(len(self._x))
            self._use(Layout((), LEADING, (LEADING,) * len(params), tuple(p.numel() for p in params)))
            self._take_rows(value, sums)
        self.gradient = self.layout.arranged(gradient)

    def _use(self, layout: Layout) -> None:
        self.layout, positions = layout, torch.arange(len(self._x), device=self._x.device)
        self._to_flat, self._from_flat = layout.restored(positions), layout.arranged(positions).long()

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.detach().flatten().to(self._x) for part in parts])

    def _total(self, value: Tensor) -> Tensor:
        is_residuals = self._is_stated and self._kind == "least_squares"
        return as_real(value).square().sum() if is_residuals else self._sign * value.sum()

    def _gradient_of(self, value: Tensor) -> Tensor:
        return self._joined(
            Derivative(self._passes, [self._total(value)], self._params).transposed_times([value.new_ones(())])
        )

    def change_of_gradient(self, move: Tensor) -> Tensor:
        """The result is NaN where the loss is not defined. Writing through `.data` keeps the graph valid."""
        values = [p.data.clone() for p in self._params]
        try:
            for p, piece in zip(self._params, self.layout.pieces(move), strict=True):
                p.data.add_(piece.view(p.shape))
            return self.layout.arranged(self._gradient_of(value_of(self._function))) - self.gradient
        except (ValueError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
            return torch.full_like(move, math.nan)
        finally:
            for p, own in zip(self._params, values, strict=True):
                p.data.copy_(own)

    # The curvature.

    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each row by the curvature. Along a valley, this keeps digits that a matrix of it would lose."""
        vectors = vectors[:, self._to_flat]
        if self._kind != "least_squares":
            return self._hessian.rows(vectors)[:, self._from_flat]
        return (2 * self._through_rows(vectors) + self._penalty * vectors)[:, self._from_flat]

    def _through_rows(self, vectors: Tensor) -> Tensor:
        """Multiply flat vectors by JᵀJ."""
        pieces = vectors.split(max(MOST_ENTRIES // self.rows.numel(), 1))
        return torch.cat([self._jacobian.rows(self._jacobian.transposed.rows(some)) for some in pieces])

    def _require_transpose(self) -> None:
        """A product with J differentiates a backward pass, which autograd cannot always follow."""
        probe = patternless(self.rows.flatten())[None]
        image = self._jacobian.rows(probe)
        found = self._jacobian.transposed.rows(image.reciprocal().nan_to_num_(0, 0, 0)) * probe
        if not (found.sum() - image.count_nonzero()).abs() <= AGREEMENT * found.abs().sum():
            raise ValueError(f"{NO_SECOND_DERIVATIVE}, or a first one that is not finite")

    def _scales_by_fit(self, product: Callable[[Tensor], Tensor], owners: Ownership) -> bool:
        """Scale each fit's part of a vector by its own power of 2. Each entry of its product must scale with it."""
        layout = self.layout
        powers = (torch.arange(layout.fits, device=self._x.device) % POWERS - POWERS // 2).double().exp2()
        factors = torch.cat([powers.repeat(layout.own), powers.new_zeros(layout.shared)])
        vector = 1 + patternless(factors) / 2
        plain = product(vector * (factors != 0))
        errors = product(vector * factors).div(owners.spread(powers.to(plain), plain)).sub_(plain).abs_()
        return not (errors > plain.abs().mul_(AGREEMENT).add_(TINY)).any()

    def _separates(self) -> bool:
        """Tell whether each fit's gradient depends on no other fit. For residuals, their owners tell."""
        of_fits = lambda vector: self.times(vector[None])[0, : self.layout.own * self.layout.fits]
        return self._kind == "least_squares" or self._scales_by_fit(of_fits, Ownership(self.layout.fits, TRAILING))

    def blocks(self) -> Blocks:
        layout = self.layout
        own, shared = torch.eye(layout.own + layout.shared).to(self._x).split([layout.own, layout.shared], 1)
        units = torch.cat([own.repeat_interleave(layout.fits, 1), shared], 1)
        if self._kind != "least_squares":
            return Blocks.of_products(self.times(units), layout.own)
        return Blocks(*(part.mul_(2) for part in self.scores(units))).plus(layout.arranged(self._penalty))

    # The rows.

    def _slopes(self, vector: Tensor) -> Tensor:
        return self._jacobian.times(self.layout.pieces(vector))[0]

    def _take_rows(self, value: Tensor, sums: dict[Any, Sum]) -> bool:
        """Return whether each row belongs to one fit. Stated rows are many fits only if they have an axis for those."""
        layout, self._owners = self.layout, Ownership(1)
        is_batch = bool(layout.shape) and not layout.shared
        if self._kind == "sandwich":
            if not self._is_stated:
                self.rows = losses_in(value, sums, len(self._x), self._passes, is_batch)
            elif is_batch and value.numel() // layout.fits not in (1, *value.shape):
                raise ValueError(f"{NO_ROWS}. For many fits, return one axis of those for each")
            else:
                self.rows = value if is_batch else value.reshape(len(value), -1).sum(1)
            self._jacobian = Derivative(self._passes, [self.rows], self._params)
        if self._kind == "likelihood" or not layout.shape:
            return True
        side = side_of(self.rows.shape, layout.fits, layout.side)
        if side != SHARED and self._scales_by_fit(self._slopes, owners := Ownership(layout.fits, side)):
            self._owners = owners
            return True
        if is_batch and self._is_stated:
            return False
        (found,) = FitReader(self._passes, as_terms([self.rows]), self._params).rows(layout, layout.arranged(self._x))
        self._owners = found or self._owners
        return found is not None and self._scales_by_fit(self._slopes, found)

    def totals(self) -> tuple[Tensor, Tensor]:
        """Return each fit's number of rows, and their share of the loss. A row that a mask has set to 0 is none."""
        (image,) = self._jacobian.times([1 + patternless(p) / 2 for p in self._params])
        rows = self.rows.detach().to(self._x)
        shares = rows.square() if self._kind == "least_squares" else rows.abs()
        each = ((rows != 0) | (image.to(rows) != 0)).double(), shares
        if self.layout.shared and self._kind == "least_squares":  # some residuals may belong to no fit
            return each[0].sum()[None], each[1].sum()[None]
        return self._owners.total(each[0]), self._owners.total(each[1])

    def scores(self, directions: Tensor) -> Blocks:
        """Return the products of the rows' slopes along these directions, which are one for each column of a block."""
        layout = self.layout
        if layout.shape:
            columns = list(map(self._slopes, directions))
            return Blocks.of(self._owners.gram(columns, self.rows.new_ones(())).to(directions), layout.own)
        if self.rows.numel() * len(directions) > MOST_ENTRIES:
            return Blocks.of_products(self._through_rows(directions) @ directions.T, layout.own)
        slopes = self._jacobian.transposed.rows(directions)
        return Blocks.of((slopes @ slopes.T)[..., None], layout.own)

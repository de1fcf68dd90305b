"""Reading many fits from one graph.

If fit b's outputs depend only on its own parameters, one product J v with ones gives a column for all fits. The proof
takes two more: scale each fit's part of v by its own power of 2, and its outputs must scale by that, to the last digit.
Where the shapes do not say which fit an output belongs to, those powers do.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...memory.blocks import Blocks
from ...objective.flat import as_real
from ...work import Work
from ..passes import BACKWARD, Derivative, Passes, patternless
from .jacobian import CHECK_TOLERANCE
from .layout import SHARED, Layout, Ownership, side_of
from .terms import Term

POWERS = 32  # of 2, that one product tells apart; more take fewer products, and may leave the range of float32


def unit_tangents(layout: Layout, like: Tensor) -> Iterator[list[Tensor | None]]:
    """Yield for each column of J a tensor for each parameter, with ones for all fits."""
    for number in layout.order:
        for column in range(layout.sizes[number] // (1 if layout.sides[number] == SHARED else layout.fits)):
            tangents: list[Tensor | None] = [None] * len(layout.sizes)
            unit = tangents[number] = like.new_zeros(layout.sizes[number])
            layout.columns_of(number, unit)[column] = 1
            yield tangents


class Reading(NamedTuple):
    """The terms that are independent, in the layout's order."""

    blocks: Blocks  # JᵀW J
    gradient: Tensor  # JᵀW r
    squares: Tensor  # (fits,): rᵀW r / 2


class FitReader:
    def __init__(self, passes: Passes, terms: Sequence[Term], inputs: Sequence[Tensor]) -> None:
        self.passes, self.inputs, self.terms = passes, inputs, list(terms)
        self.jacobian = self.map_of(self.terms)

    def map_of(self, terms: Sequence[Term], share: float = 1) -> Derivative:
        """`share` is the part of the graph's work that lies under these terms."""
        with torch.enable_grad():
            return Derivative(self.passes, [as_real(term.output) for term in terms], self.inputs, share * BACKWARD)

    def rows(self, layout: Layout, x: Tensor) -> list[Ownership | None]:
        """Return each term's rows, or None for one that couples the fits. `x` is in the layout's order."""
        sizes = x[: layout.own * layout.fits].view(layout.own, -1).abs().mean(1)  # they stand in for the units
        tangent = sizes.masked_fill_(sizes == 0, 1).repeat_interleave(layout.fits)
        tangent = torch.cat([tangent * (1 + patternless(tangent) / 2), x.new_zeros(layout.shared)])

        def scaled(digits: Tensor) -> tuple[Tensor, list[Tensor]]:
            factors = torch.ldexp(torch.ones_like(x[: layout.fits]), digits - POWERS // 2)
            vector = tangent * torch.cat([factors.repeat(layout.own), x.new_zeros(layout.shared)])
            return factors, self.jacobian.times(layout.pieces(vector))

        plain = self.jacobian.times(layout.pieces(tangent))
        numbers = torch.arange(layout.fits, device=x.device)
        factors, images = scaled(((patternless(numbers.double()) + 1) * POWERS / 2 + numbers).long() % POWERS)
        digits: list[list[Tensor]] = []
        found: list[Ownership | None] = []
        for place, (image, base) in enumerate(zip(images, plain, strict=True)):
            side = side_of(base.shape, layout.fits, layout.side)
            rows = None if side == SHARED else Ownership(layout.fits, side)
            if rows is None or not is_close(image / rows.spread(factors.to(base), base), base):
                rows = None
                if is_close(image / power_between(image, base), base):
                    units = [POWERS**n for n in range(8) if POWERS**n < layout.fits]
                    digits = digits or [scaled(numbers // unit % POWERS)[1] for unit in units]
                    rows = owners_of(layout.fits, base, [each[place] for each in digits])
                    rows = rows if is_close(image / rows.spread(factors.to(base), base), base) else None
            found.append(rows)
        return found

    def rounding(self) -> float:
        """Return the relative error of a product with J. TF32 and autocast make it far larger than the dtype's."""
        tangents = [1 + patternless(each) / 2 for each in self.inputs]
        plain, scaled = self.jacobian.times(tangents), self.jacobian.times([each / 3 for each in tangents])
        return max(((3 * b - a).norm() / a.norm()).nan_to_num_(0).item() for a, b in zip(plain, scaled, strict=True))

    def separates(self, layout: Layout, losses: Sequence[Tensor], x: Tensor) -> bool:
        """Tell whether each fit's gradient depends on no other fit. This takes the Hessian's products."""
        pairs = zip(Derivative.second(self.passes, losses, self.inputs).outputs, layout.sides, strict=True)
        own = [each for each, side in pairs if side != SHARED and each.requires_grad]
        rows = FitReader(self.passes, as_terms(own), self.inputs).rows(layout, x) if own else [None]
        return all(each and each.owners is None for each in rows)

    def columns(self, layout: Layout, like: Tensor) -> list[list[Tensor]]:
        """Return each column of J for all fits, as a tensor for each term."""
        return [self.jacobian.times(tangents) for tangents in unit_tangents(layout, like)]

    def read(
        self, layout: Layout, rows: Sequence[Ownership | None], columns: list[list[Tensor]], like: Tensor
    ) -> Reading:
        own, count = layout.own, len(columns)
        gram = like.new_zeros(count + 1, count + 1, layout.fits, dtype=torch.float64)
        for place, (term, each) in enumerate(zip(self.terms, rows, strict=True)):
            if each is not None:
                entries = (count + 1) * term.residual.numel()
                self.passes.budget.charge(Work(10, 2 * entries, 2 * count * entries), in_float64=True)
                gram += each.gram([*(column[place] for column in columns), term.residual], term.weight).to(gram)
        gradient = torch.cat([gram[:own, -1].flatten(), gram[own:-1, -1].sum(1)])
        return Reading(Blocks.of(gram[:-1, :-1], own), gradient, gram[-1, -1] / 2)

    def hessian(self, layout: Layout, losses: Sequence[Tensor], like: Tensor) -> Blocks:
        """Return that of the losses' sum, if the fits are independent."""
        found = map(Derivative.second(self.passes, losses, self.inputs).transposed_times, unit_tangents(layout, like))
        columns = torch.stack([layout.joined([part.to(like.device) for part in parts]) for parts in found])
        return Blocks.of_products(columns, layout.own)


def as_terms(outputs: Sequence[Tensor]) -> list[Term]:
    """Return terms whose JᵀW J is the outputs' own JᵀJ."""
    return [Term(output, torch.zeros_like(output), output.new_ones(())) for output in outputs]


def is_close(found: Tensor, expected: Tensor) -> bool:
    error, size = ((found - expected).double().norm(), expected.double().norm())
    return bool(error <= CHECK_TOLERANCE * size)


def power_between(image: Tensor, base: Tensor) -> Tensor:
    """Return the nearest power of 2, or 1."""
    return (image / base).log2_().round_().nan_to_num_(0, 0, 0).exp2_()


def owners_of(fits: int, base: Tensor, images: Sequence[Tensor]) -> Ownership:
    """`images` have been scaled by each digit of the fits' numbers, the lowest first."""
    owners = torch.zeros_like(base, dtype=torch.long)
    for image in reversed(images):
        owners = POWERS * owners + power_between(image, base).log2_().round_().long() + POWERS // 2
    return Ownership(fits, owners=owners.masked_fill_(base == 0, fits).clamp_(0, fits).flatten())

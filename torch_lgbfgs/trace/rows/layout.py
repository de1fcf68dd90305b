"""Where many fits might lie in the parameters and in the outputs, by shapes alone."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.flat import FEW
from ...objective.structure import Structure
from ...work import batch_for

LEADING, TRAILING, SHARED = "leading", "trailing", "shared"  # where a tensor has the axes of the fits
PIECE = 2**17  # entries of J that are multiplied at a time; more leave the cache, and fewer take more operations


def side_of(shape: Sequence[int], fits: int, likelier: str) -> str:
    has = {LEADING: fits in accumulate(shape, mul), TRAILING: fits in accumulate(reversed(shape), mul)}
    return next((side for side in (likelier, LEADING, TRAILING) if has[side]), SHARED)


class Layout(NamedTuple):
    """The assignment of parameters to fits. It orders a vector as `Blocks` does."""

    shape: tuple[int, ...]  # of the fits
    side: str  # in the largest parameter
    sides: tuple[str, ...]  # of each parameter
    sizes: tuple[int, ...]

    @property
    def fits(self) -> int:
        return math.prod(self.shape)

    @property
    def shared(self) -> int:
        return sum(size for size, side in zip(self.sizes, self.sides, strict=True) if side == SHARED)

    @property
    def own(self) -> int:
        """The number of each fit's parameters."""
        return (sum(self.sizes) - self.shared) // self.fits

    @property
    def order(self) -> list[int]:
        """The parameters' numbers, with the shared ones last."""
        return sorted(range(len(self.sides)), key=lambda number: self.sides[number] == SHARED)

    def columns_of(self, number: int, tensor: Tensor) -> Tensor:
        """Return a tensor of one parameter's size with a row for each of its columns of J."""
        if self.sides[number] == LEADING:
            return tensor.reshape(self.fits, -1).T
        return tensor.reshape(-1, self.fits if self.sides[number] == TRAILING else 1)

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the vector, in float64, of one tensor for each parameter."""
        return torch.cat([self.columns_of(number, tensors[number]).flatten().double() for number in self.order])

    def arranged(self, flat: Tensor) -> Tensor:
        return self.joined(flat.split_with_sizes(self.sizes))

    def pieces(self, vector: Tensor) -> list[Tensor]:
        """Return each parameter's entries, in their own order."""
        found = dict(zip(self.order, vector.split_with_sizes([self.sizes[n] for n in self.order]), strict=True))
        return [
            found[n].view(-1, self.fits).T.flatten() if side == LEADING else found[n]
            for n, side in enumerate(self.sides)
        ]

    def restored(self, vector: Tensor) -> Tensor:
        return torch.cat(self.pieces(vector))


def layouts_of(params: Sequence[Tensor]) -> list[Layout]:
    """Return those with few parameters for each fit, and few shared ones. The one with the most fits comes first."""
    axes = tuple(size for size in max(params, key=Tensor.numel).shape if size > 1)
    sizes, layouts = tuple(p.numel() for p in params), []
    for count in range(len(axes), 0, -1) if not any(p.is_complex() for p in params) else ():
        for side, shape in ((LEADING, axes[:count]), (TRAILING, axes[-count:]))[: 1 + (count < len(axes))]:
            layouts.append(Layout(shape, side, tuple(side_of(p.shape, math.prod(shape), side) for p in params), sizes))
    are_few = lambda layout: layout.own <= FEW and layout.shared <= FEW
    is_one_model = lambda layout: sum(sizes) <= FEW and (layout.own == 1 or layout.shared > 0)
    return [layout for layout in layouts if are_few(layout) and not is_one_model(layout)]


def suggested(params: Sequence[Tensor], structure: Structure) -> list[Layout]:
    """Return the layouts whose fits are axes of the outputs. Failing that, a mask or an index may have hidden them.

    A network's width may equal such an axis by chance, so there the outputs must also be enough to determine the fits.
    """
    outputs, has_layers = structure.outputs, structure.is_network and structure.graph.products > 0
    count = math.prod(outputs)
    layouts = [each for each in layouts_of(params) if count >= each.fits * (each.own if has_layers else 1)]
    seen = [layout for layout in layouts if side_of(outputs, layout.fits, layout.side) != SHARED]
    return seen if seen or has_layers or sum(p.numel() for p in params) <= FEW else layouts


class Ownership(NamedTuple):
    """Which fit each entry of an output belongs to: by its axes, or by a list."""

    fits: int
    side: str = LEADING
    owners: Tensor | None = None  # an entry that belongs to no fit has the number after the last

    def _table(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.fits, -1) if self.side == LEADING else tensor.reshape(-1, self.fits).T

    def spread(self, values: Tensor, like: Tensor) -> Tensor:
        """Give each entry its fit's value, or 1."""
        if self.owners is not None:
            return torch.cat([values, values.new_ones(1)])[self.owners].view(like.shape)
        table = values[:, None].expand(self.fits, like.numel() // self.fits)
        return (table if self.side == LEADING else table.T).reshape(like.shape)

    def total(self, tensor: Tensor) -> Tensor:
        """Return each fit's sum, in float64."""
        if self.owners is None:
            return self._table(tensor).sum(1).double()
        tensor = tensor.flatten().double()
        return tensor.new_zeros(self.fits + 1).index_add_(0, self.owners, tensor)[:-1]

    def gram(self, columns: Sequence[Tensor], weight: Tensor) -> Tensor:
        """Return each fit's weighted products of the columns, as (c, c, fits) in float64. No entry is left out."""
        roots = weight.sqrt().expand(columns[0].shape)
        if self.owners is None:
            tables = [self._table(each) for each in (roots, *columns)]
            span = max(batch_for(weight.device, PIECE) // (len(tables) * tables[0].shape[1]), 1)
            pieces = zip(*(table.split(span) for table in tables), strict=True)
            stacks = (torch.stack(some, 1).double().mul_(root[:, None]) for root, *some in pieces)
            return torch.cat([stack @ stack.mT for stack in stacks]).permute(1, 2, 0).contiguous()
        stack = torch.stack([column.flatten() for column in columns]).double().mul_(roots.flatten())
        gram = stack.new_zeros(len(stack), len(stack), self.fits + 1)
        for number, column in enumerate(stack):
            gram[number, number:].index_add_(1, self.owners, column * stack[number:])
            gram[number:, number] = gram[number, number:].clone()
        return gram[..., :-1] + gram[..., -1:] / self.fits

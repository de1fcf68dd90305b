"""Following views of the parameters through a closure, such as `weight.T` or `v[:5]`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...objective.flat import FlatParameters, as_real
from ...objective.structure import Shape
from ..calls import Function, run_with, shares_storage, tensors_in
from ..nodes import nodes_under


class View(NamedTuple):
    """Entries of a parameter, as `as_strided` would select them."""

    number: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # 0 along an axis of size 1
    offset: int

    @property
    def axes(self) -> Shape:
        """The sizes of the axes along which the entries differ, in the order in which they are stored."""
        pairs = sorted(zip(self.strides, self.shape, strict=True), reverse=True)
        return tuple(size for stride, size in pairs if stride)

    @property
    def has_gaps(self) -> bool:
        last = sum((size - 1) * stride for size, stride in zip(self.shape, self.strides, strict=True))
        return last + 1 != math.prod(self.axes)

    def positions(self, flat: FlatParameters) -> Tensor:
        """Where each entry lies in the flat vector."""
        p = flat.params[self.number]
        positions = torch.arange(*flat.offsets[self.number : self.number + 2], device=flat.device)
        if not p.is_contiguous():
            laid_out = torch.empty_strided(p.shape, p.stride(), dtype=positions.dtype, device=flat.device)
            positions = laid_out.copy_(positions.view(p.shape))
        return positions.as_strided(self.shape, self.strides, self.offset)

    def span(self, flat: FlatParameters) -> slice | None:
        """Return the part of the flat vector that it is, if it is a whole parameter in its order."""
        p = flat.params[self.number]
        strides = tuple(stride * (size > 1) for size, stride in zip(p.shape, p.stride(), strict=True))
        is_whole = p.is_contiguous() and (self.shape, self.strides) == (p.shape, strides)
        return flat.span(self.number) if is_whole else None

    def take_axes(self, axes: Sequence[int | None]) -> "View":
        """Return the view with these axes in this order, at index 0 of all others. None adds an axis of size 1."""
        shape = tuple(1 if axis is None else self.shape[axis] for axis in axes)
        return self._replace(shape=shape, strides=tuple(0 if axis is None else self.strides[axis] for axis in axes))


Use = tuple[Tensor, View]  # an alias that one operation alone has read, and the entries that it stands for


class Views:
    def __init__(self, flat: FlatParameters) -> None:
        self._flat = flat
        self._known: dict[int, tuple[Tensor, int]] = {}  # by id: a view, and its parameter's number

    def __contains__(self, tensor: Tensor) -> bool:
        return id(tensor) in self._known

    def varies(self, tensor: Tensor) -> bool:
        """Return whether a tensor depends on the parameters. Others may need a gradient too, such as a body's."""
        if not tensor.requires_grad:
            return False
        params = set(map(id, self._flat.params))
        return any(id(getattr(node, "variable", None)) in params for node in nodes_under([tensor]))

    def of_parameter(self, number: int) -> Tensor:
        alias = self._flat.params[number][...]
        self._known[id(alias)] = (alias, number)
        return alias

    def describe(self, tensor: Tensor, of: Tensor | None = None) -> View:
        """The entries of `tensor`, which is a known view, or a view of the known view `of`."""
        number = self._known[id(tensor if of is None else of)][1]
        offset = tensor.storage_offset() - self._flat.params[number].storage_offset()
        strides = tuple(stride * (size > 1) for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
        return View(number, tuple(tensor.shape), strides, int(offset))

    def follow(
        self, func: Function, args: Sequence[Any], kwargs: dict[str, Any], views: Sequence[Tensor]
    ) -> tuple[Any, list[Use]]:
        """Run an operation on aliases of `views`, and record whether it makes further views of each or uses it."""
        aliases = {id(view): view[...] for view in views}
        result = run_with(func, args, kwargs, aliases)
        results = [tensor for tensor in tensors_in([result], {}) if tensor.requires_grad]
        uses = []
        for view in views:
            further = [other for other in results if shares_storage(other, view)]
            self._known |= {id(other): (other, self._known[id(view)][1]) for other in further}
            if results and not further:
                uses.append((aliases[id(view)], self.describe(view)))
        return result, uses


def shapes_in_use(p: Tensor, views: Iterable[View]) -> Iterator[Shape]:
    """Yield the shapes of a parameter's consecutive parts: the matrices that were read of it, and vectors between.

    The first use of an entry counts. A parameter with no use that was seen keeps its own shape.
    """
    is_read, matrices = bytearray(p.numel()), []
    for view in views if p.is_contiguous() else ():
        size = math.prod(view.axes)
        if not view.has_gaps and is_read.find(1, view.offset, view.offset + size) < 0:
            is_read[view.offset : view.offset + size] = b"\1" * size
            matrices += [(view.offset, view.axes)] * (len(view.axes) > 1)
    listed = 0
    for start, shape in sorted(matrices):
        yield from [(start - listed,)] * (start > listed) + [shape]
        listed = start + math.prod(shape)
    if listed < p.numel():
        yield (p.numel() - listed,) if 1 in is_read else tuple(torch.atleast_1d(as_real(p).squeeze()).shape)

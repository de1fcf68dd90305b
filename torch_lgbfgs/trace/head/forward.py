"""The forward pass of a closure: each operation on a view of a parameter is a product, a bias, or some other use."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ...objective.flat import FlatParameters
from ...objective.structure import Shape
from ..calls import Function, in_layout_of, long_axes, shares_storage, tensors_in
from .chunk import NOT_LINEAR, Chunk, split_contraction
from .contractions import CONTRACTIONS, Contraction, match, summed_product
from .views import Use, View, Views, shapes_in_use

# Blocks couple the coordinates, and would pull those at 0 off their kinks.
NOT_SMOOTH = "an L1 term in the closure is not smooth: pass l1_penalty instead, which is faster and gives exact zeros"
SOFTMAXES = {"cross_entropy", "log_softmax", "softmax", "logsumexp"}
SIGNS = {"add": 1, "add_": 1, "sub": -1, "sub_": -1}
RECENT = 64  # chunks that a later operation may refer to; more would slow a closure with thousands


class Forward:
    """The logits that the closure has computed, and whose backward pass has yet to run."""

    def __init__(self, flat: FlatParameters, exact: bool) -> None:
        self._flat, self.exact = flat, exact
        self.has_hidden_layer = False  # a weight has multiplied features that were made from logits
        self._read: list[dict[View, None]] = [{} for _ in flat.params]  # each parameter's views, in the order of use
        self.clear()

    def clear(self) -> None:
        """Let go of all tensors."""
        self.views = Views(self._flat)
        self.chunks: list[Chunk] = []
        self.uses: list[Use] = []  # outside the heads
        self.objections: list[tuple[GradientEdge, str]] = []  # results that count only if the loss depends on them
        self._scaled: tuple[Tensor, list[Tensor], Use] | None = None  # the last features * weight, which may be summed

    def shapes(self) -> tuple[Shape, ...]:
        """Return the shapes of the flat vector's consecutive parts, as the closure has used them."""
        return tuple(chain.from_iterable(map(shapes_in_use, self._flat.params, self._read)))

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        inputs = list(tensors_in(args, kwargs))
        views = list({id(tensor): tensor for tensor in inputs if tensor in self.views}.values())
        if name in SOFTMAXES and not views:
            result = func(*args, **kwargs)
            if name == "cross_entropy":
                self._note_softmax(inputs[0], 1, None if inputs[1].requires_grad else result)
            else:
                self._note_softmax(inputs[0], args[1] if len(args) > 1 else kwargs.get("dim", -1), None)
            return result
        if name in SIGNS and self.chunks and len(inputs) == len(args) == 2 and not kwargs:
            if (result := self._add(func, inputs, SIGNS[name])) is not None:
                return result
        elif name == "sum" and self._scaled and inputs[0] is self._scaled[0]:
            return self._sum_scaled(func, args, kwargs)
        elif name in ("__getitem__", "index_select") and self.chunks and not (views or kwargs or self.exact):
            return self._index(func, name, args)
        if not views:
            return func(*args, **kwargs)
        found = match(CONTRACTIONS[name], args, kwargs) if name in CONTRACTIONS else None
        if found and (result := self._contract(found, lambda: func(*args, **kwargs), views)) is not None:
            self._note_read(map(self.views.describe, views))
            return result
        result, uses = self.views.follow(func, args, kwargs, views)
        self.uses += uses
        self._note_read(view for _, view in uses)
        if name == "mul" and not self.exact and uses and len(views) == 1 < len(inputs):
            self._scaled = (result, inputs, uses[0])
        if not self.exact and is_l1(name, args, kwargs):
            self._object(result, NOT_SMOOTH)
        return result

    def _note_read(self, views: Iterable[View]) -> None:
        for view in views:
            self._read[view.number].setdefault(view)

    def _contract(self, found: Contraction, run: Function, views: list[Tensor]) -> Tensor | None:
        if (make_chunk := split_contraction(found, self.views)) is None:
            return None
        logits: Tensor = run()
        features = found.right if found.left in self.views else found.left
        if self.views.varies(features):
            self.has_hidden_layer |= bool(self.chunks)
            self._object(logits, NOT_LINEAR)
        elif logits.numel():
            chunk, bias = make_chunk(logits), found.addend
            if bias is None or not self.views.varies(bias) or self._take_addend(chunk, bias, views):
                self.chunks.append(chunk)
            else:
                self._object(logits, NOT_LINEAR)
        return logits

    def _take_addend(self, chunk: Chunk, bias: Tensor, views: list[Tensor]) -> bool:
        """`bias` may be a view that the table made of one of the `views`."""
        of = bias if bias in self.views else next((view for view in views[::-1] if shares_storage(view, bias)), None)
        return of is not None and chunk.take_bias(chunk.logits, self.views.describe(bias, of), 1)

    def _sum_scaled(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        assert self._scaled is not None
        (_, factors, use), self._scaled = self._scaled, None
        result = func(*args, **kwargs)
        found = match(
            summed_product, (*factors, *args[1:]), {"dim" if k == "axis" else k: v for k, v in kwargs.items()}
        )
        is_constant = not any(factor not in self.views and self.views.varies(factor) for factor in factors)
        if found and is_constant and result.dim() and self._contract(found, lambda: result, []) is not None:
            self.uses = [other for other in self.uses if other is not use]
        return result

    def _add(self, func: Function, terms: list[Tensor], sign: int) -> Tensor | None:
        """Follow a sum of logits and their bias, or of two chunks' logits."""
        first, second = map(self._chunk_seen_in, terms)
        if first and second:
            is_aligned = all(long_axes(t) == long_axes(c.logits) for t, c in zip(terms, (first, second), strict=True))
            if self.exact or first is second or not is_aligned:
                return None
            result = func(*terms)
            if whole := first.plus(second, sign, result):
                self.chunks.append(whole)
            return result
        chunk, (seen, bias) = first or second, terms if first else terms[::-1]
        if not (chunk and bias in self.views and chunk.take_bias(seen, self.views.describe(bias), sign)):
            return None
        result = func(*terms)
        is_alike = long_axes(result) == long_axes(seen) and (first or sign > 0)
        if is_alike and (logits := in_layout_of(result.detach(), chunk.logits)) is not None:
            chunk.logits, chunk.node = logits, result.grad_fn
        return result

    def _index(self, func: Function, name: str, args: Sequence[Any]) -> Tensor:
        """Rows that are picked from logits, as a reward model picks its items' scores, are a chunk of their own."""
        result: Tensor = func(*args)
        index, *rest = args[-1] if isinstance(args[-1], tuple) and args[-1] else args[-1:]
        picks_rows = all(isinstance(each, int | slice) for each in rest) and (name == "__getitem__" or args[1] == 0)
        is_array = hasattr(index, "__array__") and picks_rows
        if is_array and (chunk := self._chunk_seen_in(args[0])) and long_axes(args[0]) == long_axes(chunk.logits):
            index = torch.as_tensor(index, device=result.device)
            if picked := chunk.picked(index, len(args[0]), result):
                self.chunks.append(picked)
        return result

    def _chunk_seen_in(self, tensor: Tensor) -> Chunk | None:
        return next((chunk for chunk in reversed(self.chunks[-RECENT:]) if chunk.is_seen_in(tensor)), None)

    def _note_softmax(self, input: Tensor, dim: object, cross_entropy: Tensor | None) -> None:
        alike = [chunk for chunk in self.chunks[-RECENT:] if chunk.logits.numel() == input.numel()]
        if alike and input.requires_grad and isinstance(dim, int) and -input.dim() <= dim < input.dim():
            chunk = self._chunk_seen_in(input) or next((c for c in alike if c.softmax_input is None), alike[-1])
            chunk.note_softmax(input, dim, cross_entropy)

    def _object(self, result: Tensor, reason: str) -> None:
        """Note a result that rules a head out, unless it is only logged, or multiplied by zero."""
        if result.requires_grad:
            self.objections.append((get_gradient_edge(result), reason))


def is_l1(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    if name in ("norm", "linalg_norm", "linalg_vector_norm"):
        order = args[1] if len(args) > 1 else kwargs.get("p", kwargs.get("ord"))
        return isinstance(order, int | float) and order == 1
    return name in ("abs", "absolute", "l1_loss")

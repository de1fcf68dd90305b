"""One computation of logits: a sum of products of constant features with views of parameters.

Each axis of the logits is of one of three kinds. Along a row axis only the features vary, and along an
output axis only the weights do. Along a batch axis both do, and each place on it is a head of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..calls import in_layout_of, long_axes, shares_storage
from .contractions import Axes, Contraction
from .features import DenseFeatures, Features, ScaledRows, SparseFeatures
from .softmax import edges_of
from .views import View, Views

NOT_LINEAR = "the model is not made of linear heads on constant features"
UNREAD = 1e-3  # of a gradient, that counts as the rounding of a sum; more overlooks a weak penalty on the logits


class Product(NamedTuple):
    """The two factors of some logits.

    Both have the logits' axes, of size 1 where constant, and then the summed ones.
    """

    features: Tensor | None  # None for a bias; sparse ones are (rows, width)
    weight: View
    factor: float
    picks: Tensor | None = None  # the rows of `features` that the logits' rows stand for, if they were indexed


class Piece(NamedTuple):
    """A chunk's rows, for all its heads."""

    weights: tuple[View, ...]  # each is (batch…, outputs…, width…)
    batch: tuple[int, ...]  # the shape of the heads
    features: Features  # dense ones have those axes before their rows'
    bias: View | None
    bias_feature: float


@dataclass(eq=False)
class Chunk:
    """Logits whose backward pass is still to come."""

    products: list[Product]
    logits: Tensor  # with any bias that was added later
    edge: GradientEdge  # the logits as they were, whatever is done to them in place
    parts: list[tuple["Chunk", float]] = field(default_factory=list)  # of a sum, with their signs
    softmax_input: Tensor | None = None  # in the shape of the logits
    softmax_axis: int | None = None  # among their long axes
    cross_entropy: list[GradientEdge] = field(default_factory=list)  # and its log-softmax, of these logits alone
    coefficients: Tensor | None = None  # the loss's gradient in the log-softmax, if that is constant
    node: Any = None  # of the graph, which made `logits`
    source: "Chunk | None" = None  # from whose logits these were picked

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size, _ in long_axes(self.logits))

    def is_seen_in(self, tensor: Tensor) -> bool:
        """Whether `tensor` is a view of all the logits."""
        return tensor.numel() == self.logits.numel() and shares_storage(tensor, self.logits)

    def take_bias(self, seen: Tensor, view: View, factor: float) -> bool:
        """Note a bias on `seen`, a view of the logits, if it has one entry for each output of each head."""
        if any(product.features is None for product in self.products):
            return False
        steps = dict(
            zip(reversed([*zip(seen.shape, seen.stride(), strict=True)]), reversed(view.strides), strict=False)
        )
        strides = tuple(steps.get(axis, 0) for axis in long_axes(self.logits))
        shape = tuple(size if stride else 1 for size, stride in zip(self.shape, strides, strict=True))
        fits = shape == self._weight_shape and torch.Size(shape).numel() == math.prod(
            n for n, step in zip(view.shape, view.strides, strict=True) if step
        )
        if fits:
            self.products.append(Product(None, view._replace(shape=shape, strides=strides), factor))
        return fits

    def plus(self, other: "Chunk", sign: float, result: Tensor) -> "Chunk | None":
        """Return the sum of two chunks with the same rows and outputs as one chunk, whose features are joined."""
        products = self.products + [s._replace(factor=sign * s.factor) for s in other.products]
        is_alike = self.shape == other.shape == tuple(result.squeeze().shape) and self._kinds == other._kinds
        if not is_alike or any(s.features is not None and s.features.layout != torch.strided for s in products):
            return None
        return Chunk(products, result, get_gradient_edge(result), [(self, 1), (other, sign)], node=result.grad_fn)

    def picked(self, index: Tensor, rows: int, result: Tensor) -> "Chunk | None":
        """Return the chunk of `result`, which holds the logits at `index`, if so many rows are their first axis."""
        is_table = self._kinds in (["row"], ["row", "output"]) and self.shape[0] == rows
        is_dense = all(s.features is None or s.features.layout == torch.strided for s in self.products)
        has_all_outputs = result.numel() == index.numel() * math.prod(self.shape[1:])
        is_list = index.dtype in (torch.int32, torch.int64) and index.numel() > 1
        if self.parts or self.source or not (is_table and is_dense and has_all_outputs and is_list):
            return None
        more, picks = len(long_axes(index)) - 1, index.flatten().long() % rows
        products = [
            Product(
                x if x is None else x[(None,) * more], w.take_axes([*[None] * more, *range(len(w.shape))]), f, picks
            )
            for x, w, f, _ in self.products
        ]
        return Chunk(products, result, get_gradient_edge(result), node=result.grad_fn, source=self)

    def note_softmax(self, input: Tensor, dim: int, cross_entropy: Tensor | None) -> None:
        """Record that a softmax seems to join the outputs. The probes of the Hessian check this later."""
        self.softmax_input = in_layout_of(input.detach(), self.logits)
        self.cross_entropy = [] if cross_entropy is None else edges_of(cross_entropy, self.node)
        axis, axes = (input.shape[dim], input.stride(dim)), long_axes(self.logits)
        self.softmax_axis = axes.index(axis) if axis in axes else None

    def note_coefficients(self, outer: Tensor | None, inner: Tensor | None) -> None:
        """Record the loss's gradients at the edges of `cross_entropy`."""
        if outer is not None and inner is not None and not outer.requires_grad:
            self.coefficients = in_layout_of(inner.detach(), self.logits)

    @property
    def _weight_shape(self) -> tuple[int, ...]:
        return self.products[0].weight.shape[: len(self.shape)]

    @property
    def _kinds(self) -> list[str]:
        features = self.products[0].features
        assert features is not None
        sizes = features.shape if features.layout == torch.strided else [1] * len(self.shape)
        return [
            "row" if w == 1 else "batch" if x > 1 else "output" for w, x in zip(self._weight_shape, sizes, strict=False)
        ]

    @cached_property
    def _axes(self) -> tuple[list[int], ...]:
        """The batch, row and output axes. Outputs that no softmax joins are a batch, too."""
        kinds, joined = self._kinds, self.softmax_axis
        if joined is not None and kinds[joined] == "output":
            kinds = ["batch" if kind == "output" and axis != joined else kind for axis, kind in enumerate(kinds)]
        return tuple([axis for axis, k in enumerate(kinds) if k == kind] for kind in ("batch", "row", "output"))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """Heads, rows of each, and outputs."""
        return tuple(torch.Size(self.shape[axis] for axis in axes).numel() for axes in self._axes)

    @property
    def multiplications(self) -> int:
        return self.logits.numel() * sum(math.prod(s.weight.shape[len(self.shape) :]) for s in self.products)

    def as_rows(self, tensor: Tensor) -> Tensor:
        """Reshape from the logits' shape to (heads · rows, outputs)."""
        return tensor.reshape(self.shape).permute(sum(self._axes, [])).reshape(-1, self.sizes[2])

    def as_logits(self, rows: Tensor) -> Tensor:
        order = sum(self._axes, [])
        back = sorted(range(len(order)), key=order.__getitem__)
        return (
            rows.reshape([self.shape[axis] for axis in order]).permute(back).reshape(self.logits.shape).to(self.logits)
        )

    @property
    def identity(self) -> tuple[int | View, ...]:
        """What chunks of the same heads share: the numbers of heads and of outputs, and their weights."""
        weights = [self._by_role(weight) for features, weight, *_ in self.products if features is not None]
        return self.sizes[0], self.sizes[2], *dict.fromkeys(weights)

    def _by_role(self, weight: View) -> View:
        return weight.take_axes([*self._axes[0], *self._axes[2], *range(len(self.shape), len(weight.shape))])

    def piece(self) -> Piece:
        batch = tuple(self.shape[axis] for axis in self._axes[0])
        sums: dict[View, list[ScaledRows]] = {}
        bias, bias_feature = None, 0.0
        for features, weight, factor, picks in self.products:
            view = self._by_role(weight)
            if features is None and bias in (None, view):
                bias, bias_feature = view, bias_feature + factor
            else:
                sums.setdefault(view, []).append(self._term(features, batch, factor, picks))
        (first, *_), *_ = terms = list(sums.values())
        is_dense = first.tensor.layout == torch.strided
        matrix = DenseFeatures(terms) if is_dense else SparseFeatures.of(first.tensor, first.factor)
        return Piece(tuple(sums), batch, matrix, bias, bias_feature)

    def _term(self, features: Tensor | None, sizes: tuple[int, ...], factor: float, picks: Tensor | None) -> ScaledRows:
        batch, rows, outputs = self._axes
        if features is None:
            return ScaledRows(self.logits.new_ones(1).expand(*sizes, self.sizes[1], 1), len(batch) + 1, factor)
        if features.layout != torch.strided:
            return ScaledRows(features, 1, factor)
        features = features.permute(*outputs, *batch, *rows, *range(len(self.shape), features.dim()))
        features = features[(0,) * len(outputs)]
        features = features if rows else features.unsqueeze(len(batch))
        return ScaledRows(
            features.expand(*sizes, *features.shape[len(batch) :]), len(batch) + max(len(rows), 1), factor, picks
        )


def picked_chunks(found: dict[Chunk, Tensor]) -> dict[Chunk, Tensor]:
    """Keep the picked rows if the loss reads their source only through them, and otherwise keep the source."""
    rests: dict[Chunk, Tensor] = {}  # of each source's gradient
    for chunk, gradient in found.items():
        if (source := chunk.source) is not None and source in found:
            rest = rests.get(source, found[source].reshape(source.shape[0], -1))
            picks = cast(Tensor, chunk.products[0].picks)
            rests[source] = rest.index_add(0, picks, gradient.reshape(len(picks), -1), alpha=-1)
    replaced = {source for source, rest in rests.items() if rest.abs().sum() <= UNREAD * found[source].abs().sum()}
    is_kept = lambda chunk: chunk not in replaced if chunk.source is None else chunk.source in replaced
    return {chunk: gradient for chunk, gradient in found.items() if is_kept(chunk)}


def whole_chunks(found: dict[Chunk, Tensor]) -> dict[Chunk, Tensor]:
    """Keep a sum of chunks if the loss reads its parts only through it, and otherwise keep the parts."""
    sound: dict[Chunk, Tensor] = {}
    for chunk, gradient in found.items():
        flat = gradient.flatten()
        if all(
            part in sound and torch.equal(sign * sound[part].flatten().to(flat), flat) for part, sign in chunk.parts
        ):
            sound[chunk] = gradient
    parts = {part for chunk in sound for part, _ in chunk.parts}
    return {chunk: gradient for chunk, gradient in sound.items() if chunk not in parts}


def split_contraction(found: Contraction, views: Views) -> Callable[[Tensor], Chunk] | None:
    """Return a function that makes a chunk of this call's result, if it multiplies features by a parameter."""
    left, right = (found.left, found.left_axes), (found.right, found.right_axes)
    if (found.left in views) == (found.right in views):
        return None
    (weight, weight_axes), (features, feature_axes) = (left, right) if found.left in views else (right, left)
    view, result_axes = views.describe(weight), found.result_axes
    varying = {axis for axis, stride in zip(weight_axes, view.strides, strict=True) if stride}
    inner = [axis for axis in weight_axes if axis not in result_axes and axis in feature_axes]
    weight_sizes, feature_sizes = (
        dict(zip(weight_axes, view.shape, strict=True)),
        dict(zip(feature_axes, features.shape, strict=True)),
    )
    if (
        (len(weight_sizes), len(feature_sizes)) != (len(weight_axes), len(feature_axes))  # a diagonal
        or any(feature_sizes[axis] != weight_sizes[axis] for axis in inner)
        or any(n > 1 and axis not in (*result_axes, *inner) for axis, n in (weight_sizes | feature_sizes).items())
        or not (inner and any(axis in feature_sizes and axis not in varying for axis in result_axes))
        or (features.layout != torch.strided and (features.dim() != 2 or features.dense_dim()))
    ):
        return None

    def chunk(logits: Tensor) -> Chunk:
        axes = [axis for axis, size in zip(result_axes, logits.shape, strict=True) if size > 1]
        axes += [axis for axis in inner if weight_sizes[axis] > 1] or inner[:1]
        taken = view.take_axes([weight_axes.index(axis) if axis in varying else None for axis in axes])
        product = Product(aligned(features.detach(), feature_axes, axes), taken, found.scale)
        return Chunk([product], logits, get_gradient_edge(logits), node=logits.grad_fn)

    return chunk


def aligned(features: Tensor, own: Axes, axes: list[object]) -> Tensor:
    """A view with these axes, of size 1 where it has none such."""
    if features.layout != torch.strided:
        return features if own[1] == axes[-1] else features.t()
    order = sorted(range(len(own)), key=lambda k: axes.index(own[k]) if own[k] in axes else -1)
    return features.permute(order).reshape([features.shape[own.index(axis)] if axis in own else 1 for axis in axes])

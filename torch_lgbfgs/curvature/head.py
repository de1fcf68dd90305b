"""The head route: logits that are constant features X times a parameter, plus a bias.

Output c's block of the Hessian is Xᵀ diag(w_c) X plus the penalty's diagonal. The watcher finds
X and w just before each `backward`, and hands them to a reducer, so that no chunk is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..objective import Objective, Point
from .linear import PRODUCTS, Product, View, match_product
from .logits import Prober, RowCurvature
from .watch import Function, NoCurvature, Watcher, first_line, run_with, tensors_in

SOFTMAXES = {"cross_entropy", "log_softmax", "softmax", "logsumexp"}
NOT_LINEAR = "the model is not one linear head on constant features"
NOT_SMOOTH = "an L1 penalty is not smooth"


class Reducer(Protocol):
    def add(self, features: Tensor, has_bias: bool, curvature: RowCurvature) -> None: ...


@dataclass
class Chunk:
    """A product whose backward pass is still to come."""

    product: Product
    logits: Tensor
    edge: GradientEdge  # the logits as they were, whatever is done to them in place
    weight: View
    bias: View | None = None
    softmax_input: Tensor | None = None

    def as_rows(self, tensor: Tensor) -> Tensor:
        outputs = len(self.product.weight)
        return tensor.reshape(outputs, -1).T if self.product.outputs_first else tensor.reshape(-1, outputs)

    def as_logits(self, rows: Tensor) -> Tensor:
        return (rows.T if self.product.outputs_first else rows).reshape(self.logits.shape).to(self.logits)


class HeadWatcher(Watcher):
    """An `exact` watcher takes one product for each output, and declines what it can only estimate."""

    def __init__(self, objective: Objective, reducer: Reducer, *, exact: bool) -> None:
        super().__init__(objective, discreet=not exact)
        self.reducer = reducer
        self.exact = exact
        # Why this is no head. Unlike a refusal, it leaves the general route open.
        self.declined = "a parameter is complex" if any(p.is_complex() for p in self.flat.params) else ""
        self.penalty = self.flat.zeros()  # the Hessian's diagonal, without the head's part
        self.rows = 0
        self._logit_sum = self.flat.zeros(1)[0]  # over the rows, of their mean absolute logit
        self._weight: View | None = None
        self._bias: View | None = None
        self._views: dict[int, tuple[Tensor, int]] = {}  # by id: a view of a parameter, and its number
        self._chunks: list[Chunk] = []
        self._uses: list[tuple[Tensor, View]] = []  # aliases, one for each use outside the head
        self._objections: list[tuple[GradientEdge, str]] = []  # results that count only if the loss depends on them

    def __exit__(self, *exception: Any) -> None:
        self._views, self._chunks, self._uses, self._objections = {}, [], [], []
        super().__exit__(*exception)

    def stand_in(self, number: int) -> Tensor:
        alias = self.flat.params[number][...]
        self._views[id(alias)] = (alias, number)
        return alias

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            self._decline("the closure takes derivatives of its own")
        return func(*args, **kwargs)

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if self.declined:
            return func(*args, **kwargs)
        inputs = list(tensors_in(args, kwargs))
        if name in SOFTMAXES and self._chunks and inputs[0].shape == self._chunks[-1].logits.shape:
            self._chunks[-1].softmax_input = inputs[0].detach()
        views = {id(tensor): tensor for tensor in inputs if self._is_view(tensor)}
        if not views:
            return func(*args, **kwargs)
        if not self.exact and is_l1(name, args, kwargs):
            # Blocks couple the coordinates, and would keep pulling those at 0 off their kinks.
            return self._object(self._note_use(func, args, kwargs, views), NOT_SMOOTH)
        if name in PRODUCTS and (product := match_product(name, args, kwargs, self._is_view)):
            result = func(*args, **kwargs)
            self._note_product(product, result, len(views))
            return result
        if name == "add" or name == "add_":
            chunk = self._chunks[-1] if self._chunks and len(inputs) == 2 and not kwargs else None
            for logits, bias in (inputs, inputs[::-1]) if chunk else ():
                if chunk and is_reshaped(logits, chunk.logits) and self._note_bias(chunk, bias):
                    return func(*args, **kwargs)
        return self._note_use(func, args, kwargs, views)

    def _is_view(self, tensor: Tensor) -> bool:
        return id(tensor) in self._views

    def _describe(self, tensor: Tensor, of: Tensor) -> View:
        number = self._views[id(of)][1]
        offset = tensor.storage_offset() - self.flat.params[number].storage_offset()
        strides = tuple(stride * (size > 1) for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
        return View(number, tuple(tensor.shape), strides, int(offset))

    def _decline(self, reason: str) -> None:
        self.declined = self.declined or reason
        self._chunks, self._uses = [], []

    def _object(self, result: Tensor, reason: str) -> Tensor:
        """Note a result that rules the route out, unless it is only logged, or multiplied by zero."""
        if not has_storage(result):
            self._decline(reason)
        elif result.requires_grad:
            self._objections.append((get_gradient_edge(result), reason))
        return result

    def _hear_objections(self, loss: Tensor) -> None:
        edges = [edge for edge, _ in self._objections]
        gradients = torch.autograd.grad(loss, edges, retain_graph=True, allow_unused=True)  # type: ignore[arg-type]
        heard = list(zip(self._objections, gradients, strict=True))
        self._objections = [objection for objection, gradient in heard if gradient is None]
        for (_, reason), gradient in heard:
            if gradient is not None and gradient.any():
                self._decline(reason)
                self.refusal = reason if reason == NOT_SMOOTH else self.refusal

    def _note_product(self, product: Product, logits: Tensor, views: int) -> None:
        features = product.features
        if features.requires_grad or not (has_storage(features) and has_storage(logits)):
            self._object(logits, NOT_LINEAR if features.requires_grad else "the features are not a dense tensor")
        elif logits.numel():
            chunk = Chunk(product, logits, get_gradient_edge(logits), self._describe(product.weight, product.operand))
            addend = product.addend if product.scale == 1 else None
            if views == 1 or (addend is not None and self._note_bias(chunk, addend)):
                self._chunks.append(chunk)
            else:
                self._object(logits, NOT_LINEAR)

    def _note_bias(self, chunk: Chunk, bias: Tensor) -> bool:
        outputs = len(chunk.product.weight)
        if chunk.bias or not self._is_view(bias) or bias.numel() != outputs:
            return False
        axis = -2 if chunk.product.outputs_first else -1
        if outputs > 1 and (bias.dim() < -axis or bias.shape[axis] != outputs):
            return False
        chunk.bias = self._describe(bias.squeeze() if outputs > 1 else bias.view(1), bias)
        return True

    def _one_head(self, found: list[tuple[Chunk, Tensor]]) -> list[tuple[Chunk, Tensor]]:
        """The chunks that count, which must all have the same weight and bias."""
        if self._weight or any(chunk.weight != found[0][0].weight for chunk, _ in found):
            found = [(chunk, gradient) for chunk, gradient in found if chunk.weight == self._weight or gradient.any()]
        for chunk, _ in found:
            self._weight, self._bias = self._weight or chunk.weight, self._bias or chunk.bias
            if chunk.weight != self._weight or chunk.bias not in (None, self._bias):
                raise NoCurvature(NOT_LINEAR)
        return found

    def _note_use(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any], views: dict[int, Tensor]) -> Any:
        aliases = {key: tensor[...] for key, tensor in views.items()}
        result = run_with(func, args, kwargs, aliases)
        results = [tensor for tensor in tensors_in([result], {}) if tensor.requires_grad]
        for key, tensor in views.items():
            further = [other for other in results if shares_storage(other, tensor)]
            self._views |= {id(other): (other, self._views[key][1]) for other in further}
            if results and not further:
                self._uses.append((aliases[key], self._describe(tensor, tensor)))
        return result

    def before_backward(self, loss: Tensor) -> None:
        if self._objections:
            self._hear_objections(loss)
        if self.declined or not (self._chunks or self._uses):
            return
        try:
            self._observe(loss)
        except NoCurvature as error:
            self._decline(first_line(error))

    def _observe(self, loss: Tensor) -> None:
        inputs: list[Any] = [*(chunk.edge for chunk in self._chunks), *(alias for alias, _ in self._uses)]
        gradients = torch.autograd.grad(loss, inputs, create_graph=True, allow_unused=True)
        chunks = list(zip(self._chunks, gradients, strict=False))
        uses = list(zip(self._uses, gradients[len(chunks) :], strict=True))
        # What this loss does not depend on may belong to a later backward pass.
        self._chunks = [chunk for chunk, gradient in chunks if gradient is None]
        self._uses = [use for use, gradient in uses if gradient is None]
        chunks = self._one_head([(chunk, gradient) for chunk, gradient in chunks if gradient is not None])
        uses = [(use, gradient) for use, gradient in uses if gradient is not None]
        with torch.no_grad(), torch.autocast(self.flat.device.type, enabled=False):
            if chunks:
                self._observe_logits(chunks, [alias for (alias, _), _ in uses])
            if uses := [(use, gradient) for use, gradient in uses if gradient.requires_grad]:
                self._observe_penalty(uses)

    def _second(self, gradients: Sequence[Tensor], inputs: list[Any], vectors: Sequence[Tensor]) -> Any:
        self.objective.products += 1
        curved = [(g, v) for g, v in zip(gradients, vectors, strict=True) if g.requires_grad]
        if not curved:
            return [None] * len(inputs)
        outputs, weights = zip(*curved, strict=True)
        return torch.autograd.grad(outputs, inputs, weights, retain_graph=True, allow_unused=True)

    def _observe_logits(self, found: list[tuple[Chunk, Tensor]], aliases: list[Tensor]) -> None:
        chunks, gradients = zip(*found, strict=True)
        sizes = [chunk.logits.numel() // len(chunk.product.weight) for chunk in chunks]

        def join(tensors: Sequence[Tensor | None]) -> Tensor:
            rows = [
                chunk.as_rows(torch.zeros_like(chunk.logits) if tensor is None else tensor)
                for chunk, tensor in zip(chunks, tensors, strict=False)
            ]
            return (rows[0] if len(rows) == 1 else torch.cat(rows)).to(self.flat.device, self.flat.dtype)

        def multiply(rows: Tensor) -> Tensor:
            vectors = [chunk.as_logits(part) for chunk, part in zip(chunks, rows.split(sizes), strict=True)]
            products = self._second(gradients, [*(chunk.edge for chunk in chunks), *aliases], vectors)
            if any(product is not None for product in products[len(chunks) :]):
                raise NoCurvature(NOT_LINEAR)
            return join(products)

        logits = join([chunk.logits for chunk in chunks])
        self._logit_sum += logits.abs().sum() / logits.shape[1]
        prober = self._prober(multiply, logits, torch.finfo(gradients[0].dtype).eps)
        softmax_inputs = [chunk.softmax_input for chunk in chunks]
        seen = all(tensor is not None for tensor in softmax_inputs)
        curvature = prober.exact() if self.exact else prober.estimate(join(softmax_inputs) if seen else None)
        for chunk, weights in zip(chunks, curvature.weights.split(sizes), strict=True):
            features, scale = (
                chunk.product.features.flatten(0, -2),
                self.objective.sign * chunk.product.scale**2,
            )
            part = curvature._replace(weights=weights if scale == 1 else scale * weights)
            self.reducer.add(features, chunk.bias is not None, part)
            self.rows += len(weights)
            curvature = curvature._replace(confusion=None)  # it is the sum over these chunks already

    def _observe_penalty(self, found: list[tuple[tuple[Tensor, View], Tensor]]) -> None:
        uses, gradients = zip(*found, strict=True)
        aliases, views = zip(*uses, strict=True)
        positions = torch.cat([view.positions(self.flat).flatten() for view in views])
        sizes = [alias.numel() for alias in aliases]

        def multiply(column: Tensor) -> Tensor:
            parts = column[:, 0].index_select(0, positions).split(sizes)
            vectors = [part.view_as(alias).to(alias) for part, alias in zip(parts, aliases, strict=True)]
            products = self._second(gradients, list(aliases), vectors)
            # A norm has no second derivative at 0, even times zero. That must not hide the other terms.
            pieces = [
                torch.zeros_like(part) if product is None else product.flatten().to(part).nan_to_num(0, 0, 0)
                for part, product in zip(parts, products, strict=True)
            ]
            return self.flat.zeros().index_add_(0, positions, torch.cat(pieces))[:, None]

        prober = self._prober(multiply, self.penalty[:, None], self.flat.eps)
        diagonal = self.objective.sign * (prober.exact().weights if self.exact else prober.sign_probe())[:, 0]
        if not self.exact and not diagonal.min() >= 0:  # the penalty is not diagonal; its mean is still known
            mean = diagonal.nan_to_num(0, 0, 0)[positions].mean().clamp_min(0)
            diagonal = self.flat.zeros().index_fill_(0, positions, mean)
        self.penalty += diagonal

    def _prober(self, multiply: Function, like: Tensor, eps: float) -> Prober:
        return Prober(multiply, like, max(eps, self.flat.eps))

    def layout(self) -> Tensor:
        """The head's positions in the flat vector, as (outputs, width) with any bias last.

        Raises NoCurvature, on all ranks, unless all saw the same head.
        """
        self.require_consent(self.refusal or self.declined or ("" if self.rows else NOT_LINEAR))
        assert self._weight is not None
        if not self.objective.team.agree([hash((self._weight, self._bias or ())) % 2**62]):
            raise NoCurvature("the ranks have different heads")
        index = self._weight.positions(self.flat)
        return index if self._bias is None else torch.cat([index, self._bias.positions(self.flat)[:, None]], 1)

    def logit_size(self) -> Tensor:
        """The mean absolute logit."""
        return self._logit_sum / self.rows

    def total_penalty(self, point: Point) -> Tensor:
        """The penalty's diagonal over all ranks, with weight decay."""
        self.require_gradient_of(point)
        penalty = self.objective.team.mean_(self.penalty)
        return penalty if self.objective.decay is None else penalty + self.objective.decay


def is_l1(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    if name in ("norm", "linalg_norm", "linalg_vector_norm"):
        order = args[1] if len(args) > 1 else kwargs.get("p", kwargs.get("ord"))
        return isinstance(order, int | float) and order == 1
    return name in ("abs", "absolute", "l1_loss")


def has_storage(tensor: Tensor) -> bool:
    """False for sparse tensors, and inside the transforms of `torch.func`."""
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return False
    return True


def shares_storage(a: Tensor, b: Tensor) -> bool:
    try:
        return a.untyped_storage().data_ptr() == b.untyped_storage().data_ptr()
    except RuntimeError:
        return False


def is_reshaped(a: Tensor, b: Tensor) -> bool:
    return a is b or (a.numel() == b.numel() and shares_storage(a, b) and a.squeeze().stride() == b.squeeze().stride())

"""Watching for a head: logits that are constant features X times a parameter, plus a bias.

Output c's block of the Hessian is Xᵀ diag(w_c) X plus the penalty's diagonal. The watcher finds
X and w just before each `backward`, and hands them to a reducer, so that no chunk is kept.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..objective.objective import Objective, Point
from .calls import Function, first_line, is_reshaped, is_transformed, tensors_in
from .linear import NOT_LINEAR, PRODUCTS, Product, View, match_product
from .probes import RowCurvature
from .second import Chunk, logit_curvature, penalty_diagonal
from .views import Use, Views
from .watcher import NO_PASS, NOT_SMOOTH, NoCurvature, Watcher

SOFTMAXES = {"cross_entropy", "log_softmax", "softmax", "logsumexp"}


class NotAHead(NoCurvature):
    """The closure is no head, at any point."""


class Head(NamedTuple):
    """What all ranks saw, apart from the rows."""

    positions: Tensor  # (outputs, width): in the flat vector, with any bias last
    penalty: Tensor  # (d,): the Hessian's diagonal without the head's part, and with weight decay
    logit_size: float  # the mean absolute logit


class Reducer(Protocol):
    def add(self, features: Tensor, has_bias: bool, curvature: RowCurvature) -> None: ...


class HeadWatcher(Watcher):
    """An `exact` watcher takes one product for each output, and rules out what it can only estimate."""

    def __init__(self, objective: Objective, reducer: Reducer, *, exact: bool) -> None:
        super().__init__(objective, may_rerun_hooks=exact)
        self.reducer = reducer
        self.exact = exact
        self._not_a_head = "a parameter is complex" if any(p.is_complex() for p in self.flat.params) else ""
        self._weight: View | None = None
        self._bias: View | None = None
        self._penalty = self.flat.zeros()
        self._rows, self._logit_sum = 0, self.flat.zeros(1)  # over the rows, of their mean absolute logit
        self._forget_graph()

    def _forget_graph(self) -> None:
        self._views = Views(self.flat)
        self._chunks: list[Chunk] = []
        self._uses: list[Use] = []  # outside the head
        self._objections: list[tuple[GradientEdge, str]] = []  # results that count only if the loss depends on them

    def __exit__(self, *exception: Any) -> None:
        self._forget_graph()
        self.hooks.retaining = []
        super().__exit__(*exception)

    def head(self, point: Point) -> Head:
        """Raises on all ranks unless all saw the same head, and its loss has the gradient at `point`."""
        ranks, decay = self.objective.ranks, self.objective.decay
        missing = NO_PASS if not self.passes else self._not_a_head or ("" if self._rows else NOT_LINEAR)
        self.require_consent(self.unwatchable or missing, NotAHead)
        assert self._weight is not None
        if not ranks.agree([hash((self._weight, self._bias or ())) % 2**62]):
            raise NotAHead("the ranks have different heads")
        self.require_gradient_of(point)
        index = self._weight.positions(self.flat)
        if self._bias is not None:
            index = torch.cat([index, self._bias.positions(self.flat)[:, None]], 1)
        penalty, logit_size = ranks.mean_(self._penalty), ranks.mean_(self._logit_sum / self._rows).item()
        return Head(index, penalty if decay is None else penalty + decay, logit_size)

    # The forward pass: each operation on a view of a parameter is a product, a bias, or some other use.

    def stand_in(self, number: int) -> Tensor:
        return self._views.of_parameter(number)

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        inputs = list(tensors_in(args, kwargs))
        if name in SOFTMAXES and self._chunks and inputs[0].shape == self._chunks[-1].logits.shape:
            self._chunks[-1].softmax_input = inputs[0].detach()
        views = list({id(tensor): tensor for tensor in inputs if tensor in self._views}.values())
        if self._not_a_head or not views or (name in ("add", "add_") and not kwargs and self._adds_bias(inputs)):
            return func(*args, **kwargs)
        if any(map(is_transformed, inputs)):
            self._rule_out("the parameters are used under vmap or another transform of torch.func")
            return func(*args, **kwargs)
        if name in PRODUCTS and (product := match_product(name, args, kwargs, self._views.__contains__)):
            result = func(*args, **kwargs)
            self._note_product(product, result, has_addend=len(views) > 1)
            return result
        result, uses = self._views.follow(func, args, kwargs, views)
        self._uses += uses
        if not self.exact and is_l1(name, args, kwargs):
            self._object(result, NOT_SMOOTH)
        return result

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if func is torch.autograd.grad and kwargs.get("create_graph"):
            self._rule_out("the closure takes derivatives of its own")
        return func(*args, **kwargs)

    def _note_product(self, product: Product, logits: Tensor, has_addend: bool) -> None:
        features = product.features
        if features.requires_grad or features.layout != torch.strided:
            self._object(logits, NOT_LINEAR if features.requires_grad else "the features are not a dense tensor")
        elif logits.numel():
            weight = self._views.describe(product.weight, product.operand)
            chunk = Chunk(product, logits, get_gradient_edge(logits), weight)
            addend = product.addend if product.scale == 1 else None
            if not has_addend or (addend is not None and self._note_bias(chunk, addend)):
                self._chunks.append(chunk)
            else:
                self._object(logits, NOT_LINEAR)

    def _adds_bias(self, terms: list[Tensor]) -> bool:
        if not self._chunks or len(terms) != 2:
            return False
        chunk = self._chunks[-1]
        return any(is_reshaped(z, chunk.logits) and self._note_bias(chunk, bias) for z, bias in (terms, terms[::-1]))

    def _note_bias(self, chunk: Chunk, bias: Tensor) -> bool:
        if chunk.bias or bias not in self._views or bias.numel() != chunk.outputs:
            return False
        axis = -2 if chunk.product.outputs_first else -1
        if chunk.outputs > 1 and (bias.dim() < -axis or bias.shape[axis] != chunk.outputs):
            return False
        chunk.bias = self._views.describe(bias.squeeze() if chunk.outputs > 1 else bias.view(1), bias)
        return True

    def _object(self, result: Tensor, reason: str) -> None:
        """Note a result that rules a head out, unless it is only logged, or multiplied by zero."""
        if result.requires_grad:
            self._objections.append((get_gradient_edge(result), reason))

    def _rule_out(self, reason: str) -> None:
        self._not_a_head = self._not_a_head or reason
        self._chunks, self._uses = [], []

    # Before each backward pass. What its loss does not depend on may belong to a later one.

    def before_backward(self, loss: Tensor) -> None:
        if self._objections:
            self._hear_objections(loss)
        if self._chunks or self._uses:
            try:
                self._observe(loss)
            except NoCurvature as error:
                self._rule_out(first_line(error))

    def _hear_objections(self, loss: Tensor) -> None:
        edges: list[Any] = [edge for edge, _ in self._objections]
        gradients = torch.autograd.grad(loss, edges, retain_graph=True, allow_unused=True)
        heard, self._objections = split_reached(self._objections, gradients)
        for (_, reason), gradient in heard:
            if gradient.any():
                self._rule_out(reason)
                self.unwatchable = reason if reason == NOT_SMOOTH else self.unwatchable

    def _observe(self, loss: Tensor) -> None:
        count = len(self._chunks)
        inputs: list[Any] = [*(chunk.edge for chunk in self._chunks), *(alias for alias, _ in self._uses)]
        gradients = torch.autograd.grad(loss, inputs, create_graph=True, allow_unused=True)
        chunks, self._chunks = split_reached(self._chunks, gradients[:count])
        uses, self._uses = split_reached(self._uses, gradients[count:])
        with torch.no_grad(), torch.autocast(self.flat.device.type, enabled=False):
            if chunks := self._of_one_head(chunks):
                self._reduce(chunks, [alias for (alias, _), _ in uses])
            if curved := [(use, gradient) for use, gradient in uses if gradient.requires_grad]:
                self._penalty += penalty_diagonal(self.objective, curved, self.exact)

    def _of_one_head(self, found: list[tuple[Chunk, Tensor]]) -> list[tuple[Chunk, Tensor]]:
        """The chunks that count, which must all have the same weight and bias."""
        if self._weight or any(chunk.weight != found[0][0].weight for chunk, _ in found):
            found = [(chunk, gradient) for chunk, gradient in found if chunk.weight == self._weight or gradient.any()]
        for chunk, _ in found:
            self._weight, self._bias = self._weight or chunk.weight, self._bias or chunk.bias
            if chunk.weight != self._weight or chunk.bias not in (None, self._bias):
                raise NoCurvature(NOT_LINEAR)
        return found

    def _reduce(self, found: list[tuple[Chunk, Tensor]], aliases: list[Tensor]) -> None:
        curvature, logits = logit_curvature(self.objective, found, aliases, self.exact)
        self._rows += len(logits)
        self._logit_sum += logits.abs().sum() / logits.shape[1]
        chunks = [chunk for chunk, _ in found]
        for chunk, weights in zip(chunks, curvature.weights.split([chunk.rows for chunk in chunks]), strict=True):
            scale = self.objective.sign * chunk.product.scale**2
            part = curvature._replace(weights=weights if scale == 1 else scale * weights)
            self.reducer.add(chunk.product.features.flatten(0, -2), chunk.bias is not None, part)
            curvature = curvature._replace(confusion=None)  # it is the sum over these chunks already


def split_reached(items: Sequence[Any], gradients: Sequence[Tensor | None]) -> tuple[list[Any], list[Any]]:
    """The items that have a gradient, each with it; and the others."""
    both = list(zip(items, gradients, strict=True))
    return [pair for pair in both if pair[1] is not None], [item for item, gradient in both if gradient is None]


def is_l1(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    if name in ("norm", "linalg_norm", "linalg_vector_norm"):
        order = args[1] if len(args) > 1 else kwargs.get("p", kwargs.get("ord"))
        return isinstance(order, int | float) and order == 1
    return name in ("abs", "absolute", "l1_loss")

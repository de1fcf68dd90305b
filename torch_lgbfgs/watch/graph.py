"""Any closure as a function of a shift of its parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..objective.objective import Objective, Point
from .calls import Function, first_line, has_node
from .watcher import NO_PASS, NoCurvature, Watcher

BATCH_ENTRIES = 2**23  # a batch of products may write this many numbers


class GraphWatcher(Watcher):
    """Keeps the graph of one call, in which each parameter p stands as p + its part of `shift`."""

    def __init__(self, objective: Objective, may_rerun_hooks: bool, shift: Tensor | None = None) -> None:
        super().__init__(objective, may_rerun_hooks)
        self.shift = self.flat.zeros().requires_grad_() if shift is None else shift
        with torch.enable_grad():
            self._parts = self.flat.split(self.shift)
        self._losses: list[Tensor] = []
        self._gradient: Tensor | None = None

    def stand_in(self, number: int) -> Tensor:
        p = self.flat.params[number]
        return p + self._parts[number].to(p)

    def before_backward(self, loss: Tensor) -> None:
        self._losses.append(loss)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs | {"retain_graph": True})

    def loss(self) -> Tensor:
        """All that the closure called `backward` on, or else what it returned."""
        losses = self._losses or [self.objective.closure.returned]
        attached = all(getattr(loss, "requires_grad", False) for loss in losses)
        self.raise_on_all_ranks(self.unwatchable or ("" if attached else "the closure's loss has no autograd graph"))
        with torch.enable_grad():
            return sum(losses[1:], losses[0])

    def prepare(self, point: Point) -> None:
        """Get ready for `products`. The closure must not have been called again since."""
        loss, factor = self.loss(), 1.0
        if self.objective.ranks.any(self.passes > 0):
            factor = self.require_gradient_of(point)
        elif not self.may_rerun_hooks:
            raise NoCurvature(NO_PASS)
        with self._together(), torch.enable_grad():
            (self._gradient,) = torch.autograd.grad(loss, self.shift, torch.full_like(loss, factor), create_graph=True)
            # autograd would skip the node that stands for a missing second derivative, in silence.
            if has_node(self._gradient, lambda node: node.name().endswith("Error")):
                raise NoCurvature("an operation can be differentiated only once")

    def products(self, vectors: Tensor) -> Tensor:
        """The objective's Hessian times each row of `vectors`, from the kept graph."""
        batch = max(1, BATCH_ENTRIES // max(self.meter.held // 2, self.flat.size))
        with self._together():
            products = torch.cat([self._multiply(some) for some in vectors.split(batch)])
        self.objective.products += len(vectors)
        return self.objective.adjust(self.objective.ranks.mean_(products), vectors)

    def columns(self, coordinates: Tensor) -> Tensor:
        """The Hessian's columns, as rows."""
        units = self.shift.new_zeros(len(coordinates), self.flat.size)
        return self.products(units.scatter_(1, coordinates[:, None], 1))

    def diagonal(self, coordinates: Tensor) -> Tensor:
        """The Hessian's diagonal entries, at one product each, and in O(d) memory."""
        batches = coordinates.split(max(1, min(256, BATCH_ENTRIES // self.flat.size)))
        return torch.cat([self.columns(some).gather(1, some[:, None])[:, 0] for some in batches])

    def _multiply(self, vectors: Tensor) -> Tensor:
        gradient = self._gradient
        if gradient is None or not gradient.requires_grad:  # the loss is linear
            return torch.zeros_like(vectors)

        def multiply(v: Tensor) -> Tensor:
            (product,) = torch.autograd.grad(
                gradient, self.shift, v, retain_graph=True, allow_unused=True, is_grads_batched=v.dim() == 2
            )
            return torch.zeros_like(v) if product is None else product

        if len(vectors) > 1:
            try:
                return multiply(vectors)
            except RuntimeError:  # not every operation can be batched
                pass
        return torch.stack([multiply(v) for v in vectors])

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Turn autograd's failure on one rank into NoCurvature on all."""
        failure = ""
        try:
            with self.hooks.probing():
                yield
        except RuntimeError as error:
            failure = first_line(error)
        self.raise_on_all_ranks(failure)


def hessian_product(objective: Objective, x: Tensor, vector: Tensor) -> Tensor:
    """The Hessian at x times `vector`, by `torch.autograd.functional.hvp`: one call of the closure."""
    called = False

    def shifted_loss(shift: Tensor) -> Tensor:
        nonlocal called
        watcher = GraphWatcher(objective, may_rerun_hooks=True, shift=shift)
        with torch.no_grad():
            objective.call(x, watcher)
        loss = watcher.loss()
        called = True
        return loss

    try:
        _, product = torch.autograd.functional.hvp(shifted_loss, torch.zeros_like(x), vector)
    except RuntimeError as error:
        if not called:
            raise
        raise NoCurvature(first_line(error)) from error
    objective.products += 1
    return objective.adjust(objective.ranks.mean_(product.contiguous()), vector)

"""Any closure as a function of a shift of its parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..budget import Budget
from ..objective.objective import Objective, Point
from .calls import Function, NoCurvature, first_line, has_node
from .passes import HESSIAN_PRODUCT, Passes
from .tracer import NO_PASS, Tracer


class GraphTracer(Tracer):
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
        self.raise_on_all_ranks(self.untraceable or ("" if attached else "the closure's loss has no autograd graph"))
        with torch.enable_grad():
            return sum(losses[1:], losses[0])

    def prepare(self, point: Point, budget: Budget) -> None:
        """Get ready for `products`. The closure must not have been called again since."""
        loss, factor = self.loss(), 1.0
        if self.objective.ranks.any(self.backward_calls > 0):
            factor = self.require_gradient_of(point)
        elif not self.may_rerun_hooks:
            raise NoCurvature(NO_PASS)
        self.passes = Passes(budget, self.meter.graph, self.meter.held)
        with self._together(), torch.enable_grad():
            scaled = loss * torch.full_like(loss, factor)
            (self._gradient,) = self.passes.gradients(scaled, [self.shift], create_graph=True)
            if self._gradient is None:
                raise NoCurvature("the loss does not depend on the parameters")
            # autograd would skip the node that stands for a missing second derivative, in silence.
            if has_node(self._gradient, lambda node: node.name().endswith("Error")):
                raise NoCurvature("an operation can be differentiated only once")

    def products(self, vectors: Tensor) -> Tensor:
        """The objective's Hessian times each row of `vectors`, from the kept graph."""
        assert self._gradient is not None
        with self._together():
            products = self.passes.products(self._gradient, [self.shift], vectors, HESSIAN_PRODUCT)
        self.objective.products += len(vectors)
        return self.objective.adjust(self.objective.ranks.mean_(products), vectors)

    def columns(self, coordinates: Tensor) -> Tensor:
        """The Hessian's columns, as rows."""
        units = self.shift.new_zeros(len(coordinates), self.flat.size)
        return self.products(units.scatter_(1, coordinates[:, None], 1))

    def diagonal(self, coordinates: Tensor) -> Tensor:
        """The Hessian's diagonal entries, at one product each, and in O(d) memory."""
        batches = coordinates.split(max(1, min(256, self.passes.budget.rates.batch // self.flat.size)))
        return torch.cat([self.columns(some).gather(1, some[:, None])[:, 0] for some in batches])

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
        tracer = GraphTracer(objective, may_rerun_hooks=True, shift=shift)
        with torch.no_grad():
            objective.call(x, tracer)
        loss = tracer.loss()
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

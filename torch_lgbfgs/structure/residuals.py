"""Tracing for a sum of squares: one call's graph, as residuals r and their Jacobian J with loss ≈ |r|² / 2."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..memory.jacobian import Jacobian
from ..objective.objective import Objective
from .calls import Function, run_with
from .jacobian import JacobianReader
from .nodes import leaf_under
from .passes import Passes, free_buffers
from .squares import Square, as_real, squares_in, weights_of
from .tracer import NO_PASS, NoCurvature, Tracer

NOT_SQUARES = "the loss is no sum of squares"
SMALL_GRAPH = 2**15  # entries, which are not worth a pass to free them; more let a kept loss hold more


class Linearisation(NamedTuple):
    """This rank's residuals, in float64."""

    residuals: Tensor
    roots: Tensor  # of the weights, by which the residuals and J have been multiplied
    jacobian: Jacobian
    decay: Tensor  # (d,): the curvature of the squares of the parameters themselves
    gradient: Tensor  # Jᵀr


class ResidualTracer(Tracer):
    """Keeps the graph of one call, on copies of the parameters, so that it outlasts their next values."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective, may_rerun_hooks=False)
        self._held = 0  # about the entries of its graph
        self._copies: dict[int, Tensor] = {}
        self._terms: list[tuple[Tensor, list[Square] | None]] = []

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self._run(func, getattr(func, "__name__", ""), args, kwargs or {})  # its work is known already

    def _operate_on_stand_ins(
        self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any], inputs: list[Tensor]
    ) -> Any:
        self._held += inputs[0].numel()
        own = [tensor for tensor in inputs if id(tensor) in self._numbers]
        self._copies |= {id(p): p.clone() for p in own if id(p) not in self._copies}
        return run_with(func, args, kwargs, {id(p): self._copies[id(p)] for p in own})

    def before_backward(self, loss: Tensor) -> None:
        self._terms.append((loss, squares_in(loss)))

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs | {"retain_graph": True})

    def _is_penalty(self, square: Square) -> bool:
        leaf, is_transposed = leaf_under(square.residual.grad_fn)
        return id(leaf) in self._numbers and not is_transposed

    def values(self) -> Tensor | None:
        """The residuals without their weights."""
        if self.untraceable or not self._terms or not all(squares for _, squares in self._terms):
            return None
        squares = [square for _, some in self._terms for square in some or () if not self._is_penalty(square)]
        return self._joined([as_real(square.residual) for square in squares]) if squares else None

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.cat([tensor.detach().flatten().to(self.flat.device).double() for tensor in tensors])

    def linearise(self, passes: Passes) -> Linearisation:
        """This does not involve the other ranks."""
        if (values := self.values()) is None:
            raise NoCurvature(self.untraceable or (NOT_SQUARES if self._terms else NO_PASS))
        residuals, weights = [], []
        decay = values.new_zeros(self.flat.size)
        with self.hooks.probing(), torch.autocast(self.flat.device.type, enabled=False):
            for loss, squares in self._terms:
                assert squares is not None
                for square, weight in zip(squares, weights_of(passes, loss, squares), strict=True):
                    if self._is_penalty(square):
                        number = self._numbers[id(leaf_under(square.residual.grad_fn)[0])]
                        decay[slice(*self.flat.offsets[number : number + 2])] += self._joined([weight])
                    else:
                        with torch.enable_grad():
                            residuals.append(as_real(square.residual))
                        weights.append(weight)
            signed, decay = self.objective.sign * self._joined(weights), self.objective.sign * decay
            if not torch.minimum(signed.min(), decay.min()) >= 0:
                raise NoCurvature(NOT_SQUARES)
            roots = signed.sqrt_()
            jacobian = JacobianReader(self.objective, passes, self._copies, residuals, roots).read()
        return Linearisation(values.mul_(roots), roots, jacobian, decay, jacobian.transposed_times(values))

    def let_go(self) -> None:
        """The user may keep a loss, which would hold all the buffers of its graph."""
        if self._terms and self._held > SMALL_GRAPH:
            with self.hooks.probing():
                free_buffers([loss for loss, _ in self._terms], list(self._copies.values()))
        self._terms = []

"""Tracing one call of a closure, through a `TorchFunctionMode`.

Each parameter gets a stand-in with the same value, which passes its gradient on. Derivatives are taken with respect to
stand-ins, so `.grad` and the parameters' hooks never see them. `HeadTracer` reads each chunk as it passes, and
`GraphTracer` keeps the whole graph.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..objective.attempts import NoCurvature, tolerated
from ..objective.closure import as_number
from ..objective.objective import Objective, Point
from ..objective.room import is_out_of_memory
from ..objective.rounding import agreement
from .calls import Function, run_with, saved_tensors_are_hooked, tensors_in, weighted_sum, whole_kwargs
from .hooks import Hooks
from .modes import EAGER, IS_TRACED, may_compile
from .nodes import has_custom_function, nodes_under

NO_PASS = "the closure calls backward on no autograd graph"
UNEXPLAINED = "the traced terms do not explain .grad, which may be clipped, masked or added to"
DIFFERENTIABLE_ATTRIBUTES = {"T", "mT", "H", "mH", "real", "imag"}
HOOKS = {"register_hook", "retain_grad", "grad_fn"}
# These concern the parameter itself, not its value. So do in-place methods.
IDENTITY = {
    "__set__", "__delete__", "__setitem__", "__array__", "__deepcopy__", "__dlpack__", "__format__",
    "__reduce_ex__", "__repr__", "data_ptr", "detach", "is_set_to", "numpy", "storage", "storage_offset",
    "untyped_storage", "register_post_accumulate_grad_hook",
}  # fmt: skip


class Tracer(TorchFunctionMode):
    """A mode that watches one call. Unless `exact`, it gives up where it would run the user's code an extra time."""

    watches_gradient = True  # it notes the gradient that the closure's own passes give the stand-ins

    def __init__(self, objective: Objective, exact: bool) -> None:
        super().__init__()
        self.objective, self.flat, self.exact = objective, objective.flat, exact
        self.untraceable = ""  # why; once set, the closure runs as if untraced
        self.mishap = ""  # why this call shows nothing, though another might
        self.values: list[Tensor] = []  # of all that backward was called on
        self.stand_ins: dict[int, Tensor] = {}  # by the parameter's id
        self.hooks = Hooks()
        self._numbers = {id(p): number for number, p in enumerate(self.flat.params) if p.requires_grad}
        self._delivered: list[Tensor | None] = [None] * len(self.flat.params)
        self._sizes: list[Tensor] = []  # the norms of the gradients that were delivered
        self._in_backward = False
        self._cleanup = ExitStack()

    def stand_in(self, number: int) -> Tensor:
        raise NotImplementedError

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Run an operation on variables, among which stand-ins have replaced the parameters."""
        raise NotImplementedError

    def before_backward(self, loss: Tensor) -> None:
        raise NotImplementedError

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Run the closure's own call of `backward` or `grad`."""
        raise NotImplementedError

    def let_go(self) -> None:
        """Drop all references to the closure's tensors."""
        raise NotImplementedError

    def __enter__(self) -> "Tracer":
        self._is_eager = self.exact or may_compile()  # the paper's method gets no second look
        if self._is_eager:
            self._cleanup.enter_context(EAGER)
        self._cleanup.callback(IS_TRACED.reset, IS_TRACED.set(True))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        if may_compile() and not self._is_eager:
            self.mishap = "the closure began to use the compiler while it was traced"
        with self._cleanup:
            super().__exit__(*exception)

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self.run(func, getattr(func, "__name__", ""), args, whole_kwargs(func, kwargs))

    def run(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if self.untraceable:
            return func(*args, **kwargs)
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._backward(func, args, kwargs)
        if func is torch.autograd.grad:
            return self.differentiate(func, args, kwargs)
        if is_attribute := name == "__get__":
            name = getattr(getattr(func, "__self__", None), "__name__", "")
        if name in HOOKS:
            return self._hook(func, name, args, kwargs)
        if not torch.is_grad_enabled() or name in IDENTITY or (is_attribute and name not in DIFFERENTIABLE_ATTRIBUTES):
            return func(*args, **kwargs)
        return self._operate(func, name, args, kwargs)

    def _hook(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        tensor = args[0]
        if self.exact or tensor.is_leaf:
            return func(*args, **kwargs)
        if name == "register_hook":
            return func(tensor, self.hooks.wrap(args[1] if len(args) > 1 else kwargs["hook"]))
        if name == "retain_grad":
            self.hooks.retaining.append(tensor)
        else:
            self.untraceable = "the closure reads grad_fn, through which it may hook into its autograd graph"
        return func(*args, **kwargs)

    def _operate(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        inputs = list(tensors_in(args, kwargs))
        is_in_place = name.endswith("_") and not name.endswith("__")
        if not any(tensor.requires_grad for tensor in inputs) or (is_in_place and id(inputs[0]) in self._numbers):
            return func(*args, **kwargs)
        try:
            if kwargs.get("sparse") or kwargs.get("sparse_grad") or kwargs.get("max_norm"):
                raise NoCurvature("an operation has a sparse gradient or renormalises its weight")
            if not self.exact and saved_tensors_are_hooked():
                raise NoCurvature("the closure uses activation checkpointing or other hooks on saved tensors")
            stand_ins = {id(p): self._stand_in_for(p) for p in inputs if id(p) in self._numbers}
            return run_with(lambda *a, **k: self.apply(func, name, a, k), args, kwargs, stand_ins)
        except Exception as error:  # if the closure is at fault, the plain call is about to say so
            self._give_up(error)
        return func(*args, **kwargs)

    def _stand_in_for(self, p: Tensor) -> Tensor:
        if id(p) not in self.stand_ins:
            number = self._numbers[id(p)]
            stand_in = self.stand_ins[id(p)] = self.stand_in(number)
            if self.watches_gradient and stand_in.requires_grad:
                self._cleanup.enter_context(stand_in.register_hook(partial(self._deliver, number)))
        return self.stand_ins[id(p)]

    def _backward(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        try:
            with torch.enable_grad(), self.hooks.probing():
                loss = weighted_sum(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
                self.values.append(loss.detach())
                if not self.exact and has_custom_function(nodes_under([loss])):
                    raise NoCurvature("the graph holds a custom autograd function or a module's backward hook")
                self.before_backward(loss)
        except Exception as error:  # if the closure is at fault, its own backward is about to say so
            self._give_up(error)
        self._in_backward = True
        try:
            return self.differentiate(func, args, kwargs)
        finally:
            self._in_backward = False
            if self.hooks.changed_a_gradient:
                self.untraceable = "a hook changes a gradient"

    def _give_up(self, error: Exception) -> None:
        self.untraceable = tolerated(error)
        if is_out_of_memory(error):
            self.mishap = "the device ran out of memory"
        self.let_go()

    def _deliver(self, number: int, gradient: Tensor | None) -> None:
        """Hand a stand-in's gradient to its parameter. This runs in the closure's backward pass, and must not raise."""
        if not self._in_backward or gradient is None:
            return
        try:
            gradient = gradient.detach().to_dense()
            self._sizes.append(gradient.norm().to(self.flat.device, self.flat.dtype))
            earlier = self._delivered[number]
            self._delivered[number] = gradient.clone() if earlier is None else earlier.add_(gradient)
        except Exception as error:
            self._give_up(error)

    def require_traced(self) -> None:
        if objection := self.mishap or self.untraceable:
            raise NoCurvature(objection)

    def delivered_factor(self, point: Point) -> float:
        """As `factor_of`, for the gradient that the closure's own passes have given the stand-ins."""
        objective = self.objective
        delivered = objective.ranks.mean_(self.flat.join(self._delivered))
        size = objective.ranks.mean_(torch.stack([delivered.new_zeros(()), *self._sizes]).max())
        return self.factor_of(objective.sign * delivered, point, size, agreement(objective.eps))

    def factor_of(
        self, found: Tensor, point: Point, size: Tensor, tolerance: float, unchecked: Tensor | None = None
    ) -> float:
        """Return the closure's gradient over the one that was `found`, whose parts have this `size`; or raise.

        A closure that masks `.grad` expects the masked entries to stay put, and the Hessian of its loss would move
        them. The factor is 1 unless the closure scales its loss for backward, as float16 needs.
        """
        objective = self.objective
        expected = point.gradient if objective.decay is None else point.gradient - objective.decay * point.x
        own_size = expected.norm() + point.gradient.norm()

        def explains(factor: float) -> bool:
            error = factor * found - expected
            error = error if unchecked is None else error.masked_fill_(unchecked, 0)
            return not objective.ranks.any(not error.norm() <= tolerance * (factor * size + own_size))

        if explains(1.0):
            return 1.0
        losses = [sum(value.sum().item() for value in self.values), as_number(objective.closure.returned)]
        traced, returned = objective.ranks.mean_(point.x.new_tensor(losses)).tolist()
        if traced and explains(factor := abs(returned / traced)):
            return factor
        raise NoCurvature(UNEXPLAINED)

"""Watching one call of a closure, through a `TorchFunctionMode`.

Each operation on a parameter gets a stand-in with the same value, which passes its gradient on.
Derivatives are taken with respect to stand-ins, so `.grad` and the parameters' hooks never see them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from ..moves import largest
from ..objective import Objective, Point

Function = Callable[..., Any]

DIFFERENTIABLE_ATTRIBUTES = {"T", "mT", "H", "mH", "real", "imag"}
HOOKS = {"register_hook", "retain_grad", "grad_fn"}
# These concern the parameter itself, not its value. So do in-place methods.
IDENTITY = {
    "__set__", "__delete__", "__setitem__", "__array__", "__deepcopy__", "__dlpack__", "__format__",
    "__reduce_ex__", "__repr__", "data_ptr", "detach", "is_set_to", "numpy", "storage", "storage_offset",
    "untyped_storage", "register_post_accumulate_grad_hook",
}  # fmt: skip


class NoCurvature(RuntimeError):
    """Curvature is not to be had from this closure, or not at this point. The message says why."""


class NoUse(NoCurvature):
    """Curvature would not help with this objective, at any point."""


class Watcher(TorchFunctionMode):
    """The base of both routes.

    A `discreet` watcher gives up wherever differentiating would run the user's code an extra time.
    """

    def __init__(self, objective: Objective, discreet: bool) -> None:
        super().__init__()
        self.objective = objective
        self.flat = objective.flat
        self.discreet = discreet
        self.refusal = ""  # once set, the closure runs as if unwatched
        self.passes = 0  # calls of backward
        self.operations = self.read = self.written = 0  # the graph's size: operations and their entries
        self._numbers = {id(p): number for number, p in enumerate(self.flat.params) if p.requires_grad}
        self._delivered: list[Tensor | None] = [None] * len(self.flat.params)
        self._largest_delivery = 0.0
        self._in_backward = False
        self._cleanup = ExitStack()

    def stand_in(self, number: int) -> Tensor:
        raise NotImplementedError

    def before_backward(self, loss: Tensor) -> None:
        raise NotImplementedError

    def apply(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return func(*args, **kwargs)

    def differentiate(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Run the closure's own call of `backward` or `grad`."""
        return func(*args, **kwargs)

    def __enter__(self) -> "Watcher":
        # Compiled code would otherwise compile again, into a graph that hides its operations.
        with suppress(RuntimeError):
            self._cleanup.enter_context(torch.compiler.set_stance("force_eager"))
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        try:
            super().__exit__(*exception)
        finally:
            self._cleanup.close()

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.refusal:
            return func(*args, **kwargs)
        if func is Tensor.backward or func is torch.autograd.backward:
            return self._backward(func, args, kwargs)
        if func is torch.autograd.grad:
            return self.differentiate(func, args, kwargs)
        name = getattr(func, "__name__", "")
        if is_attribute := name == "__get__":
            name = getattr(getattr(func, "__self__", None), "__name__", "")
        if name in HOOKS:
            if self.discreet and not args[0].is_leaf:
                self.refusal = "the closure hooks into its autograd graph"
            return func(*args, **kwargs)
        if (
            not torch.is_grad_enabled()
            or name in IDENTITY
            or (is_attribute and name not in DIFFERENTIABLE_ATTRIBUTES)
            or (name.endswith("_") and not name.endswith("__") and self._is_first(args, kwargs))
        ):
            return func(*args, **kwargs)
        return self._operate(func, name, args, kwargs)

    def _is_first(self, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
        return id(next(tensors_in(args, kwargs), None)) in self._numbers

    def _operate(self, func: Function, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        inputs = list(tensors_in(args, kwargs))
        if not any(tensor.requires_grad for tensor in inputs):
            return func(*args, **kwargs)
        if kwargs.get("sparse") or kwargs.get("sparse_grad") or kwargs.get("max_norm"):
            self.refusal = "an operation has a sparse gradient or renormalises its weight"
        elif self.discreet and saved_tensors_are_hooked():
            self.refusal = "the closure uses activation checkpointing or other hooks on saved tensors"
        if self.refusal:
            return func(*args, **kwargs)
        stand_ins = {}
        for tensor in inputs:
            if (number := self._numbers.get(id(tensor))) is not None and id(tensor) not in stand_ins:
                stand_in = stand_ins[id(tensor)] = self.stand_in(number)
                if stand_in.requires_grad:
                    self._cleanup.enter_context(stand_in.register_hook(partial(self._deliver, number)))
        result = run_with(lambda *a, **k: self.apply(func, name, a, k), args, kwargs, stand_ins)
        if isinstance(result, Tensor):
            self.operations += 1
            self.read += sum(tensor.numel() for tensor in inputs)
            self.written += result.numel()
        return result

    def _backward(self, func: Function, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        self.passes += 1
        try:
            with torch.enable_grad():
                loss = weighted_sum(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
                if self.discreet and has_node(loss, lambda node: isinstance(node, BackwardCFunction)):
                    raise NoCurvature("the graph holds a custom autograd function or a module's backward hook")
                self.before_backward(loss)
        except Exception as error:  # if the closure is at fault, its own backward is about to say so
            self.refusal = first_line(error)
        self._in_backward = True
        try:
            return self.differentiate(func, args, kwargs)
        finally:
            self._in_backward = False

    def _deliver(self, number: int, gradient: Tensor | None) -> None:
        if self._in_backward and gradient is not None:
            gradient = gradient.detach().to_dense()
            self._largest_delivery = max(self._largest_delivery, largest(gradient))
            earlier = self._delivered[number]
            self._delivered[number] = gradient.clone() if earlier is None else earlier.add_(gradient)

    def require_gradient_of(self, point: Point) -> None:
        """Raise on all ranks unless the gradient at `point` is that of the loss that was watched.

        A closure that masks `.grad` expects the masked entries to stay put, and the Hessian of
        its loss would move them.
        """
        objective, team = self.objective, self.objective.team
        delivered = objective.adjust(team.mean_(self.flat.join(self._delivered)), point.x)
        scale = team.mean_(delivered.new_tensor(self._largest_delivery)).item()
        allowed = min(objective.eps**0.5, 1000 * objective.eps) * (scale + largest(point.gradient))
        if team.any(not largest(delivered - point.gradient) <= allowed):
            raise NoCurvature(".grad is clipped, masked or added to, or part of the loss cannot be watched")

    def require_consent(self, refusal: str) -> None:
        """Raise on all ranks if any has a reason to refuse."""
        if self.objective.team.any(bool(refusal)):
            raise NoCurvature(refusal or "another rank has no curvature to give")


def tensors_in(args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[Tensor]:
    for value in (*args, *kwargs.values()):
        if isinstance(value, Tensor):
            yield value
        elif type(value) in (list, tuple):
            yield from (item for item in value if isinstance(item, Tensor))


def run_with(func: Function, args: Sequence[Any], kwargs: dict[str, Any], stand_ins: dict[int, Tensor]) -> Any:
    """Call `func` with stand-ins for some tensors, by id. If it returns one, return the original."""
    if not stand_ins:
        return func(*args, **kwargs)

    def swap(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(stand_ins.get(id(item), item) for item in value)
        return stand_ins.get(id(value), value)

    result = func(*map(swap, args), **{key: swap(value) for key, value in kwargs.items()})
    return next((t for t in tensors_in(args, kwargs) if stand_ins.get(id(t), t) is result), result)


def weighted_sum(outputs: Any, weights: Any) -> Tensor:
    """The scalar whose gradient `backward(outputs, weights)` accumulates."""
    outputs = outputs if isinstance(outputs, list | tuple) else [outputs]
    if not isinstance(weights, list | tuple):
        weights = [weights] * len(outputs)
    first, *others = (t if w is None else (t * w.detach()).sum() for t, w in zip(outputs, weights, strict=True))
    return sum(others, first)


def has_node(tensor: Tensor, matches: Callable[[Any], bool]) -> bool:
    """Whether any node of the tensor's autograd graph matches."""
    seen = set()
    waiting = [tensor.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if matches(node):
                return True
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return False


def saved_tensors_are_hooked() -> bool:
    try:
        with disable_saved_tensors_hooks("hooks on saved tensors are active"):
            return False
    except RuntimeError:
        return True


def first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__

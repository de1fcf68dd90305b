"""Taking apart the calls, tensors and graphs that a tracer meets."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks

Function = Callable[..., Any]


def whole_kwargs(func: Function, kwargs: dict[str, Any] | None) -> dict[str, Any]:
    """Return the keyword arguments that the user gave to a function, of which a function mode has received `kwargs`.

    torch does not pass the `weight` of `F.l1_loss` on to a mode, so it is read from the frame of that call.
    """
    frame = inspect.currentframe() if func is F.l1_loss else None
    while frame is not None and frame.f_code is not F.l1_loss.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals.get("weight") is None:
        return kwargs or {}
    return (kwargs or {}) | {"weight": frame.f_locals["weight"]}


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


def saved_tensors_are_hooked() -> bool:
    try:
        with disable_saved_tensors_hooks("hooks on saved tensors are active"):
            return False
    except RuntimeError:
        return True


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` wraps the tensor, which then has no storage."""
    try:
        return tensor.layout == torch.strided and tensor.untyped_storage() is None
    except RuntimeError:
        return True


def shares_storage(a: Tensor, b: Tensor) -> bool:
    try:
        return a.untyped_storage() is b.untyped_storage()
    except RuntimeError:
        return False


def long_axes(tensor: Tensor) -> list[tuple[int, int]]:
    """The size and the stride of each axis that has more than one place."""
    return [(size, stride) for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if size > 1]


def in_layout_of(tensor: Tensor, other: Tensor) -> Tensor | None:
    """Reshape `tensor` like `other`, in the order of their memory, which most operations keep."""
    if tensor.shape == other.shape and tensor.stride() == other.stride():
        return tensor
    spans = [sum((size - 1) * stride for size, stride in long_axes(each)) + 1 for each in (tensor, other)]
    return tensor.as_strided(other.shape, other.stride()) if spans == [other.numel()] * 2 else None

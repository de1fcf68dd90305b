"""The loss's graph in float64, whatever the dtypes of the parameters and of the data."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...memory.linalg import has_float64
from ..calls import Function, run_with, tensors_in, whole_kwargs
from ..modes import EAGER, may_compile
from ..nodes import leaves_under
from ..sums import Sum, sum_in

WIDER = {
    torch.float16: torch.float64,
    torch.bfloat16: torch.float64,
    torch.float32: torch.float64,
    torch.complex64: torch.complex128,
}
UNTOUCHED = {"__get__", "__set__", "grad", "register_hook", "retain_grad", "numpy", "__array__", "data_ptr"}


class InFloat64(TorchFunctionMode):
    """A mode that widens each operation's operands and result to float64, and keeps the entries of each sum."""

    def __init__(self) -> None:
        super().__init__()
        self.sums: dict[Any, Sum] = {}
        self.inputs: dict[int, Tensor] = {}  # by which the function itself differentiates, as an equation's points

    def __torch_function__(
        self, func: Function, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs, name = whole_kwargs(func, kwargs), getattr(func, "__name__", "")
        inputs = list(tensors_in(args, kwargs))
        if func is torch.autograd.grad:
            self.inputs |= {id(each): each for each in inputs}
        if name in UNTOUCHED:
            return func(*args, **kwargs)
        if name == "float":
            return args[0].double()
        if inputs and (
            name == "__setitem__" or name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        ):
            dtype = inputs[0].dtype  # it is written in place, so the others take its precision
            are_real = lambda each: each.is_floating_point() and dtype.is_floating_point
            return run_with(func, args, kwargs, {id(each): each.to(dtype) for each in inputs[1:] if are_real(each)})

        def run(*args: Any, **kwargs: Any) -> Any:
            result = func(*args, **kwargs)
            if found := sum_in(func, name, args, kwargs, result):
                self.sums[result.grad_fn] = found
            return result

        result = run_with(run, args, kwargs, {id(each): widened(each) for each in inputs if each.dtype in WIDER})
        return widened(result) if isinstance(result, Tensor) else result


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(WIDER[tensor.dtype]) if tensor.dtype in WIDER else tensor


@contextmanager
def in_float64(params: Sequence[Tensor]) -> Iterator[None]:
    """Inside, each parameter holds a copy of its values, so that vmap and custom functions see float64 too."""
    if lacking := next((p.device for p in params if not has_float64(p.device)), None):
        raise ValueError(f"covariance needs float64, which {lacking} lacks: move the model and its data to the CPU")
    values = [p.data for p in params]
    with ExitStack() as stack:
        for context in (torch.inference_mode(False), torch.enable_grad(), *[EAGER] * may_compile()):
            stack.enter_context(context)  # type: ignore[arg-type]
        try:
            for p in params:
                p.data = p.data.to(torch.float64, copy=True)
            yield
        finally:
            for p, own in zip(params, values, strict=True):
                p.data = own


def value_of(function: Callable[[], Tensor]) -> Tensor:
    with InFloat64():
        return function()


def graph_of(function: Callable[[], Tensor], params: Sequence[Tensor]) -> tuple[Tensor, dict[Any, Sum]]:
    """Return the function's value, and its sums by node. Refuses one that reads other fitted tensors than these."""
    with InFloat64() as mode:
        value = function()
    if not (isinstance(value, Tensor) and value.requires_grad):
        raise ValueError("the loss does not depend on the parameters: it must return a tensor, and detach nothing")
    if not value.isfinite().all():
        raise ValueError(f"the loss is {value.sum().item()} at these parameters")
    known = {*map(id, params), *mode.inputs}
    for leaf in leaves_under(value):
        if id(leaf) not in known:
            raise ValueError(
                f"the loss reads a tensor of shape {tuple(leaf.shape)} that needs a gradient and is not in params. The "
                "errors would be too small without it. Pass all fitted parameters, and call requires_grad_(False) on "
                "any whose value is known"
            )
    return value, mode.sums

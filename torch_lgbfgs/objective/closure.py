"""Calling the user's closure: the modes it runs in, and the mistakes it may make."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.amp.autocast_mode import is_autocast_available

NO_GRADIENT = (
    "the closure produced no gradient: its loss must depend on the optimizer's parameters, or it must call backward "
    "or set each parameter's .grad"
)


class Closure:
    """A closure that is counted, starts from zero gradients, and must return one real number."""

    def __init__(self, function: Callable[[], Any], params: Sequence[Tensor]) -> None:
        self.function = function
        self.params = params
        self.calls = 0
        self.returned: Any = None
        self._buffers = [p.grad for p in params]  # as the user left them
        self._writes_to_buffers = False
        self._unused_buffers: list[tuple[Tensor, Tensor]] = []  # to hand back as they were
        self._lacks_backward = False  # so this calls it
        self._autocast: tuple[str, torch.dtype] | None = None

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Turn off inference mode. Turn off autograd and autocast too, except while the closure runs."""
        device = self.params[0].device.type
        outer: AbstractContextManager[Any] = nullcontext()
        if is_autocast_available(device) and torch.is_autocast_enabled(device):
            self._autocast = (device, torch.get_autocast_dtype(device))
            outer = torch.autocast(device, enabled=False)
        try:
            with outside_inference_mode(self.params), torch.no_grad(), outer:
                yield
        finally:
            for p, buffer in self._unused_buffers:
                p.grad = buffer

    def __call__(self, tracer: AbstractContextManager[Any] | None = None) -> float:
        for p in self.params:
            # A forgotten zero_grad must not matter. The old tensor may be the user's own data.
            if (grad := p.grad) is not None:
                if self._writes_to_buffers:
                    (grad.data if grad.layout == torch.strided else grad).zero_()
                else:
                    p.grad = torch.zeros_like(grad)
        self.calls += 1
        self.returned = None
        torch.clear_autocast_cache()  # it may hold casts of the parameters' previous values
        try:
            with torch.set_grad_enabled(True), self._user_autocast(), tracer or nullcontext():
                self.returned = self.function()
                if self._lacks_backward and getattr(self.returned, "requires_grad", False):
                    self.returned.backward()
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            if self.calls == 1:
                raise
            self.returned = math.nan  # a trial point where a decomposition fails lies outside the loss's domain
        return as_number(self.returned)

    def _user_autocast(self) -> AbstractContextManager[Any]:
        if self._autocast is None:
            return nullcontext()
        return torch.autocast(*self._autocast)

    def confirm_zero_gradient(self) -> float:
        """Call the closure once more, to tell a stationary point from a gradient that is missing.

        The closure may write through references to the `.grad` tensors that `__call__` replaced:
        from now on it keeps them. Or it may call no `backward`.
        """
        both = zip(self.params, self._buffers, strict=True)
        buffers = [(p, buffer) for p, buffer in both if buffer is not None and p.grad is not None]
        lent = [(p, buffer, buffer.clone()) for p, buffer in buffers if buffer.layout == torch.strided]
        for p, buffer, _ in lent:
            p.grad = buffer
        self._writes_to_buffers = True
        given = [p.grad for p in self.params]
        reached: list[bool] = []
        hooks = [p.register_hook(lambda _: reached.append(True)) for p in self.params if p.requires_grad]
        try:
            loss = self()
        finally:
            for hook in hooks:
                hook.remove()
            self._writes_to_buffers = written = self.left_gradient()
            untouched = not (reached or written) and all(p.grad is g for p, g in zip(self.params, given, strict=True))
            for p, buffer, values in () if written else lent:
                p.grad = torch.zeros_like(buffer)
                buffer.data.copy_(values)  # through `data`, which autograd does not count as a change
        if untouched and getattr(self.returned, "requires_grad", False):
            self.take_over_backward()
        elif untouched:
            self._unused_buffers = buffers
        return loss

    def take_over_backward(self) -> None:
        """Differentiate the loss that the closure has returned, now and after each later call."""
        if self._lacks_backward:
            raise RuntimeError(NO_GRADIENT)
        try:
            torch.autograd.backward(self.returned)
        except (RuntimeError, TypeError) as error:
            raise RuntimeError(NO_GRADIENT) from error
        self._lacks_backward = True

    def left_gradient(self) -> bool:
        smallest_first = sorted(self.params, key=Tensor.numel)
        return any(p.grad is not None and bool(p.grad.to_dense().any()) for p in smallest_first)


def outside_inference_mode(params: Sequence[Tensor]) -> AbstractContextManager[Any]:
    """Leave inference mode, unless the parameters were made in it and so can be written only there."""
    leave = torch.is_inference_mode_enabled() and not any(p.is_inference() for p in params)
    return torch.inference_mode(False) if leave else nullcontext()


def as_number(returned: Any) -> float:
    if returned is None:
        raise TypeError("the closure returned None; it must return the loss")
    if isinstance(returned, Tensor):
        if returned.numel() != 1:
            raise ValueError(
                f"the closure returned a tensor of shape {tuple(returned.shape)}; it must return the loss "
                "as a scalar, reduced with .sum() or .mean()"
            )
        returned = returned.item()
    try:
        return float(returned)
    except (TypeError, ValueError):
        kind = type(returned).__name__
        raise TypeError(f"the closure returned a {kind}; it must return the loss as a real scalar") from None

"""The closure's hooks on its own tensors, kept out of the backward passes that are ours."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .modes import NO_ANOMALY_DETECTION

Hook = Callable[[Tensor | None], Any]


class Hooks:
    def __init__(self) -> None:
        self.changed_a_gradient = False  # then the probes describe another loss
        self.retaining: list[Tensor] = []  # tensors on which the closure called `retain_grad`
        self._probing = False

    def wrap(self, hook: Hook) -> Hook:
        def wrapped(gradient: Tensor | None) -> Any:
            if self._probing:
                return None
            before = None if gradient is None else gradient.detach().clone()  # a hook may write in place
            returned = hook(gradient)
            self.changed_a_gradient |= not is_same(before, gradient if returned is None else returned)
            return returned

        return wrapped

    @contextmanager
    def probing(self) -> Iterator[None]:
        """Inside this context, our backward passes have no effect that the closure could see."""
        retained = [tensor.grad for tensor in self.retaining]
        self._probing = True
        try:
            with NO_ANOMALY_DETECTION:
                yield
        finally:
            self._probing = False
            for tensor, gradient in zip(self.retaining, retained, strict=True):
                tensor.grad = gradient


def is_same(a: Any, b: Any) -> bool:
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        return a is b
    return a.layout == b.layout == torch.strided and torch.equal(a, b)

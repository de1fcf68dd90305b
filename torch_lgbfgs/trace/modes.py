"""torch's process-wide modes, set aside for a moment and always put back, however many threads fit at once."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch


class Shared:
    """A context that the first thread enters and the last one leaves."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make = make
        self._lock, self._users, self._entered = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._entered.enter_context(self._make())
            self._users += 1

    def __exit__(self, *exception: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._entered.close()


def may_compile() -> bool:
    """Return whether the compiler has been imported. Importing it ourselves would cost a script a second or two."""
    return "torch._dynamo" in sys.modules


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compiler.disable(function) if may_compile() else function


@contextmanager
def _eager() -> Iterator[None]:
    with ExitStack() as stack:
        with suppress(RuntimeError):  # inside compiled code, the stance cannot change
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


IS_TRACED = ContextVar("is_traced", default=False)  # other modes, such as a default device, do not count
EAGER = Shared(_eager)  # compiled code would otherwise compile again, into a graph that hides its operations
NO_ANOMALY_DETECTION = Shared(lambda: torch.autograd.set_detect_anomaly(False))  # a failed probe is no anomaly

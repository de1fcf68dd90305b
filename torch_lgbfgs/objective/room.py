"""Running out of memory, where plain L-BFGS might not have."""

import gc
from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T")


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error reports a lack of memory. Only CUDA raises torch's own class for that."""
    says_so = any(words in str(error) for words in ("out of memory", "can't allocate memory"))
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or (isinstance(error, RuntimeError) and says_so)


def with_room(work: Callable[[], T], let_go: Callable[[], bool]) -> T:
    """Run the work. If it runs out of memory and some can be freed, run it again."""
    try:
        return work()
    except Exception as error:
        if not (is_out_of_memory(error) and let_go()):
            raise
    gc.collect()  # a tracer's hooks tie it to its graph
    return work()

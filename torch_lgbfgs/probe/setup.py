"""Where a probe is fitted, in which precision, and when it stops."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from sklearn import get_config

from ..memory.linalg import has_float64
from ..trace.modes import Shared
from .rows import Labelled

USUAL_TOL = 1e-4
# Up to this many multiplications, a call's time is all overhead. So float64 is free, and full precision is cheap.
TINY, TINY_TOL = 2**14, 1e-11
FLOAT32_TOL, FLOAT32_RANGE = 1e-5, 1e10  # float32 is twice as fast, and resolves no finer tolerance or wider features
MAPPED_MEMORY = 2**26  # bytes; a larger memory map is not copied, whatever room there is


@dataclass(frozen=True)
class Setup:
    device: torch.device
    dtype: torch.dtype
    memory: float  # bytes of features to hold
    max_iter: int
    tol: float  # on the change of the probabilities
    fit_intercept: bool
    tolerance_grad: float = 0.0  # the optimizer's own two
    tolerance_change: float = 0.0
    process_group: "dist.ProcessGroup | None" = None  # each of its ranks takes a share of the rows


def setup_for(
    rows: Labelled, device: torch.device | None, max_iter: int, tol: float | None = None, fit_intercept: bool = True
) -> Setup:
    """Choose how to fit these rows. This takes one pass over the features, and raises if one is not finite."""
    features, largest = rows.features, rows.features.largest()
    device = device or features.device
    is_tiny = math.prod(features.shape) * rows.classes <= TINY
    tol = tol if tol is not None else TINY_TOL if is_tiny else USUAL_TOL
    keeps_digits = (fit_intercept and not features.is_sparse) or features.dtype == torch.float32  # by being centred
    is_narrow = keeps_digits and tol >= FLOAT32_TOL and 1 / FLOAT32_RANGE < largest < FLOAT32_RANGE and not is_tiny
    dtype = torch.float32 if is_narrow or not has_float64(device) else torch.float64
    memory = min(get_config()["working_memory"] * 2**20, MAPPED_MEMORY if features.is_mapped else math.inf)
    return Setup(device, dtype, max(memory, free_bytes(device) / 2), max_iter, tol, fit_intercept)


def free_bytes(device: torch.device) -> int:
    """The device's free memory, or 0 where it does not tell, as an integrated GPU does not."""
    try:
        return getattr(torch, device.type).mem_get_info(device)[0]
    except (AttributeError, RuntimeError):
        return 0


@contextmanager
def _plain_float32() -> Iterator[None]:
    """Turn off TF32, which is too coarse for a probe's tolerance. Most GPUs are too slow in float64.

    torch has one setting for all backends, and from 2.9 on one for each. The first overwrites the others.
    """
    backends = [getattr(backend, "matmul", None) for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    backends = [backend for backend in backends if hasattr(backend, "fp32_precision")]
    with ExitStack() as stack:
        for backend in backends:
            stack.callback(restore_precision, backend, backend.fp32_precision)  # type: ignore[union-attr]
        with suppress(RuntimeError):  # torch refuses to read the common setting where the others contradict it
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        for backend in backends:
            backend.fp32_precision = "ieee"  # type: ignore[union-attr]
        yield


def restore_precision(backend: Any, precision: str) -> None:
    """A backend that had inherited its precision goes on inheriting it."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


PLAIN_FLOAT32 = Shared(_plain_float32)

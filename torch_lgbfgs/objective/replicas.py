"""Finding the ranks whose gradients `DistributedDataParallel` averages, where no `process_group` is given."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


@contextmanager
def synchronising_wrappers(wanted: bool) -> Iterator[list[DistributedDataParallel]]:
    """Yields a list that gains each wrapper that this thread calls outside `no_sync`."""
    found: list[DistributedDataParallel] = []
    if not (wanted and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        yield found
        return
    thread = threading.get_ident()

    def note(module: nn.Module, _: Any) -> None:
        is_wrapper = isinstance(module, DistributedDataParallel) and threading.get_ident() == thread
        if is_wrapper and module.require_backward_grad_sync and module not in found:
            found.append(module)  # type: ignore[arg-type]

    with register_module_forward_pre_hook(note):
        yield found


def group_of(params: Sequence[Tensor], wrappers: Sequence[DistributedDataParallel]) -> Any:
    """The process group over which all of the parameters are replicated, or None if none of them is."""
    owners: dict[Tensor, Any] = {p: wrapper.process_group for wrapper in wrappers for p in wrapper.parameters()}
    groups = {owners.get(p) for p in params} or {None}
    if len(groups) > 1:
        raise ValueError(
            "some of the parameters are replicated by DistributedDataParallel, and others are not, or over other "
            "ranks: pass process_group= to share them all, or give the others an optimizer of their own"
        )
    return groups.pop()

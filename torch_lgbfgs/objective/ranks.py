"""The processes that share one objective. With no process group, every method returns its argument."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor


class FailedElsewhere(Exception):
    """Another rank has raised inside `Ranks.together`."""


class Ranks:
    """Collectives over a process group. All ranks must make the same calls in the same order."""

    def __init__(self, group: Any, device: torch.device) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise ValueError(
                "process_group must be None or a torch.distributed group that this process belongs to, "
                f"such as torch.distributed.group.WORLD; got {group!r}"
            )
        self.group = group
        self.device = device
        self.size: int = 1 if group is None else dist.get_world_size(group)
        self.rank: int = 0 if group is None else dist.get_rank(group)
        self._is_together = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an exception on one rank raise on all ranks. To that end, each collective begins with a vote."""
        self._is_together = self.size > 1
        try:
            yield
        except FailedElsewhere:
            raise
        except Exception:
            self._vote(has_failed=True)
            raise
        else:
            self._vote()
        finally:
            self._is_together = False

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Within `together`, run code that has collectives of its own. No rank enters it if any has failed."""
        self._vote()
        was_together = self._is_together
        self._is_together = False
        try:
            yield
        finally:
            self._is_together = was_together

    def _vote(self, has_failed: bool = False) -> None:
        if self._is_together:
            votes = torch.tensor([int(has_failed)], device=self.device)
            dist.all_reduce(votes, group=self.group)
            if votes.item() and not has_failed:
                raise FailedElsewhere("it failed on another rank")

    def mean_(self, tensor: Tensor) -> Tensor:
        """Average a contiguous tensor over the ranks, in place."""
        if self.size > 1:
            self._vote()
            dist.all_reduce(tensor.div_(self.size), group=self.group)
        return tensor

    def broadcast_(self, tensor: Tensor) -> Tensor:
        """Overwrite a contiguous tensor with the first rank's, so that local rounding decides nothing."""
        if self.size > 1:
            self._vote()
            dist.broadcast(tensor, group=self.group, group_src=0)
        return tensor

    def maximum(self, values: Sequence[int]) -> list[int]:
        """The maximum over the ranks of each value."""
        if self.size == 1:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.int64, device=self.device)
        self._vote()
        dist.all_reduce(tensor, dist.ReduceOp.MAX, group=self.group)
        return tensor.tolist()

    def any(self, flag: bool) -> bool:
        return flag if self.size == 1 else bool(self.maximum([flag])[0])

    def agree(self, values: Sequence[int]) -> bool:
        """Whether all ranks hold the same values."""
        both = self.maximum([*values, *(-value for value in values)])
        return both[: len(values)] == [-value for value in both[len(values) :]]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("an LGBFGS with a process_group cannot be pickled; save its state_dict() instead")

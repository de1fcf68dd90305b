"""The directions among which the paper's method picks its greedy pairs."""

import torch
from torch import Tensor

from ...memory.greedy import GreedyMemory
from ...objective.flat import FlatParameters
from ...options import Options, refuse


class Subset:
    """The candidates for greedy pairs. They are coordinates in the usual basis, or in one that the user gives."""

    def __init__(self, flat: FlatParameters, options: Options, entries: int) -> None:
        subset, size = options.subset, flat.size
        self._reflectors: tuple[Tensor, Tensor] | None = None
        self._fixed: Tensor | None = None
        if isinstance(subset, Tensor):
            if len(subset) != size:
                refuse("subset", f"a basis with one row for each of the {size} coordinates", subset)
            self.capacity = subset.shape[1]
            self._reflectors = torch.geqrf(subset.to("cpu", flat.dtype))  # some devices lack geqrf and ormqr
        elif isinstance(subset, list):
            if max(subset) >= size:
                refuse("subset", f"coordinates below {size}", subset)
            self.capacity = len(subset)
            self._fixed = torch.tensor(subset, device=flat.device)
        else:
            self.capacity = min(size, options.greedy_size or max(1, entries // size))
        self._adaptive = isinstance(subset, str) and subset == "adaptive"

    @property
    def is_rotated(self) -> bool:
        return self._reflectors is not None

    def candidates(self, memory: GreedyMemory) -> Tensor:
        if self._fixed is not None:
            return self._fixed
        if not self._adaptive:
            return torch.arange(memory.capacity, device=memory.order.device)
        return (memory.coordinates if memory.count == memory.capacity else memory.order).sort().values

    def to_frame(self, rows: Tensor) -> Tensor:
        return self._rotate(rows, back=False)

    def from_frame(self, rows: Tensor) -> Tensor:
        return self._rotate(rows, back=True)

    def _rotate(self, rows: Tensor, back: bool) -> Tensor:
        if self._reflectors is None:
            return rows
        return torch.ormqr(*self._reflectors, rows.cpu(), left=False, transpose=back).to(rows.device)

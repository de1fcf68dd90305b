"""A matrix that is allocated in segments as its rows arrive. An accelerator commits all that is allocated."""

import torch
from torch import Tensor

# A segment's size. Larger ones mean fewer and faster products, and more memory that may go unused.
SEGMENT_BYTES, LEAST_ROWS = 2**24, 8


class GrowingRows:
    def __init__(self, capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self._capacity, self._length = capacity, max(LEAST_ROWS, SEGMENT_BYTES // (size * dtype.itemsize))
        self._empty = torch.empty(0, size, dtype=dtype, device=device)
        self._segments: list[Tensor] = []
        self._parts: list[Tensor] = []  # views of the rows in use

    def use(self, count: int) -> None:
        starts = range(0, count, self._length)
        for start in starts[len(self._segments) :]:
            rows = min(self._length, self._capacity - start)
            self._segments.append(self._empty.new_empty(rows, self._empty.shape[1]))
        self._parts = [segment[: count - start] for segment, start in zip(self._segments, starts, strict=False)]
        self._transposes = [part.T for part in self._parts]

    def __getitem__(self, row: int) -> Tensor:
        return self._segments[row // self._length][row % self._length]

    def times(self, vector: Tensor) -> Tensor:
        if len(self._parts) == 1:
            return torch.mv(self._parts[0], vector)
        return torch.cat([torch.mv(part, vector) for part in self._parts])

    def add_combination(self, vector: Tensor, weights: Tensor, sign: int) -> Tensor:
        """vector ± Σ weights[i] · row i, as a new tensor."""
        if len(self._parts) == 1:
            return torch.addmv(vector, self._transposes[0], weights, alpha=sign)
        total = vector.clone()
        for transpose, some in zip(self._transposes, weights.split(self._length), strict=True):
            total.addmv_(transpose, some, alpha=sign)
        return total

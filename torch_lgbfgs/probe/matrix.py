"""A user's features, read some rows at a time, so that they are never copied or converted whole."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.utils import assert_all_finite
from torch import Tensor

from ..memory.linalg import has_float64
from .sparse import as_csr

CPU = torch.device("cpu")
CHUNK = 2**22  # entries that are read at a time; more save overhead, and fall out of the cache


@dataclass(frozen=True, eq=False)
class FeatureMatrix:
    source: Any  # (rows, features): an array, a dense tensor or a CSR matrix
    index: np.ndarray  # the rows of `source` that it stands for

    @classmethod
    def of(cls, source: Any) -> "FeatureMatrix":
        return cls(source, np.arange(source.shape[0]))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: np.ndarray | slice) -> "FeatureMatrix":
        return replace(self, index=self.index[rows])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.source.shape[1]

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.source)

    @property
    def is_mapped(self) -> bool:
        owner = self.source
        while isinstance(owner, np.ndarray):
            owner = owner.base
        return isinstance(owner, mmap.mmap)

    @property
    def stored(self) -> int:
        """The count of numbers stored for a row. A sparse entry has an index, and both are copied in the transpose."""
        return 1 + 4 * self.source.nnz // self.source.shape[0] if self.is_sparse else self.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of a model for these features.

        As in scikit-learn, it is float64 unless they are narrower floats.
        """
        dtype = self.source.dtype
        is_float = dtype.is_floating_point if isinstance(dtype, torch.dtype) else dtype.kind == "f"
        return torch.float32 if is_float and dtype.itemsize <= 4 else torch.float64

    @property
    def device(self) -> torch.device:
        return self.source.device if isinstance(self.source, Tensor) else CPU

    @property
    def widest(self) -> torch.dtype:
        """The widest floating-point type that the features' device has."""
        return torch.float64 if has_float64(self.device) else torch.float32

    def slices(self, outputs: int = 1) -> Iterator[slice]:
        """Chunks in which neither the features nor their logits are large."""
        return slices(len(self), CHUNK // max(self.stored, outputs))

    def copy(self) -> Any:
        """The rows, in the kind of container that they came in."""
        return self.source[
            torch.from_numpy(self.index).to(self.device) if isinstance(self.source, Tensor) else self.index
        ]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(self.dtype, CPU).to_dense(), dtype)

    def read(self, dtype: torch.dtype, device: torch.device, centre: Tensor | None = None) -> Tensor:
        """A copy of the rows, less any `centre`, which is taken off before they lose digits."""
        rows = self.copy()
        if self.is_sparse:
            return as_csr(rows, dtype, device)
        rows = as_tensor(rows)
        if centre is not None:
            rows = rows.to(self.widest if torch.float64 in (dtype, self.dtype) else dtype)
            rows.sub_(moved(centre, rows.device, rows.dtype))
        return moved(rows, device, dtype).contiguous()

    def largest(self) -> float:
        """The largest absolute entry. NaN and infinity raise scikit-learn's own error."""
        found = 0.0
        for some in self.slices():
            rows = self[some].copy()
            values = as_tensor(rows.data if self.is_sparse else rows).to(
                self.widest if self.dtype.itemsize > 4 else self.dtype
            )
            ends = np.array([end.item() for end in values.aminmax()] if values.numel() else [0.0])
            assert_all_finite(ends, input_name="X")
            found = max(found, abs(ends).max())
        return found


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move and cast a tensor. The cast runs on the host, since the device may lack either dtype."""
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def slices(count: int, span: int) -> Iterator[slice]:
    return (slice(start, start + max(span, 1)) for start in range(0, count, max(span, 1)))


def as_tensor(rows: np.ndarray | Tensor) -> Tensor:
    if isinstance(rows, Tensor):
        return rows
    dtype = rows.dtype.newbyteorder("=") if rows.dtype.itemsize <= 8 else np.float64
    return torch.from_numpy(rows.astype(dtype, copy=False))

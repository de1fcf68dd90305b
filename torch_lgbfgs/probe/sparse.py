"""Products with sparse features.

torch multiplies by compressed rows quickly, but the backward pass sorts the whole matrix, which takes about
twenty times as long. So the transpose is kept beside the matrix.
"""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..trace.modes import IS_TRACED


class SparsePair(NamedTuple):
    matrix: Tensor  # CSR
    transpose: Tensor  # CSR

    def times(self, dense: Tensor) -> Tensor:
        if IS_TRACED.get():  # a traced call must see the plain operation
            return torch.sparse.mm(self.matrix, dense)
        return self.matrix @ dense.contiguous()


def as_csr(rows: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Convert a SciPy matrix to a CSR tensor, and sum its duplicate entries."""
    rows = rows.tocsr().astype(float, copy=False)
    rows.sum_duplicates()
    starts, columns, values = map(torch.from_numpy, (rows.indptr, rows.indices, rows.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        warnings.filterwarnings("ignore", "Sparse invariant checks")  # torch 2.11 warns although they are declined
        return torch.sparse_csr_tensor(
            starts, columns, values, rows.shape, dtype=dtype, device=device, check_invariants=False
        )

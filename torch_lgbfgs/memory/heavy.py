"""A few rows for each output, on top of a block that all outputs share.

With many classes, a class's curvature sits on a few rows. In the coordinates that whiten the rest,
its block is I + AᵀA for those rows A. With I + AAᵀ = LLᵀ and X = L⁻ᵀ (L + I)⁻¹,

    (I + AᵀA)⁻¹ = (I − AᵀXA) (I − AᵀXA)ᵀ,

which is Andrews's square-root form of Woodbury's identity. Rounding cannot make it indefinite.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .greedy import dots
from .linalg import cholesky, inverse_of_lower


class HeavyRows(NamedTuple):
    rows: Tensor  # (outputs, count, width): A
    core: Tensor  # (outputs, count, count): X

    def factor(self, outputs: slice) -> bool:
        """Fill in X, once these outputs' rows are in place. Returns False if they are not finite."""
        rows = self.rows[outputs]
        gram = rows @ rows.mT
        # The rise outweighs the product's rounding errors, where rows repeat.
        gram.diagonal(dim1=1, dim2=2).mul_(1 + torch.finfo(gram.dtype).eps ** 0.75).add_(1)
        lower, failed = cholesky(gram)
        # X⁻¹ = (L + I) Lᵀ
        identity = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
        inverse = inverse_of_lower(lower + identity)
        self.core[outputs] = torch.linalg.solve_triangular(lower.mT, inverse, upper=True)
        return not failed.any()

    def whiten(self, vectors: Tensor) -> Tensor:
        """`vectors` are (outputs, any, width)."""
        return vectors - (dots(vectors, self.rows) @ self.core) @ self.rows

    def unwhiten(self, vectors: Tensor) -> Tensor:
        return vectors - (dots(vectors, self.rows) @ self.core.mT) @ self.rows

"""A few rows for each output, on top of a block that all outputs share. Checkpoints up to format 4 may hold them.

In the coordinates that whiten the shared block, an output's block is I + AᵀA for its rows A. Its inverse is
(I − AᵀXA) (I − AᵀXA)ᵀ.
"""

from typing import NamedTuple

from torch import Tensor

from .greedy import dots


class HeavyRows(NamedTuple):
    rows: Tensor  # (outputs, count, width): A
    core: Tensor  # (outputs, count, count): X

    def whiten(self, vectors: Tensor) -> Tensor:
        """Whiten `vectors`, which are shaped (outputs, any, width)."""
        return vectors - (dots(vectors, self.rows) @ self.core) @ self.rows

    def unwhiten(self, vectors: Tensor) -> Tensor:
        return vectors - (dots(vectors, self.rows) @ self.core.mT) @ self.rows

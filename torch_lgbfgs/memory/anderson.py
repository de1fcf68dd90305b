"""Anderson's acceleration of an iteration w ← w + residual(w)."""

import torch
from torch import Tensor

from ..memory.linalg import decomposed

MEMORY = 6  # steps; more converge in fewer, and each step costs more


def mixture(residuals: Tensor) -> Tensor:
    """Return the weights, with a sum of 1, that give the shortest combination of these rows.

    A ridge keeps the weights bounded.
    """
    gram = residuals @ residuals.T
    gram.diagonal().mul_(1 + 1e-6 if gram.dtype == torch.float32 else 1 + 1e-10)
    shares = decomposed(torch.linalg.solve_ex, gram, torch.ones_like(gram[0]))[0]
    return shares.div_(shares.sum())


class Anderson:
    """Combines the last steps so that their residual is least, in the norm with these `weights`."""

    def __init__(self, weights: Tensor) -> None:
        self._scale = weights.sqrt()
        self._points, self._residuals = weights.new_empty(2, MEMORY, len(weights))
        self._count = 0

    def advance(self, w: Tensor, residual: Tensor, length: float) -> Tensor:
        """Return the next w, where the plain iteration would take w + length · residual."""
        slot, self._count = self._count % MEMORY, self._count + 1
        point = torch.add(w, residual, alpha=length, out=self._points[slot])
        torch.mul(residual, self._scale, out=self._residuals[slot])
        return point if self._count == 1 else mixture(self._residuals[: self._count]) @ self._points[: self._count]

    def restart(self) -> None:
        self._count = 0

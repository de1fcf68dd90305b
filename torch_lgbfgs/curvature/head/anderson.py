"""Anderson's acceleration of an iteration w ← w + residual(w)."""

import math

import torch
from torch import Tensor

MEMORY = 6  # steps; more converge in fewer, and each step costs more
RIDGE = 1e-6  # keeps the combination bounded where the residuals are alike


class Anderson:
    """Combines the last steps so that their residual is least, in the norm with these `weights`."""

    def __init__(self, weights: Tensor) -> None:
        self._scale = weights.sqrt()
        self._points, self._residuals = weights.new_empty(2, MEMORY, len(weights))
        self._count, self._norm = 0, math.inf

    def advance(self, point: Tensor, residual: Tensor) -> Tensor:
        """The next w, given the plain iteration's next `point`, and the `residual` that led to it."""
        scaled = residual * self._scale
        norm = scaled.norm().item()
        if self._count > 1 and not norm <= self._norm:  # the combination did harm: take the plain step it replaced
            newest, self._count, self._norm = (self._count - 1) % MEMORY, 0, math.inf
            return self._points[newest].clone()
        slot, self._count, self._norm = self._count % MEMORY, self._count + 1, norm
        self._points[slot], self._residuals[slot] = point, scaled
        if self._count == 1 or not norm > 0:
            return point
        residuals = self._residuals[: self._count] / norm
        gram = (residuals @ residuals.T).cpu()
        gram.diagonal().mul_(1 + RIDGE)
        shares = torch.linalg.solve_ex(gram, torch.ones_like(gram[0])).result
        return (shares / shares.sum()).to(point) @ self._points[: self._count]

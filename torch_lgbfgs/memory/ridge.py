"""Greedy pairs for a head with fewer rows than features: B = F Fᵀ + c·I.

There the gradients lie in the span of the rows, and outside it only the penalty curves the loss.
A diagonal that varies would lead the iterates out of the span, and they return very slowly. F lies
in the span, so this B keeps them there, and only damps the largest eigenvalues.
"""

import torch
from torch import Tensor

from .greedy import GreedyMemory
from .linalg import decomposed
from .state import State, copies, placed


class RidgeMemory:
    """Holds B^(−1/2) = scale · (I − WᵀW) for each block."""

    def __init__(self, w: Tensor, scale: Tensor) -> None:
        self.w = w  # (blocks, τ, d)
        self.scale = scale  # (blocks, 1, 1)
        self.blocks, _, self.size = w.shape

    @classmethod
    def from_greedy(cls, memory: GreedyMemory, penalty: Tensor, rank: int) -> "RidgeMemory":
        """`memory` describes the data's part of a Hessian of about this rank. c is the penalty plus
        the typical eigenvalue that the pairs leave unexplained."""
        factor, delta = memory.factor()
        values, vectors = decomposed(torch.linalg.eigh, factor @ factor.mT)
        resolved = values[:, -1] * torch.finfo(values.dtype).eps ** 0.75
        ridge = (penalty + resolved + delta.sum(1) / max(rank - memory.count, memory.count))[:, None]
        root = (1 + values.clamp_min(0) / ridge).sqrt()
        # (1 − 1 / root) / value, in a form that is safe where the value is 0
        weights = (ridge * root * (root + 1)).rsqrt()
        return cls((vectors.mT * weights[..., None]) @ factor, ridge.rsqrt()[..., None])

    def whiten(self, vectors: Tensor) -> Tensor:
        return (vectors - (vectors @ self.w.mT) @ self.w).mul_(self.scale)

    unwhiten = whiten

    @property
    def entries(self) -> int:
        return self.w.numel()

    def state(self) -> State:
        return copies(w=self.w, scale=self.scale)

    @classmethod
    def load(cls, state: State, like: Tensor) -> "RidgeMemory":
        return cls(placed(state["w"], like), placed(state["scale"], like))

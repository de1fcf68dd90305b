"""The hybrid's initial matrix B: greedy blocks on some coordinates, and a diagonal on the others."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .greedy import GreedyMemory


@dataclass
class InitialMatrix:
    greedy: GreedyMemory  # one block for each output, or one that all outputs share
    index: Tensor  # (outputs, width): where each block's coordinates lie in the flat vector
    reciprocal: Tensor  # (d,): 1 / curvature outside the blocks, and 0 inside
    # A loss such as softmax ignores a shift of all outputs, so that direction has its own curvature.
    shift_reciprocal: Tensor | None = None  # (width,)
    # Outputs that are confused with each other are cheap to move together. With G the blocks'
    # factors, B⁻¹ = G⁻ᵀ (mixing ⊗ I) G⁻¹.
    mixing: Tensor | None = None  # (outputs, outputs)

    def solve(self, vectors: Tensor) -> Tensor:
        """B⁻¹v for each row v of `vectors`."""
        count, (outputs, width) = len(vectors), self.index.shape
        index = self.index.view(-1)
        inside = vectors.index_select(1, index).view(count, outputs, width)
        if self.shift_reciprocal is None:
            inside = self._solve_blocks(inside)
        else:
            shift = inside.mean(1, keepdim=True)
            inside = self._solve_blocks(inside - shift)
            inside = inside + (shift * self.shift_reciprocal - inside.mean(1, keepdim=True))
        return (vectors * self.reciprocal).index_add_(1, index, inside.reshape(count, -1))

    def _solve_blocks(self, inside: Tensor) -> Tensor:
        if self.greedy.blocks == 1:
            return self.greedy.unwhiten(self.greedy.whiten(inside.flatten(0, 1)[None])).reshape(inside.shape)
        white = self.greedy.whiten(inside.transpose(0, 1).contiguous())
        if self.mixing is not None:
            white = (self.mixing @ white.flatten(1)).view(white.shape)
        return self.greedy.unwhiten(white).transpose(0, 1)

    def state_dict(self) -> dict[str, Any]:
        tensors = {name: value.clone() for name, value in vars(self).items() if isinstance(value, Tensor)}
        return {"greedy": self.greedy.state_dict(), **tensors}

    @classmethod
    def from_state_dict(
        cls, state: dict[str, Any], dtype: torch.dtype, device: torch.device
    ) -> "InitialMatrix":
        tensors = {
            name: value.to(device, dtype if value.is_floating_point() else None, copy=True)
            for name, value in state.items()
            if name != "greedy"
        }
        return cls(GreedyMemory.from_state_dict(state["greedy"], dtype, device), **tensors)

"""The hybrid's initial matrix B: greedy blocks on some coordinates, and a diagonal on the others."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .greedy import GreedyMemory
from .ridge import RidgeMemory


@dataclass
class InitialMatrix:
    greedy: GreedyMemory | RidgeMemory  # one block for each output, or one that all outputs share
    index: Tensor  # (outputs, width): where each block's coordinates lie in the flat vector
    reciprocal: Tensor  # (d,): 1 / curvature outside the blocks, and 0 inside
    # A loss such as softmax ignores a shift of all outputs, so that direction has its own curvature.
    shift_reciprocal: Tensor | None = None  # (width,)
    # Outputs that are confused with each other are cheap to move together. With G the blocks'
    # factors, B⁻¹ = G⁻ᵀ (mixing ⊗ I) G⁻¹.
    mixing: Tensor | None = None  # (outputs, outputs)

    @cached_property
    def _is_one_block(self) -> bool:
        """Whether one block spans the flat vector in its order, so that nothing need be gathered."""
        whole = torch.arange(len(self.reciprocal), device=self.index.device)
        return self.shift_reciprocal is None and torch.equal(self.index, whole[None])

    @property
    def entries(self) -> int:
        greedy = self.greedy
        return greedy.w.numel() if isinstance(greedy, RidgeMemory) else greedy.blocks * greedy.capacity * greedy.size

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: B⁻¹r, and y·B⁻¹y, which takes half a solve."""
        greedy = self.greedy
        if self._is_one_block:
            white = greedy.whiten(vectors[None])
            last = white[0, -1]
            return greedy.unwhiten(white[:, :1]).view(-1), torch.dot(last, last)
        index = self.index.view(-1)
        inside = vectors.index_select(1, index).view(-1, *self.index.shape)
        outside = vectors * self.reciprocal
        square = torch.dot(outside[-1], vectors[-1])
        if self.shift_reciprocal is not None:
            shift = inside.mean(1)
            inside -= shift[:, None]
            solved_shift = shift * self.shift_reciprocal
            square += len(self.index) * torch.dot(solved_shift[-1], shift[-1])

        if greedy.blocks == 1:
            white = mixed = greedy.whiten(inside.flatten(0, 1)[None]).reshape(inside.shape)
        else:
            white = greedy.whiten(inside.transpose(0, 1).contiguous()).transpose(0, 1)
            mixed = white if self.mixing is None else self.mixing @ white
        square += (white[-1] * mixed[-1]).sum()
        solved = greedy.unwhiten(mixed[0].reshape(greedy.blocks, -1, greedy.size)).reshape(self.index.shape)

        if self.shift_reciprocal is not None:
            solved = solved + (solved_shift[0] - solved.mean(0))
        return outside[0].index_add(0, index, solved.reshape(-1)), square

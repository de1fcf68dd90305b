"""The hybrid's initial matrix B: greedy blocks on the coordinates of each head, and a diagonal on the others."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .greedy import GreedyMemory
from .heavy import HeavyRows
from .ridge import RidgeMemory


@dataclass
class HeadMatrix:
    """G⁻ᵀ (mixing ⊗ I) G⁻¹ is its inverse, where G⁻¹ whitens by `greedy`, then by `scale`, then by `heavy`."""

    greedy: GreedyMemory | RidgeMemory  # one block for each output, or one that all outputs share
    index: Tensor  # (outputs, width): where each block's coordinates lie in the flat vector
    # A loss such as softmax ignores a shift of all outputs, so that direction has its own curvature.
    shift_reciprocal: Tensor | None = None  # (width,)
    mixing: Tensor | None = None  # (outputs, outputs): outputs that are confused are cheap to move together
    scale: Tensor | None = None  # (outputs, width): outputs that share a block may differ in size
    heavy: HeavyRows | None = None

    @property
    def entries(self) -> int:
        greedy, others = self.greedy, (self.mixing, self.scale, *(self.heavy or ()))
        own = greedy.w.numel() if isinstance(greedy, RidgeMemory) else greedy.blocks * greedy.capacity * greedy.size
        return own + sum(tensor.numel() for tensor in others if tensor is not None)

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """As `InitialMatrix.solve`, but the solution is shaped like `index`."""
        inside = vectors.index_select(1, self.index.view(-1)).view(-1, *self.index.shape)
        if self.shift_reciprocal is not None:
            shift = inside.mean(1)
            inside -= shift[:, None]
        white = self._whiten(inside)
        mixed = white if self.mixing is None else self.mixing @ white
        solved, square = self._unwhiten(mixed[0]), (white[-1] * mixed[-1]).sum()
        if self.shift_reciprocal is not None:
            solved_shift = shift * self.shift_reciprocal
            square += len(self.index) * torch.dot(solved_shift[-1], shift[-1])
            solved = solved + (solved_shift[0] - solved.mean(0))
        return solved, square

    def _whiten(self, vectors: Tensor) -> Tensor:
        """`vectors` are (any, outputs, width)."""
        if self.greedy.blocks > 1:
            return self.greedy.whiten(vectors.transpose(0, 1).contiguous()).transpose(0, 1)
        white = self.greedy.whiten(vectors.flatten(0, 1)[None]).reshape(vectors.shape)
        white = white if self.scale is None else white * self.scale
        return white if self.heavy is None else self.heavy.whiten(white.transpose(0, 1).contiguous()).transpose(0, 1)

    def _unwhiten(self, vector: Tensor) -> Tensor:
        vector = vector if self.heavy is None else self.heavy.unwhiten(vector[:, None].contiguous())[:, 0]
        vector = vector if self.scale is None else vector * self.scale
        return self.greedy.unwhiten(vector.reshape(self.greedy.blocks, -1, self.greedy.size)).reshape(self.index.shape)


@dataclass
class InitialMatrix:
    heads: list[HeadMatrix]
    reciprocal: Tensor  # (d,): 1 / curvature outside the blocks, and 0 inside

    @cached_property
    def _is_one_block(self) -> bool:
        """Whether one block spans the flat vector in its order, so that nothing need be gathered."""
        whole = torch.arange(len(self.reciprocal), device=self.reciprocal.device)
        return torch.equal(self.heads[0].index, whole[None])

    @property
    def entries(self) -> int:
        return sum(head.entries for head in self.heads)

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: B⁻¹r, and y·B⁻¹y, which takes half a solve."""
        if self._is_one_block:
            greedy = self.heads[0].greedy
            white = greedy.whiten(vectors[None])
            last = white[0, -1]
            return greedy.unwhiten(white[:, :1]).view(-1), torch.dot(last, last)
        outside = vectors * self.reciprocal
        solution, square = outside[0], torch.dot(outside[-1], vectors[-1])
        for head in self.heads:
            solved, part = head.solve(vectors)
            solution.index_copy_(0, head.index.view(-1), solved.reshape(-1))
            square += part
        return solution, square

"""The initial matrix of heads with fewer rows than features: B = Λ + Xᵀ diag(w) X, for each output of each head.

By Woodbury's identity, a solve needs only the rows' Gram matrix K = X Λ⁻¹ Xᵀ:

    B⁻¹ = Λ⁻¹ − Λ⁻¹ Xᵀ (K + diag(1 / w))⁻¹ X Λ⁻¹.

Outside the span of the rows, that is the penalty Λ alone. Rows may repeat, or be 0. The two terms cancel to within
the condition number, so a matrix with a weak penalty needs float64.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .greedy import solve_rows
from .linalg import has_float64
from .state import State, copies, placed


@dataclass(frozen=True)
class SpanMatrix:
    """The preconditioner of heads with few rows. Each block serves all outputs of a head, or one output."""

    index: Tensor  # (heads, outputs, width): where the coordinates lie in the flat vector
    rows: Tensor  # (blocks, rows, width): X Λ^(−1/2)
    scale: Tensor  # (blocks, 1, width): Λ^(−1/2)
    lower: Tensor  # the Cholesky factor of K + diag(1 / w), for each block or for each of its outputs
    # A loss such as softmax ignores a shift of all outputs, so that direction has its own curvature.
    shift_reciprocal: Tensor | None = None  # (heads, 1, width)

    @property
    def entries(self) -> int:
        """The size of the matrix, counted in float32 numbers."""
        return (self.rows.nbytes + self.lower.nbytes) // 4

    def state(self) -> State:
        return copies(**vars(self))

    @classmethod
    def load(cls, state: State, like: Tensor) -> "SpanMatrix":
        kind = like.to(state["rows"].dtype) if has_float64(like.device) else like
        return cls(**{key: placed(tensor, kind) for key, tensor in state.items()})

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """As `InitialMatrix.solve`, but the solution is shaped like `index`."""
        scaled, shift = self.split(vectors[-1])
        white = self._whitened(scaled)
        square = torch.dot(scaled.view(-1), scaled.view(-1)) - white.square().sum()
        if shift is not None and self.shift_reciprocal is not None:
            square += self.index.shape[1] * (shift.square() * self.shift_reciprocal).sum()
        if len(vectors) > 1:
            scaled, shift = self.split(vectors[0])
            white = self._whitened(scaled)
        coefficients = solve_rows(self.lower.mT, white, upper=True).reshape(*scaled.shape[:2], -1)
        solved = self.joined(scaled, shift, coefficients)
        return solved.to(vectors), square.to(vectors)

    def _whitened(self, scaled: Tensor) -> Tensor:
        products = (scaled @ self.rows.mT).view(len(self.lower), -1, self.rows.shape[1])
        return solve_rows(self.lower, products, upper=False)

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return Λ^(−1/2) v for each block, without the common shift of the outputs; and that shift."""
        inside = vector.index_select(0, self.index.view(-1)).to(self.rows).view(self.index.shape)
        shift = None if self.shift_reciprocal is None else inside.mean(1, keepdim=True)
        inside = inside if shift is None else inside.sub_(shift)
        return inside.view(len(self.rows), -1, inside.shape[2]).mul_(self.scale), shift

    def joined(self, scaled: Tensor, shift: Tensor | None, coefficients: Tensor) -> Tensor:
        """Return Λ⁻¹ (v − Xᵀ coefficients), from the parts of v that `split` gave. It overwrites `scaled`."""
        solved = scaled.baddbmm_(coefficients, self.rows, alpha=-1).mul_(self.scale).view(self.index.shape)
        if shift is None or self.shift_reciprocal is None:
            return solved
        if len(self.rows) > len(self.index):  # blocks that differ give the outputs a shift again
            solved -= solved.mean(1, keepdim=True)
        return solved.addcmul_(shift, self.shift_reciprocal)

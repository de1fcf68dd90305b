"""The initial matrix B of a constrained head, on the coordinates that may move before the next build.

A proximal step needs products with B, and solves with B + diag(ρ). Both are kept as explicit matrices,
since each is applied hundreds of times.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from .greedy import dots
from .state import State, copies, placed


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each output's matrix, or the one that all share, times `vectors` (any, outputs, columns)."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return dots(vectors.transpose(0, 1).contiguous(), matrices).transpose(0, 1)


@dataclass
class WorkingBlocks:
    """The blocks of one head. Each output has its own features, but the first few are common to all.

    A softmax ignores a shift u of those, so the data's curvature along d is the least of Σ (d_c − u)ᵀ A_c (d_c − u).
    If E stacks the common columns of the A_c, and S sums their corners, that is

        B = blockdiag(A_c + penalty) − E S⁻¹ Eᵀ.

    By Woodbury's identity, with Q = penalty + ρ and D = blockdiag(A_c + Q),

        (B + ρ)⁻¹ = D⁻¹ + D⁻¹E T⁻¹ EᵀD⁻¹,   where T sums the corners of Q − Q D⁻¹ Q.
    """

    index: Tensor  # (outputs, width): in the flat vector
    gram: Tensor  # (blocks, width, width): A
    inverse: Tensor  # D⁻¹
    penalty: Tensor  # (blocks, width)
    rho: Tensor  # (blocks, width)
    shift_gram: Tensor  # (common, common): S⁻¹
    shift_inverse: Tensor  # T⁻¹

    def multiply(self, vectors: Tensor) -> Tensor:
        """`vectors` are (any, outputs, width)."""
        product = times(self.gram, vectors)
        if common := len(self.shift_gram):
            product = product - self._common_columns(self.gram, product[..., :common].sum(1) @ self.shift_gram)
        return product.addcmul(self.penalty, vectors)

    def solve_shifted(self, vectors: Tensor) -> Tensor:
        solved = times(self.inverse, vectors)
        if not (common := len(self.shift_inverse)):
            return solved
        q = self._common_diagonal
        shift = vectors[..., :common].addcmul(q, solved[..., :common], value=-1).sum(1) @ self.shift_inverse
        solved = solved - self._common_columns(self.inverse, shift, q)
        solved[..., :common].add_(shift[:, None])
        return solved

    @cached_property
    def _common_diagonal(self) -> Tensor:
        return (self.penalty + self.rho)[:, : len(self.shift_inverse)]

    def _common_columns(self, matrices: Tensor, shift: Tensor, scale: Tensor | None = None) -> Tensor:
        """Return the columns of the common features. They are read as rows, which are contiguous and equal them."""
        shift = shift.expand(len(matrices), -1, -1) if scale is None else shift * scale[:, None]
        return (shift @ matrices[:, : shift.shape[2]]).transpose(0, 1)


@dataclass
class WorkingSet:
    """Vectors hold each head's coordinates in turn, and then the `others`, on which B is diagonal."""

    heads: list[WorkingBlocks]
    others: Tensor  # in the flat vector
    rho: Tensor  # on the whole working set
    reciprocal: Tensor  # (d,): 1 / the Hessian's diagonal, outside the working set too
    steps: int  # solves that one iteration can afford

    @cached_property
    def index(self) -> Tensor:
        return torch.cat([*(head.index.flatten() for head in self.heads), self.others])

    @cached_property
    def diagonal(self) -> Tensor:
        return 1 / self.reciprocal[self.index]

    @property
    def entries(self) -> int:
        return sum(2 * (head.gram.numel() + head.shift_gram.numel()) for head in self.heads)

    def multiply(self, vectors: Tensor) -> Tensor:
        """B times each row."""
        return self._apply(vectors, solving=False)

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """As any initial matrix's, on the flat vector. Only the diagonal spans that."""
        solved = vectors * self.reciprocal
        return solved[0], torch.dot(solved[-1], vectors[-1])

    def state(self) -> State:
        heads = [copies(**{each.name: getattr(head, each.name) for each in fields(head)}) for head in self.heads]
        tensors = copies(others=self.others, rho=self.rho, reciprocal=self.reciprocal)
        return {"working": heads, "steps": self.steps} | tensors

    @classmethod
    def load(cls, state: State, like: Tensor) -> "WorkingSet":
        keeping_float32 = lambda t: placed(t, like.float() if t.dtype == torch.float32 else like)
        heads = [WorkingBlocks(**{key: keeping_float32(t) for key, t in head.items()}) for head in state["working"]]
        others, rho, reciprocal = (placed(state[key], like) for key in ("others", "rho", "reciprocal"))
        return cls(heads, others, rho, reciprocal, state["steps"])

    def solve_shifted(self, vectors: Tensor) -> Tensor:
        """Multiply each row by (B + ρ)⁻¹."""
        return self._apply(vectors, solving=True)

    def _apply(self, vectors: Tensor, solving: bool) -> Tensor:
        parts, start = [], 0
        for head in self.heads:
            inside = (
                vectors[:, start : (start := start + head.index.numel())].reshape(-1, *head.index.shape).to(head.gram)
            )
            parts.append((head.solve_shifted(inside) if solving else head.multiply(inside)).flatten(1).to(vectors))
        if len(self.others):
            rest, diagonal = vectors[:, start:], self.diagonal[start:]
            parts.append(rest / (diagonal + self.rho[start:]) if solving else rest * diagonal)
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

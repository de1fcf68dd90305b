"""An initial matrix with one Kronecker product for each block of parameters: H₀ = P₁ ⊗ P₂ ⊗ …, one factor an axis.

Each factor is kept as Q, with P = QᵀQ, so that H₀ stays positive definite however it is rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .state import State, placed

Factors = list[Tensor]  # a block's Q for each axis: a matrix, or a vector that stands for a diagonal one


def shape_of(factors: Factors) -> list[int]:
    return [len(factor) for factor in factors]


def multiply(factors: Factors, blocks: Tensor) -> Tensor:
    """(Q₁ ⊗ Q₂ ⊗ …) times each of `blocks`, which is (any, *shape)."""
    shape = blocks.shape
    for axis, factor in enumerate(factors, 1):
        behind = math.prod(shape[axis + 1 :])
        if factor.dim() == 1:
            blocks = blocks.reshape(-1, len(factor), behind) * factor[:, None]
        elif behind == 1:
            blocks = blocks.reshape(-1, len(factor)) @ factor.T
        else:
            blocks = factor @ blocks.reshape(-1, len(factor), behind)
    return blocks.view(shape)


@dataclass
class KroneckerMatrix:
    order: Tensor  # (d,): the flat vector's positions, block by block
    blocks: list[Factors]
    scale: float = 1.0  # multiplies γ

    @property
    def entries(self) -> int:
        return sum(factor.numel() for factors in self.blocks for factor in factors)

    @cached_property
    def _layout(self) -> tuple[list[int], Tensor, list[Factors]]:
        """Return each block's size, the inverse permutation of `order`, and each Qᵀ."""
        places = torch.arange(len(self.order), device=self.order.device)
        transposes = [[factor.t() for factor in factors] for factors in self.blocks]
        return sizes_of(self.blocks), torch.empty_like(places).scatter_(0, self.order, places), transposes

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: H₀r, and y·H₀y over the scale.

        The factors couple a block's entries. One whose gradient is always zero, as under a mask, must still
        stay where it is, so H₀r is zero wherever r is.
        """
        sizes, places, transposes = self._layout
        parts = vectors.index_select(1, self.order).split(sizes, 1)
        products, halves = [], []
        for factors, transposed, part in zip(self.blocks, transposes, parts, strict=True):
            half = multiply(factors, part.reshape(-1, *shape_of(factors)))
            products.append(multiply(transposed, half[:1]).view(-1))
            halves.append(half[-1].view(-1))
        product, half = torch.cat(products).index_select(0, places), torch.cat(halves)
        return product.masked_fill_(vectors[0] == 0, 0), torch.dot(half, half) / self.scale

    def state(self) -> State:
        factors = [[factor.clone() for factor in block] for block in self.blocks]
        return {"order": self.order.clone(), "factors": factors, "stretch": self.scale}

    @classmethod
    def load(cls, state: State, like: Tensor) -> "KroneckerMatrix":
        factors = [[placed(factor, like) for factor in block] for block in state["factors"]]
        return cls(placed(state["order"], like), factors, state["stretch"])


def sizes_of(blocks: Sequence[Factors]) -> list[int]:
    return [math.prod(shape_of(factors)) for factors in blocks]

"""A matrix with a small block for each of many fits, and a border for the parameters that they share.

A vector holds each fit's first parameter, then each fit's second, and so on; the shared ones come last. The fits are
every tensor's last axis, so each step of an elimination is one operation for all of them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Blocks(NamedTuple):
    own: Tensor  # (k, k, fits)
    border: Tensor  # (k, s, fits)
    corner: Tensor  # (s, s)

    @classmethod
    def of(cls, matrices: Tensor, own: int) -> "Blocks":
        """Sum each fit's whole matrix, of its own parameters and then the shared ones."""
        return cls(matrices[:own, :own], matrices[:own, own:], matrices[own:, own:].sum(2))

    @classmethod
    def of_products(cls, products: Tensor, own: int) -> "Blocks":
        """Each row is the product with a vector that has a 1 for one parameter of every fit, or for a shared one."""
        count = products.shape[1] - (len(products) - own)
        of_fits = products[:, :count].unflatten(1, (own, -1))
        blocks = (of_fits[:own] + of_fits[:own].transpose(0, 1)).div_(2)
        return cls(blocks, of_fits[own:].transpose(0, 1), products[own:, count:])

    def split(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the fits' part, as (k, fits), and of the shared part."""
        count = self.own.shape[1:].numel()
        return vector[:count].view(self.own.shape[1:]), vector[count:]

    def by_fit(self, vector: Tensor) -> Tensor:
        """Return the sum of each fit's entries. The fits get equal parts of the shared ones."""
        own, shared = self.split(vector)
        return own.sum(0) + shared.sum() / own.shape[1] if len(shared) else own.sum(0)

    def diagonal(self) -> Tensor:
        return torch.cat([self.own.diagonal().T.flatten(), self.corner.diagonal()])

    def plus(self, diagonal: Tensor) -> "Blocks":
        own, shared = self.split(diagonal)
        blocks = self.own.clone()
        blocks.diagonal().add_(own.T)
        return Blocks(blocks, self.border, self.corner + shared.diag())

    def times(self, vector: Tensor) -> Tensor:
        own, shared = self.split(vector)
        product = products(self.own, own)
        if not len(shared):
            return product.flatten()
        product += shared @ self.border
        return torch.cat([product.flatten(), (self.border * own[:, None]).sum((0, 2)) + self.corner @ shared])

    def without(self, held: Tensor) -> "Blocks":
        """Return it with the identity's rows and columns on the coordinates that are held."""
        own, shared = self.split(held)
        blocks = self.own.masked_fill(own | own[:, None], 0)
        blocks.diagonal().masked_fill_(own.T, 1)
        if not len(shared):
            return self._replace(own=blocks)
        border = self.border.masked_fill(own[:, None] | shared[:, None], 0)
        return Blocks(blocks, border, self.corner.masked_fill(shared | shared[:, None], 0) + shared.to(blocks).diag())


class Inverse:
    """The inverse of `Blocks`, by the Schur complement. It is NaN for a fit whose block is not definite."""

    def __init__(self, blocks: Blocks, held: Tensor) -> None:
        self._blocks, self._held = blocks.without(held), held
        self.own = inverted(self._blocks.own)
        if len(blocks.corner):
            border = self._blocks.border
            self.response = (self.own[:, :, None] * border).sum(1)  # (k, s, fits): of the fits to the shared ones
            complement = self._blocks.corner - (border @ self.response.mT).sum(0)
            self.corner = inverted(complement[..., None])[..., 0]

    def times(self, vector: Tensor) -> Tensor:
        """Multiply a vector by the inverse. The coordinates that are held get 0."""
        own, shared = self._blocks.split(vector.masked_fill(self._held, 0))
        product = products(self.own, own)
        if not len(shared):
            return product.flatten()
        shared = self.corner @ (shared - (self.response * own[:, None]).sum((0, 2)))
        return torch.cat([(product - shared @ self.response).flatten(), shared])


def products(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply symmetric (k, k, count) matrices with (k, count) vectors."""
    found = matrices[0] * vectors[0]
    for row, entry in zip(matrices[1:], vectors[1:], strict=True):
        found.addcmul_(row, entry)
    return found


def inverted(matrices: Tensor) -> Tensor:
    """Invert symmetric (k, k, count) matrices in place, by Gauss and Jordan's elimination. It needs no pivoting."""
    for j in range(len(matrices)):
        column = matrices[j].clone()
        reciprocal = column[j].reciprocal().masked_fill_((column[j] <= 0) | column[j].isinf(), math.nan)
        scaled = column * reciprocal
        matrices.addcmul_(scaled[:, None], column, value=-1)
        matrices[j] = matrices[:, j] = scaled
        matrices[j, j] = -reciprocal
    return matrices.neg_()

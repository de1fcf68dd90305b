"""A Jacobian that is never held whole. Each layer's part of a row is a short sum of outer products."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..budget import Budget
from ..work import Work, batch_for

PIECE = 2**21  # entries of J that are formed at a time; more make faster products, and take more memory
PANEL = 192  # rows of a symmetric product that are computed together; fewer save arithmetic, in smaller products


class Layer(NamedTuple):
    """Row i is Σₖ left[i, k] ⊗ right[i, k], on the columns from `start` on."""

    start: int
    left: Tensor  # (rows, terms, a)
    right: Tensor  # (rows, terms, b)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.left.shape[2] * self.right.shape[2])


@dataclass
class Jacobian:
    """The sum of three parts: layers, whole columns and whole rows. Its products are charged to the budget."""

    layers: list[Layer]
    index: Tensor  # of the whole columns
    dense: Tensor  # (rows, len(index))
    row_index: Tensor  # of the whole rows
    whole_rows: Tensor  # (len(row_index), size), on the layers' columns
    budget: Budget

    @property
    def rows(self) -> int:
        return len(self.dense)

    @property
    def size(self) -> int:
        return self.whole_rows.shape[1]

    @cached_property
    def product(self) -> Work:
        """Return the work of one product with a vector."""
        held = self.dense.numel() + self.whole_rows.numel()
        entries = held + sum(layer.left.numel() + 2 * layer.right.numel() for layer in self.layers)
        flops = sum(2 * layer.left.numel() * layer.right.shape[2] for layer in self.layers)
        return Work(6 * len(self.layers), entries / 2, flops)

    def in_layers(self) -> Tensor:
        """Return the mask of the layers' columns."""
        mask = self.index.new_zeros(self.size, dtype=torch.bool)
        for layer in self.layers:
            mask[layer.columns] = True
        return mask

    def times(self, vector: Tensor) -> Tensor:
        self.budget.charge(self.product, in_float64=True)
        product = self.dense @ vector[self.index]
        for layer in self.layers:
            weight = vector[layer.columns].view(layer.left.shape[2], -1)
            product += torch.linalg.vecdot((layer.left @ weight).flatten(1), layer.right.flatten(1))
        return product.index_add_(0, self.row_index, self.whole_rows @ vector) if len(self.row_index) else product

    def transposed_times(self, vector: Tensor) -> Tensor:
        self.budget.charge(self.product, in_float64=True)
        product = vector.new_zeros(self.size).index_copy_(0, self.index, vector @ self.dense)
        for layer in self.layers:
            scaled = (layer.left * vector[:, None, None]).flatten(0, 1)
            product[layer.columns] = (scaled.T @ layer.right.flatten(0, 1)).flatten()
        return product.addmv_(self.whole_rows.T, vector[self.row_index]) if len(self.row_index) else product

    def squared_norms(self) -> Tensor:
        """Return those of the columns. A layer's entries all get its mean."""
        self.budget.charge(self.product * 2, in_float64=True)
        norms = self.whole_rows.square().sum(0).index_copy_(0, self.index, self.dense.square().sum(0))
        for layer in self.layers:
            norms[layer.columns] = norms[layer.columns].mean() + squared_norm(layer) / len(norms[layer.columns])
        return norms

    def gram_of_columns(self) -> Tensor:
        """Return the upper triangle of JᵀJ."""
        gram = self._new_gram(self.size)
        span = max(batch_for(self.dense.device, PIECE) // self.size, 256)
        for start in range(0, self.rows, span):
            some = slice(start, start + span)
            rows = self.dense.new_zeros(len(self.dense[some]), self.size)
            rows[:, self.index] = self.dense[some]
            for layer in self.layers:
                rows[:, layer.columns] = (layer.left[some].mT @ layer.right[some]).flatten(1)
            if len(self.row_index):
                is_here = (start <= self.row_index) & (self.row_index < start + span)
                rows.index_add_(0, (self.row_index - start) * is_here, self.whole_rows * is_here[:, None])
            add_upper_product(gram, rows)
        return gram

    def gram_of_rows(self, scale: Tensor) -> Tensor:
        """Return the upper triangle of J diag(scale)² Jᵀ."""
        gram = self._new_gram(self.rows)
        add_upper_product(gram, (self.dense * scale[self.index]).T)
        for layer in self.layers:
            for columns, piece in pieces_of(layer):
                piece.index_add_(0, self.row_index, self.whole_rows[:, columns])
                add_upper_product(gram, piece.mul_(scale[columns]).T)
        return gram

    def _new_gram(self, side: int) -> Tensor:
        self.budget.charge(gram_work(self.rows, self.size, side) + self.product, in_float64=True)
        return self.dense.new_zeros(side, side)


def gram_work(rows: int, size: int, side: int) -> Work:
    """Return the work of forming J piece by piece, and one triangle of its Gram matrix."""
    return Work(0, 4 * rows * size + 2 * side**2, rows * size * (side + min(side, PANEL)))


def squared_norm(layer: Layer) -> Tensor:
    """Return the squared Frobenius norm. With few terms, their inner products cost less than the columns."""
    _, terms, width = layer.right.shape
    if terms > max(width, layer.left.shape[2]):
        return torch.stack([piece.square().sum() for _, piece in pieces_of(layer)]).sum()
    return torch.dot((layer.left @ layer.left.mT).flatten(), (layer.right @ layer.right.mT).flatten())


def pieces_of(layer: Layer) -> Iterator[tuple[slice, Tensor]]:
    """Yield a layer's columns of the Jacobian, a few at a time."""
    rows, _, width = layer.right.shape
    span, start = max(1, batch_for(layer.left.device, PIECE) // (rows * width)), layer.start
    for left in layer.left.split(span, 2):
        piece = (left.mT @ layer.right).flatten(1)
        yield slice(start, start + piece.shape[1]), piece
        start += piece.shape[1]


def add_upper_product(gram: Tensor, rows: Tensor) -> None:
    """gram += rowsᵀ rows, without the panels left of the diagonal."""
    panel = PANEL if gram.device.type == "cpu" else len(gram)
    for start in range(0, len(gram) if len(rows) else 0, panel):
        gram[start : start + panel, start:].addmm_(rows[:, start : start + panel].T, rows[:, start:])

"""A Jacobian that is never held whole. Each layer's part of a row is a short sum of outer products."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..work import batch_for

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
    layers: list[Layer]
    index: Tensor  # the other columns that are not 0
    dense: Tensor  # (rows, len(index))
    size: int

    def times(self, vector: Tensor) -> Tensor:
        product = self.dense @ vector[self.index]
        for layer in self.layers:
            weight = vector[layer.columns].view(layer.left.shape[2], -1)
            product += torch.linalg.vecdot((layer.left @ weight).flatten(1), layer.right.flatten(1))
        return product

    def transposed_times(self, vector: Tensor) -> Tensor:
        product = vector.new_zeros(self.size).index_copy_(0, self.index, vector @ self.dense)
        for layer in self.layers:
            scaled = (layer.left * vector[:, None, None]).flatten(0, 1)
            product[layer.columns] = (scaled.T @ layer.right.flatten(0, 1)).flatten()
        return product

    def squared_norms(self) -> Tensor:
        """Of the columns. A layer's entries all get its mean."""
        norms = self.dense.new_zeros(self.size).index_copy_(0, self.index, self.dense.square().sum(0))
        for layer in self.layers:
            total = torch.dot(*((part @ part.mT).flatten() for part in (layer.left, layer.right)))
            norms[layer.columns] = total / (layer.columns.stop - layer.start)
        return norms

    def gram_of_columns(self) -> Tensor:
        """The upper triangle of JᵀJ."""
        gram, span = (
            self.dense.new_zeros(self.size, self.size),
            max(batch_for(self.dense.device, PIECE) // self.size, 256),
        )
        for start in range(0, len(self.dense), span):
            some = slice(start, start + span)
            rows = self.dense.new_zeros(len(self.dense[some]), self.size)
            rows[:, self.index] = self.dense[some]
            for layer in self.layers:
                rows[:, layer.columns] = (layer.left[some].mT @ layer.right[some]).flatten(1)
            add_upper_product(gram, rows)
        return gram

    def gram_of_rows(self, scale: Tensor) -> Tensor:
        """The upper triangle of J diag(scale)² Jᵀ."""
        gram = self.dense.new_zeros(len(self.dense), len(self.dense))
        add_upper_product(gram, (self.dense * scale[self.index]).T)
        for layer in self.layers:
            for piece in pieces_of(layer, scale[layer.columns]):
                add_upper_product(gram, piece.T)
        return gram


def pieces_of(layer: Layer, scale: Tensor) -> Iterator[Tensor]:
    """Its scaled columns, some at a time."""
    rows, _, width = layer.right.shape
    span = max(1, batch_for(scale.device, PIECE) // (rows * width))
    for left, some in zip(layer.left.split(span, 2), scale.split(span * width), strict=True):
        yield (left.mT @ layer.right).flatten(1).mul_(some)


def add_upper_product(gram: Tensor, rows: Tensor) -> None:
    """gram += rowsᵀ rows, without the panels left of the diagonal."""
    panel = PANEL if gram.device.type == "cpu" else len(gram)
    for start in range(0, len(gram) if len(rows) else 0, panel):
        gram[start : start + panel, start:].addmm_(rows[:, start : start + panel].T, rows[:, start:])

"""The labelled rows of one fit, as chunks on a device.

Dense features are centred where there is an intercept to make up for it. That leaves the minimiser as it is,
and keeps the digits that a column with a large mean would lose in float32.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .matrix import CHUNK, FeatureMatrix, slices
from .sparse import SparsePair, as_csr

HELD_LOGITS = 2**24  # in a chunk that stays in memory; few chunks are faster, and each has several such tensors
SAMPLE = 1024  # rows that give the centre, and on which convergence is judged first


@dataclass(frozen=True, eq=False)
class Labelled:
    features: FeatureMatrix
    labels: np.ndarray  # from 0 to classes − 1
    weights: np.ndarray  # float64, and not negative
    classes: int

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: np.ndarray | slice) -> "Labelled":
        return replace(self, features=self.features[rows], labels=self.labels[rows], weights=self.weights[rows])

    def class_weights(self) -> np.ndarray:
        return np.bincount(self.labels, self.weights, self.classes)

    def sample(self) -> "Labelled":
        """As many rows of a rare class as of a common one, in random order, and the same on every call."""
        count, generator = min(SAMPLE, max(16, CHUNK // self.features.stored)), np.random.default_rng(0)
        rows = generator.permutation(len(self))
        rows = rows[self.labels[rows].argsort(kind="stable")]
        places = np.arange(len(rows)) - np.searchsorted(self.labels[rows], self.labels[rows])  # within the class
        return self[generator.permutation(rows[places.argsort(kind="stable")[:count]])]


class RowChunk(NamedTuple):
    x: Tensor | SparsePair
    y: Tensor
    weights: Tensor | None  # None if all are 1


class Chunks:
    """They are held if they take at most `memory` bytes, and otherwise read again on each pass."""

    def __init__(self, rows: Labelled, like: Tensor, centre: Tensor | None, memory: float) -> None:
        self._rows, self._like, self._centre = rows, like, centre
        self._is_weighted = bool((rows.weights != 1).any())
        features, room = rows.features, int(memory / (like.element_size() * rows.features.stored))
        self._held: list[RowChunk] | None = None
        if len(rows) <= room:
            self._held = [self._read(some) for some in slices(max(len(rows), 1), HELD_LOGITS // rows.classes)]
        self._span = min(room, CHUNK // max(features.stored, rows.classes))

    def __iter__(self) -> Iterator[RowChunk]:
        return map(self._read, slices(len(self._rows), self._span)) if self._held is None else iter(self._held)

    def _read(self, some: slice) -> RowChunk:
        rows, like = self._rows[some], self._like
        weights = torch.from_numpy(rows.weights).to(like) if self._is_weighted else None
        labels = torch.from_numpy(rows.labels).to(like.device, torch.long)
        return RowChunk(self._read_features(rows.features), labels, weights)

    def _read_features(self, features: FeatureMatrix) -> Tensor | SparsePair:
        dtype, device = self._like.dtype, self._like.device
        if features.is_sparse:
            copy = features.copy()
            return SparsePair(as_csr(copy, dtype, device), as_csr(copy.T, dtype, device))
        if len(features) * features.stored <= CHUNK:
            return features.read(dtype, device, self._centre)
        x = self._like.new_empty(features.shape)
        for some in features.slices():
            x[some] = features[some].read(dtype, device, self._centre)
        return x

"""The labelled rows of one fit, as chunks on a device.

Dense features are centred where there is an intercept to make up for it. That leaves the minimiser as it is,
and keeps the digits that a column with a large mean would lose in float32.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .loss import RowChunk
from .matrix import CHUNK, FeatureMatrix, moved, slices
from .sparse import SparsePair, as_csr

HELD_LOGITS = 2**24  # in a chunk that stays in memory; few chunks are faster, and each has several such tensors
SAMPLE = 1024  # rows that give the centre, and on which convergence is judged first


@dataclass(frozen=True, eq=False)
class Labelled:
    features: FeatureMatrix
    labels: np.ndarray  # from 0 to classes − 1; or with many labels to a row, booleans shaped (rows, classes)
    weights: np.ndarray  # float64, and not negative
    classes: int
    balance: np.ndarray | None = None  # with many labels, the weights of each one's 0s and 1s, shaped (2, classes)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: np.ndarray | slice) -> "Labelled":
        return replace(self, features=self.features[rows], labels=self.labels[rows], weights=self.weights[rows])

    @property
    def is_multilabel(self) -> bool:
        return self.labels.ndim == 2

    @property
    def outputs(self) -> int:
        return 1 if self.classes == 2 and not self.is_multilabel else self.classes

    def sides(self) -> np.ndarray:
        """Whether any row is against each output, and whether any is for it, shaped (2, outputs)."""
        labels = self.labels[self.weights > 0]
        if not self.is_multilabel:
            counts = np.bincount(labels, minlength=self.classes)[-self.outputs :]
            return np.stack([counts < len(labels), counts > 0])
        return np.stack([~labels.all(0), labels.any(0)]) & (True if self.balance is None else self.balance > 0)

    def for_outputs(self, kept: np.ndarray) -> "Labelled":
        """Return the rows whose weight is above 0. Two classes become one label, which a row has or lacks."""
        rows = self[self.weights > 0]
        if not rows.is_multilabel and rows.classes > 2:
            return replace(rows, labels=(kept.cumsum() - 1)[rows.labels])
        labels = rows.labels if rows.is_multilabel else rows.labels[:, None] > 0
        return replace(rows, labels=labels[:, kept], balance=None if rows.balance is None else rows.balance[:, kept])

    def sample(self) -> "Labelled":
        """Return a sample with as many rows of a rare class as of a common one. Every call gives the same sample."""
        count, generator = min(SAMPLE, max(16, CHUNK // self.features.stored)), np.random.default_rng(0)
        classes = self.labels
        if self.is_multilabel:  # a row counts for its rarest label
            classes = np.c_[classes[:, classes.sum(0).argsort()], np.ones(len(self), bool)].argmax(1)
        rows = generator.permutation(len(self))
        rows = rows[classes[rows].argsort(kind="stable")]
        places = np.arange(len(rows)) - np.searchsorted(classes[rows], classes[rows])  # within the class
        return self[generator.permutation(rows[places.argsort(kind="stable")[:count]])]

    def chunk(self, x: Tensor | SparsePair, like: Tensor, is_weighted: bool = True) -> RowChunk:
        """Return the chunk for these rows, whose features have been read as `x`."""
        weights = self.weights[:, None] if self.is_multilabel else self.weights
        if self.balance is not None:
            weights = weights * np.where(self.labels, *self.balance[::-1])
        y = moved(torch.from_numpy(self.labels), like.device, like.dtype if self.is_multilabel else torch.long)
        return RowChunk(x, y, moved(torch.from_numpy(weights), like.device, like.dtype) if is_weighted else None)


class Chunks:
    """The chunks of some rows. They are held if they fit in `memory` bytes, and otherwise read on each pass."""

    def __init__(self, rows: Labelled, like: Tensor, centre: Tensor | None, memory: float) -> None:
        self._rows, self._like, self._centre = rows, like, centre
        self._is_weighted = bool((rows.weights != 1).any()) or rows.balance is not None
        features, room = rows.features, int(memory / (like.element_size() * rows.features.stored))
        self._held: list[RowChunk] | None = None
        if len(rows) <= room:
            self._held = [self._read(some) for some in slices(max(len(rows), 1), HELD_LOGITS // rows.classes)]
        self._span = min(room, CHUNK // max(features.stored, rows.classes))

    def __iter__(self) -> Iterator[RowChunk]:
        return map(self._read, slices(len(self._rows), self._span)) if self._held is None else iter(self._held)

    def _read(self, some: slice) -> RowChunk:
        rows = self._rows[some]
        return rows.chunk(self._read_features(rows.features), self._like, self._is_weighted)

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

"""The rows of heads side by side, as they pass. Few rows are held whole, and others go to each head's reducer."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .chunk import Piece
from .features import DenseFeatures, Features
from .logistic import LogisticForm
from .probes import RowCurvature


class Reducer(Protocol):
    def add(self, features: Features, bias_feature: float, curvature: RowCurvature) -> None: ...

    def rescale(self, factor: float) -> None: ...


class FewRows(NamedTuple):
    features: Tensor  # (heads, rows, width), with any bias's feature last
    has_bias: bool
    curvature: RowCurvature  # of all heads' rows in turn
    logistic: LogisticForm | None


class Stack:
    def __init__(self, make_reducer: Callable[[], Reducer]) -> None:
        self._make_reducer = make_reducer
        self._reducers: list[Reducer] = []
        self.few: FewRows | None = None
        self._bias_feature = 0.0  # of the rows that are held

    def hold(self, piece: Piece, curvature: RowCurvature, logistic: LogisticForm | None) -> None:
        """Copy the first chunk's rows, which may be all that there are."""
        assert isinstance(piece.features, DenseFeatures)
        weights = curvature.weights
        rows = piece.features.take(torch.arange(len(weights), device=weights.device), weights)
        rows = rows if piece.bias is None else F.pad(rows, (0, 1), value=piece.bias_feature)
        rows = rows.view(math.prod(piece.batch), -1, rows.shape[1])
        self.few, self._bias_feature = FewRows(rows, piece.bias is not None, curvature, logistic), piece.bias_feature

    def add(self, piece: Piece, curvature: RowCurvature) -> None:
        self._reduce(
            [piece.features.at(place) for place in product(*map(range, piece.batch))], piece.bias_feature, curvature
        )

    def reducers(self) -> list[Reducer]:
        """Return each head's. Rows that were held whole go to them now."""
        few, self.few = self.few, None
        if few is not None:
            features = few.features[..., :-1] if few.has_bias else few.features
            self._reduce([DenseFeatures.of(rows) for rows in features], self._bias_feature, few.curvature)
        return self._reducers

    def _reduce(self, of_heads: list[Features], bias_feature: float, curvature: RowCurvature) -> None:
        self._reducers = self.reducers() or [self._make_reducer() for _ in of_heads]
        parts = curvature.split([len(curvature.weights) // len(of_heads)] * len(of_heads))
        for reducer, features, part in zip(self._reducers, of_heads, parts, strict=True):
            reducer.add(features, bias_feature, part)

    def rescale(self, factor: float) -> None:
        for reducer in self._reducers:
            reducer.rescale(factor)
        if (few := self.few) is not None:
            for tensor in (few.curvature.weights, few.curvature.gradient, few.logistic and few.logistic.multiples):
                if tensor is not None:
                    tensor.mul_(factor)

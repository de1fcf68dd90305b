"""The rows of heads side by side, as they pass. Few rows are held whole, and others go to each head's reducer."""

import math
from collections.abc import Callable, Sequence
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


class HeldChunk(NamedTuple):
    features: Tensor  # (heads, rows, width)
    bias_feature: float
    curvature: RowCurvature  # of all heads' rows in turn
    logistic: LogisticForm | None


class FewRows(NamedTuple):
    """All rows of heads side by side. Every tensor, those of `logistic` too, is shaped (heads, rows, any)."""

    features: Tensor  # with any bias's feature last
    has_bias: bool
    weights: Tensor  # the curvature in the logits
    ignores_shift: bool
    logistic: LogisticForm | None


class Stack:
    def __init__(self, make_reducer: Callable[[], Reducer]) -> None:
        self._make_reducer = make_reducer
        self._reducers: list[Reducer] = []
        self._held: list[HeldChunk] = []
        self.rows = 0  # of each head

    @property
    def is_whole(self) -> bool:
        """Whether all rows so far are held."""
        return not self._reducers

    def hold(self, piece: Piece, curvature: RowCurvature, logistic: LogisticForm | None) -> None:
        assert isinstance(piece.features, DenseFeatures) and self.is_whole
        weights = curvature.weights
        rows = piece.features.take(torch.arange(len(weights), device=weights.device), weights)
        rows = rows.view(math.prod(piece.batch), -1, piece.features.width)
        self._held.append(HeldChunk(rows, piece.bias_feature, curvature, logistic))
        self.rows += rows.shape[1]

    def add(self, piece: Piece, curvature: RowCurvature) -> None:
        self.reducers()
        self._reduce([piece.features.at(at) for at in product(*map(range, piece.batch))], piece.bias_feature, curvature)

    def few_rows(self, width: int) -> FewRows:
        """Return the rows that are held, for heads whose `width` includes any bias."""
        held, (heads, _, features) = self._held, self._held[0].features.shape

        def joined(tables: Sequence[Tensor]) -> Tensor:
            parts = [table.reshape(heads, -1, table.shape[-1]) for table in tables]
            return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

        rows = joined([F.pad(each.features, (0, width - features), value=each.bias_feature) for each in held])
        forms, logistic = [each.logistic for each in held if each.logistic is not None], None
        if len(forms) == len(held) and all(form.is_like(forms[0]) for form in forms):
            inputs, multiples = joined([form.inputs for form in forms]), joined([form.multiples for form in forms])
            logistic = forms[0]._replace(inputs=inputs, multiples=multiples)
        weights = joined([each.curvature.weights for each in held])
        return FewRows(rows, width > features, weights, all(each.curvature.ignores_shift for each in held), logistic)

    def reducers(self) -> list[Reducer]:
        """Return each head's. Rows that were held go to them now."""
        while self._held:
            features, bias_feature, curvature, _ = self._held.pop(0)
            self._reduce([DenseFeatures.of(rows) for rows in features], bias_feature, curvature)
        return self._reducers

    def _reduce(self, of_heads: list[Features], bias_feature: float, curvature: RowCurvature) -> None:
        self._reducers = self._reducers or [self._make_reducer() for _ in of_heads]
        parts = curvature.split([len(curvature.weights) // len(of_heads)] * len(of_heads))
        for reducer, features, part in zip(self._reducers, of_heads, parts, strict=True):
            reducer.add(features, bias_feature, part)

    def rescale(self, factor: float) -> None:
        for reducer in self._reducers:
            reducer.rescale(factor)
        for _, _, curvature, logistic in self._held:
            for tensor in (curvature.weights, curvature.gradient, logistic and logistic.multiples):
                if tensor is not None:
                    tensor.mul_(factor)

"""Reducing a head's rows as they pass: to a weighted sample, or to the Hessian's exact diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .probes import RowCurvature

SAMPLE_BYTES = 80 * 2**20
MAX_PARTS = 64
NEGLIGIBLE = 1e-8  # of the mean weight; smaller rows would only slow the products with denormal numbers


def draw(importance: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw at most `count` columns for each row of `importance`, without replacement.

    This is Duffield, Lund and Thorup's priority sampling. Returns the indices and the factors that
    make sums over them unbiased. A factor of 0 marks padding.
    """
    floor = importance.mean(1, keepdim=True) * NEGLIGIBLE
    size = importance.shape[1]
    if count >= size:
        return torch.arange(size, device=floor.device).expand_as(importance), (importance > floor).to(floor)
    uniform = torch.rand(size, generator=generator, dtype=torch.float32, device="cpu").to(floor.device)
    priority, index = (importance / uniform.neg_().add_(1)).topk(count + 1, sorted=False)
    threshold = torch.maximum(priority.amin(1, keepdim=True), floor)
    factor = (threshold / importance.gather(1, index)).clamp_min_(1)
    return index, factor.masked_fill_(priority <= threshold, 0)


class Rows(NamedTuple):
    features: Tensor  # (rows, width)
    bias: Tensor  # (rows,): the bias's feature, 1 or 0
    weights: Tensor  # (rows, outputs), raised to stand for the rows left out
    factor: Tensor  # (rows,): by how much


class RowSample:
    """Rows drawn in proportion to their curvature, within a fixed amount of memory.

    With `single_chunk`, the first chunk is expected to be the only one, and is not copied. `wanted`
    says how many rows to keep of a chunk with so many rows, features and outputs.
    """

    def __init__(self, seed: int, single_chunk: bool, wanted: Callable[[int, int, int], int]) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.single_chunk = single_chunk
        self._wanted = wanted
        self.chunks = self.rows = 0
        self.ignores_shift = True
        self.confusion: Tensor | None = None
        self._totals: Tensor | None = None
        self._parts: list[Rows] = []
        self._held = 0  # rows copied
        self._rate = 1.0  # the share of rows that is still worth copying

    def add(self, features: Tensor, has_bias: bool, curvature: RowCurvature) -> None:
        weights = curvature.weights.abs()
        ones = weights.new_ones(len(weights))
        totals = torch.stack([ones @ weights, ones @ curvature.weights])
        self._totals = totals if self._totals is None else self._totals + totals
        self.ignores_shift &= curvature.ignores_shift
        if curvature.confusion is not None:
            self.confusion = curvature.confusion + (0 if self.confusion is None else self.confusion)
        self.chunks += 1
        self.rows += len(weights)
        rows = Rows(features, ones if has_bias else ones * 0, weights, ones)
        if self.single_chunk and self.chunks == 1:
            self._parts.append(rows)
            return
        count, (width, outputs) = len(features), (features.shape[1], weights.shape[1])
        room = max(1, SAMPLE_BYTES // ((width + outputs) * weights.element_size()))
        wanted = self._wanted(count, width, outputs)
        self._parts.append(self._thin(rows, min(room, max(1, round(self._rate * wanted)))))
        self._held += len(self._parts[-1].bias)
        if self._held > room:
            share = 0.7 * room / self._held
            self._rate *= share
            self._merge_and_thin(share)

    def _merge_and_thin(self, share: float) -> None:
        """Thin all parts together, since their rows compete, but copy one part at a time."""
        if len(self._parts) > MAX_PARTS:
            self._parts = [self.take()]
        importance = torch.cat([self._importance(part) for part in self._parts])
        (index,), (drawn,) = draw(importance[None], max(1, int(share * len(importance))), self.generator)
        factors = torch.zeros_like(importance).index_copy_(0, index, drawn)
        for number, factor in enumerate(factors.split([len(part.bias) for part in self._parts])):
            kept = factor.nonzero()[:, 0]
            self._parts[number] = select(self._parts[number], kept, factor[kept])
        self._parts = [part for part in self._parts if len(part.bias)] or self._parts[:1]
        self._held = sum(len(part.bias) for part in self._parts)

    def _importance(self, rows: Rows) -> Tensor:
        return rows.weights @ rows.weights.new_ones(rows.weights.shape[1])

    def _thin(self, rows: Rows, count: int) -> Rows:
        if count >= len(rows.bias):
            return rows._replace(features=rows.features.to(rows.weights, copy=True))
        (index,), (factor,) = draw(self._importance(rows)[None], count, self.generator)
        return select(rows, index, factor)

    def total_weights(self) -> Tensor:
        """Over all rows, for each output: Σ |w| and Σ w."""
        assert self._totals is not None
        return self._totals

    def take(self) -> Rows:
        """All the rows kept, which the sample then lets go of."""
        parts, self._parts = self._parts, []
        return parts[0] if len(parts) == 1 else Rows(*map(torch.cat, zip(*parts, strict=True)))


def select(rows: Rows, index: Tensor, factor: Tensor) -> Rows:
    features = rows.features.index_select(0, index.to(rows.features.device)).to(factor)
    weights = rows.weights.index_select(0, index).mul_(factor[:, None])
    return Rows(features, rows.bias.index_select(0, index), weights, rows.factor.index_select(0, index) * factor)


class DiagonalSum:
    """Σᵢ w_ic x_ij² for each output c and feature j, with the bias last."""

    def __init__(self) -> None:
        self.total: Tensor | None = None

    def add(self, features: Tensor, has_bias: bool, curvature: RowCurvature) -> None:
        weights, width = curvature.weights, features.shape[1]
        if self.total is None:
            self.total = weights.new_zeros(weights.shape[1], width + 1)
        batch = max(1, 2**19 // max(width, 1))
        for x, w in zip(features.split(batch), weights.split(batch), strict=True):
            self.total[:, :width] += w.T @ x.to(w).square()
        if has_bias:
            self.total[:, width] += weights.sum(0)

"""Reducing a head's rows as they pass: to a weighted sample, or to the Hessian's exact diagonal."""

from collections.abc import Callable, Sized
from typing import NamedTuple

import torch
from torch import Tensor

from .features import Features, stacked
from .probes import RowCurvature

SAMPLE_BYTES = 80 * 2**20
NEGLIGIBLE = 1e-8  # of the mean weight; smaller rows would only slow the products with denormal numbers

Wanted = Callable[[int, int, Features], int]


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
    if len(index) == 1:  # rows are read faster in their order
        index, order = index.sort()
        priority = priority.gather(1, order)
    threshold = torch.maximum(priority.amin(1, keepdim=True), floor)
    factor = (threshold / importance.gather(1, index)).clamp_min_(1)
    return index, factor.masked_fill_(priority <= threshold, 0)


class SampledRows(NamedTuple):
    features: Features
    bias: Tensor  # (rows,): the bias's feature, mostly 1
    weights: Tensor  # (rows, outputs), raised to stand for the rows left out


class RowSample:
    """Rows drawn in proportion to their curvature, within a fixed amount of memory.

    With `single_chunk`, the first chunk is expected to be the only one, and is not copied. `wanted`
    says how many rows to keep of a chunk with so many rows and outputs. The sample shares its memory
    with its `siblings`, among which it is itself.
    """

    def __init__(self, seed: int, single_chunk: bool, wanted: Wanted, siblings: Sized = (None,)) -> None:
        self.generator = torch.Generator().manual_seed(seed)
        self.single_chunk = single_chunk
        self._wanted, self._siblings = wanted, siblings
        self.chunks = self.rows = 0
        self.ignores_shift = True
        self._totals: Tensor | None = None
        self._parts: list[SampledRows] = []
        self._held = 0  # rows copied
        self._rate = 1.0  # the share of rows that is still worth copying

    def add(self, features: Features, bias_feature: float, curvature: RowCurvature) -> None:
        weights = curvature.weights.abs()
        count, outputs = weights.shape
        ones = weights.new_ones(count)
        totals = torch.stack([ones @ weights, ones @ weights.square()])
        self._totals = totals if self._totals is None else self._totals + totals
        self.ignores_shift &= curvature.ignores_shift
        self.chunks += 1
        self.rows += count
        rows = SampledRows(features, ones if bias_feature == 1 else ones * bias_feature, weights)
        if self.single_chunk and self.chunks == 1:
            self._parts.append(rows)
            return
        numbers = features.stored * (1 if features.stored == features.width else 3) + outputs  # with their indices
        room = max(1, int(SAMPLE_BYTES / (len(self._siblings) * numbers * weights.element_size())))
        wanted = self._wanted(count, outputs, features)
        self._parts.append(self._thin(rows, min(room, max(1, round(self._rate * wanted)))))
        self._held += len(self._parts[-1].bias)
        if self._held > room:
            share = 0.7 * room / self._held
            self._rate *= share
            self._merge_and_thin(share)

    def _merge_and_thin(self, share: float) -> None:
        """Thin all parts together, since their rows compete, but copy one part at a time."""
        importance = torch.cat([self._importance(part) for part in self._parts])
        (index,), (drawn,) = draw(importance[None], max(1, int(share * len(importance))), self.generator)
        factors = torch.zeros_like(importance).scatter_(0, index, drawn)
        for number, factor in enumerate(factors.split([len(part.bias) for part in self._parts])):
            kept = factor.nonzero()[:, 0]
            self._parts[number] = select(self._parts[number], kept, factor[kept])
        self._parts = [part for part in self._parts if len(part.bias)] or self._parts[:1]
        self._held = sum(len(part.bias) for part in self._parts)

    def _importance(self, rows: SampledRows) -> Tensor:
        return rows.weights @ rows.weights.new_ones(rows.weights.shape[1])

    def _thin(self, rows: SampledRows, count: int) -> SampledRows:
        if count >= len(rows.bias):
            every = torch.arange(len(rows.bias), device=rows.bias.device)
            return rows._replace(features=rows.features.select(every, rows.weights))
        (index,), (factor,) = draw(self._importance(rows)[None], count, self.generator)
        return select(rows, index, factor)

    def rescale(self, factor: float) -> None:
        self.total_weights()[-1] *= factor
        for weights in (self.total_weights(), *(part.weights for part in self._parts)):
            weights *= factor

    def total_weights(self) -> Tensor:
        """Over all rows, for each output: Σ |w| and Σ w²."""
        assert self._totals is not None
        return self._totals

    def take(self) -> SampledRows:
        """Return all the rows that were kept, and empty the sample."""
        parts, self._parts = self._parts, []
        if len(parts) == 1:
            return parts[0]
        features, *others = zip(*parts, strict=True)
        return SampledRows(
            stacked(features, [len(part.bias) for part in parts], parts[0].weights), *map(torch.cat, others)
        )


def select(rows: SampledRows, index: Tensor, factor: Tensor) -> SampledRows:
    features = rows.features.select(index, factor)
    weights = rows.weights.index_select(0, index).mul_(factor[:, None])
    return SampledRows(features, rows.bias.index_select(0, index), weights)


class DiagonalSum:
    """Σᵢ w_ic x_ij² for each output c and feature j, with the bias last."""

    def __init__(self) -> None:
        self.total: Tensor | None = None

    def add(self, features: Features, bias_feature: float, curvature: RowCurvature) -> None:
        weights = curvature.weights
        squares = features.weighted_squares(torch.arange(len(weights), device=weights.device), weights)
        total = torch.cat([squares, bias_feature**2 * weights.sum(0)[:, None]], 1)
        self.total = total if self.total is None else self.total + total

    def rescale(self, factor: float) -> None:
        self.total = None if self.total is None else factor * self.total

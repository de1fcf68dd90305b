"""The Kronecker route as a source: how large and how frequent a fit may be, and how far to trust its scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...memory.kronecker import Factors, KroneckerMatrix, shape_of, sizes_of
from ...memory.secant import SecantMemory
from ...objective.flat import FlatParameters
from ...watch.watcher import GraphSize
from ..costs import ENTRY, OPERATION, OVERHEAD
from ..source import BACK_OFF, Built, Declined, Observation, Progress, Source
from .fit import Pairs, refit
from .layout import block_positions, entries, fit_cost, is_full, solve_cost

WIDTHS = (1024, 256, 64, 0)  # the longest axis to get a full factor is the first of these that is affordable
SHARE = 0.4  # of an iteration's counted work, for solves and fits; more fits better, and costs more where that fails
SAVED_OVERHEAD = OVERHEAD  # of each iteration, by solving with a few products where torch loops over its pairs
LEAST_INTERVAL, MOST_INTERVAL = 20, 80  # evaluations between fits; sooner gains nothing, and later goes stale
PAIRS, DECAY = 60, 0.96  # the newest pairs, weighted by age; more are steadier, and slower to follow the curvature
# Where the loss falls by less than this share from fit to fit, the curvature hardly moves, and fits are rarer.
SETTLING, SETTLING_PATIENCE = 0.2, 2.0
LEAST_MISFIT = 4.0  # below it L-BFGS converges fast by itself; a higher one delays the first fit of a network
BATCH_ENTRIES = 2**22  # of the pairs that a fit copies at a time
# γ from the newest pair is too short for the directions that no pair covers, and BFGS mends a step that is too long
# far sooner than one that is too short. So γ is stretched until about one first trial in ten is rejected.
GROWTH, SHRINKAGE, MOST_STRETCH = 1.03, 0.78, 6.0


@dataclass
class KroneckerSource(Source):
    route = "kronecker"
    widest: int = 0  # the longest axis with a full factor
    interval: float = 0.0  # evaluations between fits, as their cost allows
    patience: float = 1.0  # multiplies the interval

    def take_over(self, graph: GraphSize, flat: FlatParameters, progress: Progress) -> str:
        shapes = [tuple(block.shape) for block in block_positions(flat)]
        if not graph.is_smooth or all(len(shape) == 1 for shape in shapes):
            return ""  # a vector's only factor would tell BFGS nothing that the pairs do not
        # The closure's graph, forward and backward, and the four passes over the pairs in each solve.
        traffic = 3 * (graph.read + graph.written) + 2 * PAIRS * flat.size
        work = OVERHEAD + OPERATION * graph.operations + ENTRY * traffic + 5 * graph.multiplications
        iteration = graph.derivatives * work  # each derivative that the closure takes itself adds about as much
        for widest in WIDTHS:
            spare = SHARE * iteration + SAVED_OVERHEAD - solve_cost(shapes, widest)
            fit = fit_cost(shapes, widest, PAIRS)
            if fit <= spare * MOST_INTERVAL and entries(shapes, widest) <= self.limits.entries:
                self.is_open, self.widest, self.interval = True, widest, max(LEAST_INTERVAL, fit / spare)
                return "there are too few pairs for a Kronecker fit yet"
        return "a Kronecker fit would cost more than it could save"

    def is_due(self, progress: Progress, promised_fall: float, in_use: Source | None) -> bool:
        return (in_use is None or in_use is self) and progress.covers(self.interval * self.patience)

    def build(self, seen: Observation, progress: Progress) -> Built | Declined:
        is_under_way = seen.matrix is not None and seen.pairs.count > 0
        if not (is_under_way or seen.objective.ranks.any(misfit(seen.pairs) > LEAST_MISFIT)):
            return Declined("the secant pairs show too little ill-conditioning for a Kronecker fit to pay")
        last = seen.matrix if isinstance(seen.matrix, KroneckerMatrix) else self._identity(seen.objective.flat)
        slots = seen.pairs.slots()[-PAIRS:]
        try:
            places = last.order.split(sizes_of(last.blocks))
            blocks = [
                refit(factors, pairs_of(seen.pairs, slots, index, factors))
                for factors, index in zip(last.blocks, places, strict=True)
            ]
            failed = not all(factor.isfinite().all() for factors in blocks for factor in factors)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            failed = True
        if seen.objective.ranks.any(failed):
            self.interval *= BACK_OFF
            return Declined("the Kronecker fit failed")
        is_settling = progress.fall < SETTLING * abs(seen.point.loss)
        self.patience = SETTLING_PATIENCE if is_settling else 1.0
        return Built(KroneckerMatrix(last.order, blocks, last.stretch), needs_pairs=True)

    def _identity(self, flat: FlatParameters) -> KroneckerMatrix:
        blocks, ones = block_positions(flat), lambda n: flat.zeros(n) + 1
        factors = [
            [ones(n).diag() if is_full(n, block.shape, self.widest) else ones(n) for n in block.shape]
            for block in blocks
        ]
        return KroneckerMatrix(torch.cat([block.flatten() for block in blocks]), factors)

    def review(self, seen: Observation, progress: Progress, inverse_gamma: Tensor | None) -> Declined | None:
        assert isinstance(seen.matrix, KroneckerMatrix)
        stretch = seen.matrix.stretch * (GROWTH if progress.last_evaluations == 1 else SHRINKAGE)
        seen.matrix.stretch = min(max(stretch, 1.0), MOST_STRETCH)
        return None


def pairs_of(pairs: SecantMemory, slots: list[int], index: Tensor, factors: Factors) -> Pairs:
    """A block's part of the pairs in these slots, oldest first. It is copied once if it is small."""
    shape, count = shape_of(factors), max(1, BATCH_ENTRIES // (2 * len(index)))

    def batches() -> Iterator[Tensor]:
        for start in range(0, len(slots), count):
            some = pairs.gather(slots[start : start + count], index)
            ages = len(slots) - start - torch.arange(some.shape[1], device=some.device, dtype=some.dtype)
            yield some.mul_(DECAY ** (ages[:, None] / 2)).view(2, -1, *shape)

    return batches if count < len(slots) else partial(iter, list(batches()))


def misfit(pairs: SecantMemory) -> float:
    """The geometric mean of |s||y| / s·y over the newest pairs. It is 1 if γI fits them, and at most about √κ / 2."""
    norms = [vector.norm() for slot in pairs.slots()[-LEAST_INTERVAL:] for vector in pairs.pair(slot)]
    return torch.stack(norms).log().mean().mul(2).exp().item() if norms else 1.0

"""The Kronecker preconditioner: how large and how frequent a fit may be."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...budget import RISK
from ...memory.kronecker import Factors, KroneckerMatrix, shape_of, sizes_of
from ...memory.secant import SecantMemory
from ...memory.state import State
from ...objective.attempts import NoCurvature
from ...objective.objective import Objective, Point
from ...objective.structure import Structure
from ...work import batch_for
from ..preconditioner import Built, Declined, Observation, Preconditioner, Progress
from .fit import Pairs, refit
from .layout import block_positions, entries, fit_work, is_full, solve_work

WIDTHS = (1024, 256, 64, 0)  # the longest axis to get a full factor is the first of these that is affordable
LEAST_INTERVAL, MOST_INTERVAL = 20, 100  # calls between fits; sooner gains nothing, and later goes stale
SAVING = 0.4  # of the calls, by fresh factors; more fits sooner, and may waste that share
PAIRS, DECAY = 60, 0.96  # the newest pairs, weighted by age; more are steadier, and slower to follow the curvature
LEAST_MISFIT = 4.0  # below it L-BFGS converges fast by itself; a higher one delays the first fit of a network
BATCH_ENTRIES = 2**20  # of the pairs that a fit copies at a time; more leave the cache, and fewer take more operations
# γ from the newest pair is too short for the directions that no pair covers, and BFGS mends a step that is too long
# far sooner than one that is too short. So γ gets this factor. With more, more first trials are rejected.
SCALE = 2.0


@dataclass
class KroneckerPreconditioner(Preconditioner):
    route = "kronecker"
    widest: int = 0  # the longest axis with a full factor

    def consider(self, structure: Structure) -> str:
        flat, rates, call = self.setting.flat, self.setting.rates, self.setting.call(structure)
        shapes = [tuple(block.shape) for block in block_positions(structure.shapes, flat.device)]
        if not (structure.is_smooth and (structure.is_network or any(len(shape) > 1 for shape in shapes))):
            return "a Kronecker fit needs a smooth loss, and a matrix of parameters"
        for widest in WIDTHS:
            fit = rates.of(fit_work(shapes, widest, PAIRS)) / call
            # A solve replaces torch's loop over its pairs, which takes about an iteration's overhead.
            upkeep = max(rates.of(solve_work(shapes, widest)) - rates.iteration, 0) / call
            if fit / MOST_INTERVAL + upkeep <= RISK and entries(shapes, widest) <= self.setting.entries:
                self.widest, self.cost = widest, fit
                return ""
        return "a Kronecker fit would cost more than it could save"

    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        return SAVING * progress.calls * (progress.calls >= LEAST_INTERVAL)

    def build(self, seen: Observation) -> Built | Declined:
        is_under_way = self.matrix is not None and seen.pairs.count > 0
        if not (is_under_way or seen.objective.ranks.any(misfit(seen.pairs) > LEAST_MISFIT)):
            return Declined("the secant pairs show too little ill-conditioning for a Kronecker fit to pay", wait=0)
        last = self.matrix or self._identity(seen.objective.structure)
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
        if failed:
            raise NoCurvature("the Kronecker fit failed")
        return Built(KroneckerMatrix(last.order, blocks, SCALE), needs_pairs=True)

    def load_matrix(self, state: State) -> KroneckerMatrix:
        return KroneckerMatrix.load(state, self.setting.flat.zeros(0))

    def _identity(self, structure: Structure) -> KroneckerMatrix:
        flat = self.setting.flat
        blocks, ones = block_positions(structure.shapes, flat.device), lambda n: flat.zeros(n) + 1
        factors = [
            [ones(n).diag() if is_full(n, block.shape, self.widest) else ones(n) for n in block.shape]
            for block in blocks
        ]
        return KroneckerMatrix(torch.cat([block.flatten() for block in blocks]), factors)


def pairs_of(pairs: SecantMemory, slots: list[int], index: Tensor, factors: Factors) -> Pairs:
    """A block's part of the pairs in these slots, oldest first. It is copied once if it is small."""
    shape, count = shape_of(factors), max(1, batch_for(index.device, BATCH_ENTRIES) // (2 * len(index)))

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

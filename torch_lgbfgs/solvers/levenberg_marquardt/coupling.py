"""Terms that couple the fits, such as a smoothness penalty. Conjugate gradients solve with them, from the blocks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...trace.passes import patternless
from ...trace.rows.fits import FitReader, unit_tangents
from ...trace.rows.layout import Layout
from ...trace.rows.terms import Term

MOST_STEPS = 200  # more solve a stiff coupling in fewer iterations, each of which takes longer
CHECK_EVERY = 5  # steps; fewer wait more often for the device
SOLVED = 1e-4  # of the first preconditioned residual's square; less takes more steps for a better iteration


class Coupling:
    """JᵀW J of the terms that couple the fits. Its vectors are in the layout's order."""

    def __init__(self, reader: FitReader, terms: Sequence[Term], layout: Layout, like: Tensor) -> None:
        entries = lambda some: sum(term.residual.numel() for term in some)
        self._jacobian = reader.map_of(terms, share=entries(terms) / entries(reader.terms))
        self._terms, self._layout, self._like = terms, layout, like

    def _transposed_times(self, seeds: Sequence[Tensor]) -> Tensor:
        return self._layout.joined([part.to(self._like) for part in self._jacobian.transposed_times(seeds)])

    def gradient(self) -> Tensor:
        return self._transposed_times([term.slope for term in self._terms])

    def times(self, vector: Tensor) -> Tensor:
        images = self._jacobian.times(self._layout.pieces(vector))
        return self._transposed_times([term.weight * image for term, image in zip(self._terms, images, strict=True)])

    def diagonal(self) -> Tensor:
        """Estimate the diagonal from random signs, with one mean over all fits for each of their parameters."""
        layout, means = self._layout, []
        for tangents in unit_tangents(layout, self._like):
            images = self._jacobian.times([None if t is None else t * patternless(t).sign() for t in tangents])
            parts = [(term.weight * image.square()).sum() for term, image in zip(self._terms, images, strict=True)]
            means.append(torch.stack(parts).sum().to(self._like.device).double())
        own, shared = torch.stack(means).split_with_sizes([layout.own, layout.shared])
        return torch.cat([own.repeat_interleave(layout.fits) / layout.fits, shared])


def conjugate_gradients(
    times: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], target: Tensor
) -> Tensor:
    """Return the solution, or what `MOST_STEPS` find of it."""
    solution, residual = torch.zeros_like(target), target
    direction = precondition(residual)
    first = size = torch.dot(residual, direction)
    for step in range(MOST_STEPS):
        if step % CHECK_EVERY == 0 and not size > SOLVED * first:
            return solution * (size * 0 + 1)  # NaN if the blocks are indefinite
        image = times(direction)
        length = (size / torch.dot(direction, image)).nan_to_num(0, 0, 0)
        solution = solution + length * direction
        residual = residual - length * image
        preconditioned, last_size = precondition(residual), size
        size = torch.dot(residual, preconditioned)
        direction = preconditioned + (size / last_size).nan_to_num(0, 0, 0) * direction
    return solution

"""The curvature of the whole objective, with the groups' penalties and bounds; and the check that the loss has one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..memory.blocks import Blocks
from ..objective.constraints import Constraints
from ..objective.flat import FlatParameters
from ..step.opening import Member
from ..trace.covariance.matrices import NO_SECOND_DERIVATIVE, Matrices

# The measured curvature agrees with the Hessian if it misses by less than the first share, and far exceeds it at the
# second. Less refuses more losses whose second derivative jumps, as Huber's does.
AGREES, EXCEEDS = 0.05, 0.5
ABRUPT = 1e-6  # of the excess, that is left after a halving; more takes a steep exponential for a kink
HALVINGS = 20  # more accept a loss that is quadratic only on a smaller part of its errors


class Curvature:
    """The objective's curvature, in the layout's order. A coordinate that is `held` has a row of the identity."""

    def __init__(
        self, matrices: Matrices, flat: FlatParameters, members: Sequence[Member], unit: Tensor, is_hessian: bool
    ) -> None:
        """A move of one standard error changes the loss by about half of the `unit`, of each fit or of all."""
        self._matrices, self.layout, self.unit, self.is_hessian = matrices, matrices.layout, unit, is_hessian
        x, decay = flat.read(), flat.zeros() + flat.per_coordinate([each.weight_decay for each in members])
        constraints = Constraints.of(flat, [each.box for each in members], [each.l1_penalty for each in members])
        if not torch.equal(constraints.project(x), x):
            raise ValueError("a parameter lies outside its bounds")
        subgradient = constraints.subgradient(x, self.layout.restored(matrices.gradient) + decay * x)
        self.held = self.layout.arranged(constraints.on_kink(x) & (subgradient == 0)) > 0
        self.x, self.gradient, self._decay = map(self.layout.arranged, (x, subgradient, decay))

    def blocks(self) -> Blocks:
        blocks = self._matrices.blocks()
        if not all(part.isfinite().all() for part in (self.gradient, *blocks)):
            raise ValueError(f"{NO_SECOND_DERIVATIVE} that is finite at these parameters")
        return blocks.plus(self._decay).without(self.held)

    def by_fit(self, vector: Tensor) -> Tensor:
        """Return the sum of each fit's entries. Fits that share parameters count as one."""
        return vector.view(-1, len(self.unit)).sum(0)

    def times(self, vectors: Tensor) -> Tensor:
        products = self._matrices.times(vectors.masked_fill(self.held, 0)) + self._decay * vectors
        return torch.where(self.held, vectors, products)

    def change_of_gradient(self, move: Tensor) -> Tensor:
        change = self._matrices.change_of_gradient(move.masked_fill(self.held, 0)) + self._decay * move
        return torch.where(self.held, move, change)

    def measured(self, move: Tensor) -> Tensor:
        """Return the product with a move as the loss itself shows it, by a central difference."""
        return (self.change_of_gradient(move) - self.change_of_gradient(-move)) / 2

    def require_smooth(self, move: Tensor) -> None:
        """Refuse a loss whose curvature lies in kinks, which autograd does not see, however they are written.

        As a move shrinks, a smooth loss comes to agree with its Hessian by degrees. One with kinks never does, or does
        so at once, when the move no longer reaches them. Of many fits, the median counts.
        """
        move = move.masked_fill(self.held, 0)
        predicted, excess = self.by_fit(move * self.times(move[None])[0]), 0.0
        for halvings in range(HALVINGS):
            missed = self.by_fit(move * self.measured(move / 2**halvings)) * 2**halvings - predicted
            last, excess = excess, torch.where(missed == 0, 0, missed / predicted.abs()).abs().nanmedian().item()
            if last > EXCEEDS and excess < ABRUPT * min(last, 1):
                break
            if excess < AGREES:
                return
        raise ValueError(
            f"{NO_SECOND_DERIVATIVE} that describes it. It has kinks, as absolute values and the hinge do; or it is "
            "random; or a custom backward in it cannot be differentiated. For an absolute penalty, use l1_penalty"
        )

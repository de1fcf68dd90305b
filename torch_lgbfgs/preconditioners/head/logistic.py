"""Newton's method for logistic losses with an L2 penalty, in the span of the rows. Each head is a problem of its own.

Let a head have the gradient g, the penalty Λ and the Gram matrix K = X Λ⁻¹ Xᵀ. Its minimiser lies a step of
Λ⁻¹ (Xᵀe − g) away, which moves the logits z by K e − X Λ⁻¹ g. The coefficients e solve

    m · (p(the new logits) − p(z)) + e = 0,

where p is the softmax or the sigmoid, and m is each row's multiple of the loss. So no iteration touches the features.

    until the gain that is left is small:
        solve for Newton's step by conjugate gradients, preconditioned by one block that all outputs share
        take the best of a few multiples of it

Every tensor is in float64, and is shaped (heads, outputs, rows) or broadcasts to that.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...memory.greedy import solve_rows
from ...memory.linalg import decomposed, inverse_of_lower

# Of its curvature, that a coordinate with no penalty gets as one, about its start. More leaves a bias short of its
# minimiser, and less takes more digits from the Gram matrix.
LEAST_PENALTY = 1e-9
LEAST_WEIGHT = 1e-6  # of the heaviest row's, in the shared block; less loses more digits where it is divided by
STALE = 10.0  # the factor by which rows may change their weights unevenly; more saves factors, and takes more solves
FORCING = 0.1  # of the gain, that conjugate gradients leave; less takes more of them, and fewer Newton steps
MOST_STEPS = 50  # of either method; more spend longer on a head that L-BFGS can finish
MOST_CHANGE = 10.0  # of a logit, in a whole step; more overshoots where rows are saturated
QUADRATIC = 0.1  # a step that changes no logit by more is taken whole; less searches where rounding hides the loss
MULTIPLES = (0.1, 0.5, 1.0, 1.7)  # of a step; more save Newton steps, at a softmax each


class Logistic(NamedTuple):
    multiples: Tensor  # m
    is_softmax: bool

    def partition(self, logits: Tensor) -> Tensor:
        """Return the part of the loss that is not linear in the logits."""
        return self.multiples * (logits.logsumexp(-2, keepdim=True) if self.is_softmax else -F.logsigmoid(-logits))

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.softmax(-2) if self.is_softmax else logits.sigmoid()


class SharedBlock(NamedTuple):
    weights: Tensor  # (heads, 1, rows): w
    lower: Tensor  # the Cholesky factor of K + diag(1 / w)
    inverse: Tensor | None  # of the factor, for several heads: a batch of products is far faster than one of solves

    @classmethod
    def of(cls, gram: Tensor, weights: Tensor) -> "SharedBlock":
        lower = factor_of(gram, weights)
        return cls(weights, lower, inverse_of_lower(lower) if len(gram) > 1 else None)

    def solve(self, vectors: Tensor) -> Tensor:
        if self.inverse is not None:
            return vectors @ self.inverse.mT @ self.inverse
        return solve_rows(self.lower.mT, solve_rows(self.lower, vectors, upper=False), upper=True)


class Solution(NamedTuple):
    coefficients: Tensor  # e
    block: SharedBlock  # near the minimiser
    iterations: int
    is_solved: bool


def factor_of(gram: Tensor, weights: Tensor) -> Tensor:
    """Return the Cholesky factor of K + diag(1 / w). Raises if rounding has left none."""
    matrix = gram.clone()
    matrix.diagonal(dim1=1, dim2=2).add_(weights[:, 0].reciprocal())
    lower: Tensor = decomposed(torch.linalg.cholesky, matrix.mT)
    return lower


def shared(weights: Tensor, ignores_shift: bool) -> Tensor:
    """Return each row's curvature in the block that all outputs share. Softmax's C outputs span C − 1 directions."""
    mean = weights.sum(1, keepdim=True) / max(weights.shape[1] - ignores_shift, 1)
    least = LEAST_WEIGHT * mean.amax(2, keepdim=True)
    return mean.maximum(least.clamp_min_(torch.finfo(mean.dtype).tiny ** 0.5))


def minimise(
    loss: Logistic, gram: Tensor, logits: Tensor, drift: Tensor, precision: float, most: int = MOST_STEPS
) -> Solution:
    """`drift` is X Λ⁻¹ g. This ends once no head expects much of a step, or rounding hides what it expects.

    A gain is small under `precision` times the sum of the curvature in the logits, which is about the loss.
    """
    targets, origin = loss.multiples * loss.probabilities(logits), logits - drift
    # The first step assumes more curvature than any point has, so it cannot overshoot.
    block = SharedBlock.of(gram, shared(loss.multiples / 2, False))
    coefficients = block.solve(drift)
    multiples, last_gain = logits.new_tensor(MULTIPLES).view(-1, 1, 1, 1), logits.new_tensor(math.inf)
    for iteration in range(2, most + 1):
        logits = origin.baddbmm(coefficients, gram)
        probabilities, pull = loss.probabilities(logits), coefficients - targets
        weights = shared(loss.multiples * probabilities * (1 - probabilities), loss.is_softmax)
        least_gain = precision * logits.shape[1] * total(weights)
        least_ratio, most_ratio = (weights / block.weights).aminmax()
        if iteration == 2 or most_ratio.clamp_min(1) > STALE * least_ratio.clamp_max(1):
            block = SharedBlock.of(gram, weights)
        step, change, gain = newtons_step(loss, block, probabilities, pull)
        reach = change.abs().amax((1, 2), keepdim=True)
        is_solved, is_stalled = gain <= least_gain, (reach < QUADRATIC) & (gain >= last_gain)
        if (is_solved | is_stalled | gain.isnan()).all():
            return Solution(coefficients + step, block, iteration, bool(is_solved.all()))
        if not (reach < QUADRATIC).all():
            lengths = multiples * (MOST_CHANGE / reach).clamp_max_(1)
            losses = total(loss.partition(logits.addcmul(lengths, change)))
            losses += lengths * (total(change * pull) + lengths * total(change * step) / 2)
            step *= lengths.gather(0, losses.argmin(0, keepdim=True))[0].masked_fill_(reach < QUADRATIC, 1)
        coefficients, last_gain = coefficients + step, gain
    return Solution(coefficients, block, most, False)


def newtons_step(loss: Logistic, block: SharedBlock, probabilities: Tensor, pull: Tensor) -> tuple[Tensor, ...]:
    """Return the step in the coefficients, the change of the logits that it makes, and each head's predicted gain.

    A direction is kept as both. The preconditioner gives both from one solve, so nothing is multiplied by K.
    """
    masses = loss.multiples * probabilities
    downhill = residual = -(masses + pull)
    found = direction = residual.new_zeros(2, *residual.shape)
    size, enough, gain = residual.new_ones(()), None, residual.new_zeros(())
    for _ in range(MOST_STEPS):
        solved = block.solve(downhill / block.weights)
        preconditioned = torch.stack([solved, (downhill - solved).div_(block.weights)])
        size, last_size = total(downhill * preconditioned[1]), size
        enough = FORCING * size if enough is None else enough
        direction = preconditioned.addcmul_(direction, (size / last_size).nan_to_num_(0, 0, 0))
        step, change = direction
        mean = (probabilities * change).sum(1, keepdim=True) if loss.is_softmax else probabilities * change
        curved = step.addcmul(masses, change - mean)
        length = (size / total(change * curved)).nan_to_num_(0, 0, 0)
        found, downhill = found.addcmul(direction, length), downhill.addcmul(curved, length, value=-1)
        # Where the block is far too steep, a small residual may hide much gain. So the last step must gain little too.
        last_gain = length * size / 2
        gain = gain + last_gain
        if not ((size > enough) | (last_gain > FORCING * gain)).any():
            break
    return found[0], found[1], gain


def total(tensor: Tensor) -> Tensor:
    """Return each head's sum."""
    return tensor.sum((-2, -1), keepdim=True)

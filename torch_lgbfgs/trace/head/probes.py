"""The loss's curvature in the logits, from Hessian-vector products with respect to them."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ...objective.attempts import NoCurvature
from ...objective.rounding import agreement
from ...work import batch_for
from .features import PIECE

MAX_EXACT_OUTPUTS = 16  # up to here, a loss of unknown form gets one product for each output
SIGN_PROBES = 4


class RowCurvature(NamedTuple):
    weights: Tensor  # (rows, outputs): the Hessian's diagonal
    ignores_shift: bool  # adding a number to all of a row's logits changes nothing
    gradient: Tensor | None = None  # (rows, outputs)
    softmax_multiples: Tensor | None = None  # (rows, 1), if each row's Hessian is a multiple of diag(p) − p pᵀ

    def split(self, counts: Sequence[int]) -> list["RowCurvature"]:
        if len(counts) == 1:
            return [self]
        split = lambda table: [None] * len(counts) if table is None else table.split(counts)
        parts = zip(*map(split, (self.weights, self.gradient, self.softmax_multiples)), strict=True)
        return [RowCurvature(weights, self.ignores_shift, *others) for weights, *others in parts]


@cache
def sign_pattern(seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return random signs. A pattern of prime length is repeated, which is far cheaper than drawing more."""
    bits = torch.randint(2, (8191,), generator=torch.Generator().manual_seed(seed), device="cpu")
    return (2 * bits - 1).to(device, dtype)


class Prober:
    """Finds the form of one Hessian, which `multiply` applies to a tensor shaped like `like`."""

    def __init__(self, multiply: Callable[[Tensor], Tensor], like: Tensor, eps: float) -> None:
        self.multiply = multiply
        self.like = like
        self.tolerance = agreement(eps)
        self._probes = 0

    def signs(self) -> Tensor:
        self._probes += 1
        pattern, count = sign_pattern(self._probes, self.like.dtype, self.like.device), self.like.numel()
        if count > len(pattern):
            pattern = pattern.repeat(count // len(pattern) + 1)
        return pattern[:count].view(self.like.shape)

    def is_close(self, a: Tensor, b: Tensor, scale: Tensor) -> bool:
        return bool((a - b).abs().sum() <= self.tolerance * scale.abs().sum())

    def estimate(self, softmax_input: Tensor | None) -> RowCurvature:
        """Estimate the diagonal from few products. That is exact for softmax, element-wise losses and few outputs."""
        outputs = self.like.shape[1]
        if outputs > 1 and softmax_input is not None and (found := self._match_softmax(softmax_input)):
            return found
        weights = self.sign_probe()
        if outputs == 1:
            return RowCurvature(weights, ignores_shift=False)
        row_sums = self.multiply(torch.ones_like(self.like))
        if self.is_close(row_sums, weights, weights):
            return RowCurvature(weights, ignores_shift=False)
        if outputs <= MAX_EXACT_OUTPUTS:
            weights = self._by_output(None)
        else:
            weights = sum((self.sign_probe() for _ in range(SIGN_PROBES - 1)), weights) / SIGN_PROBES
        return RowCurvature(weights, self.is_close(row_sums, weights.new_zeros(()), weights))

    def exact(self) -> RowCurvature:
        """The diagonal, or NoCurvature if the loss couples different rows."""
        return RowCurvature(self._by_output(self.signs()), ignores_shift=False)

    def sign_probe(self) -> Tensor:
        """v ∘ Hv for random signs v: the diagonal, plus noise from whatever lies off it."""
        signs = self.signs()
        return signs * self.multiply(signs)

    def _by_output(self, check: Tensor | None) -> Tensor:
        weights, predicted = torch.empty_like(self.like), torch.zeros_like(self.like)
        for output, unit in enumerate(torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)):
            column = self.multiply(unit.expand_as(weights))
            weights[:, output] = column[:, output]
            if check is not None:
                predicted.addcmul_(column, check[:, output, None])
        if check is not None and not self.is_close(self.multiply(check), predicted, weights):
            raise NoCurvature("the loss couples different rows, or the penalty different coordinates")
        return weights

    def _match_softmax(self, softmax_input: Tensor) -> RowCurvature | None:
        """Test whether each row's Hessian is a multiple of diag(p) − p pᵀ.

        It is for cross-entropy with any class weights, row weights, soft labels or temperature.
        """
        rows, outputs = self.like.shape
        probe = torch.linspace(-1, 1, outputs, dtype=self.like.dtype, device=self.like.device)
        products = self.multiply(probe.expand(rows, outputs))
        weights = softmax_input.softmax(1)
        ones = torch.ones_like(probe)  # a product sums short rows faster than `sum` does
        error = size = probe.new_zeros(())
        span, multiples = max(1, batch_for(probe.device, PIECE) // outputs), []
        for p, product in zip(weights.split(span), products.split(span), strict=True):
            pattern = (probe - (p @ probe)[:, None]).mul_(p)
            # A saturated row's pattern is all rounding error; the small term keeps its multiple bounded.
            multiple = ((product * pattern) @ ones / (pattern.square() @ ones + self.tolerance**4))[:, None]
            error, size = error + pattern.mul_(multiple).sub_(product).abs_().sum(), size + product.abs().sum()
            p.addcmul_(p, p, value=-1).mul_(multiple)
            multiples.append(multiple)
        return RowCurvature(weights, True, None, torch.cat(multiples)) if error <= self.tolerance * size else None

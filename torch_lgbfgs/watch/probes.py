"""The loss's curvature in the logits, from Hessian-vector products with respect to them."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .watcher import NoCurvature

MAX_EXACT_OUTPUTS = 16  # up to here, a loss of unknown form gets one product for each output
SIGN_PROBES = 4
MAX_COUPLED_OUTPUTS = 256


class RowCurvature(NamedTuple):
    weights: Tensor  # (rows, outputs): the Hessian's diagonal
    ignores_shift: bool  # adding a number to all of a row's logits changes nothing
    confusion: Tensor | None = None  # (outputs, outputs): the off-diagonal entries, negated and summed


@cache
def sign_pattern(seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Random signs. Repeating them is far cheaper than drawing more, and their number is prime."""
    bits = torch.randint(2, (8191,), generator=torch.Generator().manual_seed(seed), device="cpu")
    return (2 * bits - 1).to(device, dtype)


class Prober:
    """Finds the form of one Hessian, which `multiply` applies to a tensor shaped like `like`."""

    def __init__(self, multiply: Callable[[Tensor], Tensor], like: Tensor, eps: float) -> None:
        self.multiply = multiply
        self.like = like
        self.tolerance = min(eps**0.5, 1000 * eps)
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
        """The diagonal, at few products. It is exact for softmax, element-wise losses and few outputs."""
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
        p = softmax_input.softmax(1)
        outputs = p.shape[1]
        probe = torch.linspace(-1, 1, outputs, dtype=p.dtype, device=p.device)
        product = self.multiply(probe.expand_as(p))
        pattern = (probe - (p @ probe)[:, None]).mul_(p)
        ones = torch.ones_like(probe)  # a product sums short rows faster than `sum` does
        # A saturated row's pattern is all rounding error; the small term keeps its multiple bounded.
        multiple = ((product * pattern) @ ones / (pattern.square() @ ones + self.tolerance**4))[:, None]
        if not self.is_close(pattern.mul_(multiple), product, product):
            return None
        scaled = p * multiple
        confusion = scaled.T @ p if 2 < outputs <= MAX_COUPLED_OUTPUTS else None
        return RowCurvature(scaled.addcmul_(scaled, p, value=-1), True, confusion)

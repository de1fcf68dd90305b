"""Every measure of the closure's rounding error. Residuals that cancel have far more than their dtype says."""

from dataclasses import dataclass

import torch
from torch import Tensor

SINGLE_EPS = torch.finfo(torch.float32).eps
ROUNDING = 4.0  # last digits by which two equal losses may differ; fewer measure the noise more often
NOISE_MARGIN = 4.0  # over one sample of the noise; less measures it more often, and more trusts the slopes sooner


@dataclass
class Rounding:
    """The rounding error of the loss, as far as the run has measured it."""

    size: float = 0.0  # the last change of the loss that its slopes could not explain, and a repeat could
    loss: float = 0.0  # the absolute loss at that time
    gradient_scale: float = 0.0  # the largest gradient that a step began with
    eps: float = SINGLE_EPS  # of the coarsest parameter, or of the loss

    def measured(self, loss: float) -> float:
        """Return the measured noise. It is taken to fall with the loss. Where it does not, it is measured again."""
        return self.size if abs(loss) >= self.loss else self.size * (abs(loss) / self.loss)

    def record(self, size: float, loss: float) -> None:
        self.size = max(size, self.measured(loss))
        self.loss = abs(loss)

    def last_digits(self, loss: float) -> float:
        """Return by how much two equal losses may differ, if nothing in them cancels."""
        return ROUNDING * self.eps * abs(loss)

    def tight(self, loss: float) -> float:
        """Return a tight bound on the error of a loss: a few last digits, or a few times the measured noise."""
        return max(self.last_digits(loss), NOISE_MARGIN * self.measured(loss))

    def generous(self, loss: float) -> float:
        """Return a bound that also holds for a sum of many terms."""
        return max(self.eps ** (2 / 3) * abs(loss), NOISE_MARGIN * self.measured(loss))

    def last_digit(self, loss: float) -> float:
        """Return the loss's last digit. Half precision counts as single, since it is too coarse to stop at."""
        return min(self.eps, SINGLE_EPS) * abs(loss)

    @property
    def is_half(self) -> bool:
        return self.eps > SINGLE_EPS

    @property
    def is_double(self) -> bool:
        return self.eps < SINGLE_EPS


def grain(eps: float, x: Tensor, gradient: Tensor) -> Tensor:
    """Return what the loss may change by when each parameter on the last axis moves by its last digit."""
    return (eps * x).mul_(gradient).abs_().sum(-1, keepdim=True)


def agreement(eps: float) -> float:
    """Return the relative difference that two ways to compute one derivative may show."""
    return min(eps**0.5, 1000 * eps)

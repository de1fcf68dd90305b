"""The closure's noise, as the run has measured it. Residuals that cancel have far more than their dtype says."""

from dataclasses import dataclass


@dataclass
class Noise:
    size: float = 0.0  # the last change of the loss that its slopes could not explain, and a repeat could
    loss: float = 0.0  # the absolute loss at that time
    gradient_scale: float = 0.0  # the largest gradient that a step began with

    def at(self, loss: float) -> float:
        """It is taken to fall with the loss. Where it does not, it is measured again."""
        return self.size if abs(loss) >= self.loss else self.size * (abs(loss) / self.loss)

    def record(self, size: float, loss: float) -> None:
        self.size, self.loss = max(size, self.at(loss)), abs(loss)

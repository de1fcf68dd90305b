"""The logistic loss. A head's outputs share one softmax, or each has a sigmoid of its own."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .sparse import SparsePair


class RowChunk(NamedTuple):
    x: Tensor | SparsePair
    y: Tensor  # for a softmax, class numbers; for sigmoids, 0s and 1s shaped (rows, outputs)
    weights: Tensor | None  # they broadcast to y; None if all are 1

    @property
    def has_sigmoids(self) -> bool:
        return self.y.dim() == 2

    def summed_loss(self, logits: Tensor) -> Tensor:
        if self.has_sigmoids:
            # binary_cross_entropy_with_logits cancels where a 0 is predicted well, and a large weight shows that.
            logs = F.logsigmoid(logits * (2 * self.y - 1))
            return -(logs if self.weights is None else logs * self.weights).sum()
        if self.weights is None:
            return F.cross_entropy(logits, self.y, reduction="sum")
        return F.cross_entropy(logits, self.y, reduction="none") @ self.weights

    def margins(self, logits: Tensor) -> Tensor:
        """Each class's logit less that of the label, shaped (rows, choices, classes). A sigmoid is a choice of two."""
        if self.has_sigmoids:
            return torch.stack([-logits * self.y, logits * (1 - self.y)], 2)
        return (logits - logits.gather(1, self.y[:, None]))[:, None]

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.sigmoid() if self.has_sigmoids else logits.softmax(1)

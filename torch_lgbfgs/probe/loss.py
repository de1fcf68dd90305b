"""The logistic loss. A head's outputs share one softmax, or each has a sigmoid of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..work import batch_for
from .matrix import slices
from .sparse import SparsePair

PIECE = 2**20  # features and logits that a CPU takes at a time; more save overhead, and fall out of the cache
LEAST_PIECE = 256  # rows; with fewer, reading the weights costs more than the cache saves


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

    def pieces(self, outputs: int) -> Iterator["RowChunk"]:
        """Split dense rows, so that the gradient's product finds in the cache what the logits' product has read."""
        if isinstance(self.x, SparsePair):
            yield self
            return
        span = max(LEAST_PIECE, batch_for(self.x.device, PIECE) // (self.x.shape[1] + outputs))
        for some in slices(len(self.y), span):
            yield RowChunk(self.x[some], self.y[some], None if self.weights is None else self.weights[some])

    def add_gradients(self, weight: Tensor, bias: Tensor, gradients: tuple[Tensor, Tensor]) -> Tensor:
        """Add the summed loss's gradients in the weight and the bias to these, in closed form, and return that loss.

        The logits are laid out as (outputs, rows), in which a softmax over few classes is several times faster.
        """
        if isinstance(self.x, SparsePair):
            logits = (self.x.times(weight.T) + bias).T
        else:
            logits = torch.addmm(bias[:, None], weight, self.x.T)
        logs, slopes = sigmoid_terms(logits, self.y.T) if self.has_sigmoids else softmax_terms(logits, self.y[None])
        if self.weights is not None:
            weights = self.weights.reshape(len(self.y), -1).T
            logs *= weights
            slopes *= weights
        if isinstance(self.x, SparsePair):
            gradients[0].add_((self.x.transpose @ slopes.T.contiguous()).T)
        else:
            gradients[0].addmm_(slopes, self.x)
        gradients[1].add_(slopes.sum(1))
        return -logs.sum()

    def margins(self, logits: Tensor) -> Tensor:
        """Each class's logit less that of the label, shaped (rows, choices, classes). A sigmoid is a choice of two."""
        if self.has_sigmoids:
            return torch.stack([-logits * self.y, logits * (1 - self.y)], 2)
        return (logits - logits.gather(1, self.y[:, None]))[:, None]

    def probabilities(self, logits: Tensor) -> Tensor:
        return logits.sigmoid() if self.has_sigmoids else logits.softmax(1)


def sigmoid_terms(logits: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log-probabilities of the labels, and the loss's slopes in the logits. Neither cancels."""
    signs = 2 * y - 1
    margins = logits * signs
    return F.logsigmoid(margins), -signs * torch.sigmoid(-margins)


def softmax_terms(logits: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the same for a softmax over the first axis."""
    slopes = logits.log_softmax(0)
    logs = slopes.gather(0, y)
    others = slopes.exp_().scatter_(0, y, 0).sum(0, keepdim=True)  # 1 − p, which a p near 1 would round away
    logs = torch.where(others < 0.5, torch.log1p(-others), logs)
    return logs, slopes.scatter_(0, y, -others)

"""When a probe has converged: its probabilities have stopped moving.

A bound on the gradient would depend on the columns' units and on the penalty. So the test compares the
probabilities of some rows with those of a fifth of the iterations ago, which allows for slow progress.
"""

from collections import deque

import torch
from torch import Tensor

# A longer look back costs that many iterations, and a shorter one mistakes a pause for the end.
LEAST_WINDOW, WINDOW_SHARE, LONGEST_WINDOW = 2, 0.2, 40


class Convergence:
    """A penalised fit is also judged on midpoints of rows: they lie near the boundaries, as new rows may.

    With no penalty those may never settle, since separable classes have no minimiser.
    """

    def __init__(self, logits: Tensor, is_penalised: bool) -> None:
        self._is_penalised = is_penalised
        self._past = deque([self._probabilities(logits)], LONGEST_WINDOW)
        self._iterations = 0
        self.change = 1.0  # the largest of any probability, over the window

    def record(self, logits: Tensor) -> None:
        self._iterations += 1
        while len(self._past) > max(LEAST_WINDOW, WINDOW_SHARE * self._iterations):
            self._past.popleft()
        now = self._probabilities(logits)
        if self._iterations >= LEAST_WINDOW:
            self.change = (now - self._past[0]).abs_().max().item()
        self._past.append(now)

    def _probabilities(self, logits: Tensor) -> Tensor:
        if self._is_penalised:
            logits = torch.cat([logits, (logits + logits.roll(1, 0)) / 2])
        return logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)

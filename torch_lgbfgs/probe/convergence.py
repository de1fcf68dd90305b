"""When a probe has converged: its probabilities have stopped moving.

A bound on the gradient would depend on the columns' units and on the penalty. So the test compares the
probabilities of some rows with those of a few iterations ago. A fit that takes many iterations gains little in each,
so it looks further back.
"""

from collections import deque

import torch
from torch import Tensor

# A longer look back costs that many iterations, and a shorter one mistakes a pause for the end.
LEAST_WINDOW, WINDOW_SHARE, QUICK = 2, 0.25, 25  # the share is of the iterations beyond those of a quick fit
KEPT = 4  # earlier probabilities in a window; more take memory, and let it end a little sooner


class Convergence:
    """A penalised fit is also judged on midpoints of rows: they lie near the boundaries, as new rows may.

    With no penalty those may never settle, since separable classes have no minimiser.
    """

    def __init__(self, logits: Tensor, is_penalised: bool) -> None:
        self._is_penalised = is_penalised
        self._past = deque([(0, self._probabilities(logits))])  # each with its iteration
        self._iterations = 0
        self.change = 1.0  # the largest of any probability, over the window

    def record(self, logits: Tensor) -> None:
        self._iterations += 1
        now, past = self._probabilities(logits), self._past
        window = max(LEAST_WINDOW, int(WINDOW_SHARE * (self._iterations - QUICK)))
        while len(past) > 1 and past[1][0] <= self._iterations - window:
            past.popleft()
        if self._iterations >= LEAST_WINDOW:
            self.change = (now - past[0][1]).abs_().max().item()
        if self._iterations - past[-1][0] >= window // KEPT:
            past.append((self._iterations, now))

    def _probabilities(self, logits: Tensor) -> Tensor:
        if self._is_penalised:
            logits = torch.cat([logits, (logits + logits.roll(1, 0)) / 2])
        return logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)

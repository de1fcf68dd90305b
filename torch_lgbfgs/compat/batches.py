"""Telling a loop over mini-batches from a sequence of problems that are each to be solved.

What a step gains on one batch by going further than L-BFGS would, it loses on the others. So a loop
over batches gets no initial matrix once that stops helping on new rows, and a head takes short steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch

from ..objective.objective import Point
from ..options import Options
from ..search.line import Line

LOST_GAIN = 0.25  # the share of a step's gain that the next objective must take back; lower is warier
# Fixed steps of length lr cover 1 − exp(−lr · max_iter) of the way. From here on, that is all of it.
WHOLE_WAY = 3.0
BATCH_STEP = 0.6  # of a head's quasi-Newton step; shorter overfits a batch less, and solves it more slowly
FALL, PATIENCE = 0.3, 3  # progress is a fall by this share within so many steps; laxer values overfit for longer
MINI_BATCHES = "the objective changes with every step, as mini-batches do"


class Change(NamedTuple):
    """How the last step ended, given that this one begins elsewhere or on another objective."""

    last: Point
    gain: float  # the fall of the loss over that step
    converged: bool


@dataclass
class Batches:
    seen: bool = False  # the steps are on mini-batches
    last_curvature: float = 0.0  # s·y of the last move, if that was stored
    lowest: float = 0.0  # of the steps' first losses, which are on rows that were not fitted
    idle: int = 0  # steps since that fell

    def are_overfitted(self, is_head: bool) -> bool:
        """Return whether a preconditioner would overfit the current mini-batch.

        A network's preconditioner is cheap, so it stays in use for as long as each new batch gains by it.
        """
        return self.seen and (is_head or self.idle >= PATIENCE)

    def shortened(self, line: Line, is_head: bool, max_iter: int) -> Line:
        """Shorten a head's iteration, if the step has enough iterations to reach the batch's own minimum."""
        return line.scaled(BATCH_STEP) if self.seen and is_head and max_iter >= WHOLE_WAY else line

    def observe(self, point: Point, change: Change | None, options: Options, rate: float) -> None:
        """Decide from a step's first point whether the steps are mini-batches. `rate` is the largest lr."""
        self.idle += 1
        if change is None or point.loss + FALL * abs(point.loss) < self.lowest:
            self.lowest, self.idle = point.loss, 0
        if change is None:
            self.seen = False
            return
        held_back = options.default_search and rate * options.max_iter < WHOLE_WAY
        lost = point.loss - change.last.loss > LOST_GAIN * change.gain and torch.equal(point.x, change.last.x)
        self.seen = (self.seen or lost) and (held_back or not change.converged)

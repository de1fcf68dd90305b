"""When a probe has converged: its probabilities, its logits and its weights have stopped moving.

A bound on the gradient would depend on the columns' units and on the penalty. So the test compares the head with that
of a few iterations ago: on a sample of rows, and once those stand still, on all. A fit that takes many iterations
gains little in each, so it looks further back.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .head import logits_of
from .loss import RowChunk

# A longer look back costs that many iterations, and a shorter one mistakes a pause for the end.
LEAST_WINDOW, WINDOW_SHARE, QUICK = 2, 0.25, 25  # the share is of the iterations beyond those of a quick fit
LEAST_HALF = 5  # iterations in each half of a window, to give a rate; fewer mistake a short step for fast convergence
LEAST_SHARE = 0.1  # of a window's move, that is taken to be left; less ends long fits sooner, and some at a pause
KEPT = 4  # earlier heads in a window; more take memory, and let it end a little sooner
# Probabilities stand still near 0 and 1, wherever the logits go. So those, and the weights, may move by so many
# tolerances of their size. They settle far later than the probabilities do, so fewer cost iterations.
LOOSER = 30.0
SURE = 9.0  # a logit this far under that of the row's label may fall for ever, if there is no penalty


class Past(NamedTuple):
    iteration: int
    weight: Tensor
    bias: Tensor


class Convergence:
    """The recent heads of a fit, and the test of whether they have stopped moving.

    A penalised fit is also judged on midpoints of rows, which lie near the boundaries, as new rows may.
    With no penalty those may never settle, since separable classes have no minimiser.
    """

    def __init__(self, weight: Tensor, bias: Tensor, is_penalised: bool) -> None:
        self._is_penalised = is_penalised
        self._now = Past(0, weight.detach().clone(), bias.detach().clone())
        self._past = deque([self._now])

    def record(self, weight: Tensor, bias: Tensor) -> None:
        now = self._now = Past(self._now.iteration + 1, weight.detach().clone(), bias.detach().clone())
        past, window = self._past, max(LEAST_WINDOW, int(WINDOW_SHARE * (now.iteration - QUICK)))
        while len(past) > 1 and past[1].iteration <= now.iteration - window:
            past.popleft()
        if now.iteration - past[-1].iteration >= window // KEPT:
            past.append(now)

    def is_within(
        self, tol: float, sample: RowChunk, chunks: Iterable[RowChunk], still_to_go: Callable[[], Tensor]
    ) -> bool:
        """Return whether the head has moved by less than `tol`. `still_to_go` bounds each weight's own Newton step."""
        now, then = self._now, self._past[0]
        if now.iteration < LEAST_WINDOW:
            return False
        allowed = LOOSER * tol * now.weight.abs().max() if self._is_penalised else math.inf
        share = self._share_to_come()
        return (
            bool(share * (now.weight - then.weight).abs_().max() <= allowed)
            and share * self._on_rows(sample, self._is_penalised) < tol
            and bool(still_to_go().max() <= allowed)
            and all(share * self._on_rows(chunk, False) < tol for chunk in chunks)
        )

    def _share_to_come(self) -> float:
        """Estimate the way that is left, as a share of that in the window. Its halves give a linear rate (Aitken)."""
        now, middle, then = self._now, self._past[len(self._past) // 2], self._past[0]
        newer, older = now.iteration - middle.iteration, middle.iteration - then.iteration
        if min(newer, older) < LEAST_HALF:
            return 1.0
        moves = torch.stack([now.weight - middle.weight.to(now.weight), (middle.weight - then.weight).to(now.weight)])
        new_move, old_move = moves.flatten(1).norm(dim=1).tolist()
        rate = (new_move * older) / (old_move * newer) if old_move else 1.0
        return 1.0 if rate > 0.5 else max(2 * rate**2, LEAST_SHARE)

    def _on_rows(self, rows: RowChunk, with_midpoints: bool) -> float:
        now, then = self._now, self._past[0]
        weight, bias = (torch.cat([a, b.to(a)]) for a, b in zip(now[1:], then[1:], strict=True))
        new, old = logits_of(rows.x, weight, bias).chunk(2, 1)
        margins = [rows.margins(logits).clamp_min_(-math.inf if self._is_penalised else -SURE) for logits in (new, old)]
        of_logits = ((margins[0] - margins[1]).abs_() / margins[0].abs().clamp_min_(1)).max() / LOOSER
        if with_midpoints:
            new, old = (torch.cat([logits, (logits + logits.roll(1, 0)) / 2]) for logits in (new, old))
        return torch.maximum(of_logits, (rows.probabilities(new) - rows.probabilities(old)).abs_().max()).item()

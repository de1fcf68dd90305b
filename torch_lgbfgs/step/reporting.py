"""The callback and the progress bar."""

from collections.abc import Callable
from typing import Any

import torch

from ..objective.ranks import Ranks
from ..result import Result

Callback = Callable[[Result], object]


class Reporter:
    """The callback and the progress bar. The callback runs in the caller's grad mode, and only rank 0 has a bar."""

    def __init__(self, callback: Callback | None, grad_mode: bool, progress: bool, max_iter: int, ranks: Ranks) -> None:
        self._callback, self._grad_mode, self._ranks = callback, grad_mode, ranks
        self.is_wanted = callback is not None or progress or ranks.size > 1
        self._bar: Any = None
        if progress and ranks.rank == 0:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=max_iter, desc="LGBFGS")

    def report(self, result: Result, share_used: float) -> bool:
        """Report an iteration. Returns whether any rank wants to stop."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"loss {result.loss:.7g}, gradient {result.gradient_norm:.1e}", refresh=False)
            self._bar.update(round(share_used * self._bar.total) - self._bar.n)
        try:
            with torch.set_grad_enabled(self._grad_mode):
                stop = self._callback is not None and bool(self._callback(result))
        except Exception:
            self._ranks.maximum([False, True])
            raise
        stop_anywhere, failed = self._ranks.maximum([stop, False])
        if failed:
            raise RuntimeError("the callback raised an exception on another rank")
        return bool(stop_anywhere)

    def close(self, share_used: float) -> None:
        if self._bar is not None:
            self._bar.n = round(share_used * self._bar.total)
            self._bar.close()

"""The callback and the progress bar."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

from ..objective.ranks import Ranks
from ..result import Result

Callback = Callable[[Result], object]
Report = Callable[[Result | None, float], bool]  # given an iteration's result, if any, and the share of the step used


@contextmanager
def reporting(
    callback: Callback | None, grad_mode: bool, progress: bool, max_iter: int, ranks: Ranks
) -> Iterator[Report | None]:
    """Yield what to call after each iteration, which says whether any rank wants to stop.

    The callback runs in `grad_mode`, that of the caller of `step`.
    """
    if callback is None and not progress and ranks.size == 1:
        yield None
        return
    with ExitStack() as stack:
        bar = None
        if progress and ranks.rank == 0:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(total=max_iter, desc="LGBFGS"))

        def report(result: Result | None, share_used: float) -> bool:
            if bar is not None:
                bar.update(round(share_used * max_iter) - bar.n)
            if result is None:
                return False
            if bar is not None:
                bar.set_postfix_str(f"loss {result.loss:.7g}, gradient {result.gradient_norm:.1e}", refresh=False)
            try:
                with torch.set_grad_enabled(grad_mode):
                    stop = callback is not None and bool(callback(result))
            except Exception:
                ranks.maximum([False, True])
                raise
            stop_anywhere, failed = ranks.maximum([stop, False])
            if failed:
                raise RuntimeError("the callback raised an exception on another rank")
            return bool(stop_anywhere)

        yield report

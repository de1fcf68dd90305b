"""`n_iter` and `func_evals`, kept where scripts written for torch.optim.LBFGS look for them, and as it counts."""

from typing import Any

from ..objective.closure import Closure
from ..options import Options
from ..result import StopReason


class Totals:
    def __init__(self, state: dict[str, Any], closure: Closure) -> None:
        self._state, self._closure = state, closure
        self._calls_before = state.setdefault("func_evals", 0)
        state.setdefault("n_iter", 0)

    @property
    def calls(self) -> int:
        return self._calls_before + self._closure.calls

    def count_calls(self) -> None:
        self._state["func_evals"] = self.calls

    def add_iterations(self, count: int) -> None:
        """Add to `n_iter`. An iteration counts when it begins, even if it then finds no step."""
        self._state["n_iter"] += count
        self.count_calls()

    def skip_step(self, stop: StopReason, options: Options) -> None:
        """Count a step that starts at a converged point as torch would, so that `while n_iter < limit` ends.

        Within tolerance_grad it takes none. But with no tolerance_change it seldom gets that far, and loops such
        as DeepXDE's wait for that one iteration for ever.
        """
        if stop is not StopReason.TOLERANCE_GRAD or (options.tolerance_change <= 0 and self._state["n_iter"]):
            self.add_iterations(1)

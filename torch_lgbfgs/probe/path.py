"""Fits at one C after another, and the record of those that did not converge."""

import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cache

from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from ..result import Result, StopReason
from .head import Coefficients
from .regression import Regression
from .rows import Labelled
from .setup import Setup
from .span import SpanRegression, suits_span


class Paths:
    def __init__(self, setup: Setup, l1_ratio: float, promised: float, bar: tqdm) -> None:  # type: ignore[type-arg]
        """A fit within the `promised` tolerance has converged. A bar counts fits if it has a total, else iterations."""
        self._setup, self._l1_ratio, self._promised, self.bar = setup, l1_ratio, promised, bar
        self._failed: dict[float, StopReason] = {}
        self.iterations = 0  # of the last fit

    def follow(
        self, rows: Labelled, values: Sequence[float], starts: dict[float, Coefficients], is_rough: bool = False
    ) -> Iterator[Coefficients]:
        """Yield the head at each value of C. A fit that is given no start goes on from the earlier fits."""
        may_use_span, total_weight = not self._l1_ratio and suits_span(rows, self._setup), float(rows.weights.sum())
        span = cache(lambda: SpanRegression(rows, self._setup))
        regression = cache(lambda: Regression(rows, self._setup, None, self._report))
        known: list[tuple[float, Coefficients]] = []
        for C in values:
            start = starts.get(C) or predicted(known, C, self._l1_ratio > 0)
            strength = 1 / (C * total_weight)
            if may_use_span and known:
                start = start or known[-1][1]
            if may_use_span and strength and (found := span().fit(strength, start, is_rough)):
                head, self.iterations = found.head, found.iterations
                failure = None if found.converged else StopReason.MAX_ITER
                self._show(found.loss, found.iterations)
            else:
                head, self.iterations, failure = self._fit(regression(), strength, start, is_rough)
            if failure is not None:
                self._failed[C] = failure
            known = [*known[-1:], (C, head)]
            self.bar.update(1 if self.bar.total else 0)
            yield head

    def _fit(
        self, regression: Regression, strength: float, start: Coefficients | None, is_rough: bool
    ) -> tuple[Coefficients, int, StopReason | None]:
        """Return the head, its iterations, and why it has not converged, if it has not."""
        if start is not None:
            regression.place(start)
        fit = regression.fit(strength * (1 - self._l1_ratio), strength * self._l1_ratio, is_rough)
        has_converged = fit.converged or regression.is_within(self._promised)
        return regression.head(), fit.iterations, None if has_converged else fit.stop_reason

    def expect(self, more_fits: int) -> None:
        self.bar.total = (self.bar.total or 0) + more_fits

    def _report(self, result: Result) -> None:
        self._show(result.loss, 1)

    def _show(self, loss: float, iterations: int) -> None:
        self.bar.set_postfix_str(f"loss {loss:.7g}", refresh=False)
        self.bar.update(0 if self.bar.total else iterations)

    def warn_of_failures(self) -> None:
        for reason in set(self._failed.values()):
            values = ", ".join(f"{C:g}" for C, found in self._failed.items() if found is reason)
            cure = (
                f"Raise max_iter (now {self._setup.max_iter}), or lower" if reason is StopReason.MAX_ITER else "Lower"
            )
            message = f"LinearProbe did not converge at C={values}: {reason.value}. {cure} C."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)


def predicted(known: list[tuple[float, Coefficients]], C: float, is_sparse: bool) -> Coefficients | None:
    """Extrapolate the last two heads in log C, by at most their distance. A sparse head keeps its signs."""
    if len(known) < 2 or math.inf == C:
        return None
    (earlier, a), (last, b) = known
    step = min(math.log(C / last) / math.log(last / earlier), 1)
    weight, bias = (new + step * (new - old) for old, new in zip(a, b, strict=True))
    return Coefficients(weight * (weight * b.weight > 0) if is_sparse else weight, bias)

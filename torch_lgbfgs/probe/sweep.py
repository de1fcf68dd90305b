"""Choosing C by cross-validation. Each fold goes from the strongest penalty to the weakest, with warm starts."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from ..options import refuse
from .head import Coefficients
from .rows import Labelled

Path = Callable[
    [Labelled, Sequence[float], Coefficients | None], Iterator[Coefficients]
]  # fits rows at each C, from a start


class Sweep:
    def __init__(self, probe: Any, rows: Labelled, sample_weight: np.ndarray | None) -> None:
        if not (probe.scoring is None or isinstance(probe.scoring, str) or callable(probe.scoring)):
            refuse("scoring", "None, one scorer or its name", probe.scoring)
        self._probe, self._rows, self._scorer = probe, rows, check_scoring(probe, probe.scoring)
        parameters = inspect.signature(self._scorer).parameters.values()
        takes_weights = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
        self._sample_weight = sample_weight if takes_weights else None
        splitter = check_cv(probe.cv, rows.labels, classifier=True)
        self._folds = [tuple(map(np.asarray, fold)) for fold in splitter.split(rows.features.index, rows.labels)]
        if not self._folds or not all(len(part) for fold in self._folds for part in fold):
            refuse("cv", "at least one pair of training and test rows, with neither empty", probe.cv)

    def fits(self, values: list[float]) -> int:
        return len(self._folds) * len(set(values))

    def run(
        self,
        values: list[float],
        path: Path,
        start: Coefficients | None,
        holding: Callable[[Coefficients], Any],
        memory: float,
    ) -> tuple[np.ndarray, dict[float, Coefficients]]:
        """The scores as (folds, values), and the last fold's heads. `holding` makes an estimator of a head."""
        ascending, scores = sorted(set(values)), []
        heads: dict[float, Coefficients] = {}
        for train, test in self._folds:
            first = heads.get(ascending[0], start)
            heads = dict(zip(ascending, path(self._rows[train], ascending, first), strict=True))
            score = self._scorer_on(test, memory)
            scores.append([score(holding(heads[C])) for C in values])
        return np.array(scores, float), heads

    def _scorer_on(self, test: np.ndarray, memory: float) -> Callable[[Any], float]:
        """Rows that are too many to copy reach the scorer as a `FeatureMatrix`, which the probe reads in chunks."""
        features, y = self._rows.features[test], self._probe.classes_[self._rows.labels[test]]
        x = features.copy() if 8 * len(features) * features.stored <= memory else features
        weights = {} if self._sample_weight is None else {"sample_weight": self._sample_weight[test]}
        return lambda candidate: float(self._scorer(candidate, x, y, **weights))


def best_of(values: list[float], scores: np.ndarray) -> float:
    """Of equals, the strongest penalty. A fold that gives no score at any value has no say."""
    known = scores[~np.isnan(scores).all(1)]
    if not len(known):
        raise ValueError("scoring gave NaN on every fold, so no C can be chosen")
    means = np.nan_to_num(known.mean(0), nan=-math.inf)
    best = min(C for C, mean in zip(values, means, strict=True) if mean >= means.max() - 1e-12 * abs(means.max()))
    if len(set(values)) > 1 and best in (min(values), max(values)) and best < math.inf:
        end, further = ("lowest", "smaller") if best == min(values) else ("highest", "larger")
        message = f"The best C, {best:g}, is at the end of the grid: it is the {end} value. Try {further} ones too."
        warnings.warn(message, UserWarning, stacklevel=4)
    return best

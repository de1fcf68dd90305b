"""Choosing C by cross-validation. Each fold goes from the strongest penalty to the weakest.

A fine grid is first screened with rough fits. Its best values are then fitted in full, until one of those leads.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from ..options import refuse
from .head import Coefficients
from .inputs import plain
from .path import Paths
from .rows import Labelled
from .scoring import Scorer

FINE = 12  # values; a grid of more is screened. With fewer, too few fits are spared to pay for the second pass.
FINALISTS = 3  # fitted in full at a time; more cost as many fits, and fewer miss a best value by a row or two


class Sweep:
    def __init__(self, probe: Any, rows: Labelled, sample_weight: np.ndarray | None, groups: Any) -> None:
        self._rows, self._sample_weight = rows, sample_weight
        self._y = rows.labels.astype(int) if rows.is_multilabel else probe.classes_[rows.labels]
        self._scorer = Scorer(probe, None if rows.is_multilabel else probe.classes_)
        splitter = check_cv(probe.cv, rows.labels, classifier=True)
        folds = splitter.split(rows.features.index, rows.labels, **{} if groups is None else {"groups": plain(groups)})
        self.folds = [tuple(np.asarray(plain(part)) for part in fold) for fold in folds]
        if not self.folds or not all(len(part) for fold in self.folds for part in fold):
            refuse("cv", "at least one pair of training and test rows, with neither empty", probe.cv)

    def run(
        self,
        values: list[float],
        paths: Paths,
        start: Coefficients | None,
        holding: Callable[[Coefficients], Any],
        memory: float,
        may_screen: bool,
    ) -> tuple[np.ndarray, dict[float, Coefficients]]:
        """The scores as (folds, values), and the last fold's heads. `holding` makes an estimator of a head."""
        grid = sorted(set(values))
        scores, heads = np.empty((len(self.folds), len(grid))), {} if start is None else {grid[0]: start}

        def fit(places: list[int], started: int, is_rough: bool) -> None:
            """So many values start from their last heads, and the others from the values before them."""
            some = [grid[place] for place in places]
            for fold, (train, test) in enumerate(self.folds):
                starts = {C: heads[C] for C in some[:started] if C in heads}
                heads.update(zip(some, paths.follow(self._rows[train], some, starts, is_rough), strict=True))
                score = self._scorer_on(test, memory)
                scores[fold, places] = [score(holding(heads[C])) for C in some]

        is_screened = may_screen and len(grid) > FINE
        fit([*range(len(grid))], 1, is_screened)
        rough = set(range(len(grid)) if is_screened else ())
        while (order := ranking(scores))[0] in rough:
            finalists = sorted(rough.intersection(order[:FINALISTS]))
            paths.expect(len(finalists) * len(self.folds))
            fit(finalists, len(finalists), False)
            rough.difference_update(finalists)
        return scores[:, [grid.index(C) for C in values]], heads

    def _scorer_on(self, test: np.ndarray, memory: float) -> Callable[[Any], float]:
        """Rows that are too many to copy reach the scorer as a `FeatureMatrix`, which the probe reads in chunks."""
        features, y = self._rows.features[test], self._y[test]
        x = features.copy() if 8 * len(features) * features.stored <= memory else features
        weights = None if self._sample_weight is None else self._sample_weight[test]
        return lambda candidate: self._scorer(candidate, x, y, weights)


def ranking(scores: np.ndarray) -> list[int]:
    """Order the columns from best to worst, and equals from left to right. A fold with no score is left out."""
    known = scores[~np.isnan(scores).all(1)]
    if not len(known):
        raise ValueError("scoring gave NaN on every fold, so no C can be chosen")
    means = np.nan_to_num(known.mean(0), nan=-math.inf)
    means[means >= means.max() - 1e-12 * abs(means.max())] = math.inf
    return np.argsort(-means, kind="stable").tolist()


def best_of(values: list[float], scores: np.ndarray) -> float:
    """Return the C with the best mean score. Of equal ones, that is the strongest penalty."""
    best = sorted(values)[ranking(scores[:, np.argsort(values)])[0]]
    if len(set(values)) > 1 and best in (min(values), max(values)) and best < math.inf:
        end, further = ("lowest", "smaller") if best == min(values) else ("highest", "larger")
        message = f"The best C, {best:g}, is at the end of the grid: it is the {end} value. Try {further} ones too."
        warnings.warn(message, UserWarning, stacklevel=4)
    return best

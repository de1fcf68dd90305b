"""A scorer keeps its own meaning. Only where it would fail is it told what a fold's rows do not show."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.metrics import check_scoring

from ..options import refuse


class Scorer:
    def __init__(self, probe: Any, classes: np.ndarray | None) -> None:
        """`classes` is None with many labels to a row, where each has its column."""
        if not (probe.scoring is None or isinstance(probe.scoring, str) or callable(probe.scoring)):
            refuse("scoring", "None, one scorer or its name", probe.scoring)
        self._scorer: Callable[..., float] = check_scoring(probe, probe.scoring)
        self._classes, self._is_named = classes, isinstance(probe.scoring, str)
        self._takes_weights = True  # until it has refused them

    def __call__(self, candidate: Any, x: Any, y: np.ndarray, sample_weight: np.ndarray | None) -> float:
        """A scorer that cannot tell which of two classes is the positive one gets them as 0 and 1."""
        if self._classes is None or len(self._classes) != 2:
            return self._with_labels_if_needed(candidate, x, y, sample_weight)
        numbered = copy.copy(candidate)
        numbered.classes_ = np.arange(2)
        numbers = (y == self._classes[1]).astype(int)
        try:
            is_unclear = self._is_named and len(np.unique(y)) == 1 and self._takes_second(candidate, numbered, x)
            if not is_unclear:
                return self._with_labels_if_needed(candidate, x, y, sample_weight)
        except ValueError:
            with suppress(ValueError):
                return self._with_labels_if_needed(numbered, x, numbers, sample_weight)
            raise
        return self._with_labels_if_needed(numbered, x, numbers, sample_weight)

    def _takes_second(self, candidate: Any, numbered: Any, x: Any) -> bool:
        """Whether the scorer takes the second class for the positive one, if it sees both.

        Brier's score does, and yet takes the label 1 for the positive one in a fold that shows no other.
        """
        twice = x[np.zeros(2, int)]
        return len({self._score(each, twice, each.classes_, None) for each in (candidate, numbered)}) == 1

    def _with_labels_if_needed(self, candidate: Any, x: Any, y: np.ndarray, sample_weight: np.ndarray | None) -> float:
        try:
            return self._score(candidate, x, y, sample_weight)
        except ValueError:
            if self._classes is not None and len(np.unique(y)) < len(self._classes):
                with suppress(TypeError, ValueError), config_context(enable_metadata_routing=True):
                    return self._score(candidate, x, y, sample_weight, labels=candidate.classes_)
            raise

    def _score(self, candidate: Any, x: Any, y: np.ndarray, sample_weight: np.ndarray | None, **more: Any) -> float:
        if sample_weight is not None and self._takes_weights:
            try:
                return float(self._scorer(candidate, x, y, sample_weight=sample_weight, **more))
            except TypeError as error:
                if "sample_weight" not in str(error):
                    raise
                self._takes_weights = False
        return float(self._scorer(candidate, x, y, **more))

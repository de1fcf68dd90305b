"""A scorer that is told what a fold's own rows may not show: all the labels, and which of two is the positive one."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from ..options import refuse


class Scorer:
    def __init__(self, probe: Any, classes: np.ndarray | None) -> None:
        """`classes` is None with many labels to a row, where each has its column."""
        if not (probe.scoring is None or isinstance(probe.scoring, str) or callable(probe.scoring)):
            refuse("scoring", "None, one scorer or its name", probe.scoring)
        self._scorer = check_scoring(probe, probe.scoring)
        # What make_scorer wraps has no public name. Without it, the scorer is used as it came.
        metric = getattr(self._scorer, "_score_func", None)
        self._takes_weights = takes(metric or self._scorer, "sample_weight")
        if metric is not None and classes is not None:
            known = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
            wanted = {name: value for name, value in known.items() if name in inspect.signature(metric).parameters}
            self._scorer = copy.copy(self._scorer)
            self._scorer._kwargs = wanted | self._scorer._kwargs

    def __call__(self, candidate: Any, x: Any, y: np.ndarray, sample_weight: np.ndarray | None) -> float:
        weights = {"sample_weight": sample_weight} if self._takes_weights and sample_weight is not None else {}
        return float(self._scorer(candidate, x, y, **weights))


def takes(function: Callable[..., Any], name: str) -> bool:
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())

"""The scikit-learn contract: arguments, fitted attributes and predictions."""

import copy
import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from ..memory.linalg import has_float64
from . import inputs
from .arguments import Arguments, read_arguments
from .head import Coefficients
from .head_file import HeadFile
from .matrix import CPU, FeatureMatrix
from .path import Paths
from .rows import Labelled
from .setup import PLAIN_FLOAT32, USUAL_TOL, setup_for
from .sweep import Sweep, best_of


class LinearProbe(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Logistic regression on frozen features, with the objective of scikit-learn's `LogisticRegression`.

    It minimises C · Σ weightᵢ · lossᵢ + (1 − l1_ratio) / 2 · ‖W‖² + l1_ratio · ‖W‖₁. X may be an array, a tensor,
    a data frame, a sparse matrix or a memory map, in any precision. Predictions are arrays. y holds a label for
    each row, or is a matrix of 0s and 1s: then each column gets a binary head of its own.

    Example:
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> round(LinearProbe(C=0.316).fit(X, y).score(X, y), 2)
        0.98

    Args:
        C: the inverse of the penalty, or `math.inf` for none. A sequence is swept with warm starts: the value
            with the best mean score is refitted on all rows. Of equals, that is the least.
        l1_ratio: the share of the penalty that is L1. Its zeros are exact.
        fit_intercept: fit an intercept, which has no penalty.
        class_weight: None, "balanced", or a dict from labels to weights.
        max_iter: iterations for each fit.
        tol: stop once the last few iterations have moved no row's probability by this much, and logits and
            weights have settled too. None means 1e-4, or full precision for a tiny problem.
        warm_start: start from the last `coef_` and `intercept_`.
        cv: for a sweep, the number of stratified folds, a splitter, or pairs of training and test rows.
        scoring: for a sweep, a scorer or its name. None is accuracy.
        device: where to compute. None is the device of X.
        verbose: show a progress bar.
        random_state: accepted as by `LogisticRegression`. It has no effect, since a fit is deterministic.

    Attributes:
        classes_: the labels, in the order of the outputs.
        coef_, intercept_: shaped (classes, features) and (classes,). Two classes have one output, for the second.
        head_: a `torch.nn.Linear` that computes `decision_function`, with one column for two classes.
        n_iter_: the iterations of the last fit, shaped (1,).
        C_: the value that was fitted.
        scores_: after a sweep, shaped (folds, values), in the order of `C`.
    """

    coef_: Any  # an array, or a sparse matrix
    _is_multilabel, _device, random_state = False, CPU, None  # for a pickle that lacks them

    def __init__(
        self,
        C: float | Sequence[float] = 1.0,
        *,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        max_iter: int = 1000,
        tol: float | None = None,
        warm_start: bool = False,
        cv: Any = 5,
        scoring: str | Callable[..., float] | None = None,
        device: str | torch.device | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.C = C
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.cv = cv
        self.scoring = scoring
        self.device = device
        self.verbose = verbose
        self.random_state = random_state

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LinearProbe":
        """Return the head that `lgbfgs-probe` has saved, as a fitted probe. Raises ValueError for any other file."""
        try:
            saved = HeadFile.load(path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        probe = cls(saved.C if saved.rows else 1.0)
        probe.classes_ = np.array(saved.classes)
        probe.C_ = saved.C
        probe.n_iter_ = np.zeros(1, np.int32)
        probe.n_features_in_ = saved.weight.shape[1]
        if saved.columns and not all(map(str.isdecimal, saved.columns)):
            probe.feature_names_in_ = np.array(saved.columns, object)
        probe._is_multilabel = saved.multilabel
        probe._adopt(torch.promote_types(saved.weight.dtype, torch.float32), saved.coefficients())
        return probe

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "LinearProbe":
        """Fit the probe. `groups` go to the splitter of a sweep. A fit that raises leaves the earlier one as it was."""
        before = dict(vars(self))
        try:
            with torch.inference_mode(False):
                self._fit(read_arguments(self), X, y, sample_weight, groups)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, arguments: Arguments, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        features, values = inputs.read_features(self, X, reset=True), arguments.values
        y, weights = inputs.read_labels(y, features), inputs.read_sample_weight(sample_weight, len(features))
        classes, rows = inputs.labelled(features, y, weights, self.class_weight)
        start = self._warm_start(rows)
        setup = setup_for(rows, arguments.device, int(self.max_iter), self.tol, bool(self.fit_intercept))
        self.classes_, self.C_, self._is_multilabel, self._device = classes, values[0], rows.is_multilabel, setup.device
        self.__dict__.pop("scores_", None)
        sweep = Sweep(self, rows, None if sample_weight is None else weights, groups) if arguments.is_sweep else None
        total, unit = (len(sweep.folds) * len(set(values)) + 1, " fits") if sweep else (None, " iterations")
        bar = tqdm(total=total, desc="LinearProbe", unit=unit, miniters=0, disable=not self.verbose)
        paths = Paths(setup, self.l1_ratio, USUAL_TOL if self.tol is None else self.tol, bar)
        with bar, torch.autocast(setup.device.type, enabled=False), PLAIN_FLOAT32:
            if sweep is not None:
                holding = partial(self._candidate, features.dtype)
                may_screen = self.tol is None and setup.tol == USUAL_TOL
                self.scores_, heads = sweep.run(values, paths, start, holding, setup.memory, may_screen)
                self.C_ = best_of(values, self.scores_)
                start = heads[self.C_]
            (head,) = paths.follow(rows, [self.C_], {} if start is None else {self.C_: start})
        self._adopt(features.dtype, head)
        self.head_ = self._layer()
        self.n_iter_ = np.array([paths.iterations], np.int32)
        paths.warn_of_failures()

    def _warm_start(self, rows: Labelled) -> Coefficients | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        shape = (rows.outputs, rows.features.shape[1])
        if self.coef_.shape != shape:
            raise ValueError(f"warm_start needs a coef_ shaped {shape} for these data, but it is {self.coef_.shape}")
        return self._head()

    def _adopt(self, dtype: torch.dtype, head: Coefficients) -> None:
        self.coef_, self.intercept_ = (part.to(dtype).numpy() for part in head)
        self.__dict__.pop("head_", None)

    def _candidate(self, dtype: torch.dtype, head: Coefficients) -> "LinearProbe":
        """Return a fitted copy with this head for a scorer, which passes rows without their columns' names."""
        candidate = copy.copy(self)
        candidate.__dict__.pop("feature_names_in_", None)
        candidate._adopt(dtype, head)
        if self._is_multilabel:  # or a scorer would take two labels for two classes
            candidate.classes_ = np.tile([0, 1], (len(self.classes_), 1))
        return candidate

    def _head(self) -> Coefficients:
        weight = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
        return Coefficients(*(torch.from_numpy(np.array(part, np.float64)) for part in (weight, self.intercept_)))

    def _layer(self) -> torch.nn.Linear:
        check_is_fitted(self, "coef_")
        is_double = self.coef_.dtype == np.float64 and has_float64(self._device)
        return self._head().layer(torch.float64 if is_double else torch.float32, self._device)

    @cached_property
    def head_(self) -> torch.nn.Linear:
        return self._layer()

    def sparsify(self) -> "LinearProbe":
        """Store `coef_` as a SciPy CSR matrix. The dense `head_` is dropped, and built again if it is asked for."""
        check_is_fitted(self, "coef_")
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        self.__dict__.pop("head_", None)
        return self

    def densify(self) -> "LinearProbe":
        """Store `coef_` as an array."""
        check_is_fitted(self, "coef_")
        self.coef_ = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits, shaped (rows, classes). With two classes, the second one's log-odds, shaped (rows,)."""
        check_is_fitted(self, "coef_")
        features = inputs.read_features(self, X, reset=False)
        logits = self._head().logits(features, self.coef_.dtype if features.dtype == torch.float32 else np.float64)
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each row. With many labels to a row, a matrix of 0s and 1s."""
        logits = self.decision_function(X)
        if self._is_multilabel:
            return (logits > 0).astype(int)
        return self.classes_[logits.argmax(1) if logits.ndim == 2 else (logits > 0).astype(int)]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the log-probabilities as (rows, classes). They are finite even where a probability rounds to 0."""
        logits = self.decision_function(X)
        if logits.ndim == 2 and not self._is_multilabel:
            return scipy.special.log_softmax(logits, axis=1)
        return scipy.special.log_expit(logits if logits.ndim == 2 else np.stack([-logits, logits], axis=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities as (rows, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, whatever `scoring` is. With many labels to a row, a row is right if all of them are."""
        predicted = self.predict(X)
        y = inputs.read_labels(y, FeatureMatrix.of(predicted))
        if {y.dtype.kind, predicted.dtype.kind} & {"O", "S", "M", "m"}:  # which scikit-learn's metrics may refuse
            return float(np.average(predicted == y, weights=inputs.read_sample_weight(sample_weight, len(y))))
        return float(accuracy_score(y, predicted, sample_weight=inputs.plain(sample_weight)))

    def get_metadata_routing(self) -> Any:
        """Unless the user has said otherwise, `fit` asks for `groups` if the splitter of its sweep does."""
        request = super().get_metadata_routing()
        if request.fit.requests.get("groups") is None:
            wanted = np.ndim(inputs.plain(self.C)) and get_routing_for_object(self.cv).split.requests.get("groups")
            request.fit.add_request(param="groups", alias=wanted or False)
        return request

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds nothing on a device, so that any machine can load it."""
        state = dict(super().__getstate__())
        if state.pop("_device", None) is not None and "head_" in state:
            state["head_"] = copy.deepcopy(self.head_).cpu()
        return state

    def __copy__(self) -> "LinearProbe":
        """Unlike a pickle, a copy stays on its device."""
        other = object.__new__(type(self))
        other.__dict__ = dict(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "LinearProbe":
        other = memo[id(self)] = object.__new__(type(self))
        other.__dict__ = copy.deepcopy(dict(vars(self)), memo)
        return other

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.classifier_tags.multi_label = True
        return tags

"""The scikit-learn contract: arguments, fitted attributes and predictions."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.special
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils.validation import check_is_fitted
from tqdm.auto import tqdm

from ..memory.linalg import has_float64
from ..result import Result, StopReason
from . import inputs
from .arguments import Arguments, read_arguments
from .head import Coefficients
from .matrix import FeatureMatrix
from .regression import Fit, Regression
from .rows import Labelled
from .setup import USUAL_TOL, setup_for
from .sweep import Sweep, best_of


class LinearProbe(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Logistic regression on frozen features, with the objective of scikit-learn's `LogisticRegression`.

    It minimises C · Σ weightᵢ · lossᵢ + (1 − l1_ratio) / 2 · ‖W‖² + l1_ratio · ‖W‖₁. X may be an array, a tensor,
    a data frame, a sparse matrix or a memory map, in any precision. Predictions are arrays.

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

    Attributes:
        classes_: the labels, in the order of the outputs.
        coef_, intercept_: shaped (classes, features) and (classes,). Two classes have one output, for the second.
        head_: a `torch.nn.Linear` that computes `decision_function`, with one column for two classes.
        n_iter_: the iterations of the last fit, shaped (1,).
        C_: the value that was fitted.
        scores_: after a sweep, shaped (folds, values), in the order of `C`.
    """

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LinearProbe":
        """A fit that raises leaves the earlier one as it was."""
        before = dict(vars(self))
        try:
            with torch.inference_mode(False):
                self._fit(read_arguments(self), X, y, sample_weight)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, arguments: Arguments, X: Any, y: Any, sample_weight: Any) -> None:
        features = inputs.read_features(self, X, reset=True)
        classes, labels = inputs.encode(inputs.read_labels(y, features))
        if len(classes) < 2:
            raise ValueError(f"y must have at least 2 classes, but has only one class: {classes[0]!r}")
        weights = inputs.read_sample_weight(sample_weight, len(labels))
        by_class = inputs.read_class_weight(self.class_weight, classes, labels, weights)
        rows = Labelled(features, labels, weights * by_class[labels], len(classes))
        start = self._warm_start(rows)
        setup = setup_for(rows, arguments.device, int(self.max_iter), self.tol, bool(self.fit_intercept))
        self.classes_, self.C_ = classes, float(arguments.values[0])
        self.__dict__.pop("scores_", None)
        sweep = Sweep(self, rows, None if sample_weight is None else weights) if arguments.is_sweep else None
        fits: list[Fit] = []
        failed: dict[float, StopReason | None] = {}
        total = sweep.fits(arguments.values) + 1 if sweep else None

        with torch.autocast(setup.device.type, enabled=False), self._progress(total) as (report, advance):

            def path(some: Labelled, values: Sequence[float], start: Coefficients | None) -> Iterator[Coefficients]:
                regression = Regression(some, setup, start, report)
                for C in values:
                    strength = 1 / (C * regression.total_weight)
                    fits.append(regression.fit(strength * (1 - self.l1_ratio), strength * self.l1_ratio))
                    if not (fits[-1].converged or regression.is_within(USUAL_TOL if self.tol is None else self.tol)):
                        failed[C] = fits[-1].stop_reason
                    advance()
                    yield regression.head()

            if sweep is not None:
                holding = partial(self._candidate, dtype=features.dtype, device=setup.device)
                self.scores_, heads = sweep.run(arguments.values, path, start, holding, setup.memory)
                self.C_ = best_of(arguments.values, self.scores_)
                start = heads[self.C_]
            (head,) = path(rows, [self.C_], start)
        self._adopt(head, features.dtype, setup.device)
        self.n_iter_ = np.array([fits[-1].iterations], np.int32)
        self._warn_of(failed)

    def _warm_start(self, rows: Labelled) -> Coefficients | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        shape = (rows.classes if rows.classes > 2 else 1, rows.features.shape[1])
        if self.coef_.shape != shape:
            raise ValueError(f"warm_start needs a coef_ shaped {shape} for these data, but it is {self.coef_.shape}")
        return self._head()

    @contextmanager
    def _progress(self, fits: int | None) -> Iterator[tuple[Callable[[Result], None], Callable[[], object]]]:
        """Yield what to call after each iteration, and after each fit. The bar counts a sweep's fits."""
        unit = " fits" if fits else " iterations"
        with tqdm(total=fits, desc="LinearProbe", unit=unit, miniters=0, disable=not self.verbose) as bar:

            def report(result: Result) -> None:
                bar.set_postfix_str(f"loss {result.loss:.7g}", refresh=False)
                bar.update(0 if fits else 1)

            yield report, lambda: bar.update(1 if fits else 0)

    def _adopt(self, head: Coefficients, dtype: torch.dtype, device: torch.device) -> None:
        self.coef_, self.intercept_ = (part.to(dtype).numpy() for part in head)
        dtype = dtype if has_float64(device) else torch.float32
        outputs, width = self.coef_.shape
        self.head_ = torch.nn.Linear(width, outputs, device="meta")  # which draws no random numbers
        self.head_.weight, self.head_.bias = (torch.nn.Parameter(part.to(device, dtype, copy=True)) for part in head)

    def _candidate(self, head: Coefficients, dtype: torch.dtype, device: torch.device) -> "LinearProbe":
        """For a scorer, which passes it rows without their columns' names."""
        candidate = copy.copy(self)
        candidate.__dict__.pop("feature_names_in_", None)
        candidate._adopt(head, dtype, device)
        return candidate

    def _head(self) -> Coefficients:
        return Coefficients(*(torch.from_numpy(np.array(part, np.float64)) for part in (self.coef_, self.intercept_)))

    def _warn_of(self, failed: dict[float, StopReason | None]) -> None:
        for reason in set(failed.values()):
            assert reason is not None
            values = ", ".join(f"{C:g}" for C in failed if failed[C] is reason)
            cure = f"Raise max_iter (now {self.max_iter}), or lower C" if reason is StopReason.MAX_ITER else "Lower C"
            message = f"LinearProbe did not converge at C={values}: {reason.value}. {cure}."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def decision_function(self, X: Any) -> np.ndarray:
        """The logits, shaped (rows, classes). With two classes, the second one's log-odds, shaped (rows,)."""
        check_is_fitted(self, "coef_")
        features = inputs.read_features(self, X, reset=False)
        logits = self._head().logits(features, self.coef_.dtype if features.dtype == torch.float32 else np.float64)
        return logits[:, 0] if logits.shape[1] == 1 else logits

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label of each row."""
        logits = self.decision_function(X)
        return self.classes_[logits.argmax(1) if logits.ndim == 2 else (logits > 0).astype(int)]

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Shaped (rows, classes), and finite even where a probability rounds to 0."""
        logits = self.decision_function(X)
        if logits.ndim == 2:
            return scipy.special.log_softmax(logits, axis=1)
        return scipy.special.log_expit(np.stack([-logits, logits], axis=1))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Shaped (rows, classes), in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        predicted = self.predict(X)
        y = inputs.read_labels(y, FeatureMatrix.of(predicted))
        if {y.dtype.kind, predicted.dtype.kind} & {"O", "S", "M", "m"}:  # which scikit-learn's metrics may refuse
            return float(np.average(predicted == y, weights=inputs.read_sample_weight(sample_weight, len(y))))
        return float(accuracy_score(y, predicted, sample_weight=inputs.plain(sample_weight)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

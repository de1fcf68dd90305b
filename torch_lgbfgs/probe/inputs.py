"""From what users pass to a `FeatureMatrix`, class numbers and row weights, with scikit-learn's errors."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from sklearn.utils import assert_all_finite, check_array, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data
from torch import Tensor

from .matrix import FeatureMatrix
from .rows import Labelled


def plain(values: Any) -> Any:
    """Return a tensor, or a pandas column of lists, as an array. Anything else is left as it is."""
    if hasattr(values, "iloc") and values.size == len(values) > 0:
        cells = values.to_numpy().ravel()
        if isinstance(cells[0], list | np.ndarray):
            return stacked_cells(cells)
    if not isinstance(values, Tensor):
        return values
    is_narrow = values.is_floating_point() and values.element_size() < 4
    return (values.float() if is_narrow else values).numpy(force=True)


def stacked_cells(cells: np.ndarray) -> np.ndarray:
    shapes = [np.shape(cell) for cell in cells]
    if (row := next((row for row, shape in enumerate(shapes) if shape != shapes[0]), None)) is not None:
        raise ValueError(f"a column of lists needs one length, but row {row} is shaped {shapes[row]}, not {shapes[0]}")
    return np.stack(list(cells))


def read_features(estimator: Any, x: Any, *, reset: bool) -> FeatureMatrix:
    """Check the features' shape and type. Their entries are checked later, when they are first read."""
    if isinstance(x, FeatureMatrix):
        return x
    if isinstance(x, Tensor) and x.dim() == 2 and x.layout != torch.strided:
        x = x.detach().cpu().to_sparse().coalesce()
        x = scipy.sparse.coo_array((plain(x.values()), tuple(plain(x.indices()))), shape=x.shape)
    if isinstance(x, Tensor) and x.dim() == 2 and x.numel() and not x.is_complex():
        return FeatureMatrix.of(validate_data(estimator, x.detach(), reset=reset, skip_check_array=True))
    x = validate_data(estimator, plain(x), reset=reset, accept_sparse="csr", ensure_all_finite=False)
    if x.dtype.kind not in "buif":
        x = check_array(x, dtype=np.float64, ensure_all_finite=False, input_name="X")
    return FeatureMatrix.of(x)


def read_labels(y: Any, features: FeatureMatrix) -> np.ndarray:
    if y is None:
        raise ValueError("LinearProbe requires y to be passed, but the target y is None")
    y = y.toarray() if scipy.sparse.issparse(y) else plain(y)
    y = read_indicators(y) if np.asarray(y).ndim == 2 and np.asarray(y).shape[1] > 1 else column_or_1d(y, warn=True)
    check_consistent_length(features.index, y)
    return y


def read_indicators(y: Any) -> np.ndarray:
    """Return a matrix of 0s and 1s, which gives many labels to a row, as booleans."""
    y = np.asarray(y)
    numbers = check_array(y, input_name="y") if y.dtype.kind in "buifO" else y
    if len(wrong := np.argwhere((numbers != 0) & (numbers != 1))):
        row, column = wrong[0]
        found = f"row {row}, column {column} is {y[row, column]}"
        raise ValueError(f"y should be a 1d array of labels, or a matrix of 0s and 1s, but {found}")
    return numbers != 0


def labelled(
    features: FeatureMatrix, y: np.ndarray, weights: np.ndarray, class_weight: Any
) -> tuple[np.ndarray, Labelled]:
    """The classes, and the rows. With many labels to a row, `class_weight` is of each column's 0s and 1s."""
    if y.ndim == 2:
        balance = [read_class_weight(class_weight, np.arange(2), column, weights) for column in y.T if class_weight]
        return np.arange(y.shape[1]), Labelled(
            features, y, weights, y.shape[1], np.stack(balance, 1) if balance else None
        )
    classes, labels = encode(y)
    if len(classes) < 2:
        raise ValueError(f"y must have at least 2 classes, but has only one class: {classes[0]!r}")
    weights = weights * read_class_weight(class_weight, classes, labels, weights)[labels]
    if np.count_nonzero(np.bincount(labels, weights)) < 2:
        raise ValueError("a fit needs rows of at least 2 classes with a weight above 0, but has only one class")
    return classes, Labelled(features, labels, weights, len(classes))


def encode(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes and each row's number among them. Classes that cannot be sorted keep the order in which they come."""
    if y.dtype.kind in "fc":
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
    if y.dtype.kind in "OMm" and (row := next((i for i, label in enumerate(y) if is_missing(label)), None)) is not None:
        raise ValueError(f"Input y contains NaN or another missing value: row {row} has the label {y[row]!r}")
    try:
        return np.unique(y, return_inverse=True)
    except TypeError:
        numbers: dict[Any, int] = {}
        labels = np.array([numbers.setdefault(label, len(numbers)) for label in y])
        return np.fromiter(numbers, object), labels


def is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA
        return True


def read_sample_weight(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = np.asarray(plain(sample_weight))
    weights = np.full(rows, weights) if weights.ndim == 0 else weights
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, order="C", input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have the shape {(rows,)}, not {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and must not be all zero")
    return weights


def read_class_weight(class_weight: Any, classes: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return a weight for each class."""
    if class_weight is None:
        return np.ones(len(classes))
    if class_weight == "balanced":
        totals = np.bincount(labels, weights, len(classes))
        return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
    unnamed = [label for label in classes if label not in class_weight]
    if unnamed and len(classes) - len(unnamed) < len(class_weight):
        raise ValueError(f"class_weight names labels that y lacks, and not the class {unnamed[0]}")
    found = np.array([class_weight.get(label, 1.0) for label in classes], float)
    if not (np.isfinite(found) & (found >= 0)).all():
        raise ValueError(f"class_weight must hold finite numbers that are not negative, not {class_weight}")
    return found

"""Every kind of features and labels gives the fit of the plain array."""

import dataclasses
import enum
import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
import torch
from cases import classification
from numpy.testing import assert_allclose

from torch_lgbfgs.probe import LinearProbe, matrix, regression, rows, setup

X, Y = (tensor.numpy() for tensor in classification(600, 12))
X = (X * 4).round().clip(0, 100)  # every dtype holds these
Colour = enum.Enum("Colour", "RED GREEN BLUE")


@pytest.fixture(scope="module")
def expected():
    return LinearProbe(tol=1e-9).fit(X, Y).predict_proba(X)


FEATURES = {
    **{dtype: lambda dtype=dtype: X.astype(dtype) for dtype in ("f2", ">f4", "g", "u1", "i8", "O")},
    **{str(dtype): lambda dtype=dtype: torch.tensor(X).to(dtype) for dtype in (torch.half, torch.bfloat16, torch.int)},
    "list": X.tolist,
    "reversed strides": lambda: np.asfortranarray(X[::-1])[::-1],
    "tensor with a graph": lambda: torch.tensor(X, requires_grad=True) * 1,
    "frame": lambda: pd.DataFrame(X).add_prefix("x").astype({"x0": "Int64", "x1": "f4"}),
    "csc": lambda: scipy.sparse.csc_matrix(X),
    "coo of integers": lambda: scipy.sparse.coo_array(X.astype(int)),
    "sparse tensor": lambda: torch.tensor(X).half().to_sparse(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FEATURES)
def test_each_kind_of_features_gives_the_same_probabilities_and_is_left_as_it_was(kind, expected):
    x = FEATURES[kind]()
    probe = LinearProbe().fit(x, Y)
    assert_allclose(probe.predict_proba(x), expected, atol=1e-3)
    assert np.array_equal(probe.predict_proba(x), probe.predict_proba(FEATURES[kind]()))


def test_a_frames_columns_are_checked_by_name():
    frame = FEATURES["frame"]()
    with pytest.raises(ValueError, match="feature names"):
        LinearProbe().fit(frame, Y).predict(frame.iloc[:, ::-1])


@pytest.mark.filterwarnings("ignore:The best C")
@pytest.mark.parametrize("C", [1.0, [1.0]])
@pytest.mark.parametrize("kind", ["map", "view of a map", "array beyond working_memory"])
def test_large_features_are_only_ever_read_in_chunks(kind, C, expected, tmp_path, monkeypatch):
    np.save(tmp_path / "x.npy", X.astype("f2"))
    x = np.load(tmp_path / "x.npy", mmap_mode="r" if "map" in kind else None)
    x, sizes, copy = np.asarray(x)[:] if "view" in kind else x, [], matrix.FeatureMatrix.copy
    for module in (matrix, rows):
        monkeypatch.setattr(module, "CHUNK", 1200)
    monkeypatch.setattr(setup, "MAPPED_MEMORY", 4800)
    monkeypatch.setattr(matrix.FeatureMatrix, "copy", lambda self: sizes.append(len(self)) or copy(self))
    with sklearn.config_context(working_memory=1024 if "map" in kind else 4800 / 2**20):
        probe = LinearProbe(C, cv=2).fit(x, Y)
    assert sum(sizes) > probe.n_iter_[0] * len(X)  # so no copy was kept
    assert_allclose(probe.predict_proba(x), expected, atol=1e-3)
    assert max(sizes) == 100


def test_sparse_features_too_large_to_be_dense_are_fitted():
    count, generator = 20_000, np.random.default_rng(0)
    y, shape = generator.integers(2, size=count), (count, 500_000)
    columns = np.stack([y, generator.integers(2, shape[1], size=count)], 1).ravel()
    x = scipy.sparse.csr_array((np.ones(2 * count), columns, np.arange(0, 2 * count + 1, 2)), shape=shape)
    assert LinearProbe(tol=1e-2).fit(x, y).score(x, y) == 1


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("memory", [2**30, 2**14])
def test_the_fit_takes_the_head_route(convert, classes, memory):
    data = rows.Labelled(matrix.FeatureMatrix.of(convert(X)), Y % classes, 1.0 + Y, classes)
    results, usual = [], setup.setup_for(data, None, 100)
    regression.Regression(data, dataclasses.replace(usual, memory=memory), report=results.append).fit(1e-3)
    assert results[-1].route == "head"


@pytest.mark.parametrize(
    "names",
    [
        np.array(["été", "bag", "shoe"]),
        np.array([b"b", b"a", b"c"]),
        np.array([7.0, -1.0, 30.0]),
        np.array(["2020-01-01", "2019-01-01", "2021-01-01"], "M8[D]"),
        np.array([3, 1, 2], object),
        np.array([1, "one", 2.5], object),
        np.array([*Colour]),
    ],
    ids=repr,
)
def test_labels_of_any_type_come_back_as_they_were(names, expected):
    probe = LinearProbe().fit(X, names[Y])
    assert np.array_equal(probe.predict(X), names[expected.argmax(1)])
    assert probe.score(X, names[Y]) == np.mean(expected.argmax(1) == Y)


@pytest.mark.parametrize("wrap", [torch.tensor, list, pd.Categorical, lambda y: pd.Series(y, dtype="Int64")])
def test_labels_and_weights_may_come_in_any_container(wrap, expected):
    probe = LinearProbe(C=0.5).fit(X, wrap(Y), wrap(np.full(len(Y), 2)))
    assert_allclose(probe.predict_proba(X), expected, atol=1e-3)


def spoilt(array, value):
    array = array.astype(object if value is None else float)
    array[-1] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.tensor(spoilt(X, math.nan)).half(), Y), "X contains NaN"),
        ((scipy.sparse.csr_array(spoilt(X, math.inf)), Y), "X contains infinity"),
        ((torch.ones(600, 3, 4), Y), "dim 3"),
        ((X, spoilt(Y, None)), "row 599 has the label None"),
        ((X, Y[1:]), "inconsistent numbers"),
        ((X, 2 * np.eye(3)[Y]), "1d array of labels, or a matrix of 0s and 1s, but row 0"),
        ((X, Y, spoilt(Y, -1)), "sample_weight must not be negative"),
        ((X, Y, Y == 0), "one class"),
    ],
)
def test_bad_data_is_named_with_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        LinearProbe().fit(*arguments)

"""LinearProbe on fewer rows than features."""

import math
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from torch_lgbfgs.probe import LinearProbe, path

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def data(rows, width, classes, seed=0):
    generator, y = np.random.default_rng(seed), np.arange(rows) % classes
    latent = generator.normal(size=(classes, 10))[y] + generator.normal(size=(rows, 10))
    return np.maximum(latent @ generator.normal(size=(10, width)) / 3 + 1, 0), y


def converged(x, y, sample_weight=None, **options):
    return LogisticRegression(solver="newton-cholesky", tol=1e-13, max_iter=1000, **options).fit(x, y, sample_weight)


@pytest.fixture
def in_span_only():
    with mock.patch.object(path, "Regression", side_effect=AssertionError("it left the span")):
        yield


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.thinned(2)
def test_a_drawn_probe_has_scikit_learns_weights(seed):
    draw = np.random.default_rng(seed).choice
    x, y = data(draw([12, 40]), draw([50, 150]), draw([2, 3, 6]), seed)
    x[1], x[2] = x[0], 0  # a row that is repeated under another label, and a row of zeros
    options = {"C": draw([1e-3, 1, 1e3]), "fit_intercept": seed % 3 > 0, "class_weight": draw([None, "balanced"])}
    weights = draw([0.5, 1, 3], len(y)) if seed % 2 else None
    x = x.astype(draw(["f4", "f8"]))
    probe, expected = LinearProbe(**options).fit(x, y, weights), converged(x.astype(float), y, weights, **options)
    share = 1e-4 if options["C"] <= 1 else 3e-3  # weights may move by 30 tolerances, and rows that are sure let them
    assert_allclose(probe.coef_, expected.coef_, atol=share * abs(expected.coef_).max(), rtol=0)
    assert_allclose(probe.predict_proba(x), expected.predict_proba(x), atol=1e-4, rtol=0)


def test_a_tiny_probe_with_one_row_for_each_class_gets_full_precision(in_span_only):
    x, y = data(5, 60, 5)
    assert_allclose(LinearProbe().fit(x, y).coef_, converged(x, y).coef_, atol=1e-10, rtol=0)


def test_many_labels_to_a_row_equal_a_probe_for_each(in_span_only):
    x, y = data(30, 200, 6)
    labels = np.stack([y < 1, y % 2 == 0, y > 3, y > 9], 1)
    expected = [converged(x, column).predict_proba(x)[:, 1] for column in labels.T[:3]]
    assert_allclose(LinearProbe().fit(x, labels).predict_proba(x), np.stack([*expected, 0 * y], 1), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The best C")
def test_a_sweep_takes_one_gram_matrix_for_each_fold(in_span_only):
    x, y = data(45, 200, 3)
    with mock.patch.object(path, "SpanRegression", wraps=path.SpanRegression) as made:
        probe = LinearProbe(np.logspace(-3, 3, 7), cv=3, scoring="neg_log_loss").fit(x, y)
    assert made.call_count == 3 + 1
    assert_allclose(probe.predict_proba(x), converged(x, y, C=probe.C_).predict_proba(x), atol=1e-4)


def test_too_few_iterations_give_a_warning(in_span_only):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert LinearProbe(100, max_iter=2).fit(*data(30, 200, 3)).n_iter_[0] == 2


@pytest.mark.parametrize("C", [1e8, 1e13, 1e14, 1e15, 1e20, math.inf])
def test_next_to_no_penalty_separates_the_rows(C):
    for seed in range(3) if C in (1e14, 1e15) else [1]:
        x, y = data(30, 200, 2 + seed % 3, seed)
        assert LinearProbe(C).fit(x, y).predict_proba(x)[np.arange(30), y].min() > 0.999


def test_a_gram_matrix_beyond_the_working_memory_is_not_built():
    x, y = data(60, 200, 3)
    with config_context(working_memory=0.1), mock.patch.object(path, "SpanRegression", side_effect=AssertionError):
        assert_allclose(LinearProbe().fit(x, y).predict_proba(x), converged(x, y).predict_proba(x), atol=1e-3)

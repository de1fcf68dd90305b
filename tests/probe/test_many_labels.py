"""A matrix of 0s and 1s for y, against one converged LogisticRegression for each column."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from cases import classification
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import KFold

from torch_lgbfgs.probe import LinearProbe

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
X, CLASSES = (tensor.numpy() for tensor in classification(800, 12, 8))
Y = np.c_[(CLASSES[:, None] >> np.arange(3)) & 1, np.arange(800) % 90 == 0]


def one_by_one(x, y, sample_weight=None, **options):
    solver = "saga" if options.get("l1_ratio") else "newton-cholesky"
    fit = lambda column: LogisticRegression(solver=solver, tol=1e-9, max_iter=10**4, **options).fit(
        x, column, sample_weight
    )
    return np.stack([fit(column).predict_proba(X)[:, 1] for column in y.T], 1)


@pytest.mark.parametrize(
    "options",
    [{}, {"fit_intercept": False}, {"class_weight": "balanced"}, {"class_weight": {1: 4}}, {"C": 0.3, "l1_ratio": 1}],
    ids=str,
)
@pytest.mark.parametrize("weights", [None, np.arange(800) % 4])
def test_each_column_gets_its_own_binary_head(options, weights):
    probe, expected = LinearProbe(**options).fit(X, Y, weights), one_by_one(X, Y, weights, **options)
    assert_allclose(probe.predict_proba(X), expected, atol=1e-3)
    assert_allclose(probe.head_(torch.tensor(X)).sigmoid().detach(), expected, atol=1e-3)
    assert probe.score(X, Y) == pytest.approx(((expected > 0.5) == Y).all(1).mean(), abs=0.003)


@pytest.mark.parametrize("wrap", [torch.tensor, scipy.sparse.csr_array, pd.DataFrame, np.ndarray.tolist, np.bool_])
def test_the_matrix_may_come_in_any_container(wrap):
    assert_allclose(LinearProbe().fit(scipy.sparse.csr_array(X), wrap(Y)).predict_proba(X), one_by_one(X, Y), atol=1e-3)


def test_a_label_that_no_row_has_or_that_all_have_is_certain():
    probe = LinearProbe(warm_start=True).fit(X, np.c_[np.zeros(800), Y[:, :2], np.ones(800)])
    assert_allclose(probe.predict_proba(X), np.c_[np.zeros(800), one_by_one(X, Y[:, :2]), np.ones(800)], atol=1e-3)
    assert_allclose(probe.fit(X, Y).predict_proba(X), one_by_one(X, Y), atol=1e-3)
    assert not LinearProbe().fit(X, np.zeros((800, 2))).predict(X).any()


@pytest.mark.filterwarnings("ignore:The best C")
@pytest.mark.parametrize("labels", [2, 3])
def test_a_sweep_scores_all_columns(labels):
    y = Y[:, :labels]
    probe = LinearProbe([1e-3, 1], cv=2, scoring="average_precision").fit(X, y)
    expected = [average_precision_score(y[b], one_by_one(X[a], y[a])[b]) for a, b in KFold(2).split(X)]
    assert_allclose(probe.scores_[:, 1], expected, atol=1e-3)
    assert probe.classes_.tolist() == [*range(labels)]

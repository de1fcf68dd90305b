"""A sweep over C, against a grid search over converged LogisticRegression."""

import math

import numpy as np
import pandas as pd
import pytest
from cases import classification
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, ShuffleSplit

from torch_lgbfgs.probe import LinearProbe

X, Y = (tensor.numpy() for tensor in classification(150, 20))
NAMES, GRID = np.array(["c", "a", "b"])[Y], [10, 1e-3, 1e3, 0.1, 1]


@pytest.mark.filterwarnings("ignore:The best C")
@pytest.mark.parametrize(
    ("cv", "scoring", "weights"),
    [
        (3, None, None),
        (ShuffleSplit(2, random_state=0), "neg_log_loss", 1 + np.arange(150) % 3),
        ([(np.arange(100), np.arange(100, 150))], lambda model, x, y: model.predict_proba(x[:9])[:, 0].sum(), None),
    ],
)
def test_it_scores_picks_and_refits_as_a_grid_search_does(cv, scoring, weights):
    probe = LinearProbe(GRID, cv=cv, scoring=scoring).fit(pd.DataFrame(X).add_prefix("x"), NAMES, weights)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    search = GridSearchCV(model, {"C": sorted(GRID)}, cv=cv, scoring=scoring)
    search.fit(X, NAMES, **{} if weights is None else {"sample_weight": weights})
    scores = [search.cv_results_[f"split{fold}_test_score"] for fold in range(search.n_splits_)]
    assert_allclose(probe.scores_[:, np.argsort(GRID)], scores, atol=1e-6)
    assert search.best_params_["C"] == probe.C_ and probe.C is GRID
    assert_allclose(probe.coef_, search.best_estimator_.coef_, atol=1e-6)


@pytest.mark.parametrize(("grid", "end"), [([1e-5, 1e-3], "highest"), ([1e3, 1e5], "lowest")])
def test_a_best_value_at_an_end_of_the_grid_warns(grid, end):
    with pytest.warns(UserWarning, match=f"end of the grid.*{end}") as caught:
        assert 1e-3 ** (1 if end == "highest" else -1) == LinearProbe(grid, cv=2, scoring="neg_log_loss").fit(X, Y).C_
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_a_best_value_inside_the_grid_does_not_warn_and_a_single_value_forgets_the_scores():
    probe = LinearProbe(np.array([1e-4, 0.3, 1e4]), scoring="neg_log_loss").fit(X, Y)
    assert probe.C_ == 0.3 and probe.scores_.shape == (5, 3)
    assert not hasattr(probe.set_params(C=2).fit(X, Y), "scores_") and probe.C_ == 2


def test_a_fold_may_lack_a_class():
    train, test = np.flatnonzero(Y > 0), np.arange(150)
    expected = (
        LogisticRegression(C=2, solver="newton-cholesky", tol=1e-10).fit(X[train], Y[train]).score(X, Y)
    )  # a softmax's 1
    assert LinearProbe([1], cv=[(train, test)]).fit(X, Y).scores_.tolist() == [[expected]]


def test_a_fold_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="C=0.01, 1"), pytest.warns(UserWarning, match="end of the grid"):
        LinearProbe([0.01, 1], cv=2, max_iter=1).fit(X, Y)


@pytest.mark.parametrize(
    "options", [{"scoring": "best"}, {"scoring": ["accuracy"]}, {"scoring": lambda *_: math.nan}, {"cv": []}]
)
def test_a_bad_choice_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LinearProbe([1, 2], **options).fit(X, Y)

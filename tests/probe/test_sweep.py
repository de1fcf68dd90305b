"""A sweep over C, against a grid search over converged LogisticRegression."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from cases import classification
from numpy.testing import assert_allclose
from sklearn import clone, config_context
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, f1_score, log_loss, make_scorer, recall_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    ShuffleSplit,
    check_cv,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline

from torch_lgbfgs.probe import LinearProbe
from torch_lgbfgs.probe.regression import Regression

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


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cv", [5, LeaveOneOut()])
@pytest.mark.parametrize(("scoring", "metric"), [("neg_log_loss", log_loss), ("neg_brier_score", brier_score_loss)])
@pytest.mark.thinned(2)
def test_a_scorer_knows_the_labels_that_a_fold_lacks(cv, scoring, metric):
    x, y = X[:30, :3], np.r_[NAMES[:28], ["rare"] * 2]
    probe = LinearProbe([0.1, 1], cv=cv, scoring=scoring).fit(x, y)
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    folds = check_cv(cv, y, classifier=True).split(x, y)
    expected = [-metric(y[b], model.fit(x[a], y[a]).predict_proba(x[b]), labels=probe.classes_) for a, b in folds]
    assert_allclose(probe.scores_[:, 1], expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_a_fold_with_one_class_predicts_it():
    y = np.arange(12) == 0
    assert LinearProbe([1], cv=LeaveOneOut()).fit(X[:12], y).scores_[0].tolist() == [0]


@pytest.mark.filterwarnings("ignore:The best C")
@pytest.mark.parametrize("scoring", ["f1", "precision", "average_precision", "roc_auc", "neg_brier_score"])
@pytest.mark.parametrize("names", [["ham", "spam"], [2, 3]])
@pytest.mark.thinned(2)
def test_the_second_class_is_the_positive_one_where_the_scorer_has_none_of_its_own(scoring, names):
    scores = lambda y, scoring: LinearProbe([0.1, 1], cv=2, scoring=scoring).fit(X, y).scores_
    named = np.array(names)[Y % 2]
    assert_allclose(scores(named, scoring), scores(Y % 2, scoring))
    assert_allclose(scores(named, make_scorer(f1_score, pos_label=names[0])), scores(Y % 2 == 0, "f1"), atol=0.05)


@pytest.mark.parametrize(
    ("y", "scoring"),
    [
        (Y % 2, make_scorer(partial(recall_score, pos_label=0))),
        (Y % 2 + 1, "recall"),
        (Y % 2 + 1, "f1"),
        (Y, make_scorer(lambda labels, guesses: (labels == guesses).mean())),
        (np.where((np.arange(len(Y)) < 50) & (Y == 2), 0, Y), "f1_macro"),
        (np.where(np.arange(len(Y)) > 146, 3, Y), "f1_macro"),
    ],
    ids=["own pos_label", "recall of 1", "f1 of 1", "an argument named labels", "a lacking class", "a rare class"],
)
def test_a_scorer_that_works_alone_scores_as_in_cross_validation(y, scoring):
    expected = cross_val_score(LinearProbe(), X, y, scoring=scoring, cv=KFold(3))
    assert_allclose(LinearProbe([1], cv=KFold(3), scoring=scoring).fit(X, y).scores_[:, 0], expected)


@pytest.mark.parametrize("names", [["ham", "spam"], [1, 2]])
@pytest.mark.parametrize("shown", [0, 1])
def test_a_fold_that_shows_one_of_two_classes_scores_as_with_numbers(names, shown):
    cv = [(np.arange(len(Y)), np.flatnonzero(shown == Y % 2))]
    scores = lambda y: LinearProbe([1], cv=cv, scoring="neg_brier_score").fit(X, y).scores_
    assert_allclose(scores(np.array(names)[Y % 2]), scores(Y % 2))


@pytest.mark.filterwarnings("ignore:The best C")
def test_a_scorer_that_takes_no_weights_gets_none():
    probe = LinearProbe([0.1, 1], cv=2, scoring=make_scorer(lambda true, predicted: len(true)))
    assert probe.fit(X, Y, 1.0 + Y).scores_.tolist() == [[75, 75]] * 2


@pytest.mark.filterwarnings("ignore:The best C")
def test_groups_reach_the_splitter_directly_and_through_routing():
    groups, probe = np.arange(150) // 10, LinearProbe([0.01, 1], cv=GroupKFold(3))
    expected = LinearProbe([0.01, 1], cv=list(GroupKFold(3).split(X, Y, groups))).fit(X, Y).scores_
    assert_allclose(clone(probe).fit(X, Y, groups=torch.tensor(groups)).scores_, expected)
    with config_context(enable_metadata_routing=True):
        assert_allclose(make_pipeline(probe).fit(X, Y, groups=groups)[-1].scores_, expected)
        # A probe that has no use for them leaves them to the search around it.
        assert GridSearchCV(LinearProbe(), {"C": [1]}, cv=GroupKFold(3)).fit(X, Y, groups=groups).best_score_ > 0.4


@pytest.mark.parametrize(("scoring", "l1_ratio"), [("accuracy", 0), ("neg_log_loss", 0), ("neg_log_loss", 1)])
def test_a_fine_grid_picks_what_full_fits_pick_in_fewer_calls(scoring, l1_ratio, monkeypatch):
    x, y = load_digits(return_X_y=True)
    calls, closure, found = [], Regression.closure, []
    note = lambda self: calls.append(len(found) if self.total_weight == 600 else "the last fit, on all rows")
    monkeypatch.setattr(Regression, "closure", lambda self: note(self) or closure(self))
    for tol in (1e-4, None):
        cv = [(np.arange(600), np.arange(600, len(y)))]
        probe = LinearProbe(np.logspace(2, -4, 25), l1_ratio=l1_ratio, cv=cv, scoring=scoring, tol=tol)
        found.append(probe.fit(x, y))
    full, screened = found
    assert screened.C_ == full.C_ and screened.scores_.max() == pytest.approx(full.scores_.max(), abs=1e-4)
    assert_allclose(screened.scores_, full.scores_, rtol=0.03)
    assert_allclose(screened.predict_proba(x), full.predict_proba(x), atol=1e-3)
    most_per_value, most_share = (11, 0.7) if l1_ratio else (8, 0.85)
    assert calls.count(1) < min(most_per_value * 25, most_share * calls.count(0))

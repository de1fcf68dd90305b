"""LinearProbe, against scikit-learn's converged LogisticRegression and its contract."""

import doctest
import math
import pickle
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import classification
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torch_lgbfgs.probe.estimator
from torch_lgbfgs.probe import LinearProbe
from torch_lgbfgs.probe.setup import free_bytes

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def data(rows=300, width=8, classes=3):
    return tuple(tensor.numpy() for tensor in classification(rows, width, classes))


def converged(x, y, sample_weight=None, **options):
    solver = "saga" if options.get("l1_ratio") else "newton-cholesky"
    model = LogisticRegression(solver=solver, tol=1e-11, max_iter=10**5, **options)
    return model.fit(x.astype(float), y, sample_weight)


def test_it_passes_scikit_learns_checks():
    check_estimator(LinearProbe())


def test_the_docstrings_example_runs():
    assert doctest.testmod(torch_lgbfgs.probe.estimator) == (0, 3)


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import torch_lgbfgs.probe"
    assert 'the extra "sklearn"' in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"C": 0.01, "fit_intercept": False},
        {"C": math.inf},
        {"class_weight": "balanced"},
        {"class_weight": {0: 5, 1: 0.2}},
    ],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_its_weights_are_those_of_logistic_regression(classes, options, weighted):
    x, y = data(classes=classes)
    weights = np.arange(len(y)) % 4 if weighted else None
    probe, expected = LinearProbe(**options).fit(x, y, weights), converged(x, y, weights, **options)
    for name in ("predict_proba", "predict_log_proba", "predict"):
        assert_allclose(getattr(probe, name)(x), getattr(expected, name)(x), atol=1e-6, strict=True)
    if options.get("C") != math.inf or classes == 2:  # otherwise a common shift of the weights is free
        assert_allclose(probe.coef_, expected.coef_, atol=1e-6, strict=True)
        assert_allclose(probe.intercept_, expected.intercept_, atol=1e-6, strict=True)
        assert_allclose(probe.decision_function(x), expected.decision_function(x), atol=1e-5, strict=True)
    assert probe.score(x, y, weights) == expected.score(x, y, weights) and probe.n_iter_.shape == (1,)


@pytest.mark.parametrize(("classes", "l1_ratio"), [(2, 1), (3, 1), (3, 0.4)])
def test_an_l1_share_gives_sagas_weights_and_zeros(classes, l1_ratio):
    x, y = data(classes=classes)
    probe, expected = (fit(x, y, C=0.05, l1_ratio=l1_ratio) for fit in (fitted, converged))
    assert_allclose(probe.coef_, expected.coef_, atol=1e-6)
    assert np.array_equal(probe.coef_ == 0, expected.coef_ == 0) and (probe.coef_ == 0).any()


def fitted(x, y, **options):
    return LinearProbe(**options).fit(x, y)


def shifted():
    x, y = data(2000, 20, 4)
    return x * np.logspace(-2, 3, 20) + np.logspace(3, 0, 20), y


UNSCALED = {
    "wine": lambda: load_wine(return_X_y=True),
    "cancer": lambda: load_breast_cancer(return_X_y=True),
    "digits": lambda: tuple(part[:900] for part in load_digits(return_X_y=True)),
    "shifted": shifted,
    "wide": lambda: data(120, 200),
}


@pytest.mark.parametrize("name", UNSCALED)
@pytest.mark.parametrize(("dtype", "C"), [("f4", 1), ("f8", 100)])
@pytest.mark.thinned(2)
def test_probabilities_on_new_rows_agree_to_1e_3_on_unscaled_columns(name, dtype, C):
    x, y = UNSCALED[name]()
    x, train = x.astype(dtype), np.arange(len(y)) % 5 > 0
    centred = x - x.mean(0, dtype=float)  # the same fit, which the reference then resolves
    probe, expected = fitted(x[train], y[train], C=C), converged(centred[train], y[train], C=C)
    assert_allclose(probe.predict_proba(x), expected.predict_proba(centred), atol=1e-3, rtol=0)
    assert probe.coef_.dtype == probe.predict_proba(x).dtype == dtype


@pytest.mark.parametrize("rows", [1000, 1437])
def test_a_long_fit_does_not_end_early_once_it_goes_on_in_float64(rows):
    x, y = load_digits(return_X_y=True)
    probe, expected = (fit(x[:rows], y[:rows], C=100) for fit in (fitted, converged))
    assert_allclose(probe.predict_proba(x), expected.predict_proba(x), atol=3e-4, rtol=0)


def test_the_rows_of_a_rare_class_converge_too():
    x, y = data(60_000, 4, 2)
    x[:4], y = x[:4] + 6 * x.std(0), np.arange(len(y)) < 4
    assert_allclose(fitted(x, y).predict_proba(x[:9]), converged(x, y).predict_proba(x[:9]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thinned(2)
def test_columns_that_few_rows_use_converge_too(seed, container):
    (x, y), generator = data(12_000, 4), np.random.default_rng(seed)
    rare = np.zeros((len(y), 6))
    for column in rare.T:
        column[generator.choice(len(y), 3)] = 10 ** generator.uniform(0, 3, 3)
    x = np.c_[x, rare]
    probe, expected = fitted(container(x), y), converged(x, y)
    assert_allclose(probe.predict_proba(x), expected.predict_proba(x), atol=1e-3, rtol=0)
    assert_allclose(probe.coef_, expected.coef_, atol=0.01 * abs(expected.coef_).max(), rtol=0)


@pytest.mark.parametrize("C", [1, math.inf])
def test_the_weights_of_rare_events_converge(C):
    x, y = data(3000, 5, 2)
    weights = np.where(y, 1, 1e6)
    assert_allclose(LinearProbe(C=C).fit(x, y, weights).coef_, converged(x, y, weights, C=C).coef_, rtol=0.01)


@pytest.mark.parametrize("classes", [2, 4])
def test_a_warm_start_with_saturated_logits_converges(classes):
    x, y = data(1500, 10, classes)
    x = x + 4 * np.eye(10)[y] * x.std(0)
    probe, expected = fitted(x, y, warm_start=True).fit(500 * x, y), converged(500 * x, y)
    assert_allclose(probe.coef_, expected.coef_, atol=0.01 * abs(expected.coef_).max(), rtol=0)


def test_a_tighter_tolerance_goes_beyond_float32():
    x, y = data(3000, 20)
    x = x.astype("f4").astype("f8")
    loose, tight, expected = fitted(x, y, tol=1e-2), fitted(x, y, tol=1e-9), converged(x, y)
    assert_allclose(tight.coef_, expected.coef_, atol=1e-8, rtol=0)
    assert loose.n_iter_ < tight.n_iter_


def test_separable_classes_with_no_penalty_end_without_a_warning():
    x, _ = data(2000, 20)
    assert fitted(x, x[:, 0] > x[:, 1], C=math.inf).score(x, x[:, 0] > x[:, 1]) == 1


def test_a_class_with_no_weight_has_no_probability():
    x, y = data(classes=4)
    probe = fitted(x, y, class_weight={1: 0})
    assert_allclose(probe.predict_proba(x)[:, [0, 2, 3]], converged(x[y != 1], y[y != 1]).predict_proba(x), atol=1e-6)
    probe.set_params(class_weight=None, warm_start=True).fit(x, y)
    assert_allclose(probe.predict_proba(x), converged(x, y).predict_proba(x), atol=1e-6)


def test_a_warm_start_goes_on_from_the_last_fit_and_a_cold_one_repeats_it():
    x, y = shifted()
    probe = fitted(x, y)
    first, cold = probe.coef_, probe.n_iter_
    assert np.array_equal(probe.fit(x, y).coef_, first)
    assert probe.set_params(warm_start=True).fit(x, y).n_iter_ < cold / 2
    with pytest.raises(ValueError, match="warm_start needs"):
        probe.fit(x[:, :5], y)


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        assert fitted(*data(), max_iter=2).n_iter_.tolist() == [2]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_head_computes_the_decision_function(classes, dtype):
    x, y = classification(classes=classes, dtype=dtype)
    probe = pickle.loads(pickle.dumps(fitted(x, y)))
    assert type(probe.head_) is torch.nn.Linear and probe.head_.weight.shape == probe.coef_.shape
    assert_allclose(probe.head_(x).detach().squeeze(1), probe.decision_function(x), atol=1e-5)


def test_it_works_in_a_pipeline_under_a_grid_search():
    x, y = load_wine(return_X_y=True)
    searches = [
        GridSearchCV(make_pipeline(StandardScaler(), model), {f"{name}__C": [0.01, 1]}, scoring="neg_log_loss", cv=3)
        for name, model in [("linearprobe", LinearProbe()), ("logisticregression", LogisticRegression(tol=1e-10))]
    ]
    assert_allclose(*(search.fit(x, y).cv_results_["mean_test_score"] for search in searches), rtol=1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_and_random_state_do_not_matter(mode):
    x, y = classification(2000, dtype=torch.float32)
    expected, state = fitted(x, y).predict_proba(x), torch.get_rng_state()
    with mode():
        assert np.array_equal(fitted(x.clone(), y.clone()).predict_proba(x), expected)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(("options", "shown"), [({}, "iterations"), ({"C": [1e-4, 1, 2e4], "cv": 2}, "7/7")])
@pytest.mark.filterwarnings("ignore:The best C")
def test_only_verbose_shows_a_bar(options, shown, capsys):
    fitted(*data(), **options)
    assert capsys.readouterr() == ("", "")
    fitted(*data(), **options, verbose=1)
    assert shown in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("C", value) for value in (0, math.nan, "1", [], [1, -1], [[1]], None)),
        *[("l1_ratio", 1.5), ("l1_ratio", math.nan), ("tol", -1), ("max_iter", 2.5), ("fit_intercept", "no")],
        *[("class_weight", "even"), ("class_weight", {0: -1}), ("class_weight", {"0": 2})],
        *[("device", "gpu"), ("device", "meta"), ("verbose", -1)],
    ],
)
def test_a_bad_argument_is_named_and_the_last_fit_is_kept(name, value):
    x, y = data()
    probe = fitted(x, y)
    expected = probe.predict_proba(x)
    with pytest.raises(ValueError, match=name):
        probe.set_params(**{name: value}).fit(x[:, :3], y % 2)
    assert np.array_equal(probe.predict_proba(x), expected)


def test_a_first_fit_that_fails_leaves_it_unfitted():
    probe = LinearProbe()
    with pytest.raises(ValueError, match="one class"):
        probe.fit(data()[0], np.zeros(300))
    with pytest.raises(NotFittedError):
        probe.predict(data()[0])


def test_sparsified_weights_predict_alike_and_pickle_small():
    x, y = data(width=400)
    probe = LinearProbe(C=0.05, l1_ratio=1, warm_start=True).fit(x, y)
    weight, probabilities, size = probe.coef_, probe.predict_proba(x), len(pickle.dumps(probe))
    assert scipy.sparse.issparse(probe.sparsify().coef_) and len(pickle.dumps(probe)) < size / 4
    assert np.array_equal(probe.predict_proba(x), probabilities) and np.array_equal(probe.head_.weight.detach(), weight)
    assert np.array_equal(probe.densify().densify().coef_, weight)
    assert_allclose(probe.sparsify().fit(x, y).predict_proba(x), probabilities, atol=1e-3)
    with pytest.raises(NotFittedError):
        LinearProbe().sparsify()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore:The best C")
def test_a_probe_pickled_beside_format_2_loads_predicts_and_fits_again():
    probe, x, y, probabilities = pickle.loads((Path(__file__).parents[1] / "data" / "probe_2.pickle").read_bytes())
    assert_allclose(probe.predict_proba(x), probabilities)
    assert_allclose(probe.head_(torch.tensor(x)).softmax(1).detach(), probabilities)
    assert probe.scores_.shape == (2, 3) and (probe.predict(x) == probe.classes_[probabilities.argmax(1)]).all()
    assert_allclose(probe.fit(x, y).predict_proba(x), probabilities, atol=1e-3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_probe_and_a_head_file_saved_beside_format_4_load_whole():
    folder = Path(__file__).parents[1] / "data"
    probe, x, y, probabilities = pickle.loads((folder / "probe_4.pickle").read_bytes())
    assert_allclose(probe.predict_proba(x), probabilities)
    assert probe.get_params() == LinearProbe(C=0.5).get_params()
    head = LinearProbe.load(folder / "head_4.pt")
    assert head.classes_.tolist() == probe.classes_.tolist() and pytest.approx(0.5) == head.C_
    assert_allclose(head.predict_proba(x), probabilities, atol=1e-4)


def test_the_arguments_of_clips_probe_are_accepted():
    x, y = np.random.default_rng(0).normal(size=(40, 3)), np.arange(40) % 2
    found = LinearProbe(random_state=0, C=0.316, max_iter=1000, verbose=1).fit(x, y)
    assert np.array_equal(found.coef_, LinearProbe(C=0.316).fit(x, y).coef_)


def test_a_fit_turns_tf32_off_and_puts_it_back():
    seen = []
    scoring = lambda *_: seen.append(torch.get_float32_matmul_precision()) or 0
    torch.set_float32_matmul_precision("high")
    try:
        LinearProbe([1], cv=2, scoring=scoring).fit(*data())
        assert [*seen, torch.get_float32_matmul_precision()] == ["highest", "highest", "high"]
    finally:
        torch.set_float32_matmul_precision("highest")


PRECISION_SETTINGS = """
import itertools, torch
from torch_lgbfgs.probe.setup import PLAIN_FLOAT32
owners = torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
choices = [
    lambda: None,
    lambda: torch.set_float32_matmul_precision("medium"),
    lambda: setattr(owners[1], "allow_tf32", True),
    *(lambda owner=owner: setattr(owner, "fp32_precision", "tf32") for owner in owners),
]
def flags():
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:
        common = None
    return [common, *(owner.fp32_precision for owner in owners)]
for first, second in itertools.product(choices, choices):
    torch.set_float32_matmul_precision("highest")
    for owner in owners:
        owner.fp32_precision = "none"
    first(), second()
    before = flags()
    with PLAIN_FLOAT32:
        assert flags()[2:] == ["ieee", "ieee"]
    assert flags() == before, (before, flags())
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has one interface")
def test_precisions_that_were_set_through_either_interface_are_put_back():
    assert subprocess.run([sys.executable, "-c", PRECISION_SETTINGS]).returncode == 0


def test_a_device_that_cannot_tell_its_free_memory_counts_as_having_none(monkeypatch):
    monkeypatch.setattr(torch.xpu, "mem_get_info", mock.Mock(side_effect=RuntimeError("not supported")), raising=False)
    assert free_bytes(torch.device("xpu")) == 0

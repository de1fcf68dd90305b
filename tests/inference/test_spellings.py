"""One loss in drawn spellings: each gets the errors of statsmodels or of a closed form, or is refused."""

import itertools
import math
import random

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from cases import randn
from test_covariance import COUNTS, KINDS, NOISY, ROWS, T, X, assert_equals, decay, decays, zeros

from torch_lgbfgs import covariance, minimize
from torch_lgbfgs.inference import spectrum
from torch_lgbfgs.inference.table import students_quantile

LABELS = (NOISY.median() < NOISY).double()
# Each row's loss as the terms that sum to it, and statsmodels' family.
MODELS = {
    "poisson": (lambda z, y: [z.exp(), -y * z], COUNTS, sm.families.Poisson()),
    "logistic": (lambda z, y: [F.softplus(z), -y * z], LABELS, sm.families.Binomial()),
    "normal": (lambda z, y: [(z - y).square() / 2], NOISY, sm.families.Gaussian()),
}
SPLITS = [
    [torch.arange(ROWS)],
    [torch.randperm(ROWS, generator=torch.Generator().manual_seed(0))],
    torch.arange(ROWS).chunk(2),
    torch.arange(ROWS).split(170),
    [LABELS == 1, LABELS == 0],
]
# From a list of terms for each set of rows, to a scalar.
TOTALS = [
    lambda sets: sum(sum(terms).sum() for terms in sets),
    lambda sets: sum(term.sum() for terms in sets for term in terms),
    lambda sets: torch.cat([sum(terms) for terms in sets]).mean() * ROWS,
    lambda sets: torch.cat([term for terms in sets for term in terms]).sum(),
    lambda sets: torch.stack([torch.cat(each) for each in zip(*sets, strict=True)]).sum(),
    lambda sets: torch.stack([torch.cat(each) for each in zip(*sets, strict=True)], 1).sum(0).sum(),
    lambda sets: torch.cat([sum(terms) for terms in sets]).repeat(2).sum() / 2,
    lambda sets: sum(sum(terms) @ torch.ones_like(terms[0]) for terms in sets),
]


def at(values):
    return torch.as_tensor(values).clone().requires_grad_()


def right_or_refused(expected, loss, params, kind, **options):
    """Return whether it was taken."""
    try:
        found = covariance(loss, params, kind, **options)
    except ValueError as error:
        assert "Return" in str(error)
        return False
    assert_equals(torch.cat([each.flatten() for each in found.stderr]), expected, 1e-5)
    return True


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["likelihood", "sandwich"])
def test_each_spelling_of_a_glm_is_right_or_refused_and_its_stated_rows_are_right(name, kind):
    terms, y, family = MODELS[name]
    theirs = sm.GLM(y.numpy(), X.numpy(), family).fit(cov_type="HC0" if kind == "sandwich" else "nonrobust", scale=1.0)
    b, options, taken = at(theirs.params), {"scale": 1} if kind == "likelihood" else {}, []
    for split, total, has_one_output in itertools.product(SPLITS, TOTALS, [False, True]):

        def loss(split=split, total=total, has_one_output=has_one_output):
            z = X @ b
            return total([terms(z[rows] if has_one_output else X[rows] @ b, y[rows]) for rows in split])

        taken.append(right_or_refused(theirs.bse, loss, [b], kind, **options))
    assert taken[0] and all(taken) == (kind == "likelihood")
    assert right_or_refused(theirs.bse, lambda: sum(terms(X @ b, y)), [b], kind, **options)


RIDGES = [
    lambda b: 20 * b[1:].square().sum(),
    lambda b: (b.new_tensor([0, 20, 20, 20]) * b * b).sum(),
    lambda b: sum(20 * each**2 for each in b[1:]),
    lambda b: (20**0.5 * b[[3, 1, 2]]).norm() ** 2,
    lambda b: 20 * b[1:] @ b[1:],
    lambda b: 20 * F.mse_loss(b[1:], b.new_zeros(3), reduction="sum"),
    lambda b: (20**0.5 * torch.eye(4).to(b)[1:] @ b).square().sum(),
]


@pytest.mark.parametrize("kind", ["least_squares", "sandwich"])
def test_a_ridge_is_no_row_however_it_is_written(kind):
    inverse = (X.T @ X + 20 * X.new_tensor([0, 1, 1, 1]).diag()).inverse()
    b = at(inverse @ X.T @ NOISY)
    r = (X @ b - NOISY).detach()
    expected = (
        (r @ r / (ROWS - 4) * inverse.diag()).sqrt() if kind != "sandwich" else (X @ inverse * r[:, None]).norm(dim=0)
    )
    squares = lambda: (X @ b - NOISY).square().sum()
    taken = [right_or_refused(expected, lambda f=ridge: squares() + f(b), [b], kind) for ridge in RIDGES]
    assert all(taken[:4])
    first, rest = at(b[:1].detach()), at(b[1:].detach())
    rows = lambda: (X @ torch.cat([first, rest]) - NOISY) ** (1 + (kind == "sandwich"))
    assert right_or_refused(expected, rows, [{"params": [first]}, {"params": [rest], "weight_decay": 40}], kind)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.softplus(z[LABELS == 0][None] - z[LABELS == 1][:, None]).mean(),
        lambda z: F.softplus((z[LABELS == 0][None] - z[LABELS == 1][:, None]).flatten()).mean(),
        lambda z: (z - NOISY).diff().square().sum(),
        lambda z: (z - NOISY - (z - NOISY).mean()).square().sum(),
        lambda z: (
            (z - NOISY) @ (0.5 ** (torch.arange(ROWS) - torch.arange(ROWS)[:, None]).abs()).double() @ (z - NOISY)
        ),
        lambda z: F.mse_loss(z[:, None].expand(-1, 3), NOISY[:, None].expand(-1, 3)),
    ],
)
def test_a_sandwich_of_rows_that_share_data_is_refused(loss):
    b = zeros(4)
    with pytest.raises(ValueError, match="Return one loss for each"):
        covariance(lambda: loss(X @ b), [b], "sandwich")


def test_the_first_axis_states_the_clusters():
    options = {"groups": np.arange(ROWS) // 5, "use_correction": False}
    theirs = sm.OLS(NOISY.numpy(), X.numpy()).fit(cov_type="cluster", cov_kwds=options)
    b = at(theirs.params)
    assert_equals(covariance(lambda: (X @ b - NOISY).square().view(-1, 5), [b], "sandwich").matrix, theirs.cov_params())


def test_a_cluster_for_each_fit_gives_errors_to_the_shared_parameters_alone():
    dummies = torch.eye(30).double().repeat_interleave(10, 0)
    options = {"groups": np.arange(ROWS) // 10, "use_correction": False}
    theirs = sm.OLS(NOISY.numpy(), torch.cat([dummies, X[:, 1:]], 1).numpy()).fit(cov_type="cluster", cov_kwds=options)
    levels, b = at(theirs.params[:30, None]), at(theirs.params[30:])
    with pytest.warns(RuntimeWarning, match="No residuals are left"):
        found = covariance(lambda: (levels + (X[:, 1:] @ b - NOISY).view(30, 10)).square(), [levels, b], "sandwich")
    assert found.stderr[0].isinf().all()
    assert_equals(found.stderr[1], theirs.bse[30:])


def test_flat_residuals_are_one_fit_and_a_row_of_them_for_each_are_many():
    y, means = NOISY.view(30, 10), at(NOISY.view(30, 10).mean(1, True))
    assert_equals(covariance(lambda: y - means, [means], "least_squares").stderr[0][:, 0], y.std(1) / 10**0.5)
    pooled = covariance(lambda: (y - means).flatten(), [means], "least_squares")
    assert_equals(pooled.matrix, torch.eye(30) * y.var(1).mean().expand(30) / 10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fitted_tensor_that_is_left_out_is_refused_unless_it_is_fixed(kind):
    a, b = at(torch.linalg.lstsq(X, NOISY).solution).detach().split(2)
    a, b, loss = at(a), at(b), lambda: (X[:, :2] @ a + X[:, 2:] @ b - NOISY).square().sum()
    with pytest.raises(ValueError, match=r"shape \(2,\) that needs a gradient"):
        covariance(loss, [a], kind, **KINDS[kind])
    b.requires_grad_(False)
    assert covariance(loss, [a], kind, **KINDS[kind]).stderr[0].isfinite().all()


def test_the_points_of_an_equation_are_no_parameters():
    rate, t = at(X.new_ones(())), at(T)
    residuals = lambda: torch.autograd.grad((rate * t * t / 2).sum(), t, create_graph=True)[0] - T - randn(40)
    minimize(lambda: residuals().square().sum(), [rate])
    expected = residuals().detach().norm() / 39**0.5 / T.norm()
    assert_equals(covariance(residuals, [rate], "least_squares").stderr[0], expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::torch_lgbfgs.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["likelihood", "sandwich"])
@pytest.mark.parametrize("name", ["poisson", "logistic"])
@pytest.mark.parametrize("is_reference", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_coefficient_whose_best_value_is_infinite_has_no_small_error(kind, name, is_reference, seed):
    (terms, y, _), is_empty = MODELS[name], randn(ROWS, seed=seed + 9) > seed
    x, b = torch.cat([X[:, :2], (is_empty ^ is_reference)[:, None]], 1), zeros(3)
    rows = lambda: sum(terms(x @ b, y * ~is_empty))
    minimize(lambda: rows().sum(), [b])
    (errors,) = covariance(rows, [b], kind, **{"scale": 1} if kind == "likelihood" else {}).stderr
    assert errors[2] > b[2].abs() > 5 and errors[1] < 0.5


KINKS = [
    lambda r: r.abs(),
    lambda r: torch.where(r > 0, r, -r),
    lambda r: r * (0.5 - (r < 0).double()),
    lambda r: r * r.sign().detach(),
    lambda r: torch.maximum(r, -r),
    lambda r: (1 - r).relu() + (r + 1).relu(),
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::torch_lgbfgs.ConvergenceWarning")
@pytest.mark.parametrize("kink", KINKS)
@pytest.mark.parametrize("ridge", [0, 0.01, 10])
@pytest.mark.thinned(2)
def test_kinks_are_refused_with_any_ridge(kink, ridge):
    b, kind = zeros(4), random.Random(KINKS.index(kink)).choice(["likelihood", "sandwich"])
    loss = lambda: kink(X @ b - NOISY).sum() + ridge * b.square().sum()
    minimize(loss, [b], max_iter=100)
    with pytest.raises(ValueError, match="no second derivative"):
        covariance(loss, [b], kind, **KINDS[kind])


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("loss", [lambda r: F.huber_loss(r, 0 * r.detach(), "none"), lambda r: r.square().log1p()])
def test_a_robust_loss_on_few_rows_is_not_taken_for_kinks(seed, loss):
    p, y = at(T.new_tensor([30, 1, 3])), decay(T.new_tensor([30, 1, 3])) + randn(40, seed=seed) ** 3
    rows = lambda: loss(decay(p) - y)
    minimize(lambda: rows().sum(), [p])
    assert covariance(rows, [p], "sandwich").stderr[0].isfinite().all()


@pytest.mark.parametrize("weight", [1, 1e5])
@pytest.mark.parametrize("prior", [lambda p: p[1:].diff(dim=0), lambda p: p[3] - p[9], lambda p: p[2:] - p[2:].mean(0)])
def test_fits_that_a_prior_couples_get_the_errors_of_the_whole_hessian(weight, prior):
    weights, p, y = T.new_ones(14, 1).index_fill(0, torch.tensor(0), weight), zeros(14, 2), T + randn(14, 40)
    loss = lambda p: (weights * (p[:, :1] + p[:, 1:] * T - y)).square().sum() / 2 + 100 * prior(p).square().sum()
    hessian = torch.autograd.functional.hessian(loss, p).view(28, 28)
    p.data = -torch.linalg.solve(hessian, torch.autograd.grad(loss(p), p)[0].flatten()).view(14, 2)
    assert_equals(covariance(lambda: loss(p), [p], "likelihood", scale=1).matrix, hessian.inverse())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", ["one fit", "many fits", "shared"])
def test_a_cubic_in_calendar_years_has_the_errors_of_a_centred_one(kind, shape):
    years, count = torch.arange(1990.0, 2021, dtype=T.dtype)[:, None], 1 if shape == "one fit" else 8
    y, found = 0.01 * (years.T - 2000) ** 2 + randn(count, 31), []
    for design in (years ** torch.arange(4), (years - 2005) ** torch.arange(4)):
        lengths = design.norm(dim=0)
        p = at(torch.linalg.lstsq(design / lengths, y.T, driver="gels").solution.T / lengths)
        wave, extra = (3 * years.T).sin(), zeros().requires_grad_(shape == "shared")
        residuals = lambda p=p, design=design, wave=wave, extra=extra: p @ design.T + extra * wave - y
        minimize(lambda f=residuals: f().square().sum(), [p, extra])
        rows = lambda f=residuals: (
            f() if kind == "least_squares" else f().square().flatten(end_dim=-(shape != "many fits"))
        )
        found.append(covariance(rows, [p, extra], kind, **KINDS[kind]).stderr)
    assert_equals(found[0][0][:, 3], found[1][0][:, 3], 2e-3)
    assert_equals(found[0][1], found[1][1], 1e-4)


def test_no_call_of_eigh_takes_more_matrices_than_the_limit(monkeypatch):
    (p, _, y), eigh, counts = decays(12), torch.linalg.eigh, []
    minimize(lambda: F.mse_loss(decay(p), y), [p])
    expected = covariance(lambda: decay(p) - y, [p], "least_squares").matrix
    monkeypatch.setattr(spectrum, "MOST_MATRICES", 5)
    monkeypatch.setattr(torch.linalg, "eigh", lambda some: counts.append(len(some)) or eigh(some))
    assert_equals(covariance(lambda: decay(p) - y, [p], "least_squares").matrix, expected)
    assert counts == [5, 5, 2]


@pytest.mark.parametrize("freedom", [1, 2, 7, 100, 1e6, math.inf])
def test_students_quantile_is_scipys(freedom):
    assert students_quantile(freedom) == pytest.approx(scipy.stats.t.ppf(0.975, freedom), rel=1e-3)


def test_the_table_has_statsmodels_values_errors_and_intervals_by_name():
    named = {"level": zeros(), "slopes": zeros(3)}
    residuals = lambda: named["level"] + X[:12, 1:] @ named["slopes"] - NOISY[:12]
    minimize(lambda: residuals().square().sum(), named)
    found, theirs = covariance(residuals, named, "least_squares"), sm.OLS(NOISY[:12].numpy(), X[:12].numpy()).fit()
    names, *columns = zip(*(line.split() for line in str(found).splitlines()[1:]), strict=True)
    numbers = torch.tensor([[float(cell.strip("[],")) for cell in column] for column in columns], dtype=X.dtype)
    assert names == ("level", "slopes[0]", "slopes[1]", "slopes[2]")
    assert_equals(numbers.T, np.c_[theirs.params, theirs.bse, theirs.conf_int()], 1e-3)


def test_the_table_of_many_fits_has_a_line_of_medians_for_each_of_their_parameters():
    p, _, y = decays(50)
    minimize(lambda: F.mse_loss(decay(p), y), {"curve": p})
    found = covariance(lambda: decay(p) - y, [{"params": {"curve": p}}], "least_squares")
    _, _, line, _ = str(found).splitlines()
    assert line.startswith("curve, entry 1 of each fit")
    assert line.split()[6:8] == [f"{p[:, 1].median():.6g}", f"{found.stderr[0][:, 1].median():.4g}"]
    assert line.endswith("medians of 50")

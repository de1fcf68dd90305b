"""Standard errors against statsmodels, SciPy, closed forms and a simulation."""

import math

import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from cases import randn
from torch import nn
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, ConvergenceWarning, covariance, minimize
from torch_lgbfgs.trace.covariance import matrices

pytestmark = pytest.mark.filterwarnings("error")

ROWS = 300
X = torch.cat([torch.ones(ROWS, 1), randn(ROWS, 3)], 1)
ETA = X @ torch.tensor([0.5, 0.4, -0.3, 0], dtype=torch.float64)
NOISY = ETA + randn(ROWS, seed=1) * (1 + X[:, 1].abs())
COUNTS = torch.poisson((ETA + 0.3 * randn(ROWS, seed=2)).exp(), torch.Generator().manual_seed(0))
T = torch.linspace(0, 6, 40, dtype=torch.float64)
EXACT = {"tolerance_grad": 0, "tolerance_change": 0}
KINDS = {"least_squares": {}, "likelihood": {"scale": 0.5}, "sandwich": {}}


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def fitted(loss, params, kind, **options):
    assert minimize(lambda: loss().sum(), params, **EXACT).converged
    return covariance(loss, params, kind, **options)


def assert_equals(found, expected, rtol=1e-6):
    expected = torch.as_tensor(np.asarray(expected))
    assert_close(found, expected, rtol=rtol, atol=rtol * 1e-3 * expected.abs().max().item())


def decay(p):
    a, tau, base = p.split(1, -1)
    return a * (-T.to(p) / tau).exp() + base


def decays(fits):
    start = torch.tensor([30, 1, 3], dtype=torch.float64).repeat(fits, 1)
    truth = start * (0.2 * randn(fits, 3)).exp()
    return start.requires_grad_(), truth, decay(truth) + 0.5 * randn(fits, len(T), seed=1)


@pytest.mark.parametrize(
    "loss",
    [
        lambda z: F.poisson_nll_loss(z, COUNTS),
        lambda z: (z.exp() - COUNTS * z) / ROWS,
        lambda z: -torch.distributions.Poisson(z.exp()).log_prob(COUNTS).mean(),
    ],
)
@pytest.mark.parametrize(
    ("kind", "options", "theirs"), [("likelihood", {"scale": ROWS}, "nonrobust"), ("sandwich", {}, "HC0")]
)
def test_a_glm_has_statsmodels_covariance(loss, kind, options, theirs):
    b, glm = zeros(4), sm.GLM(COUNTS.numpy(), X.numpy(), sm.families.Poisson())
    assert_equals(
        fitted(lambda: loss(X @ b), [b], kind, **options).matrix, glm.fit(cov_type=theirs, tol=1e-13).cov_params()
    )


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: F.mse_loss(r, torch.zeros_like(r)),
        lambda r: 7 * r @ r,
        lambda r: r.norm(),
        lambda r: r.square().mean().log(),
    ],
)
@pytest.mark.parametrize(("kind", "theirs"), [("least_squares", "nonrobust"), ("sandwich", "HC0")])
def test_any_spelling_of_a_regression_has_statsmodels_covariance(loss, kind, theirs):
    b, expected = zeros(4), sm.OLS(NOISY.numpy(), X.numpy()).fit(cov_type=theirs).cov_params()
    assert_equals(fitted(lambda: loss(X @ b - NOISY), [b], kind).matrix, expected)


def test_an_inner_sum_makes_clusters():
    b, groups = zeros(4), np.arange(ROWS) // 5
    expected = sm.OLS(NOISY.numpy(), X.numpy()).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    loss = lambda: (X @ b - NOISY).square().view(-1, 5).sum(1).mean()
    assert_equals(fitted(loss, [b], "sandwich").matrix, expected.cov_params())


@pytest.mark.parametrize(
    "loss",
    [
        lambda r, s: F.gaussian_nll_loss(r, torch.zeros_like(r), (2 * s).exp().expand_as(r)),
        lambda r, s: (r / s.exp()).square() / 2 + s,
    ],
)
def test_a_noise_level_has_the_sandwich_of_its_scores(loss):
    b, s = zeros(4), zeros()
    found = fitted(lambda: loss(X @ b - NOISY, s), [b, s], "sandwich")
    scores = 1 - ((X @ b - NOISY) / s.exp()).detach().square()
    assert_equals(found.stderr[1], scores.norm() / (2 * ROWS))


@pytest.mark.parametrize("spelling", ["logcumsumexp", "mask"])
def test_coxs_model_has_statsmodels_errors_and_no_sandwich(spelling):
    times, order = (randn(ROWS, seed=3) - ETA).exp().sort(descending=True)
    x, event, b = X[order, 1:], randn(ROWS, seed=4) < 0.5, zeros(3)

    def loss():
        eta = x @ b
        at_risk = (
            eta.logcumsumexp(0)
            if spelling == "logcumsumexp"
            else (torch.ones(ROWS, ROWS).tril().double() @ eta.exp()).log()
        )
        return (at_risk - eta)[event].sum()

    expected = sm.PHReg(times.numpy(), x.numpy(), event.numpy()).fit()
    assert_equals(fitted(loss, [b], "likelihood", scale=1).stderr[0], expected.bse)
    with pytest.raises(ValueError, match="Return one loss for each"):
        covariance(loss, [b], "sandwich")


def test_a_softmax_head_has_the_sandwich_of_its_rows_gradients():
    head, y = nn.Linear(3, 3).double(), (X[:, 1:] + randn(ROWS, 3, seed=5)).argmax(1)
    groups, weight = [{"params": head.parameters(), "weight_decay": 0.01}], torch.tensor([1.0, 2, 3]).double()
    found = fitted(lambda: F.cross_entropy(head(X[:, 1:]), y, weight), groups, "sandwich")
    x = torch.cat([head.weight.flatten(), head.bias]).detach()
    rows = lambda v: (
        F.cross_entropy(X[:, 1:] @ v[:9].view(3, 3).T + v[9:], y, weight, reduction="none") / weight[y].sum()
    )
    hessian = torch.autograd.functional.hessian(lambda v: rows(v).sum(), x) + 0.01 * torch.eye(12)
    halves = torch.linalg.solve(hessian, torch.autograd.functional.jacobian(rows, x).T)
    assert_equals(found.matrix, halves @ halves.T, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_of_95_percent_cover_about_95_percent(kind):
    p, truth, y = decays(2000)
    loss = lambda: ((decay(p) - y) / 0.5).square().sum()
    assert minimize(loss, [p]).converged
    (errors,) = covariance(loss, [p], kind, **KINDS[kind]).stderr
    covered = ((p - truth).abs() < 1.96 * errors).double().mean(0)
    # With 40 rows, Student's t has 94.2% within 1.96. HC0 is known to be too small where a few rows weigh the most.
    assert covered.max() < 0.965 and covered.min() > (0.75 if kind == "sandwich" else 0.93)


def test_many_fits_each_have_curve_fits_matrix_under_a_mask():
    (p, truth, y), mask = decays(12), randn(12, len(T), seed=2) < 1
    for loss in (lambda: ((decay(p) - y) * mask).square().sum(), lambda: F.mse_loss(decay(p)[mask], y[mask])):
        found = fitted(loss, [p], "least_squares")
        for row in range(12):
            model = lambda _, *v, row=row: decay(torch.tensor(v))[mask[row]].numpy()
            assert_equals(
                found.matrix[row], scipy.optimize.curve_fit(model, None, y[row, mask[row]], truth[row])[1], 1e-3
            )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_shared", [False, True])
def test_blocks_give_what_the_whole_matrix_gives(kind, is_shared, monkeypatch):
    (p, _, y), drift, s = decays(12), zeros(2), zeros(12, 1)
    params = [p, drift.requires_grad_(is_shared)][: 1 + is_shared] + [s] * (kind != "least_squares")

    def loss():
        r = decay(p) + drift[0] * T + drift[1] * T.sin() - y
        return (
            r.square().sum()
            if kind == "least_squares"
            else ((r / s.exp()).square() + 2 * s).flatten(end_dim=-is_shared)
        )

    found = fitted(loss, params, kind, **KINDS[kind])
    monkeypatch.setattr(matrices, "layouts_of", lambda _: [])
    whole = covariance(lambda: loss().flatten(), params, kind, **KINDS[kind])
    if is_shared:
        assert_equals(found.matrix, whole.matrix)
    elif kind == "least_squares":  # each fit has its own spread
        squares = (decay(p) - y).detach().square().sum(1, True)
        assert_equals(found.stderr[0], whole.stderr[0] * (squares / squares.mean()).sqrt())
    else:
        assert_equals(torch.cat(found.stderr, 1), torch.cat(whole.stderr, 1))


def test_a_global_fit_has_errors_beyond_the_limit_of_a_whole_matrix(monkeypatch):
    (p, _, y), drift = decays(12), zeros()
    monkeypatch.setattr(matrices, "MOST_PARAMETERS", 30)
    found = fitted(lambda: F.mse_loss(decay(p) + drift * T, y), [p, drift], "least_squares")
    assert all(errors.isfinite().all() for errors in found.stderr)
    with pytest.raises(ValueError, match="limit is 30"):
        _ = found.matrix


@pytest.mark.parametrize("kind", KINDS)
def test_a_jacobian_too_large_to_hold_gives_the_same(kind, monkeypatch):
    b = zeros(4)
    loss = lambda: (X @ b - NOISY).square().sum()
    expected = fitted(loss, [b], kind, **KINDS[kind]).matrix
    monkeypatch.setattr(matrices, "MOST_ENTRIES", 3 * ROWS)
    assert_equals(covariance(loss, [b], kind, **KINDS[kind]).matrix, expected)


@pytest.mark.parametrize("model", [lambda head, x: head(x), lambda head, x: torch.vmap(head)(x)])
def test_float32_is_computed_in_float64_and_nothing_changes(model):
    head, x, y = nn.Linear(1, 1), (2000 + X[:, 1:2]).float(), NOISY.float()
    expected = sm.OLS(y.double().numpy(), sm.add_constant(x.double().numpy(), prepend=False)).fit()
    head.load_state_dict({"weight": torch.tensor([[expected.params[0]]]), "bias": torch.tensor([expected.params[1]])})
    head.weight.grad = gradient = torch.ones(1, 1)
    before = [(p.data_ptr(), p.tolist(), p.dtype) for p in head.parameters()]

    def loss():
        residuals = torch.zeros(ROWS)
        residuals[:] = model(head, x)[:, 0].float() - y
        return residuals.square().mean()

    with torch.no_grad():
        assert_equals(covariance(loss, head.parameters(), "least_squares").matrix, expected.cov_params(), 1e-7)
    assert before == [(p.data_ptr(), p.tolist(), p.dtype) for p in head.parameters()]
    assert head.weight.grad is gradient and gradient.item() == 1 and head.bias.grad is None


@pytest.mark.parametrize("kind", KINDS)
def test_weight_decay_and_maximize_are_what_the_loss_would_say(kind):
    b, squares = zeros(4), lambda: (X @ b - NOISY).square().sum()
    written = fitted(lambda: squares() + 50 * b.square().sum(), [b], kind, **KINDS[kind])
    groups = LGBFGS([b], weight_decay=100, maximize=True).param_groups
    assert_equals(covariance(lambda: -squares(), groups, kind, **KINDS[kind]).matrix, written.matrix)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("group", [{"bounds": (0, None)}, {"l1_penalty": 1e4}, {"lr": 0}])
def test_what_is_held_or_frozen_counts_as_fixed(kind, group):
    a, b, c = zeros(2), zeros(), zeros(2)
    expected = fitted(lambda: (X[:, :2] @ c - NOISY).square().sum(), [c], kind, **KINDS[kind])
    groups, loss = (
        [{"params": [("b", b)]} | group, {"params": [("a", a)]}],
        lambda: (X[:, :2] @ a + X[:, 2] * b - NOISY).square().sum(),
    )
    if "lr" in group:
        found = fitted(loss, groups, kind, **KINDS[kind])
        assert found.stderr[0] == 0 and not found.matrix[0].any()
    else:
        with pytest.warns(RuntimeWarning, match="holds parameter 'b'"):
            found = fitted(loss, groups, kind, **KINDS[kind])
        assert found.stderr[0].isnan() and found.matrix[0].isnan().all()
    assert_equals(found.matrix[1:, 1:], expected.matrix)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "level", [lambda p: p[0] + 1e6 * p[1], lambda p: (1 + p[0]) * (2 + p[1]), lambda p: (p[0] - p[1]).exp()]
)
def test_what_the_data_leave_open_is_infinite_and_named(kind, level):
    p, q = zeros(4), zeros(2)
    expected = fitted(lambda: (X[:, :2] @ q - NOISY).square().sum(), [q], kind, **KINDS[kind]).stderr[0][1]
    loss = lambda: (level(p) + p[2] * X[:, 1] - NOISY).square().sum()
    minimize(loss, [p])
    with pytest.warns(RuntimeWarning, match=r"leave entry \[0\] of parameter 0, entry \[1\] .* entry \[3\] .* open"):
        (found,) = covariance(loss, [p], kind, **KINDS[kind]).stderr
    assert found[[0, 1, 3]].tolist() == [math.inf] * 3 and found[2].item() == pytest.approx(expected.item(), rel=1e-4)


def test_a_shared_parameter_that_every_fit_can_make_up_for_is_open_with_theirs():
    (p, _, y), shift = decays(12), zeros()
    with pytest.warns(RuntimeWarning, match="and 7 more open"):
        own, shared = fitted(lambda: F.mse_loss(decay(p) + shift, y), [p, shift], "least_squares").stderr
    assert shared.isinf() and own[:, 2].isinf().all() and own[:, :2].isfinite().all()


def test_a_fit_with_no_rows_to_spare_has_no_estimate_of_the_noise():
    b = zeros(4)
    with pytest.warns(RuntimeWarning, match="No residuals are left"):
        assert fitted(lambda: F.mse_loss(X[:4] @ b, NOISY[:4]), [b], "least_squares").stderr[0].isinf().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_that_is_no_minimum_gets_a_warning(kind):
    b = zeros(4)
    with pytest.warns(ConvergenceWarning, match="would still move"):
        covariance(lambda: (X @ b - NOISY).square().sum(), [b], kind, **KINDS[kind])


def test_a_saddle_has_no_error_along_its_fall():
    b = zeros(2)
    with pytest.warns(ConvergenceWarning, match=r"curves down along entry \[1\]"):
        (found,) = covariance(lambda: b[0].cosh() + b[1].cos(), [b], "likelihood", scale=1).stderr
    assert found[0] == 1 and found[1].isnan()


class Opaque(torch.autograd.Function):
    """It is exp, with a backward that autograd cannot follow."""

    @staticmethod
    def forward(context, z):
        context.result = z.exp()
        return context.result.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.result


class Once(Opaque):
    backward = staticmethod(torch.autograd.function.once_differentiable(Opaque.backward))


@pytest.mark.parametrize(
    ("loss", "kind", "message"),
    [
        (lambda z: F.huber_loss(z, NOISY), "least_squares", "Return the residuals"),
        (lambda z: (z - NOISY).square().log1p().sum(), "least_squares", "Return the residuals"),
        (lambda z: (z - NOISY).view(-1, 3).norm(dim=1).sum(), "least_squares", "Return the residuals"),
        (lambda z: Opaque.apply((z - NOISY).square() / 9).sum(), "least_squares", "Return the residuals"),
        (lambda z: (Once.apply(z) - NOISY).square().sum(), "least_squares", "no second derivative"),
        (lambda z: (Opaque.apply(z) - COUNTS * z + z * z).sum(), "likelihood", "no second derivative"),
        (lambda z: F.l1_loss(z, NOISY), "likelihood", "no second derivative"),
        (lambda z: torch.stack([each.exp().sum() for each in z.chunk(9)]).sum(), "sandwich", "Return one loss"),
        (
            lambda z: F.ctc_loss(z.view(-1, 1, 3).log_softmax(2), torch.tensor([[1, 2]]), [9], [2]),
            "likelihood",
            "no second derivative",
        ),
        (lambda z: z.logsumexp(0), "sandwich", "Return one loss"),
        (lambda z: z.square().sum().detach(), "sandwich", "does not depend"),
        (lambda z: z.log().sum(), "sandwich", "-inf"),
    ],
)
def test_a_loss_of_another_kind_is_refused(loss, kind, message):
    b = zeros(4, dtype=torch.float32)
    with pytest.raises(ValueError, match=message):
        covariance(lambda: loss(X @ b), [b], kind, **KINDS[kind])
    assert b.dtype == torch.float32


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("hc3", {}, "kind"),
        ("likelihood", {}, "needs scale"),
        ("likelihood", {"scale": 0}, "positive"),
        ("sandwich", {"scale": 1}, "alone"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        covariance(lambda: None, [zeros(1)], kind, **options)


def test_too_many_parameters_are_refused_before_the_loss_runs():
    with pytest.raises(ValueError, match="limit is 4,096"):
        covariance(lambda: 1 / 0, [zeros(100, 100), zeros(30, 30)], "least_squares")

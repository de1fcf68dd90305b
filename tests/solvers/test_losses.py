"""Gauss-Newton for any loss that is a sum over rows, and under bounds, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import fit, fit_through_checkpoints, flat, randn
from losses import FIXED, LOSSES, with_outliers, written_huber
from oracles import scipy_minimum
from spellings import trace
from torch import nn
from torch.testing import assert_close

from torch_lgbfgs.trace.graph import GraphTracer
from torch_lgbfgs.trace.passes import Passes
from torch_lgbfgs.trace.rows.residuals import linearise

T = torch.linspace(0, 6, 100, dtype=torch.float64)
TRUTH, START = (torch.tensor(each, dtype=torch.float64) for each in ([30, 1, 3], [20, 1.6, 5]))
Y, SHARES = randn(100, seed=1).exp(), randn(100, seed=2).sigmoid()
ENDLESS = {"tolerance_grad": 0, "tolerance_change": 0}


def decay(p):
    return p[0] * (-T / p[1]).exp() + p[2]


def leaf(values):
    return values.clone().requires_grad_()


@pytest.mark.parametrize(
    ("loss", "weights"),
    [
        (lambda z: F.huber_loss(z, Y, reduction="sum"), lambda z: 1 / (z - Y).abs().clamp_min(1)),
        (lambda z: written_huber(z - Y).sum(), lambda z: 1 / (z - Y).abs().clamp_min(1)),
        (lambda z: (z - Y).square().log1p().sum(), lambda z: 2 / (1 + (z - Y) ** 2)),
        (lambda z: (z - Y).cosh().log().sum(), lambda z: (z - Y).tanh() / (z - Y)),
        (lambda z: (z / 2 - Y * (z / 2).log()).sum(), lambda z: Y.maximum(z / 2) / z**2),
        (
            lambda z: F.binary_cross_entropy_with_logits(z / 20, SHARES, reduction="sum"),
            lambda z: (p := (z / 20).sigmoid()) * (1 - p) / 400,
        ),
    ],
)
def test_the_weights_are_the_textbooks_and_the_residuals_give_the_gradient(loss, weights):
    tracer, point, _ = trace(lambda p: loss(decay(p)), [leaf(START)], GraphTracer)
    with torch.no_grad():
        linear = linearise(tracer, Passes())
    j = torch.autograd.functional.jacobian(decay, START)
    assert_close(linear.jacobian.dense.T @ linear.jacobian.dense, j.T @ (weights(decay(START))[:, None] * j))
    assert_close(linear.gradient, point.gradient)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_each_loss_reaches_scipys_minimum_in_few_calls(name):
    draw, loss = LOSSES[name]
    y, p, s = draw(decay(TRUTH)), leaf(START), leaf(torch.zeros((), dtype=torch.float64))
    reports = []
    result = fit([p, s], lambda: loss(decay(p), y, s), max_iter=500, callback=reports.append).result
    least = scipy_minimum(lambda v: loss(decay(v[:3]), y, v[3]), flat([p, s]))[1]
    assert result.converged and result.loss <= least + 1e-6 * abs(least)
    assert reports[0].hessian_products >= 3, "the first iteration has read no Jacobian"
    assert result.closure_calls <= (20 if name in FIXED else 70)


def test_a_prior_beside_the_data_moves_the_answer_as_it_should():
    y, p = with_outliers(decay(TRUTH)), leaf(START)
    loss = lambda p: (
        F.huber_loss(decay(p), y, reduction="sum") - torch.distributions.Normal(START, 0.5).log_prob(p).sum()
    )
    result = fit([p], lambda: loss(p), max_iter=100).result
    assert result.route == "gauss-newton" and result.closure_calls < 20
    assert result.loss == pytest.approx(scipy_minimum(loss, START)[1], rel=1e-7)


def gaussian_process(z, power=1):
    root = torch.linalg.cholesky(torch.eye(100) + z.outer(z))
    return (
        torch.linalg.solve_triangular(root, Y[:, None], upper=False).square().sum()
        + root.diagonal().pow(power).log().sum()
    )


@pytest.mark.parametrize(
    ("loss", "why"),
    [
        (lambda z: F.l1_loss(z, Y), "absolute values"),
        (lambda z: (z - Y).square().sum() + z.diff().abs().sum(), "absolute values"),
        (lambda z: (z.log_softmax(0) * -SHARES).sum(), "single outputs"),
        (gaussian_process, "single outputs"),
        (lambda z: gaussian_process(z, power=2), "single outputs"),
    ],
)
def test_another_loss_goes_on_without_it_and_says_why(loss, why):
    p = leaf(START)
    result = fit([p], lambda: loss(decay(p))).result
    assert result.route != "gauss-newton" and why in result.route_reason and result.loss < loss(decay(START))


@pytest.mark.parametrize("name", ["huber_loss", "Poisson", "log of squares"])
def test_a_bound_that_is_never_met_costs_nothing(name):
    draw, loss = LOSSES[name]
    y, free, boxed = draw(decay(TRUTH)), leaf(START), leaf(START)
    first = fit([free], lambda: loss(decay(free), y, T[0])).result
    second = fit([boxed], lambda: loss(decay(boxed), y, T[0]), bounds=(-1e6, 1e6)).result
    assert second.closure_calls == first.closure_calls and torch.equal(free, boxed)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_drawn_bounds_hold_at_every_call_and_give_scipys_answer(seed, dtype):
    y, rng = with_outliers(decay(TRUTH)), np.random.default_rng(seed)
    lower = TRUTH.numpy() * rng.choice([0, 0.5, 1.25], 3)
    upper = np.maximum(lower + 0.25, TRUTH.numpy() * rng.choice([0.75, 2, np.inf], 3))
    box, seen = [torch.tensor(side, dtype=dtype) for side in (lower, upper)], []
    p = leaf(START.to(dtype))
    loss = lambda: seen.append(p.detach().clone()) or F.huber_loss(decay(p.double()), y)
    result = fit([p], loss, max_iter=200, bounds=box).result
    residuals, start = lambda v: (decay(torch.tensor(v)) - y).numpy(), START.numpy().clip(lower, upper)
    expected = scipy.optimize.least_squares(residuals, start, bounds=(lower, upper), loss="huber", ftol=1e-14)
    assert all(torch.equal(x, x.clamp(*box)) for x in seen) and result.converged and len(seen) < 40
    assert result.loss == pytest.approx(expected.cost / len(y), rel=1e-5)
    assert ((p == box[1]).int() - (p == box[0]).int()).tolist() == expected.active_mask.tolist()


def test_a_fit_with_a_noise_level_and_bounds_resumes_bit_for_bit():
    draw, loss = LOSSES["StudentT"]
    y, options = draw(decay(TRUTH)), {"max_iter": 2, "bounds": (-5, 28)}
    ends = []
    for run in (fit, fit_through_checkpoints):
        p, s = leaf(START), leaf(T[0])
        run([p, s], lambda p=p, s=s: loss(decay(p), y, s), 8, **options)
        ends.append(flat([p, s]))
    assert torch.equal(*ends) and ends[0][0] == 28


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)).double()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda r, net: F.huber_loss(r, torch.zeros_like(r), delta=0.01), {}),
        (lambda r, net: r.cosh().log().mean(), {}),
        (lambda r, net: r.square().mean(), {"bounds": (-1, 1)}),
        (lambda r, net: r.square().mean() + sum(((p - 0.1) / 1e6).square().sum() for p in net.parameters()), {}),
    ],
    ids=["huber", "log-cosh", "bounds", "prior"],
)
def test_a_network_ends_far_lower_than_with_secant_pairs(loss, options):
    x, ends, routes = (T[:, None] - 3) / 3, [], []
    options = options | {"callback": lambda result: routes.append(result.route)}
    for greedy_size in (None, 0):
        net = network()
        errors = lambda net=net: loss(net(x) - (3 * x).sin(), net)
        ends.append(fit(net.parameters(), errors, max_iter=400, greedy_size=greedy_size, **ENDLESS, **options).result)
    assert "gauss-newton" in routes and 30 * ends[0].loss < ends[1].loss


def test_a_classifier_network_gets_no_gauss_newton():
    net, x, routes = network(), (T[:, None] - 3) / 3, set()
    loss = lambda: F.binary_cross_entropy_with_logits(net(x), (randn(100, 1) < 2 * x).double())
    result = fit(net.parameters(), loss, max_iter=150, callback=lambda result: routes.add(result.route)).result
    assert "gauss-newton" not in routes and "only losses of residuals" in result.route_reason


@pytest.mark.parametrize(("bounds", "route"), [(None, "general"), ((-9, 9), "gauss-newton")])
def test_a_rating_whose_first_slope_is_0_shifts_no_other(bounds, route):
    winners, losers = torch.tensor([[0, 0, 0, 0, 0, 1, 1, 1, 2, 2], [1, 1, 2, 2, 2, 0, 2, 2, 0, 1]])
    ratings = leaf(torch.zeros(3, dtype=torch.float64))
    result = fit([ratings], lambda: F.softplus(ratings[losers] - ratings[winners]).sum(), bounds=bounds).result
    assert result.route == route and ratings[0] > 0.1 and abs(ratings.mean()) < 1e-9

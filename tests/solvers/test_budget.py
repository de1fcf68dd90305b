"""Whatever the closure is, the work and the memory beyond plain L-BFGS are charged first, and bounded."""

import re

import pytest
import torch
import torch.nn.functional as F
from cases import closure_for, fit, flat, randn
from torch import nn

from torch_lgbfgs import LGBFGS, StopReason
from torch_lgbfgs.budget import LEAST_ALLOWANCE, RISK, Budget, OverBudget
from torch_lgbfgs.objective.structure import Structure
from torch_lgbfgs.solvers.hybrid import Hybrid
from torch_lgbfgs.solvers.levenberg_marquardt import solver
from torch_lgbfgs.solvers.levenberg_marquardt.solver import LevenbergMarquardt
from torch_lgbfgs.solvers.solver import Move
from torch_lgbfgs.trace.passes import Passes
from torch_lgbfgs.work import CPU, Work

ENDLESS = {"tolerance_grad": 0, "tolerance_change": 0}
X = torch.linspace(-1, 1, 300, dtype=torch.float64)[:, None]


def mlp(*widths):
    layers = [part for a, b in zip(widths, widths[1:], strict=False) for part in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).double()


def test_a_charge_that_is_refused_runs_no_pass_and_spends_nothing():
    u, seen = randn(3).requires_grad_(), []
    (hidden := u.exp()).register_hook(seen.append)
    passes = Passes(Budget(CPU, call=1.0, most_calls=10), Structure(graph=Work(products=10)))
    passes.gradients(hidden.sum(), [u], factor=0.6)
    with pytest.raises(OverBudget):
        passes.gradients(hidden.sum(), [u], factor=0.6)
    assert len(seen) == 1 and passes.budget.spent == 6


@pytest.mark.slow
def test_a_loss_for_each_time_step_takes_a_bounded_share_of_passes(monkeypatch):
    net, y, passes = mlp(2, 16, 2), randn(40, 8, 2).cumsum(0) / 10, []

    def loss():
        state, total = y[0], 0
        for target in y[1:]:
            state = state + net(state) / 10
            total = total + F.mse_loss(state, target)
        return total

    gradient = torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: passes.append(None) or gradient(*a, **k))
    result = fit(net.parameters(), loss, max_iter=100, **ENDLESS).result
    assert len(passes) < LEAST_ALLOWANCE + RISK * result.closure_calls
    assert "more work than the run has made up for" in result.route_reason


def test_an_attempt_that_lacks_memory_loses_nothing(monkeypatch):
    ends = []
    for limit in ("memory", "none at all"):
        torch.manual_seed(0)
        net = mlp(1, 16, 16, 1)
        if limit == "memory":
            monkeypatch.setattr(solver, "MOST_ENTRIES", 1000)
        else:
            monkeypatch.setattr(LevenbergMarquardt, "objection", lambda *_: "it is not wanted")
        limits = {"max_iter": 90, "max_eval": 500}  # the attempt takes one call
        result = fit(net.parameters(), lambda net=net: F.mse_loss(net(X), X.sin()), **limits, **ENDLESS).result
        ends.append((flat(net.parameters()), result.route_reason))
    assert torch.equal(ends[0][0], ends[1][0]) and "too much memory" in ends[0][1]


@pytest.mark.slow
def test_a_residual_that_pools_the_points_takes_memory_in_proportion_to_them(monkeypatch):
    monkeypatch.setattr(solver, "MOST_ENTRIES", 150 * len(X))
    net = mlp(1, 16, 16, 1)
    loss = lambda: F.mse_loss(net(X), (3 * X).sin()) + net(X).mean().square()
    result = fit(net.parameters(), loss, max_iter=400, **ENDLESS).result
    assert result.route == "gauss-newton" and result.loss < 1e-10


@pytest.mark.slow
def test_a_loss_that_the_closure_keeps_holds_no_buffers():
    net, losses, routes = mlp(1, 64, 64, 1), [], set()
    loss = lambda: losses.append(F.mse_loss(net(X), (3 * X).sin())) or losses[-1]
    fit(net.parameters(), loss, max_iter=200, callback=lambda result: routes.add(result.route), **ENDLESS)
    assert "gauss-newton" in routes
    for kept in losses:
        with pytest.raises(RuntimeError, match="second time"):
            kept.backward()


@pytest.mark.parametrize("widths", [(1, 4, 1), (1, 8, 8, 1), (1, 24, 24, 1)], ids=["narrow", "tall", "wide"])
@pytest.mark.slow
def test_a_weight_whose_gradient_is_zeroed_stays_still(widths):
    net, routes = mlp(*widths), set()
    weight, mask = net[2].weight, randn(*net[2].weight.shape) > 0
    weight.register_hook(lambda gradient: gradient * mask)
    before = weight.detach().clone()
    loss = lambda: F.mse_loss(net(X), (2 * X).sin())
    fit(net.parameters(), loss, max_iter=300, callback=lambda result: routes.add(result.route), **ENDLESS)
    assert "gauss-newton" in routes and torch.equal(weight != before, mask)


def test_a_short_run_of_a_network_stays_with_lbfgs_and_says_why():
    net = mlp(1, 16, 1)
    result = fit(net.parameters(), lambda: F.mse_loss(net(X), (3 * X).sin())).result
    assert result.hessian_products == 0 and result.iterations >= 15 and "has not paid so far" in result.route_reason


@pytest.mark.parametrize(("options", "why"), [({"l1_penalty": 1e-9}, "takes no l1_penalty"), ({}, "too large")])
@pytest.mark.slow
def test_a_sum_of_squares_on_the_kronecker_route_says_why_it_got_no_gauss_newton(options, why, monkeypatch):
    monkeypatch.setattr(solver, "MOST_SIDE", 100)
    net = mlp(1, 16, 16, 1)
    result = fit(net.parameters(), lambda: F.mse_loss(net(X), (3 * X).sin()), max_iter=150, **options).result
    assert result.route == "kronecker" and why in result.route_reason


@pytest.mark.slow
def test_the_progress_bar_ends_with_the_budget(capsys):
    net = mlp(1, 16, 16, 1)
    optimizer = LGBFGS(net.parameters(), max_iter=300, progress=True, **ENDLESS)
    optimizer.step(closure_for(optimizer, lambda: F.mse_loss(net(X), (6 * X).sin())))
    assert optimizer.result.iterations < 240 and optimizer.result.stop_reason.name.startswith("MAX")
    assert re.findall(r"(\d+)%\|", capsys.readouterr().err)[-1] == "100"


def test_a_step_ends_at_its_limits_though_no_iteration_moves(monkeypatch):
    calls, u = [], randn(3).requires_grad_()

    def fail(self, objective, point, is_last):
        assert len(calls) < 100, "the step does not end"
        objective.evaluate(point.x)
        return Move(point, StopReason.LINE_SEARCH_FAILED)

    monkeypatch.setattr(Hybrid, "iterate", fail)
    monkeypatch.setattr(Hybrid, "propose", lambda *_: None)  # it always asks for one more iteration
    result = fit([u], lambda: calls.append(None) or u.cosh().sum()).result
    assert result.stop_reason is StopReason.MAX_EVAL and result.closure_calls == 25

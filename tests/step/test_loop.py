"""A step's budget, its end and its reports."""

import dataclasses

import pytest
import torch
from cases import CONVERGED, Softmax, closure_for, fit, flat, rosenbrock, rosenbrock_start
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason
from torch_lgbfgs.step.verification import Verification


def test_step_returns_the_first_loss_and_result_describes_the_last_point():
    problem, returned = Softmax(), []
    optimizer = LGBFGS(problem.params, max_iter=3, max_eval=30)
    assert optimizer.result is None
    closure = closure_for(optimizer, problem.loss)
    assert optimizer.step(lambda: returned.append(closure()) or returned[-1]) is returned[0]
    result = optimizer.result
    assert (result.stop_reason, result.iterations) == (StopReason.MAX_ITER, 3)
    assert result.closure_calls == len(returned) == optimizer.state[problem.params[0]]["func_evals"]
    assert result.loss == closure().item()
    assert result.gradient_norm == flat([p.grad for p in problem.params]).abs().max().item()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.loss = 0


@pytest.mark.parametrize("method", ["hybrid", "paper"])
@pytest.mark.parametrize("max_eval", range(8, 24, 3))
def test_max_eval_counts_every_call(method, max_eval):
    u, calls = torch.full((6,), 0.9, dtype=torch.float64, requires_grad=True), []
    loss = lambda: calls.append(1) or (torch.arange(1, 7) ** 4 * (u.cosh() - 1)).sum()
    result = fit(
        [u], loss, max_iter=1000, max_eval=max_eval, method=method, tolerance_grad=0, tolerance_change=0
    ).result
    assert result.stop_reason is StopReason.MAX_EVAL
    assert max_eval - 3 <= len(calls) == result.closure_calls <= max_eval


def test_one_iteration_per_step_converges():
    u = rosenbrock_start()
    fit([u], lambda: rosenbrock(u), steps=300, max_iter=1)
    assert_close(u.detach(), torch.ones(6).double(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("data", [{}, {"rows": 1000, "width": 20}, {"width": 20, "l2": 1.0}])
def test_short_steps_take_the_same_path_as_a_long_one(data):
    short, long = Softmax(**data), Softmax(**data)
    fit(short.params, short.loss, steps=4, max_iter=3, max_eval=100, tolerance_change=0)
    fit(long.params, long.loss, max_iter=12, max_eval=100, tolerance_change=0)
    assert torch.equal(flat(short.params), flat(long.params))


def test_under_a_weak_penalty_a_short_first_step_may_be_a_mini_batch_and_builds_nothing():
    def first_route(max_iter):
        problem, routes = Softmax(width=20), []
        fit(problem.params, problem.loss, max_iter=max_iter, callback=lambda result: routes.append(result.route))
        return routes[0]

    assert (first_route(3), first_route(20)) == ("secant", "head")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tolerance", [0, 1e-9])
def test_steps_after_convergence_cost_one_call(dtype, tolerance):
    problem = Softmax(dtype=dtype)
    result = fit(
        problem.params, problem.loss, steps=10, max_iter=200, tolerance_grad=0, tolerance_change=tolerance
    ).result
    assert result.stop_reason in CONVERGED and result.closure_calls == 1


def test_callback_sees_each_accepted_point_and_may_stop():
    u, seen = rosenbrock_start(), []

    def callback(result):
        seen.append((result.iterations, result.stop_reason, result.loss == rosenbrock(u).item()))
        return result.iterations == 3

    assert fit([u], lambda: rosenbrock(u), callback=callback).result.stop_reason is StopReason.CALLBACK
    assert seen == [(1, None, True), (2, None, True), (3, None, True)]


def test_progress_shows_a_bar(capsys):
    u = rosenbrock_start()
    fit([u], lambda: rosenbrock(u), max_iter=5, max_eval=50, progress=True)
    assert "5/5" in capsys.readouterr().err


def test_a_leap_across_the_valley_to_the_same_height_is_not_convergence():
    w = torch.tensor([0.25], dtype=torch.float64, requires_grad=True)
    optimizer = LGBFGS([w], line_search_fn=None)  # the first step is the gradient, and ends at -0.25
    optimizer.step(closure_for(optimizer, lambda: w.square().sum()))
    assert abs(w.item()) < 1e-15


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_a_step_ends_while_verification_is_postponed(seed, dtype, monkeypatch):
    """An iteration that neither moves nor calls the closure uses up no limit, so it must never be repeated."""
    judge, judged = Verification.judge, []

    def postponed(self, sign, iteration):
        self._next_iteration = iteration + 1
        judged.append((iteration, self._objective.closure.calls))
        assert judged.count(judged[-1]) == 1
        return judge(self, sign, iteration)

    monkeypatch.setattr(Verification, "judge", postponed)
    problem = Softmax(seed=seed, dtype=dtype)
    assert fit(problem.params, problem.loss, max_iter=200).result.converged and problem.gap() < 1e-5

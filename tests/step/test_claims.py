"""A reason that means "converged" is earned, and rounding is told from dropout."""

import math

import convex
import pytest
import torch
import torch.nn.functional as F
from cases import CONVERGED, Softmax, closure_for, fit, randn
from torch import nn

from torch_lgbfgs import LGBFGS, StopReason

GAPS = {torch.float64: 1e-6, torch.float32: 1e-4}


@pytest.mark.parametrize("kind", [convex.barrier, convex.regression])
@pytest.mark.parametrize("seed", range(70))
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_a_drawn_convex_problem_is_solved_and_says_so(kind, seed):
    dtype = torch.float32 if seed % 3 == 2 else torch.float64
    problem = kind(seed, dtype)
    x = problem.start.clone().requires_grad_()
    result = fit([x], lambda: problem.loss(x), max_iter=1000, **problem.options).result
    assert result.stop_reason in CONVERGED, problem.name
    assert result.loss - problem.least < GAPS[dtype] * max(1, abs(problem.least)), problem.name


@pytest.mark.parametrize("max_iter", [1, 3, 20])
@pytest.mark.parametrize("seed", [30, 63, 68])
def test_short_steps_claim_nothing_before_the_end_and_reach_it(seed, max_iter):
    problem = convex.regression(seed)
    x = problem.start.clone().requires_grad_()
    optimizer = LGBFGS([x], max_iter=max_iter, **problem.options)
    for _ in range(1000):
        optimizer.step(closure_for(optimizer, lambda: problem.loss(x)))
        if optimizer.result.stop_reason in CONVERGED:
            break
    assert optimizer.result.stop_reason in CONVERGED and optimizer.result.loss - problem.least < 1e-6


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@pytest.mark.parametrize("size", [1e6, 1e12, 1e40])
@pytest.mark.parametrize("bad_call", [3, 6])
def test_one_bad_pair_spoils_no_later_step(bad_call, size, line_search_fn):
    scales, u = torch.linspace(0.1, 1, 30).double(), torch.zeros(30, dtype=torch.float64, requires_grad=True)
    loss = lambda: (scales * (u - 1).square()).sum()
    optimizer = fit([u], loss, max_iter=bad_call, greedy_size=0, line_search_fn=line_search_fn)
    s = randn(30)
    optimizer._run.solver.lbfgs.inverse.pairs.add(s, size * (s + randn(30, seed=1)))
    optimizer.param_groups[0].update(max_iter=200, max_eval=400)
    optimizer.step(closure_for(optimizer, loss))
    assert optimizer.result.stop_reason in CONVERGED and loss() < 1e-6


def test_a_start_on_a_pole_moves_inside_and_bad_data_leaves_it_untouched():
    x = torch.tensor([-1.0, 0.0, 0.5], dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="not finite"):
        fit([x], lambda: x.sum() * math.nan, bounds=(0, 1))
    assert x.tolist() == [-1, 0, 0.5]
    fit([x], lambda: (4 * x - x.log()).sum(), bounds=(0, 1), max_iter=100)
    assert x.tolist() == pytest.approx([0.25] * 3, abs=1e-4)


def oscillator(seed, dropout=0.0):
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Dropout(dropout), nn.Linear(12, 1))
    t = torch.linspace(0, 1, 32)[:, None].requires_grad_()
    derivative = lambda u: torch.autograd.grad(u.sum(), t, create_graph=True)[0]

    def loss():
        slope = derivative(u := net(t))
        return (derivative(slope) + 9 * u).square().mean() + 100 * (u[0, 0] - 1) ** 2 + 10 * slope[0, 0] ** 2

    return fit(net.parameters(), loss, max_iter=3000, tolerance_change=0, tolerance_grad=0).result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_residuals_that_cancel_end_at_the_precision_limit(seed):
    result = oscillator(seed)
    assert result.stop_reason is StopReason.PRECISION_LIMIT and result.loss < 1e-4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dropout", [0.01, 0.3])
def test_dropout_is_not_taken_for_rounding(dropout, seed):
    assert oscillator(seed, dropout).stop_reason is StopReason.LINE_SEARCH_FAILED


@pytest.mark.parametrize("dtype", GAPS)
@pytest.mark.parametrize("returned", ["constant", "without the penalty", "of other labels"])
def test_a_loss_that_is_not_the_gradients_is_not_taken_for_noise(returned, dtype):
    problem = Softmax(dtype=dtype, l2=0.1)
    optimizer = LGBFGS(problem.params, max_iter=200)

    def closure():
        problem.loss().backward()
        labels = problem.y.roll(1) if returned == "of other labels" else problem.y
        return 1.0 if returned == "constant" else F.cross_entropy(problem.head(problem.x), labels)

    for _ in range(3):
        optimizer.step(closure)
        assert optimizer.result.stop_reason not in CONVERGED or problem.gap() < 1e-4


@pytest.mark.parametrize("seed", range(10))
def test_hills_are_not_taken_for_noise(seed):
    u = (3 * randn(4, seed=seed)).requires_grad_()
    result = fit([u], lambda: (u.square() + 3 * (60 * u).cos()).sum(), max_iter=200).result
    assert result.stop_reason in CONVERGED and result.gradient_norm < 0.1


def test_a_trial_where_a_decomposition_fails_is_backed_away_from_but_a_start_there_raises():
    x, failed = torch.full((2,), 0.5, requires_grad=True), []

    def loss():
        failed.append(bool((x <= 0).any()))
        return 50 * x.sum() - 2 * torch.linalg.cholesky(x.diag()).diagonal().log().sum()

    assert fit([x], loss, max_iter=100).result.stop_reason in CONVERGED and any(failed)
    assert x.tolist() == pytest.approx([0.02, 0.02], rel=1e-3)
    x.data.neg_()
    with pytest.raises(torch.linalg.LinAlgError):
        fit([x], loss)


@pytest.mark.parametrize("seed", [92, 110, 111, 112, 133, 212, 238, 251, 267, 271, 301, 507, 684, 818, 1211])
@pytest.mark.slow
def test_the_curvature_at_a_pole_is_no_evidence(seed):
    """These barriers start at, or pass, values under 1e-15, where the curvature is huge and the gain seems small."""
    problem = convex.barrier(seed, torch.float32 if seed % 2 else torch.float64)
    x = problem.start.clone().requires_grad_()
    result = fit([x], lambda: problem.loss(x), max_iter=1000, **problem.options).result
    assert result.stop_reason in CONVERGED and result.loss == pytest.approx(problem.least, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", [815, 1113])
def test_a_loss_that_cancels_to_its_rounding_ends_the_step_without_a_cycle(seed):
    problem = convex.barrier(seed, torch.float32)
    x = problem.start.clone().requires_grad_()
    result = fit([x], lambda: problem.loss(x), max_iter=1000, **problem.options).result
    assert result.closure_calls < 150 and result.loss == pytest.approx(problem.least, abs=1e-6)

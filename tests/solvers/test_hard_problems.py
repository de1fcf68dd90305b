"""Objectives and parameters on which torch.optim.LBFGS fails, stalls or refuses to start."""

import math

import pytest
import torch
import torch.nn.functional as F
from cases import CONVERGED, TIGHT, Softmax, classification, closure_for, fit, flat, randn, rosenbrock
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason

dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@dtypes
def test_a_step_out_of_the_domain_is_taken_back(dtype):
    u = torch.full((3,), 5.0, dtype=dtype, requires_grad=True)
    fit([u], lambda: (40 * u - u.log()).sum(), steps=3)
    assert_close(u.detach(), torch.full_like(u, 0.025), rtol=1e-4, atol=0)


@dtypes
def test_fixed_steps_stay_where_the_loss_is_finite(dtype):
    u = torch.full((3,), 5.0, dtype=dtype, requires_grad=True)
    loss = lambda: (40 * u - u.log()).sum()
    fit([u], loss, line_search_fn=None, steps=5)
    assert math.isfinite(loss().item())


@dtypes
@pytest.mark.parametrize("start", [-30.0, -300.0, 60.0])
def test_an_overflowing_exponential_is_solved(dtype, start):
    u = torch.tensor([start], dtype=dtype, requires_grad=True)
    fit([u], lambda: (u.exp() - 3000 * u).sum(), max_iter=20 if start == -30 else 200)
    assert u.item() == pytest.approx(math.log(3000), rel=1e-5)


def test_a_poisson_head_recovers_from_an_overflowing_newton_step():
    x = randn(500, 4, dtype=torch.float32)
    truth = torch.tensor([0.5, -0.3, 0.2, 0.1])
    head = torch.nn.Linear(4, 1)
    for p in head.parameters():
        torch.nn.init.zeros_(p)
    fit(head.parameters(), lambda: F.poisson_nll_loss(head(x)[:, 0], (x @ truth + 9).exp()), max_iter=60)
    assert_close(flat(head.parameters()), torch.cat([truth, torch.tensor([9.0])]), atol=1e-4, rtol=0)


@dtypes
@pytest.mark.parametrize("greedy_size", [None, 0])
@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-20])
@pytest.mark.slow
def test_the_scale_of_the_loss_does_not_matter(dtype, greedy_size, scale):
    problem = Softmax(dtype=dtype)
    options = {"tolerance_grad": 0, "tolerance_change": 0, "max_iter": 500, "greedy_size": greedy_size}
    result = fit(problem.params, lambda: scale * problem.loss(), **options).result
    assert problem.gap() < (1e-10 if dtype == torch.float64 else 1e-7)
    assert result.stop_reason in CONVERGED


def test_temperature_scaling_with_a_small_lr_finds_the_temperature():
    logits, temperature = randn(500, 5, dtype=torch.float32), torch.tensor([1.5], requires_grad=True)
    fit(
        [temperature],
        lambda: F.cross_entropy(4 * logits / temperature, logits.softmax(1)),
        lr=0.01,
        max_iter=50,
    )
    assert temperature.item() == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("greedy_size", [None, 0])
def test_a_large_constant_in_a_float32_loss_costs_few_digits(greedy_size):
    problem = Softmax(dtype=torch.float32)
    result = fit(
        problem.params,
        lambda: problem.loss() + 1e4,
        max_iter=300,
        greedy_size=greedy_size,
        tolerance_change=0,
    ).result
    assert result.converged and problem.gap() < 1e-6  # the last digit of this loss is 1e-3


@pytest.mark.parametrize("line_search_fn", ["strong_wolfe", None])
@pytest.mark.parametrize("loss", [lambda u: -u.sum(), lambda u: -u.exp().sum(), lambda u: -u.square().sum()])
def test_an_unbounded_loss_leaves_finite_parameters(loss, line_search_fn):
    u = torch.ones(2, requires_grad=True)
    result = fit([u], lambda: loss(u), steps=3, max_iter=100, line_search_fn=line_search_fn).result
    assert u.isfinite().all() and math.isfinite(result.loss)
    assert result.stop_reason is not StopReason.TOLERANCE_GRAD


@pytest.mark.parametrize("method", ["hybrid", "paper"])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_bad_data_is_an_error_that_touches_nothing(bad, method):
    problem = Softmax()
    good, problem.x[3, 2] = problem.x[3, 2].item(), bad
    optimizer = LGBFGS(problem.params, method=method, **TIGHT)
    with pytest.raises(ValueError, match="first loss or gradient .* not finite"):
        optimizer.step(closure_for(optimizer, problem.loss))
    assert not flat(problem.params).any()
    problem.x[3, 2] = good
    optimizer.step(closure_for(optimizer, problem.loss))
    assert problem.gap() < 1e-8


@pytest.mark.parametrize("method", ["hybrid", "paper"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", range(1, 9))
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_an_exception_leaves_the_last_accepted_point(method, error, failing_call):
    problem, calls = Softmax(width=4), []
    accepted = [flat(problem.params)]
    optimizer = LGBFGS(
        problem.params,
        method=method,
        callback=lambda _: accepted.append(flat(problem.params)),
        **TIGHT | {"tolerance_grad": 1e-7},
    )

    def loss():
        calls.append(flat(problem.params))
        value = problem.loss()
        if len(calls) == failing_call:
            raise error("mine")
        return value

    with pytest.raises(error, match="^mine$"):
        optimizer.step(closure_for(optimizer, loss))
    # The paper's method calls the closure at a point after accepting it, before the callback.
    assert torch.equal(flat(problem.params), accepted[-1]) or (method == "paper" and torch.equal(calls[-1], calls[-2]))
    assert problem.loss() <= problem.function(accepted[-1]) + 1e-15
    assert failing_call == 1 or optimizer.result.stop_reason is StopReason.INTERRUPTED
    optimizer.step(closure_for(optimizer, loss))
    assert problem.gap() < 1e-10


def test_channels_last_gives_the_same_fit():
    images, fitted = randn(4, 3, 6, 6), []
    truth = randn(2, 3, 3, 3, seed=1)
    for layout in (torch.contiguous_format, torch.channels_last):
        conv = torch.nn.Conv2d(3, 2, 3, bias=False).double().to(memory_format=layout)
        fit(conv.parameters(), lambda conv=conv: F.mse_loss(conv(images), F.conv2d(images, truth)), **TIGHT)
        assert conv.weight.is_contiguous(memory_format=layout)
        fitted.append(conv.weight.detach())
    assert_close(fitted, [truth, truth], atol=1e-7, rtol=0, check_stride=False)


@pytest.mark.parametrize(
    "make", [lambda: torch.zeros(8, 3).double().T, lambda: torch.zeros(5, 20).double()[1:4, 2:18:2]]
)
def test_a_head_with_any_strides_keeps_its_route(make):
    problem, weight = Softmax(), make().requires_grad_()
    problem.head.weight = problem.params[0] = torch.nn.Parameter(weight)
    assert fit(problem.params, problem.loss, **TIGHT).result.route == "head"
    assert problem.gap() < 1e-12


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_frozen_unused_empty_and_scalar_parameters(method):
    frozen, unused = torch.ones(2), torch.ones(3, requires_grad=True)
    empty, scalar = torch.zeros(0, 4, requires_grad=True), torch.tensor(0.0, requires_grad=True)
    loss = lambda: (scalar - frozen.sum()).square() + empty.sum()
    fit([frozen, unused, empty, scalar], loss, weight_decay=2, method=method)
    assert_close(flat([frozen, unused, scalar]), torch.ones(6))


def test_unfreezing_between_steps():
    problem = Softmax()
    problem.head.weight.requires_grad_(False)
    optimizer = fit(problem.params, problem.loss, **TIGHT)
    assert not problem.head.weight.any()
    problem.head.weight.requires_grad_(True)
    optimizer.step(closure_for(optimizer, problem.loss))
    assert problem.gap() < 1e-12


def test_nothing_to_move_is_a_named_outcome():
    u = torch.ones(2, requires_grad=True)
    assert fit([u], lambda: u.sum(), lr=0).result.stop_reason is StopReason.NO_PARAMETERS


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_complex_least_squares(method):
    a = torch.complex(randn(20, 6), randn(20, 6, seed=1)) * torch.logspace(0, -2, 6)
    b = torch.complex(randn(20, seed=2), randn(20, seed=3))
    z = torch.zeros(6, dtype=torch.complex128, requires_grad=True)
    result = fit([z], lambda: (a @ z - b).abs().square().sum(), method=method, **TIGHT).result
    assert_close(z.detach(), torch.linalg.lstsq(a, b[:, None]).solution[:, 0])
    assert result.route == ("general" if method == "paper" else "gauss-newton")


def test_mixed_dtypes():
    dtypes = (torch.float16, torch.float32, torch.float64, torch.complex64)
    params = [torch.zeros(2, dtype=dtype, requires_grad=True) for dtype in dtypes]
    fit(
        params,
        lambda: sum((k + 1) * (p - 0.5).abs().double().square().sum() for k, p in enumerate(params)),
        max_iter=50,
    )
    for p, dtype in zip(params, dtypes, strict=True):
        assert_close(p.detach(), torch.full((2,), 0.5, dtype=dtype), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("dtype", "gap"), [(torch.float16, 1e-4), (torch.bfloat16, 1e-3)])
def test_half_precision_keeps_its_state_in_float32(dtype, gap):
    problem = Softmax(dtype=dtype)
    optimizer = fit(problem.params, problem.loss, max_iter=100)
    assert problem.gap() < gap
    assert optimizer.state_dict()["state"][0]["run"]["memory"]["secant"]["pairs"].dtype == torch.float32


def dead_columns(problem):
    problem.x[:, :2] = 0


def duplicate_columns(problem):
    problem.x[:, 1] = problem.x[:, 0]
    problem.x[:, 2] = 1


def absent_class(problem):
    problem.y.clamp_(max=1)


def rare_features(problem):
    problem.x[5:, 4:] = 0


def unscaled(problem):
    problem.x.mul_(torch.logspace(-2, 3, 8)).add_(5)


@dtypes
@pytest.mark.parametrize("l2", [0, 1e-3])
@pytest.mark.parametrize("spoil", [dead_columns, duplicate_columns, absent_class, rare_features, unscaled])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_degenerate_heads_reach_the_least_loss(spoil, l2, dtype):
    problem = Softmax(l2=l2, dtype=dtype)
    spoil(problem)
    result = fit(problem.params, problem.loss, max_iter=300).result
    assert result.stop_reason in CONVERGED
    assert problem.gap() < 1e-5


@dtypes
@pytest.mark.parametrize(("rows", "width"), [(20, 100), (300, 8)])
def test_separable_data_is_separated(rows, width, dtype):
    problem = Softmax(l2=0, rows=rows, width=width, dtype=dtype)
    problem.y = (problem.x @ randn(width, 3, dtype=dtype)).argmax(1)
    fit(problem.params, problem.loss, max_iter=300, steps=2)
    assert problem.loss() < 1e-5 and flat(problem.params).isfinite().all()


def test_more_features_than_rows_equals_ridge_regression():
    x, target = classification(30, 300)[0], randn(30, seed=4)
    w = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    fit([w], lambda: (x @ w - target).square().sum() + 0.1 * w.dot(w), **TIGHT)
    assert_close(w.detach(), x.T @ torch.linalg.solve(x @ x.T + 0.1 * torch.eye(30).double(), target))


@pytest.mark.parametrize("size", [1, 100])
def test_a_random_start_far_away_converges(size):
    problem = Softmax()
    with torch.no_grad():
        problem.head.weight.copy_(size * randn(3, 8))
    fit(problem.params, problem.loss, **TIGHT)
    assert problem.gap() < 1e-12


def test_the_first_step_over_many_classes_does_not_saturate_the_logits():
    classes = 100
    y = torch.arange(1000) % classes
    x = F.one_hot(y).double() + 0.05 * randn(1000, classes)
    weight = torch.zeros(classes, classes, dtype=torch.float64, requires_grad=True)
    fit([weight], lambda: F.cross_entropy(x @ weight.T, y) + 1e-6 * weight.square().sum(), max_iter=1)
    assert math.log(classes) < (x @ weight.T).amax(1).mean() < classes / 5  # Newton's step gives about `classes`


@pytest.mark.parametrize("above_zero", [1e-300, 1e-9, 0.1])
def test_a_loss_that_passes_through_zero_is_minimised(above_zero):
    problem = Softmax()
    offset = problem.loss().item()
    fit(problem.params, lambda: problem.loss() - offset + above_zero, **TIGHT)
    assert problem.gap() < 1e-10


def test_a_wide_ridge_regression_takes_one_step():
    x, y = randn(30, 3000), randn(30, seed=1)
    w = torch.zeros(3000, dtype=torch.float64, requires_grad=True)
    result = fit([w], lambda: (x @ w - y).square().sum() + 5000 * w.dot(w), **TIGHT).result
    assert result.route == "head" and result.iterations <= 2
    assert_close(w.detach(), x.T @ torch.linalg.solve(x @ x.T + 5000 * torch.eye(30), y))


def test_rosenbrock():
    u = torch.tensor([-1.2, 1.0] * 10, dtype=torch.float64, requires_grad=True)
    fit([u], lambda: rosenbrock(u), **TIGHT)
    assert_close(u.detach(), torch.ones(20).double())

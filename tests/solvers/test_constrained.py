"""Bounds and L1 penalties, against SciPy, scikit-learn and the optimality conditions."""

import copy
import io
import math
import random

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import CONVERGED, TIGHT, Softmax, classification, closure_for, fit, flat, randn, rosenbrock, saved_matrix
from oracles import scipy_minimum
from sklearn.linear_model import ElasticNet, Lasso
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason

ROUTES = {"head": {}, "secant": {"greedy_size": 0}}


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype, requires_grad=True)


def regression(rows, width, seed=0):
    x, _ = classification(rows, width, seed=seed)
    return x, x[:, ::5].sum(1) - x[:, 1] + randn(rows, seed=seed + 5)


def sparse_softmax(l1=0.01, bounds=None, options=TIGHT, **data):
    problem = Softmax(**{"rows": 600, "width": 30, "classes": 4, "l2": 1e-4} | data)
    groups = [{"params": [problem.head.weight], "l1_penalty": l1, "bounds": bounds}, {"params": [problem.head.bias]}]
    return problem, LGBFGS(groups, **options)


def step(optimizer, loss):
    return optimizer.step(closure_for(optimizer, loss))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("rows", "width"), [(300, 40), (30, 200)])
@pytest.mark.parametrize("decay", [0, 0.1])
@pytest.mark.slow
def test_the_lasso_and_the_elastic_net_have_scikit_learns_weights_and_zeros(route, rows, width, decay):
    (x, y), w, b = regression(rows, width), zeros(width), zeros(1)
    groups = [{"params": [w], "l1_penalty": 0.1, "weight_decay": decay}, {"params": [b]}]
    result = fit(groups, lambda: F.mse_loss(x @ w + b, y) / 2, **TIGHT | ROUTES[route] | {"max_iter": 3000}).result
    model = ElasticNet(0.1 + decay, l1_ratio=0.1 / (0.1 + decay)) if decay else Lasso(0.1)
    expected = torch.tensor(model.set_params(tol=1e-14, max_iter=10**6).fit(x, y).coef_)
    assert_close(w.detach(), expected, atol=1e-6, rtol=0)
    assert torch.equal(w == 0, expected == 0) and result.route == route


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("scales", [1, torch.logspace(-1, 1, 40).flip(0)])
def test_least_squares_over_positive_weights_equals_nnls(route, scales):
    (x, y), w = regression(200, 40), zeros(40)
    x = x * scales
    fit([w], lambda: F.mse_loss(x @ w, y), bounds=(0, None), **TIGHT | ROUTES[route] | {"max_iter": 3000})
    expected = torch.tensor(scipy.optimize.nnls(x, y)[0])
    assert_close(w.detach(), expected, atol=1e-6, rtol=0)
    assert torch.equal(w == 0, expected == 0)


@pytest.mark.parametrize("bounds", [(0, None), (-0.2, 0.3), (None, torch.linspace(-0.1, 1, 8))])
def test_a_bounded_softmax_reaches_the_minimum_of_l_bfgs_b(bounds):
    problem, optimizer = sparse_softmax(0, bounds, width=8, classes=3, l2=1e-2)
    step(optimizer, problem.loss)
    lower, upper = (
        torch.zeros(3, 8).double() + (none if s is None else s)
        for s, none in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    limits = [*zip(lower.flatten().tolist(), upper.flatten().tolist(), strict=True), *[(None, None)] * 3]
    _, least = scipy_minimum(problem.function, torch.zeros(27).double(), limits)
    assert optimizer.result.loss == pytest.approx(least, abs=1e-10) and optimizer.result.route == "head"


def test_a_bounded_rosenbrock_reaches_the_minimum_of_l_bfgs_b():
    u, upper = zeros(12), torch.linspace(1.5, 0.5, 12).double()
    result = fit([u], lambda: rosenbrock(u), bounds=(-1, upper), **TIGHT).result
    expected, least = scipy_minimum(rosenbrock, torch.zeros(12).double(), [(-1, top) for top in upper.tolist()])
    assert result.loss == pytest.approx(least, abs=1e-10) and torch.equal(u == upper, expected == upper)


def violation(w, gradient, lower, upper, l1):
    """The largest slope at which a move within the box lowers the objective."""
    up = torch.where(w < upper, -gradient - l1 * torch.where(w < 0, -1, 1), 0)
    down = torch.where(w > lower, gradient + l1 * torch.where(w > 0, 1, -1), 0)
    return torch.maximum(up, down).clamp_min(0).max().item()


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_drawn_problems_end_where_the_optimality_conditions_hold(seed):
    draw = random.Random(seed).choice
    rows, width, outputs, dtype = draw([15, 400]), draw([3, 40, 90]), draw([2, 5]), draw([torch.float32, torch.float64])
    x, y = classification(rows, width, outputs, seed, dtype)
    x, target = x * draw([1, torch.logspace(-1, 1, width).to(dtype)]), F.one_hot(y, outputs).to(dtype)
    loss = draw([F.cross_entropy, F.mse_loss, F.binary_cross_entropy_with_logits, F.poisson_nll_loss])
    l1, sign = draw([0, 2**-8, 2**-4]), draw([1, 1, -1])
    lower = draw([-math.inf, 0.0, -0.25, -randn(width, seed=seed, dtype=dtype).abs()] + [2**-7] * (rows > 15))
    upper = draw([math.inf, 0.5, 2**-7 + randn(outputs, 1, seed=seed, dtype=dtype).clamp_min(0)])
    w = (draw([0, 0.05]) * randn(outputs, width, seed=seed, dtype=dtype)).requires_grad_()
    matrix = draw([x, x, x.to_sparse()])
    spell = draw([lambda: matrix @ w.T] * 3 + [lambda: x @ w.T.clone()])

    def smooth():
        assert ((lower <= w) & (w <= upper)).all()
        return loss(spell(), target) + 1e-3 * w.square().sum()

    options = {"bounds": (lower, upper), "l1_penalty": l1, "maximize": sign < 0, "tolerance_change": 0}
    result = fit([w], lambda: sign * smooth(), max_iter=3000, tolerance_grad=1e-8, **options).result
    left = violation(w, torch.autograd.grad(smooth(), w)[0], lower, upper, l1)
    assert left <= (1e-7 if dtype == torch.float64 else 3e-4) and result.stop_reason in CONVERGED
    assert result.gradient_norm == pytest.approx(left, abs=1e-6)
    assert sign * result.loss == pytest.approx((smooth() + l1 * w.abs().sum()).item(), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("search", ["strong_wolfe", None])
def test_no_call_is_outside_bounds_that_the_dtype_cannot_hold(dtype, search):
    u, target = torch.tensor([5.0, -5.0, 0.2], dtype=dtype, requires_grad=True), torch.tensor([-1.0, 1.0, 0.2])

    def loss():
        assert u.min().item() >= 0.1 and u.max().item() <= 0.3
        return (u - target).square().sum()

    fit([u], loss, steps=2, bounds=(0.1, 0.3), line_search_fn=search)
    lowest, highest = (u.detach()[k].nextafter(u.new_tensor(away)).item() for k, away in ((0, -1), (1, 1)))
    assert lowest < 0.1 and highest > 0.3


def test_a_loss_that_is_undefined_outside_its_bounds():
    counts, p = torch.tensor([0.0, 2, 6]).double(), torch.tensor([-3.0, 9, -1]).double().requires_grad_()
    fit([p], lambda: (p - counts * p.log()).sum(), bounds=(1e-3, 5), **TIGHT)
    assert p[0] == 1e-3 and p[2] == 5 and p[1].item() == pytest.approx(2)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.slow
def test_equal_bounds_hold_a_coordinate_still(route):
    held = randn(4, 30) > 1
    bounds = (torch.where(held, 0.25, -math.inf), torch.where(held, 0.25, math.inf))
    problem, optimizer = sparse_softmax(1e-3, bounds, TIGHT | ROUTES[route])
    step(optimizer, problem.loss)
    assert (problem.head.weight[held] == 0.25).all() and optimizer.result.gradient_norm < 1e-8


def test_step_returns_the_closures_first_loss_within_the_bounds_and_the_result_adds_the_penalty():
    u = torch.tensor([5.0, -5.0], requires_grad=True)
    optimizer = LGBFGS([u], bounds=(-1, 2), l1_penalty=1)
    assert step(optimizer, lambda: (u - torch.tensor([3, 0.25])).square().sum()).item() == 1 + 1.25**2
    assert u.tolist() == [2, 0] and optimizer.result.loss == 1 + 0.25**2 + 2 and optimizer.result.gradient_norm == 0


def test_frozen_and_unused_parameters_stay_as_they_are():
    u, frozen, unused = zeros(2), -torch.ones(2), torch.ones(2, requires_grad=True)
    fit([u, frozen, unused], lambda: (u - 2).square().sum(), bounds=(0, 1), l1_penalty=0.1)
    assert (u.tolist(), frozen.tolist(), unused.tolist()) == ([1, 1], [-1, -1], [1, 1])


def test_a_plain_tensor_whose_gradient_is_set_by_hand_is_bounded_too():
    u = torch.tensor([-4.0, 4.0])

    def closure():
        assert u.min() >= 0
        u.grad = u - torch.tensor([-1.0, 1.0])
        return u.grad.square().sum() / 2

    LGBFGS([u], bounds=(0, None)).step(closure)
    assert_close(u, torch.tensor([0.0, 1.0]))


def test_a_first_loss_that_is_not_finite_leaves_a_start_outside_untouched():
    u = torch.tensor([-4.0, 4.0], requires_grad=True)
    with pytest.raises(ValueError, match="not finite"):
        fit([u], lambda: u.log().sum(), bounds=(0, None))
    assert u.tolist() == [-4, 4]


@pytest.mark.slow
def test_a_path_over_the_penalty_starts_warm_and_may_end_at_none():
    problem, optimizer = sparse_softmax()
    warm = cold = 0
    for l1 in (10, 1, 0.05, 0.04, 0.03, 0.02, 0.025, 0):
        optimizer.param_groups[0]["l1_penalty"] = l1
        step(optimizer, problem.loss)
        fresh, other = sparse_softmax(l1)
        step(other, fresh.loss)
        assert optimizer.result.loss == pytest.approx(other.result.loss, abs=1e-12)
        assert torch.equal(problem.head.weight == 0, fresh.head.weight == 0)
        if l1:  # the minimiser with no penalty is far from all the others
            warm, cold = warm + optimizer.result.closure_calls, cold + other.result.closure_calls
    assert warm < cold


@pytest.mark.parametrize("in_place", [False, True])
def test_a_settled_fit_follows_its_bounds(in_place):
    (x, y), w, upper = regression(100, 6), zeros(6), torch.zeros(())
    optimizer = LGBFGS([w], bounds=(None, upper), max_iter=100, tolerance_grad=-1)
    for top in (0, 0, 0.5, 0.5, 0.25, 9):
        optimizer.param_groups[0]["bounds"] = (None, upper.fill_(top) if in_place else top)
        step(optimizer, lambda: F.mse_loss(x @ w, y))
        assert_close(
            w.detach(), torch.tensor(scipy.optimize.lsq_linear(x, y, (-np.inf, top), "bvls").x), atol=1e-4, rtol=0
        )


@pytest.mark.slow
def test_a_working_set_takes_a_third_of_the_calls_and_leaves_weights_out():
    results = []
    for route in ROUTES.values():
        problem, optimizer = sparse_softmax(0.02, None, TIGHT | route | {"max_iter": 3000}, rows=1500, width=400)
        step(optimizer, problem.loss)
        results.append((optimizer.result, saved_matrix(optimizer)))
    (ours, saved), (plain, _) = results
    assert ours.loss == pytest.approx(plain.loss, abs=1e-10) and 3 * ours.closure_calls < plain.closure_calls
    assert saved["working"][0]["index"].numel() < 0.7 * 4 * 400


def test_chunks_and_several_heads_keep_the_head_route():
    (x, y), (w, v) = classification(900, 20, 3), (zeros(3, 20), zeros(20))
    term = lambda x, y: F.cross_entropy(x @ w.T, y, reduction="sum") + (x @ v - y).square().sum()
    optimizer = LGBFGS(
        [{"params": [w], "l1_penalty": 5}, {"params": [v], "bounds": (0, None)}], **TIGHT | {"tolerance_grad": 1e-7}
    )

    def closure():
        losses = []
        for part in zip(x.split(200), y.split(200), strict=True):
            losses.append(term(*part))
            losses[-1].backward()
        return sum(losses)

    optimizer.step(closure)
    by_w, by_v = torch.autograd.grad(term(x, y), [w, v])
    assert max(violation(w, by_w, -math.inf, math.inf, 5), violation(v, by_v, 0, math.inf, 0)) < 2e-7
    assert optimizer.result.route == "head"


def test_a_network_with_one_bounded_parameter_keeps_its_kronecker_fit():
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Linear(1, 20), torch.nn.Tanh(), torch.nn.Linear(20, 20), torch.nn.Tanh(), torch.nn.Linear(20, 1)
    )
    t, rate = torch.linspace(-2, 2, 200)[:, None], torch.zeros(1, requires_grad=True)
    loss = lambda: F.mse_loss(net(t), (3 * t).sin() * rate) + 0.1 * (rate - 3).square().sum()
    groups = [{"params": net.parameters()}, {"params": [rate], "bounds": (None, 1)}]
    result = fit(groups, loss, max_iter=200, tolerance_change=0).result
    assert rate == 1 and result.route == "kronecker" and result.loss < 0.4 + 1e-4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("steps", [0, 1, 3])
@pytest.mark.slow
def test_a_resumed_or_copied_run_equals_an_unbroken_one_bit_for_bit(route, steps):
    options = {"max_iter": 3, "max_eval": 30} | ROUTES[route]
    (unbroken, optimizer), (resumed, other) = sparse_softmax(0.01, (-0.3, torch.ones(30)), options), sparse_softmax(0)
    for _ in range(steps):
        step(optimizer, unbroken.loss)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed.head.load_state_dict(unbroken.head.state_dict())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    runs = [(unbroken, optimizer), (resumed, other), copy.deepcopy((unbroken, optimizer))]
    for problem, its_optimizer in runs * 3:
        step(its_optimizer, problem.loss)
    assert all(torch.equal(flat(problem.params), flat(unbroken.params)) for problem, _ in runs)


@pytest.mark.parametrize("options", [{"bounds": (None, None)}, {"l1_penalty": 0}])
def test_constraints_that_are_empty_change_no_bit(options):
    plain, problem = Softmax(), Softmax()
    assert fit(plain.params, plain.loss).result == fit(problem.params, problem.loss, **options).result
    assert torch.equal(flat(plain.params), flat(problem.params))


def test_a_start_at_the_constrained_minimum_takes_one_call():
    u = zeros(3)
    result = fit([u], lambda: (u - 0.1).square().sum(), l1_penalty=1).result
    assert (result.stop_reason, result.closure_calls) == (StopReason.TOLERANCE_GRAD, 1)


REFUSED = [
    ({"bounds": (1, 0)}, "lower > upper"),
    ({"bounds": (torch.tensor([0, 0, 2]), 1)}, "lower > upper in 1 of"),
    ({"bounds": (math.nan, 1)}, "lower side of bounds must be free of NaN"),
    ({"bounds": (0, torch.tensor([1, math.nan, 1]))}, "upper side of bounds must be free of NaN"),
    ({"bounds": (math.inf, None)}, r"free of NaN and of \+inf"),
    ({"bounds": (torch.zeros(2), None)}, r"shape \(2,\) do not broadcast to a parameter of shape \(3,\)"),
    ({"bounds": (None, np.zeros((2, 3)))}, "do not broadcast"),
    ({"bounds": (0, 1, 2)}, "a pair"),
    ({"bounds": 1}, "a pair"),
    ({"bounds": ("0", 1)}, "a real number"),
    ({"l1_penalty": -1}, "l1_penalty must be a finite number, 0 or more"),
    ({"l1_penalty": math.nan}, "l1_penalty must be"),
    ({"l1_penalty": 1, "method": "paper"}, 'l1_penalty cannot be used with method="paper"'),
    ({"bounds": (0, 1), "method": "paper"}, 'bounds cannot be used with method="paper"'),
]


@pytest.mark.parametrize(("options", "message"), REFUSED)
def test_a_bad_value_is_named_wherever_it_is_set_and_changes_nothing(options, message):
    u, v = (torch.full((3,), 5.0, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match=message):
        LGBFGS([u], **options)
    optimizer = LGBFGS([u], method=options.get("method", "hybrid"))
    with pytest.raises(ValueError, match=message):
        optimizer.add_param_group({"params": [v], **options})
    saved = optimizer.state_dict()
    saved["param_groups"][0] |= options
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    optimizer.param_groups[0] |= options
    with pytest.raises(ValueError, match=message):
        step(optimizer, lambda: u.square().sum())
    assert len(optimizer.param_groups) == 1 and u.tolist() == [5, 5, 5] and not optimizer.state


@pytest.mark.parametrize("options", [{"bounds": (0, 1)}, {"l1_penalty": 1}])
def test_complex_parameters_are_refused_in_a_constrained_group_alone(options):
    z, u = torch.ones(2, dtype=torch.complex128, requires_grad=True), zeros(1)
    with pytest.raises(ValueError, match="complex"):
        LGBFGS([z], **options)
    fit([{"params": [z]}, {"params": [u], **options}], lambda: (z - 1j).abs().square().sum() + (u + 0.2).square().sum())
    assert_close(z.detach(), torch.full_like(z, 1j), atol=1e-6, rtol=0)
    assert u == 0

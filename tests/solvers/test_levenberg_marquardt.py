"""The Gauss-Newton route: what it reads from a graph against autograd's Jacobian, and its moves against MINPACK's."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import CONVERGED, closure_for, fit, fit_through_checkpoints, flat, randn
from spellings import trace
from torch import nn
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason
from torch_lgbfgs.memory import jacobian as jacobians
from torch_lgbfgs.objective.attempts import NoCurvature
from torch_lgbfgs.solvers.levenberg_marquardt import gram
from torch_lgbfgs.solvers.levenberg_marquardt.gram import GramModel
from torch_lgbfgs.solvers.levenberg_marquardt.solver import LevenbergMarquardt
from torch_lgbfgs.trace.graph import GraphTracer
from torch_lgbfgs.trace.passes import Passes
from torch_lgbfgs.trace.rows.residuals import linearise

X, T, W = randn(12, 2), randn(12, 2, seed=1), randn(12, 2, seed=2).exp()
SHAPES = [(30, 2), (30,), (30, 2), (2,), ()]  # too many for columns alone
ENDLESS = {"tolerance_grad": 0, "tolerance_change": 0}


def net(x, w, b, v, c, k):
    return F.linear(x, w, b).tanh() @ v + c


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def heat(*params):
    u = net(x := X.clone().requires_grad_(), *params)[:, 0]
    u_x, u_t = slope(u, x).unbind(1)
    return u_t - params[-1].exp() * slope(u_x, x)[:, 0]


def errors(*params):
    return net(X, *params) - T


def on_the_left(w, b, v, c, k):
    return (v.T @ (X @ w.T + b).tanh().T).T + c - T


# The residuals, and a loss that is the sum of their squares.
SPELLINGS = {
    "mse_loss": (errors, lambda r: 24 * F.mse_loss(r + T, T)),
    "mse_loss of two variables": (errors, lambda r: F.mse_loss(2 * r, r, reduction="sum")),
    "mse_loss by entry": (errors, lambda r: F.mse_loss(r + T, T, reduction="none").sum()),
    "power": (errors, lambda r: (r**2.0).sum()),
    "absolute": (errors, lambda r: r.abs().square().sum()),
    "product": (errors, lambda r: (r * r).sum()),
    "product of slices": (errors, lambda r: (r[:5] * r[:5]).sum() + (r[5:] * r[5:]).sum()),
    "weighted": (errors, lambda r: (W * (r / W.sqrt()).square()).sum()),
    "weighted product": (errors, lambda r: (W * (s := r / W.sqrt()) * s).sum()),
    "dot": (errors, lambda r: r[:, 0] @ r[:, 0] + r[:, 1].dot(r[:, 1])),
    "transposed product": (heat, lambda r: (r[None] @ r[:, None]).sum()),
    "einsum": (heat, lambda r: torch.einsum("i,i", r, r)),
    "squared norm": (errors, lambda r: r.norm() ** 2),
    "squared norms of rows": (errors, lambda r: torch.linalg.norm(r, dim=-1).square().sum()),
    "stack of means": (errors, lambda r: 12 * torch.stack([column.square().mean() for column in r.T]).sum()),
    "stacked residuals": (errors, lambda r: torch.stack([r[:, 0], r[:, 1]]).square().sum()),
    "joined residuals": (errors, lambda r: torch.cat([r[:, 0], r[:7, 1], r[7:, 1]]).square().sum()),
    "masked rows": (errors, lambda r: r[T[:, 0] > 0].square().sum() + r[T[:, 0] <= 0].square().sum()),
    "own derivatives": (heat, lambda r: r.square().sum()),
    "two passes": (lambda *p: net(X, *p) - net(X + 1, *p), lambda r: r.square().sum()),
    "two slices of a pass": (lambda *p: (u := net(X, *p))[:6, 0] - u[6:, 0], lambda r: r.square().sum()),
    "a mean of all rows": (lambda *p: errors(*p).mean()[None], lambda r: r.square().sum()),
    "a mean beside the rows": (
        lambda *p: torch.cat([(r := errors(*p))[:, 0], r.mean()[None]]),
        lambda r: r.square().sum(),
    ),
    "three axes": (lambda *p: net(X.view(3, 4, 2), *p)[..., 0].flatten(), lambda r: r.square().sum()),
    "a weight on the left": (on_the_left, lambda r: r.square().sum()),
}


def drawn(shapes=SHAPES):
    return [(0.3 * randn(*shape or (1,), seed=k)).view(shape).requires_grad_() for k, shape in enumerate(shapes)]


def linearised(function, params):
    tracer, _, _ = trace(function, params, GraphTracer)
    with torch.no_grad():
        return linearise(tracer, Passes())


def modelled(function, params):
    tracer, point, _ = trace(function, params, GraphTracer)
    with torch.no_grad():
        return GramModel(point, tracer, Passes(), linearise(tracer, Passes()), False)


def dense(jacobian):
    return torch.stack([jacobian.times(unit) for unit in torch.eye(jacobian.size, dtype=torch.float64)], 1)


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.slow
def test_each_spelling_gives_the_gauss_newton_matrix(name):
    (residuals, loss), params = SPELLINGS[name], drawn()
    linear = linearised(lambda *p: loss(residuals(*p)), params)
    parts = torch.autograd.functional.jacobian(lambda *p: residuals(*p).flatten(), tuple(params))
    expected, found = torch.cat([part.reshape(len(part), -1) for part in parts], 1), dense(linear.jacobian)
    assert_close(found.T @ found, 2 * expected.T @ expected)
    assert_close(linear.gradient, 2 * expected.T @ residuals(*params).flatten())


def test_a_penalty_on_the_parameters_is_a_diagonal_and_adds_no_rows():
    linear = linearised(lambda *p: errors(*p).square().sum() + 3 * p[1].square().sum(), drawn())
    assert len(linear.residuals) == 24 and linear.decay.tolist() == [0] * 60 + [6] * 30 + [0] * 63


@pytest.mark.parametrize(
    ("loss", "why"),
    [
        (lambda r: r.abs().sum(), "absolute values"),
        (lambda r: r.pow(4).sum(), "only losses of residuals"),
        (lambda r: F.binary_cross_entropy(r.sigmoid(), (T > 0).double()), "only losses of residuals"),
        (lambda r: F.binary_cross_entropy_with_logits(r, T.sigmoid()), "only losses of residuals"),
        (lambda r: F.cross_entropy(r, T.argmax(1)), "single outputs"),
        (lambda r: r.square().sum() + r.repeat(2, 1).sin().sum(), "single outputs"),
        (lambda r: r[:, 0].square().sum() - r[:, 1].square().sum(), "do not explain"),
        (lambda r: (r - r.mean(0)).square().sum(), "not independent"),
        (lambda r: r[:, 0].diff().square().sum(), "not independent"),
    ],
)
@pytest.mark.slow
def test_a_network_is_declined_other_losses_and_coupled_rows(loss, why):
    with pytest.raises(NoCurvature, match=why):
        modelled(lambda *p: loss(errors(*p)), drawn())


@pytest.mark.parametrize("width", [2, 30])
@pytest.mark.parametrize("penalty", [0, 0.1])
@pytest.mark.slow
def test_either_side_gives_the_damped_step(width, penalty, monkeypatch):
    monkeypatch.setattr(jacobians, "PANEL", 7)
    monkeypatch.setattr(jacobians, "PIECE", 100)
    monkeypatch.setattr(gram, "PANEL", 5)
    params = drawn([(width, 2), (width,), (width, 2), (2,), ()])
    squares = lambda *p: errors(*p).square().sum() + heat(*p).square().sum() + heat(*p).mean() ** 2
    model = modelled(lambda *p: squares(*p) + penalty * p[0].square().sum(), params)
    j, metric = dense(model.linear.jacobian), flat(params).exp()
    decay = 2 * penalty * (torch.arange(len(metric)) < 2 * width).double()
    assert model.is_wide == (width == 30)
    for damping in (1e-2, 1.0):
        expected = -torch.linalg.solve(j.T @ j + (decay + damping * metric).diag(), model.start.gradient)
        assert_close(model.step(metric.new_tensor([damping]), metric, model.held), expected)


TIMES = torch.linspace(0, 400, 40, dtype=torch.float64)
DECAY = 300 * (-0.01 * TIMES).exp() + 20 + randn(40)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_curve_in_scalars_of_any_unit_gets_minpacks_answer_in_few_calls(unit, sign):
    a, b, c = params = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (100 * unit, 0.03, 1.0)]
    loss = lambda: sign * F.mse_loss(a / unit * (-b * TIMES).exp() + c, DECAY)
    result = fit(params, loss, max_iter=100, maximize=sign < 0).result
    residuals = lambda v: v[0] * np.exp(-v[1] * TIMES.numpy()) + v[2] - DECAY.numpy()
    expected = scipy.optimize.least_squares(residuals, [100, 0.03, 1], method="lm", xtol=1e-14, ftol=1e-14).x
    assert [a.item() / unit, b.item(), c.item()] == pytest.approx(expected, rel=1e-5)
    assert result.route == "gauss-newton" and result.stop_reason in CONVERGED and result.closure_calls < 40


class Poisson:
    def __init__(self, dtype=torch.float64):
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1)).to(dtype)
        self.params, self.x = list(self.net.parameters()), torch.linspace(0, 1, 60, dtype=dtype)[:, None]

    def loss(self):
        u = self.net(x := self.x.clone().requires_grad_())
        inside = slope(slope(u, x), x) + 4 * math.pi**2 * (2 * math.pi * self.x).sin()
        return inside.square().mean() + 100 * (u[0].square() + u[-1].square()).sum()


@pytest.mark.parametrize(("steps", "max_iter"), [(1, 400), (20, 20)])
@pytest.mark.parametrize(("dtype", "gain"), [(torch.float64, 1e4), (torch.float32, 100)])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_an_equation_ends_far_lower_in_fewer_calls_and_every_step_moves(steps, max_iter, dtype, gain, monkeypatch):
    plain, ours = Poisson(dtype), Poisson(dtype)
    fit(plain.params, plain.loss, steps, max_iter=max_iter, greedy_size=0, **ENDLESS)
    results, dear, iterate = [], [], LevenbergMarquardt.iterate
    monkeypatch.setattr(LevenbergMarquardt, "iterate", lambda *args, **kw: dear.append(None) or iterate(*args, **kw))
    optimizer = LGBFGS(ours.params, max_iter=max_iter, **ENDLESS)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, ours.loss))
        results.append(optimizer.result)
    counts = optimizer.state[ours.params[0]]
    assert results[-1].route == "gauss-newton" and gain * ours.loss() < plain.loss()
    assert counts["func_evals"] < 450 and counts["n_iter"] <= 400
    if dtype == torch.float64:
        assert all(b.loss < a.loss for a, b in zip(results, results[1:], strict=False))
        assert counts["n_iter"] - sum(result.iterations for result in results) > 2 * len(dear) > 0


@pytest.mark.slow
def test_a_fit_at_float32s_floor_ends_though_two_solvers_take_turns():
    """Where one fit stalls depends on the processor's rounding, so the floor is judged over several."""

    def final_loss(seed):
        torch.manual_seed(seed)
        net, x = nn.Sequential(nn.Linear(1, 30), nn.Tanh(), nn.Linear(30, 1)), torch.linspace(-1, 1, 400)[:, None]
        result = fit(net.parameters(), lambda: F.mse_loss(net(x), x.sin()), max_iter=20_000, **ENDLESS).result
        assert result.stop_reason is StopReason.PRECISION_LIMIT and result.closure_calls < 1000
        return result.loss

    losses = torch.tensor([final_loss(seed) for seed in range(7)])
    assert losses.median() < 3e-13 and losses.max() < 1e-11


def test_weight_decay_is_the_same_penalty_as_in_the_closure():
    """Over a long run, rounding may lead the two to different local minima. So the runs are short."""
    given, written = (drawn([(4, 2), (4,), (4, 2), (2,), ()]) for _ in range(2))
    data = lambda params: errors(*params).square().sum() + params[-1].square()
    first = fit(given, lambda: data(given), weight_decay=0.2, max_iter=3).result
    second = fit(written, lambda: data(written) + 0.1 * sum(p.square().sum() for p in written), max_iter=3).result
    assert first.hessian_products >= 23 and first.loss == pytest.approx(second.loss, rel=1e-9)
    assert_close(flat(given), flat(written))


@pytest.mark.slow
def test_points_may_be_redrawn_between_steps():
    problem = Poisson()
    optimizer = LGBFGS(problem.params, max_iter=50, **ENDLESS)
    for step in range(10):
        problem.x = torch.cat([problem.x[:1], torch.rand(150 + step, 1, dtype=torch.float64), problem.x[-1:]])
        optimizer.step(closure_for(optimizer, problem.loss))
    assert optimizer.result.route == "gauss-newton" and problem.loss() < 1e-6


@pytest.mark.slow
def test_a_run_resumes_bit_for_bit_in_the_midst_of_its_moves():
    unbroken, resumed = Poisson(), Poisson()
    assert fit(unbroken.params, unbroken.loss, 15, **ENDLESS).result.route == "gauss-newton"
    fit_through_checkpoints(resumed.params, resumed.loss, 15, **ENDLESS)
    assert torch.equal(flat(resumed.params), flat(unbroken.params))


@pytest.mark.parametrize("trouble", [RuntimeError, KeyboardInterrupt, math.nan])
@pytest.mark.parametrize("call", [3, 4, 6])
@pytest.mark.slow
def test_trouble_in_a_trial_loses_nothing(trouble, call):
    b, losses = torch.tensor([100, 0.03, 1], dtype=torch.float64, requires_grad=True), []

    def loss():
        losses.append(value := F.mse_loss(b[0] * (-b[1] * TIMES).exp() + b[2], DECAY))
        if len(losses) == call and isinstance(trouble, type):
            raise trouble
        return value * trouble if len(losses) == call else value

    optimizer = LGBFGS([b], max_iter=100)
    if isinstance(trouble, type):
        with pytest.raises(trouble):
            optimizer.step(closure_for(optimizer, loss))
        assert loss().item() == optimizer.result.loss <= losses[0].item()
    optimizer.step(closure_for(optimizer, loss))
    assert optimizer.result.loss < 1.5 and optimizer.result.stop_reason in CONVERGED


@pytest.mark.parametrize("options", [{"greedy_size": 0}, {"l1_penalty": 1e-9}, {"line_search_fn": None, "lr": 0.1}])
@pytest.mark.slow
def test_these_options_turn_it_off(options):
    problem, routes = Poisson(), set()
    fit(problem.params, problem.loss, max_iter=150, callback=lambda result: routes.add(result.route), **options)
    assert routes <= {"secant", "kronecker"}


def test_a_problem_that_is_too_large_says_so():
    model, x = nn.Sequential(nn.Linear(70, 70), nn.Tanh(), nn.Linear(70, 1)), torch.ones(5000, 70)
    result = fit(model.parameters(), lambda: model(x).square().mean(), max_iter=1).result
    assert "too large for the gauss-newton route" in result.route_reason


@pytest.mark.slow
def test_attempts_that_find_no_lower_point_come_ever_more_rarely(monkeypatch):
    attempts = []
    monkeypatch.setattr(GramModel, "step", lambda self, *_: attempts.append(self) or self.x * math.nan)
    params = [randn(*shape, seed=i).requires_grad_() for i, shape in enumerate(SHAPES)]
    x, t = randn(200, 2), randn(200, 2, seed=1)
    result = fit(params, lambda: (net(x, *params) - t).square().mean(), max_iter=400, **ENDLESS).result
    assert result.iterations == 400 and 1 <= len(set(map(id, attempts))) <= 6

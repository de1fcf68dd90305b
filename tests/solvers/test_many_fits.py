"""Many fits in one closure, against a loop of SciPy's and dense matrices."""

from functools import cache

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import closure_for, fit, fit_through_checkpoints, randn
from losses import FIXED, LOSSES
from torch import nn
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason
from torch_lgbfgs.memory.blocks import Blocks, Inverse
from torch_lgbfgs.solvers.levenberg_marquardt import solver

FITS, T = 60, torch.linspace(0, 6, 40, dtype=torch.float64)
START = torch.tensor([30, 1, 3], dtype=torch.float64).repeat(FITS, 1)
TRUTH = START * (0.3 * randn(FITS, 3)).exp()
MASK = randn(FITS, len(T), seed=2) < 0.8
ALL = torch.ones_like(MASK)


def decay(a, tau, base):
    return a * (-T.to(a) / tau).exp() + base


def curves(p):
    return decay(*p.split(1, -1))


Y = curves(TRUTH) + 0.5 * randn(FITS, len(T), seed=1)


def leaf(values):
    return values.clone(memory_format=torch.contiguous_format).requires_grad_()


def squares(mean, y=Y):
    return (mean - y).square().sum()


@cache
def scipys(is_masked=False, lower=-np.inf, upper=np.inf):
    def one(row):
        residuals = lambda v: (curves(torch.tensor(v)) - Y[row])[(MASK if is_masked else ALL)[row]].numpy()
        start = TRUTH[row].numpy().clip(lower, upper)
        return scipy.optimize.least_squares(residuals, start, bounds=(lower, upper), ftol=1e-13, x_scale="jac").x

    return torch.tensor(np.array([one(row) for row in range(FITS)]))


ROWS, PLACES = MASK.nonzero().T
columns = lambda p: list(p.T)
# The parameters for a (fits, 3) matrix, the loss, and the way back.
LAYOUTS = {
    "matrix": (lambda p: [p], lambda p: squares(curves(p)), lambda p: p),
    "transposed": (lambda p: [p.T], lambda p: squares(decay(*p[..., None])), lambda p: p.T),
    "columns": (lambda p: p.split(1, 1), lambda *p: F.mse_loss(decay(*p), Y), lambda *p: torch.cat(p, 1)),
    "time first": (
        columns,
        lambda a, k, b: squares(a * (-T[:, None] / k).exp() + b, Y.T),
        lambda *p: torch.stack(p, 1),
    ),
    "image": (lambda p: [p.view(6, 10, 3)], lambda p: (curves(p) - Y.view(6, 10, -1)).norm() ** 2, lambda p: p),
    "volume": (
        lambda p: [p.T.reshape(3, 2, 5, 6)],
        lambda p: squares(decay(*p[..., None]), Y.view(2, 5, 6, -1)),
        lambda p: p.flatten(1).T,
    ),
    "vmap": (lambda p: [p], lambda p: torch.vmap(lambda v, y: F.mse_loss(decay(*v), y))(p, Y).sum(), lambda p: p),
    "root of the sum": (lambda p: [p], lambda p: squares(curves(p)).sqrt(), lambda p: p),
    "root of each": (lambda p: [p], lambda p: (curves(p) - Y).norm(dim=1).sum(), lambda p: p),
    "mask as a factor": (lambda p: [p], lambda p: ((curves(p) - Y) * MASK).square().sum(), lambda p: p),
    "mask as an index": (lambda p: [p], lambda p: F.mse_loss(curves(p)[MASK], Y[MASK]), lambda p: p),
    "mask after the square": (lambda p: [p], lambda p: (curves(p) - Y).square()[MASK].mean(), lambda p: p),
    "masked rows of a long table": (
        lambda p: [p],
        lambda p: squares(p[ROWS, 0] * (-T[PLACES] / p[ROWS, 1]).exp() + p[ROWS, 2], Y[MASK]),
        lambda p: p,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.slow
def test_each_layout_gets_scipys_answers_in_few_calls(name):
    split, loss, join = LAYOUTS[name]
    params = [leaf(p) for p in split(START)]
    result = fit(params, lambda: loss(*params), max_iter=200).result
    assert_close(join(*params).detach().reshape(FITS, 3), scipys("mask" in name), rtol=1e-3, atol=0)
    assert result.converged and result.route == "gauss-newton" and result.closure_calls <= 14
    assert result.converged_rows.all() and result.converged_rows.shape == {"image": (6, 10), "volume": (2, 5, 6)}.get(
        name, (FITS,)
    )


@pytest.mark.parametrize("shared", [0, 2])
def test_the_inverse_of_blocks_is_that_of_the_dense_matrix(shared):
    factors = randn(7, 9, 3 + shared)
    blocks, size = Blocks.of((factors.mT @ factors).permute(1, 2, 0), 3), 21 + shared
    dense = torch.stack([blocks.times(unit) for unit in torch.eye(size, dtype=torch.float64)])
    held, vector = torch.arange(size) % 4 == 2, randn(size, seed=1)
    expected = torch.zeros_like(vector).masked_scatter(~held, torch.linalg.solve(dense[~held][:, ~held], vector[~held]))
    assert_close(dense[:21:7, :21:7], factors[0, :, :3].T @ factors[0, :, :3])
    assert_close(Inverse(blocks, held).times(vector), expected)


@pytest.mark.parametrize(
    "name", ["huber_loss", "log1p of a square", "Poisson", "with logits", "gaussian_nll_loss", "StudentT"]
)
@pytest.mark.slow
def test_each_fit_ends_where_it_would_alone(name):
    draw, loss = LOSSES[name]
    y, p, s = draw(curves(TRUTH)), leaf(START), leaf(torch.zeros(FITS, 1, dtype=torch.float64))
    result = fit([p] if name in FIXED else [p, s], lambda: loss(curves(p), y, s), max_iter=1000).result
    assert result.converged_rows.sum() >= FITS - 1 and result.closure_calls < 60
    for row in result.converged_rows.nonzero()[:3, 0]:
        q, t = leaf(p.detach()[row]), leaf(s.detach()[row])
        fit([q, t], lambda q=q, t=t, row=row: loss(curves(q), y[row], t), max_iter=200, tolerance_change=0)
        assert_close(q, p[row], rtol=3e-3, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_bounds_hold_at_every_call_and_are_met_exactly(dtype):
    lower, upper = (0, 0.75, 2.5), (35, 5, 9)
    p, box, inside = leaf(START.to(dtype)), [torch.tensor(side, dtype=dtype) for side in (lower, upper)], []
    loss = lambda: inside.append(torch.equal(p, p.clamp(*box))) or squares(curves(p), Y.to(dtype))
    result, expected = fit([p], loss, max_iter=500, bounds=box).result, scipys(False, lower, upper)
    assert all(inside) and result.converged
    assert_close(p.detach().double(), expected, rtol=3e-3, atol=0)
    assert torch.equal((p == box[0]) | (p == box[1]), ((expected - box[0]) < 1e-7) | ((box[1] - expected) < 1e-7))


BAD_ROWS = {"flat": 0 * T, "noise": randn(len(T), seed=5), "spike": 100.0 * (T == 0), "huge": 1e8 * randn(len(T))}


@pytest.mark.parametrize("name", BAD_ROWS)
def test_a_hopeless_fit_spoils_no_other_and_delays_little(name):
    p, y = leaf(START), torch.cat([BAD_ROWS[name][None], Y[1:]])
    result = fit([p], lambda: squares(curves(p), y), max_iter=1000).result
    assert_close(p.detach()[1:], scipys()[1:], rtol=1e-3, atol=0)
    assert result.converged_rows[1:].all() and result.closure_calls < 45 and p.isfinite().all()
    assert result.converged == result.converged_rows.all() == (result.stop_reason is not StopReason.SOME_FITS_STALLED)


@pytest.mark.parametrize("outer", [lambda total: total, torch.sqrt])
def test_a_fit_that_is_nan_at_every_trial_stays_and_is_reported(outer):
    p = leaf(START)

    def loss():
        spoilt = torch.ones(FITS, 1, dtype=torch.float64)
        spoilt[0] = 1 if torch.equal(p[0], START[0]) else torch.nan
        return outer(squares(spoilt * curves(p)))

    result = fit([p], loss, max_iter=1000).result
    assert (
        result.stop_reason is StopReason.SOME_FITS_STALLED and result.converged_rows.tolist() == [False] + [True] * 59
    )
    assert_close(p.detach(), torch.cat([START[:1], scipys()[1:]]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("max_eval", range(3, 12))
def test_no_fit_ends_above_its_start_wherever_the_calls_run_out(max_eval):
    start = START * torch.tensor([0.1, 5, 1])
    p, each = leaf(start), lambda p: (curves(p) - Y).square().sum(1)
    result = fit([p], lambda: each(p).sum(), max_iter=100, max_eval=max_eval).result
    assert (each(p) <= each(start)).all() and result.loss == each(p).sum().item()
    assert result.closure_calls <= max(max_eval, 5) and not result.converged


def test_a_global_fit_gets_scipys_answer_in_one_default_step():
    y = decay(TRUTH[:, :1], 1.0, TRUTH[:, 2:]) + 0.5 * randn(FITS, len(T), seed=1)
    p, tau = leaf(START[:, ::2]), leaf(torch.tensor(1.5, dtype=torch.float64))
    result = fit([tau, p], lambda: F.mse_loss(decay(p[:, :1], tau, p[:, 1:]), y)).result

    def projected(tau):
        design = torch.stack([(-T / tau).exp(), torch.ones_like(T)], 1)
        return (design @ torch.linalg.lstsq(design, y.T).solution - y.T).square().mean().item()

    expected = scipy.optimize.minimize_scalar(projected, bounds=(0.5, 2), options={"xatol": 1e-10})
    assert result.converged and result.converged_rows.shape == (FITS,)
    assert tau.item() == pytest.approx(expected.x, rel=1e-4) and result.loss == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda p: 0.01 * p.diff(dim=0).square().sum(),
        lambda p: 100 * p.diff(dim=0).square().sum(),
        lambda p: (p.diff(dim=0).square() + 0.01).sqrt().sum(),
        lambda p: 1e3 * (p[3, 1] - p[40, 1]) ** 2,
        lambda p: (p[:, 2] * p[:, 2].roll(1)).sum(),
    ],
    ids=["weak", "strong", "total variation", "one pair", "no term"],
)
@pytest.mark.slow
def test_coupled_fits_still_get_the_right_answer(penalty):
    p, loss = leaf(START), lambda p: squares(curves(p)) + penalty(p)
    result = fit([p], lambda: loss(p), max_iter=3000).result
    x = p.detach()
    gradient = torch.autograd.functional.jacobian(loss, x).flatten()
    hessian = torch.autograd.functional.hessian(loss, x, vectorize=True).view(3 * FITS, -1)
    assert result.converged and 0 <= gradient @ torch.linalg.solve(hessian, gradient) / 2 < 1e-5 * result.loss


def test_many_fits_of_a_design_matrix_are_not_taken_for_a_head():
    design = torch.stack([torch.ones_like(T), -T, T * T / 10], 1)
    truth = torch.tensor([3, 0.5, 0.1]) + 0.1 * randn(FITS, 3)
    p = leaf(torch.full_like(truth, 0.5))
    result = fit([p], lambda: squares((p @ design.T).exp(), (truth @ design.T).exp()), max_iter=200).result
    assert result.converged_rows.all() and result.closure_calls < 30
    assert_close(p.detach(), truth, rtol=1e-4, atol=1e-5)


def test_a_run_resumes_bit_for_bit():
    unbroken, resumed, options = leaf(START), leaf(START), {"max_iter": 1, "bounds": (0, 35)}
    fit([unbroken], lambda: F.huber_loss(curves(unbroken), Y), 6, **options)
    fit_through_checkpoints([resumed], lambda: F.huber_loss(curves(resumed), Y), 6, **options)
    assert torch.equal(unbroken, resumed) and not torch.equal(resumed, START)


def test_a_later_step_costs_one_call_and_new_data_are_fitted_anew():
    p, y = leaf(START), Y.flip(0)
    optimizer = LGBFGS([p], max_iter=200)
    closure = closure_for(optimizer, lambda: squares(curves(p), y))
    for _ in range(3):
        optimizer.step(closure)
    assert optimizer.result.closure_calls == 1 and optimizer.result.converged_rows.all()
    y = Y
    optimizer.step(closure)
    assert_close(p.detach(), scipys(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("hidden", [(), (8, 8)], ids=["head", "network"])
def test_a_head_or_a_network_is_never_searched(hidden, monkeypatch):
    monkeypatch.setattr(solver, "proved_fits", None)
    widths = (3, *hidden, 12)
    layers = [part for a, b in zip(widths, widths[1:], strict=False) for part in (nn.Linear(a, b), nn.Tanh())]
    net, x = nn.Sequential(*layers[:-1]).double(), randn(200, 3)
    result = fit(net.parameters(), lambda: F.mse_loss(net(x)[:, :11], x.sin().repeat(1, 4)[:, :11])).result
    assert result.converged_rows is None

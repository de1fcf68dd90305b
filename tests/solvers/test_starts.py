"""The trust region from poor starts, on drawn fits: alone, side by side, and against MINPACK."""

import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from cases import fit, randn
from torch.testing import assert_close

from torch_lgbfgs import minimize

X = torch.linspace(0.2, 8, 30, dtype=torch.float64)
# Each model, and its typical parameters.
MODELS = {
    "sigmoid": (lambda a, k, c, d: a * (k * X - c).sigmoid() + d, [6, 1.5, 5, 1]),
    "decay": (lambda a, k, d: a * (-k * X).exp() + d, [20, 0.6, 3]),
    "saturation": (lambda a, k: a * X / (k + X), [12, 2]),
    "power": (lambda a, k, d: a * X**k + d, [3, 0.5, 2]),
}


def leaf(values):
    return values.clone().requires_grad_()


def drawn_starts(truth, kind):
    if kind == "a zero":
        return truth.mean(0) * (
            torch.arange(len(truth))[:, None] % 2 + truth.shape[1] - 1 != torch.arange(truth.shape[1])
        )
    return torch.ones_like(truth) if kind == "ones" else truth * (0.7 * randn(*truth.shape, seed=2)).exp()


@pytest.mark.parametrize("kind", ["ones", "a zero", "scattered"])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_a_fit_gets_minpacks_least_in_a_batch_as_alone(name, kind):
    model, typical = MODELS[name]
    curves = lambda p: model(*p.split(1, -1))
    truth = X.new_tensor(typical) * (0.2 * randn(14, len(typical))).exp()
    y, starts = curves(truth) + 0.05 * randn(14, len(X), seed=1), drawn_starts(truth, kind)
    together = leaf(starts)
    assert minimize(lambda: F.mse_loss(curves(together), y), [together]).converged_rows.all()
    for row in range(4):
        residuals, alone = lambda p, row=row: curves(torch.as_tensor(p)) - y[row], leaf(starts[row])
        result = minimize(lambda f=residuals, p=alone: f(p).square().sum(), [alone])
        least = 2 * scipy.optimize.least_squares(residuals, truth[row], method="lm").cost
        assert result.converged and result.loss == pytest.approx(least, rel=1e-5)
        assert_close(together[row], alone, rtol=1e-3, atol=1e-3)


def test_a_fit_takes_the_same_steps_in_a_batch_as_alone():
    curves = lambda p: MODELS["decay"][0](*p.split(1, -1))
    starts = X.new_tensor([20, 0.6, 3]) * (0.3 * randn(14, 3)).exp()
    y, together, alone = curves(starts.flip(0)) + randn(14, len(X), seed=1), leaf(starts), leaf(starts[0])
    fit([together], lambda: (curves(together) - y).square().sum(), 2, max_iter=1, max_eval=20)
    fit([alone], lambda: (curves(alone) - y[0]).square().sum(), 2, max_iter=1, max_eval=20)
    assert_close(together[0], alone)
    assert not torch.equal(alone, starts[0])


def decays(count):
    times = 0.5 + 3 * torch.rand(count, 1, dtype=X.dtype)
    sizes = 10 ** (3 * torch.rand(count, 1, dtype=X.dtype))
    clean = sizes * (-X / times).exp()
    return clean, clean + 0.01 * sizes * randn(count, len(X)), leaf(0 * sizes + 500), leaf(0 * times + 2)


@pytest.mark.parametrize("plates", [(16, 16), (15, 17), (8, 8, 16)])
def test_each_plate_with_its_own_loss_is_fitted(plates):
    clean, y, a, tau = decays(32)
    parts = lambda: zip(a.split(plates), tau.split(plates), y.split(plates), strict=True)
    result = minimize(lambda: sum(F.mse_loss(a * (-X / tau).exp(), y) for a, tau, y in parts()), [a, tau])
    errors = lambda curves: (curves - y).square().sum(1)
    assert result.converged_rows.all() and (errors(a * (-X / tau).exp()) <= errors(clean)).all()


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_fit_that_lies_on_a_tiny_bound_is_not_claimed(is_shared):
    _, y, a, tau = decays(32)
    tau.detach()[5], power = 1e-4, leaf(X.new_ones(()))
    params = [a, tau, power] if is_shared else [a, tau]
    loss = lambda: F.mse_loss(a * (-((X / tau) ** power)).exp(), y)
    result = fit(params, loss, max_iter=1000, bounds=(1e-4, None)).result
    assert tau[5] < 0.01 and not result.converged and not result.converged_rows[5]


@pytest.mark.parametrize("count", [1, 6])
def test_elliptic_spots_leave_a_round_start(count):
    rows, columns = torch.cartesian_prod(*[torch.arange(-4.0, 5, dtype=X.dtype)] * 2).T

    def spots(p):
        height, wide, narrow, angle = p.T[..., None]
        u, v = columns * angle.cos() - rows * angle.sin(), columns * angle.sin() + rows * angle.cos()
        return height * (-((u / wide) ** 2 + (v / narrow) ** 2) / 2).exp()

    truth = X.new_tensor([80, 2.2, 1.2, 0]) + X.new_tensor([5, 0.1, 0.1, 1]) * randn(count, 4)
    images, p = spots(truth) + randn(count, 81, seed=1), leaf(X.new_tensor([60, 1.7, 1.7, 0]).repeat(count, 1))
    each = lambda p: (spots(p) - images).square().sum(1)
    assert minimize(lambda: each(p).sum(), [p]).converged and (each(p) < each(truth)).all()


def test_the_error_for_a_nan_in_the_data_names_its_fit():
    _, y, a, tau = decays(32)
    y[27, 3] = torch.nan
    with pytest.raises(ValueError, match=r"first for entry \[27, 0\] of parameter 0"):
        minimize(lambda: F.mse_loss(a * (-X / tau).exp(), y), [a, tau])

"""Only calls of the closure prove a claim. Where they show no curvature, the step says so."""

import math
import warnings

import pytest
import torch
import torch.nn.functional as F
from cases import closure_for, fit, fit_through_checkpoints, randn

from torch_lgbfgs import LGBFGS, ConvergenceWarning, StopReason, minimize

DTYPES = [torch.float32, torch.float64]
X = torch.linspace(400, 700, 100)


def peak(p):
    return p[..., :1] * (-((X - p[..., 1:2]) / p[..., 2:]).square()).exp()


def far_peak():
    p, y = torch.ones(3, requires_grad=True), peak(torch.tensor([5.0, 550, 20])) + 0.05 * torch.randn(100)
    return p, lambda: (peak(p) - y).square().sum()


def test_minimize_warns_of_a_plateau():
    p, loss = far_peak()
    with pytest.warns(ConvergenceWarning, match="no curvature.*Start nearer"):
        result = minimize(loss, [p])
    assert result.stop_reason is StopReason.NO_EVIDENCE and not result.converged and p.tolist() == [1, 1, 1]


def test_later_steps_on_a_plateau_are_cheap_and_claim_nothing_even_after_a_checkpoint():
    p, loss = far_peak()
    optimizer = LGBFGS([p])
    optimizer.load_state_dict(fit([p], loss, max_iter=100).state_dict())
    for _ in range(3):
        optimizer.step(closure_for(optimizer, loss))
        assert optimizer.result.stop_reason is StopReason.NO_EVIDENCE
        assert optimizer.result.closure_calls == 2  # a gradient of 0 is confirmed by a second call


def test_a_plateau_in_one_of_many_fits_withholds_only_that_claim():
    truth = torch.tensor([5.0, 550, 20]) * (1 + 0.01 * torch.randn(40, 3))
    y, p = peak(truth) + 0.05 * torch.randn(40, 100), torch.tensor([4.0, 545, 25]).repeat(40, 1)
    p[7] = 1
    p.requires_grad_()
    result = fit([p], lambda: (peak(p) - y).square().sum(), max_iter=500).result
    assert not result.converged and (~result.converged_rows).nonzero().tolist() == [[7]]


@pytest.mark.parametrize("dtype", DTYPES)
def test_many_fits_leave_a_symmetric_saddle_or_claim_nothing_there(dtype):
    t = torch.linspace(0, 10, 100, dtype=dtype)
    decays = lambda p: p[:, :1] * (-t / p[:, 1:2]).exp() + p[:, 2:3] * (-t / p[:, 3:]).exp()
    y = decays(torch.tensor([[3, 0.5, 2, 4]], dtype=dtype)) + 0.01 * randn(30, 100, dtype=dtype)
    p = torch.ones(30, 4, dtype=dtype, requires_grad=True)
    rows = fit([p], lambda: (decays(p) - y).square().sum(), max_iter=1000).result.converged_rows
    assert rows.sum() >= 20 and (decays(p) - y).square().sum(1)[rows].max() < 0.02


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 2, 40])
@pytest.mark.parametrize("loss", [lambda p: (p**3).sum() + 1, torch.sum, lambda p: -p.exp().sum(), lambda p: -p @ p])
@pytest.mark.thinned(2)
def test_a_loss_with_no_lower_bound_never_converges(loss, size, dtype):
    p = -torch.linspace(1, 2, size, dtype=dtype)
    p.requires_grad_()
    assert not fit([p], lambda: loss(p), steps=2, max_iter=500).result.converged and p.isfinite().all()


IDLE = {
    "a slice": lambda p: p[:3],
    "an index": lambda p: p[torch.tensor([0, 1, 2])],
    "an embedding": lambda p: F.embedding(torch.arange(3), p.view(-1, 1))[:, 0],
    "a triangle": lambda p: p.view(2, 2).tril().flatten()[[0, 2, 3]],
    "a diagonal": lambda p: p.view(2, 2).diagonal()[[0, 1, 1]],
    "a gather": lambda p: p.gather(0, torch.arange(3)),
    "an index_select": lambda p: p.index_select(0, torch.arange(3)),
    "a split": lambda p: p.split(3)[0],
    "a split by sizes": lambda p: p.split([3, 1])[0],
    "an unbind": lambda p: torch.stack(p.unbind()[:3]),
    "a selection": lambda p: torch.stack([p[0], p[1], p[2]]),
    "a redundant sum": lambda p: torch.stack([p[0] + p[3], p[1], p[2]]),
    "a redundant product": lambda p: torch.stack([p[0] * p[3], p[1], p[2]]),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", IDLE)
def test_entries_that_are_unread_or_redundant_do_not_withhold_a_claim(name, dtype):
    p = torch.ones(4, dtype=dtype, requires_grad=True)
    result = fit([p], lambda: (IDLE[name](p) - 2).cosh().sum(), max_iter=200).result
    assert result.converged and result.loss == pytest.approx(3, abs=1e-5)


def test_an_entry_that_is_read_and_has_no_effect_withholds_the_claim():
    p = torch.tensor([1.0, 1, 1e3], requires_grad=True)
    result = fit([p], lambda: (4 * p.sigmoid() - 2).cosh().sum(), max_iter=200).result
    assert result.stop_reason is StopReason.NO_EVIDENCE and p[:2].tolist() == pytest.approx([0, 0], abs=1e-2)


def test_a_masked_gradient_and_an_unused_tensor_are_no_part_of_the_claim():
    p, unused = torch.ones(3, requires_grad=True), torch.ones(2, requires_grad=True)
    p.register_hook(lambda gradient: gradient * torch.tensor([1, 1, 0]))
    result = fit([p, unused], lambda: (p - 2).cosh().sum(), max_iter=200).result
    assert result.converged and p.tolist() == pytest.approx([2, 2, 1], abs=1e-2) and p[2] == 1


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_head_with_a_column_of_zeros_converges_without_a_penalty(dtype):
    x, w = randn(200, 30, dtype=dtype), torch.zeros(30, dtype=dtype, requires_grad=True)
    y = (x[:, 0] + randn(200, seed=1, dtype=dtype) > 0).to(dtype)
    x[:, 5] = 0
    assert fit([w], lambda: F.binary_cross_entropy_with_logits(x @ w, y), max_iter=200).result.converged


def test_short_steps_through_checkpoints_leave_a_saddle():
    p = torch.tensor([1.0, 0], requires_grad=True)
    fit_through_checkpoints([p], lambda: p[0] ** 2 + p[1] ** 4 - 2 * p[1] ** 2, steps=20, max_iter=10)
    assert p.abs().tolist() == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("unit", [1e-13, 1e13, 1e15])
@pytest.mark.parametrize("link", [F.mse_loss, F.huber_loss])
def test_features_in_extreme_units_fit_as_well_as_any(link, unit):
    x = randn(300, 10)
    y, ends = 100 + 30 * (x.sum(1) + randn(300, seed=1)), []
    for features in (x, x * unit):
        w, b = torch.zeros(10).double().requires_grad_(), torch.zeros(1).double().requires_grad_()
        ends.append(fit([w, b], lambda: link(features @ w + b, y), max_iter=300).result.loss)  # noqa: B023
    assert ends[1] == pytest.approx(ends[0], rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_is_never_finite_ends_the_step_soon(seed):
    dose = torch.cat([torch.zeros(1), torch.logspace(-9, -5, 9)]).double().repeat(3)
    hill = lambda low, top, half, n: low + (top - low) / (1 + (dose / half) ** n)
    y, p = hill(5, 100, 1e-7, 1.2) + 4 * randn(30, seed=seed), torch.tensor([0, 90, 1e-6, 1]).double().requires_grad_()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = minimize(lambda: (hill(*p) - y).square().sum(), [p])
    assert result.stop_reason is StopReason.NON_FINITE and result.closure_calls < 300
    assert any("gradient" in str(each.message) for each in caught)


@pytest.mark.parametrize("l2", [1e-4, 1e-2, 1])
def test_float32_with_no_tolerance_ends_soon_after_its_loss_stops_falling(l2):
    x, head = randn(500, 40, dtype=torch.float32), torch.nn.Linear(40, 5)
    y, seen = (x[:, :5] + randn(500, 5, seed=1)).argmax(1), []

    def loss():
        seen.append(F.cross_entropy(head(x), y) + l2 * head.weight.square().sum())
        return seen[-1]

    result = fit(head.parameters(), loss, max_iter=5000, tolerance_grad=0, tolerance_change=0).result
    tail = sum(value < result.loss * (1 + 3e-7) for value in seen)
    assert result.converged and tail <= 8 and math.isclose(result.loss, min(seen).item(), rel_tol=3e-7)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("l2", [0, 1e-2])
@pytest.mark.parametrize("rows", [12, 300])
@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e13])
def test_a_heads_free_bias_is_fitted_beside_features_in_any_unit(unit, rows, l2, dtype):
    x = randn(rows, 30, dtype=dtype) + 1
    y, ends = x[:, 0] + 30 + randn(rows, seed=1, dtype=dtype), []
    for scale in (1, unit):
        w, b = x.new_zeros(30, requires_grad=True), x.new_zeros(1, requires_grad=True)
        loss = lambda w=w, b=b, s=scale: F.huber_loss((s * x) @ w + b, y, delta=20) + l2 * (s * w).square().sum()
        ends.append(fit([w, b], loss, max_iter=500).result)
    assert ends[1].converged and ends[1].loss == pytest.approx(ends[0].loss, rel=1e-4, abs=1e-5)

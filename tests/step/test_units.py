"""Fits in awkward units, each beside its closed form or its true parameters. `test_invariants.py` draws many more."""

import numpy as np
import pytest
import torch
from cases import CONVERGED, closure_for, fit, randn, rosenbrock
from drawn import Fit
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason

T = torch.linspace(0, 1, 50, dtype=torch.float64)


def leaf(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def decay(p):
    return p[0] * (-p[1] * T).exp()


@pytest.mark.parametrize("greedy_size", [None, 0])
@pytest.mark.parametrize(("factor", "offset"), [(1e-26, 0), (1e20, 0), (1, 1e6), (1, -1e6)])
def test_the_default_tolerances_serve_any_loss_and_a_parameter_of_1e15(factor, offset, greedy_size):
    units, y = torch.tensor([1e15, 1e-9], dtype=torch.float64), decay([2, 3])
    p = units.clone().requires_grad_()
    loss = lambda: factor * (decay(p / units) - y).square().sum() + offset
    assert fit([p], loss, max_iter=300, greedy_size=greedy_size).result.stop_reason in CONVERGED
    assert_close(p / units, leaf(2, 3), rtol=1e-3, atol=0)


@pytest.mark.parametrize("given", [{"tolerance_grad": 1e-7}, {"tolerance_change": 1e-9}])
def test_a_tolerance_that_is_given_is_absolute_even_at_its_default_value(given):
    ends = []
    common = {} if "tolerance_grad" in given else {"tolerance_grad": 0}  # or its default would ask for more
    for options in (common, common | given):
        p = leaf(1, 1)
        result = fit([p], lambda p=p: 1e-20 * (decay(p) - decay([2, 3])).square().sum(), max_iter=100, **options).result
        assert result.stop_reason in CONVERGED
        ends.append(result)
    assert ends[0].loss < 1e-28 < ends[1].loss and ends[1].iterations < ends[0].iterations


def test_a_line_through_timestamps_is_that_of_centred_ones():
    t, y, p = 1.7e9 + 3600 * T, 20 + 5 * T + randn(50) / 10, leaf(0, 0)
    assert fit([p], lambda: (p[0] * t + p[1] - y).square().mean(), max_iter=100).result.stop_reason in CONVERGED
    assert p[0].item() == pytest.approx(np.polyfit(t - t.mean(), y, 1)[0], rel=1e-4)


def test_the_logarithm_of_an_error_ends_at_the_lowest_that_was_seen():
    p, seen = leaf(1, 1), []
    loss = lambda: seen.append((decay(p) - decay([2, 3])).square().mean().add(1e-40).log10()) or seen[-1]
    result = fit([p], loss, max_iter=200).result
    assert result.loss == min(seen).item() < -20


@pytest.mark.parametrize("seed", [2, 1000])
def test_thirty_parameters_in_mixed_units_reach_their_minimum_under_bounds(seed):
    """Some directions hold no more than rounding, and say nothing of the others."""
    units = (4, -2, 1, 4, 1, -5, -4, 1, 5, -6, 5, 2, -2, 3, -3, 3, 5, -4, 6, 3, 0, 2, 2, -3, 1, 1, -3, 4, -2, 6)
    drawn = Fit("many columns", "deviance", seed, torch.float64, units, 9, -100.0, "loose", "strong_wolfe", 3000)
    z, result, _ = drawn.run(3000)[-1]
    assert result.stop_reason in CONVERGED
    assert drawn.plain_loss(z, drawn.data()) - drawn.least_near(torch.ones_like(z), radius=0.9) < 1e-6


@pytest.mark.slow
def test_fixed_steps_that_have_run_away_do_not_blame_the_rounding():
    drawn = Fit("peak", "deviance", 50, torch.float32, (-1, 4, -5, 1), 4, -100.0, "none", None, 20)
    steps = drawn.run(800)
    assert steps[-1].result.loss > 2 * steps[0].seen[0] > 0
    assert StopReason.PRECISION_LIMIT not in [step.result.stop_reason for step in steps]


@pytest.mark.parametrize("complex_parameter", [False, True])
@pytest.mark.parametrize(
    "square",
    [lambda r: r.abs().square().sum(), lambda r: (r * r.conj()).real.sum(), lambda r: r.norm() ** 2],
    ids=["modulus", "conjugate", "norm"],
)
def test_a_complex_residual_is_two_real_ones(square, complex_parameter):
    p = torch.tensor([1 + 1j], dtype=torch.complex128, requires_grad=True) if complex_parameter else leaf(1, 1)
    rate = lambda: p[0] if complex_parameter else torch.complex(p[0], p[1])
    result = fit([p], lambda: square((-rate() * T).exp() - (-(2 + 3j) * T).exp())).result
    assert result.route == "gauss-newton" and rate().item() == pytest.approx(2 + 3j, abs=1e-6)


def hill(k, h):
    """Its gradient is NaN at a dose of 0, once h is under 1."""
    return (1 / (1 + (T / k) ** h) - 1 / (1 + (T / 0.3) ** 0.5)).square().sum()


def test_a_first_gradient_that_is_not_finite_names_its_parameter_and_the_cause():
    k, h = leaf(0.5), leaf(0.8)
    with pytest.raises(ValueError, match=r"loss is finite, but its gradient is nan for parameter 1 .*\(0 / k\) \*\* h"):
        fit([h, k], lambda: hill(k, h))
    assert (k.item(), h.item()) == (0.5, 0.8)


@pytest.mark.skipif(torch.__version__ < "2.6", reason="optimizers take names from torch 2.6")
def test_a_gradient_that_bars_the_way_is_named_and_nothing_is_claimed():
    k, h = leaf(0.5), leaf(2.0)
    optimizer = LGBFGS([("h", h), ("k", k)], max_iter=200)
    with pytest.warns(RuntimeWarning, match="gradient is nan for parameter 'k'"):
        optimizer.step(closure_for(optimizer, lambda: hill(k, h)))
    assert optimizer.result.stop_reason not in CONVERGED and h.item() >= 1


@pytest.mark.parametrize("origin", [1e3, 1e6, 1e9])
def test_a_valley_far_from_the_origin_is_followed_to_its_end(origin):
    u = (leaf(-1.2, 1).detach() + origin).requires_grad_()
    result = fit([u], lambda: rosenbrock(u - origin), max_iter=300, greedy_size=0).result
    assert result.stop_reason in CONVERGED and result.loss < 1e-7


def test_fixed_steps_that_run_off_to_where_the_noise_is_huge_claim_nothing():
    steps = Fit("decay", "huber", 511, torch.float32, (-3, -1, 1), 1, 0.0, "none", None, 20).run(iterations=600)
    assert steps[-1].result.loss > 1e3 and not any(step.result.stop_reason in CONVERGED for step in steps)


@pytest.mark.parametrize("seed", range(3))
def test_a_huber_head_with_few_rows_in_the_quadratic_part_takes_any_unit(seed):
    x = randn(400, 8, seed=seed)
    y, results = 100 + 15 * (x @ randn(8, seed=seed + 9) + 2 * randn(400, seed=seed + 5)), []
    for unit in (1, 1e8, 1e12):
        w, b = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (8, 1))
        loss = lambda: torch.nn.functional.huber_loss(unit * x @ w + b, y, delta=20)  # noqa: B023
        results.append(fit([w, b], loss, max_iter=300).result)
    assert all(result.converged and result.closure_calls < 60 for result in results)
    assert [result.loss for result in results] == pytest.approx([results[0].loss] * 3, rel=1e-6)

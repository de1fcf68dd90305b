"""No trial lies far from the points that the closure has seen, and yet large units cost few calls."""

import pytest
import torch
from cases import fit, randn

from torch_lgbfgs.objective.bound import GROWTH, LEAST_RADIUS, WIDENING, TrialBound


@pytest.mark.parametrize("seed", range(5))
def test_the_longest_step_multiplies_a_value_or_passes_zero_by_the_radius(seed):
    x, direction = 100 * randn(20, seed=seed), randn(20, seed=seed + 10)
    ends = x + TrialBound().steps(x, direction, None) * direction
    expected = torch.where(x * direction > 0, GROWTH * x, 0) + LEAST_RADIUS * direction.sign()
    torch.testing.assert_close(ends, expected)


def drifting(seed, dtype):
    """The last three parameters have their best values at infinity, where Newton's step is very long."""
    t = torch.linspace(0, 1, 50, dtype=dtype)
    y = (3 * t).sin() + 0.1 * randn(50, seed=seed, dtype=dtype)
    return lambda p: (p[0] * (p[1] * t).sin() - y).square().mean().log() + (1 + p[2:].square()).rsqrt().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("seed", range(4))
def test_each_trial_lies_within_the_bound_of_earlier_ones(seed, dtype):
    p, seen, loss = torch.ones(5, dtype=dtype, requires_grad=True), [], drifting(seed, dtype)
    fit([p], lambda: seen.append(p.detach().abs().max()) or loss(p), max_iter=200)
    largest = torch.stack(seen).cummax(0).values
    assert largest[-1] > 100
    assert (largest[1:] <= (GROWTH + WIDENING) * largest[:-1] + LEAST_RADIUS).all()


@pytest.mark.parametrize("is_a_sum", [False, True])
def test_a_value_of_1e12_is_reached_from_1_in_few_calls(is_a_sum):
    t, p = torch.linspace(0, 1, 30).double(), torch.ones(2, dtype=torch.float64, requires_grad=True)
    residuals = lambda: p[0] / 1e12 * (-t * p[1]).exp() - (-t).exp()
    loss = (lambda: residuals().square().sum()) if is_a_sum else lambda: (p[0] / 1e12 - 1).cosh() + (p[1] - 1).cosh()
    result = fit([p], loss, max_iter=1000).result
    assert p.tolist() == pytest.approx([1e12, 1], rel=1e-3) and result.closure_calls < 150

import math

import pytest

from torch_lgbfgs.search.wolfe import CURVATURE, DECREASE, strong_wolfe

FUNCTIONS = {
    "parabola": lambda t: ((t - 1) ** 2, 2 * (t - 1)),
    "rational": lambda t: (-t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2),
    "quintic": lambda t: (
        (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
        5 * (t + 0.004) ** 4 - 8 * (t + 0.004) ** 3,
    ),
    "overflow": lambda t: (math.exp(t) - 3000 * t, math.exp(t) - 3000) if t < 88 else (math.inf, math.inf),
    "domain": lambda t: (-5 * t - math.log(1 - t), 1 / (1 - t) - 5) if t < 1 else (math.nan, -5.0),
    "nan slope": lambda t: ((t - 1) ** 2, 2 * (t - 1) if t < 0.5 else math.nan),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("length", [1e-8, 1e-2, 1, 30, 1e6, 1e20])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_step_meets_both_conditions(name, length, scale):
    def phi(t):
        value, slope = FUNCTIONS[name](length * t)
        return scale * value, scale * length * slope, t

    value, slope, _ = phi(0)
    step = strong_wolfe(phi, value, slope, noise=0, max_trials=40)
    assert phi(step)[0] <= value + DECREASE * step * slope
    assert abs(phi(step)[1]) <= CURVATURE * -slope


def test_a_good_first_trial_is_the_only_one():
    tried = []
    phi = lambda t: (tried.append(t), *FUNCTIONS["parabola"](t), t)[1:]
    assert strong_wolfe(phi, 1, -2, 0, 25) == 1
    assert tried == [1]


def test_slopes_guide_the_search_where_values_are_all_rounding_error():
    step = strong_wolfe(lambda t: (1 + 1e-7, 1e-9 * (t - 0.1), t), 1, -1e-10, noise=1e-6, max_trials=25)
    assert step == pytest.approx(0.1, rel=0.9)


def test_a_kink_gives_a_step_across_it_that_lowers_the_value():
    step = strong_wolfe(lambda t: (abs(t - 0.3), math.copysign(1, t - 0.3), t), 0.3, -1, 0, 25)
    assert 0.3 < step < 0.6


def test_a_false_slope_gives_no_step():
    assert strong_wolfe(lambda t: (1 + t, -1, t), 1, -1, noise=1e-9, max_trials=25) is None

"""Arguments, budgets, results and the rest of the `torch.optim` contract."""

import doctest
import math
import subprocess
import sys

import pytest
import torch
from cases import TIGHT, Softmax, closure_for, fit, flat, randn, rosenbrock, rosenbrock_start
from oracles import scipy_minimum
from torch.testing import assert_close

import torch_lgbfgs.optimizer
from torch_lgbfgs import LGBFGS
from torch_lgbfgs.saved import FORMAT_VERSION

COUNTS = ("max_iter", "max_eval", "history_size", "greedy_size")


@pytest.mark.parametrize(
    ("name", "value", "method"),
    [
        *[(name, value, "hybrid") for name in ("lr", "weight_decay") for value in (-1, math.nan, "1", torch.ones(2))],
        *[(name, value, "hybrid") for name in COUNTS for value in (-1, 2.5, True, math.inf)],
        ("tolerance_grad", None, "hybrid"), ("tolerance_change", math.nan, "hybrid"),
        ("line_search_fn", "armijo", "hybrid"), ("method", "newton", "hybrid"), ("maximize", "yes", "hybrid"),
        ("callback", 3, "hybrid"), ("progress", "no", "hybrid"), ("process_group", "world", "hybrid"),
        ("lipschitz", 1.0, "hybrid"), ("subset", "fixed", "hybrid"), ("correction", 1.0, "hybrid"),
        ("lipschitz", 0, "paper"), ("greedy_size", 0, "paper"), ("correction", -1, "paper"),
        ("correction", (1, 1, 1), "paper"), ("subset", "random", "paper"), ("subset", [0, 0], "paper"),
        ("subset", [-1], "paper"), ("subset", [], "paper"), ("subset", torch.ones(6, 2), "paper"),
    ],
)  # fmt: skip
def test_a_bad_argument_is_named_with_what_it_may_be(name, value, method):
    with pytest.raises(ValueError, match=f"^{name} must be .*; got"):
        LGBFGS([rosenbrock_start()], **{"method": method, name: value})


def test_torchs_arguments_keep_their_order():
    arguments = (0.5, 7, 9, 1e-3, 1e-4, 11, "strong_wolfe")
    theirs, ours = (cls([rosenbrock_start()], *arguments).param_groups[0] for cls in (torch.optim.LBFGS, LGBFGS))
    assert all(ours[name] == value for name, value in theirs.items() if name != "params")


def test_the_docstrings_example_runs():
    assert doctest.testmod(torch_lgbfgs.optimizer) == (0, 6)


@pytest.mark.slow
def test_a_fit_and_its_checkpoint_import_no_extra_and_no_compiler_but_a_closure_may():
    code = """
import sys, torch
from torch_lgbfgs import LGBFGS
torch.manual_seed(0)
x, y = torch.rand(300, 8) + 1, torch.randint(3, (300,))
def fit(wrap):
    w = torch.zeros(8, 3, requires_grad=True)
    loss = lambda: torch.nn.functional.cross_entropy(x @ w, y) + 1e-3 * w.square().sum()
    optimizer = LGBFGS([w], max_iter=100)
    optimizer.step(lambda: ((value := wrap(loss)()).backward(), value)[1])
    optimizer.load_state_dict(optimizer.state_dict())
    return optimizer.result
least = fit(lambda loss: loss).loss
assert not {"torch._dynamo", "sympy", "scipy", "sklearn", "matplotlib", "torchvision"} & set(sys.modules)
result = fit(lambda loss: torch.compile(loss, backend="aot_eager"))
assert abs(result.loss - least) < 1e-6 and result.route == "head", result
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_maximize_mirrors_minimize(method):
    down, up = Softmax(), Softmax()
    low = fit(down.params, down.loss, weight_decay=0.1, method=method).result
    high = fit(up.params, lambda: -up.loss(), weight_decay=0.1, method=method, maximize=True).result
    assert_close(flat(up.params), flat(down.params))
    assert (high.loss, high.route) == (pytest.approx(-low.loss), "head")


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_the_global_random_state_is_untouched(method):
    problem = Softmax(rows=5000, width=40)
    before = torch.get_rng_state()
    fit(problem.params, problem.loss, greedy_size=5, method=method)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("lr", [1, 0.3])
def test_fixed_steps_are_torchs(lr):
    ours, theirs = Softmax(), Softmax()
    fit(ours.params, ours.loss, lr=lr, line_search_fn=None, steps=2, max_iter=8, history_size=5)
    optimizer = torch.optim.LBFGS(theirs.params, lr=lr, max_iter=8, history_size=5)
    for _ in range(2):
        optimizer.step(closure_for(optimizer, theirs.loss))
    assert_close(flat(ours.params), flat(theirs.params))


def test_groups_have_their_own_weight_decay():
    problem = Softmax(l2=0)
    groups = [
        {"params": [problem.head.weight], "weight_decay": 0.05},
        {"params": [problem.head.bias], "lr": 0.1},
    ]
    result = fit(groups, problem.loss, **TIGHT).result
    problem.l2 = 0.05
    assert problem.gap() < 1e-12 and result.route == "head"
    assert result.loss == pytest.approx(problem.loss().item())


def test_groups_have_their_own_lr():
    a, b, c = (torch.tensor([0.1], requires_grad=True) for _ in range(3))
    groups = [{"params": [a], "lr": 0.5}, {"params": [b], "lr": torch.tensor(0.1)}, {"params": [c], "lr": 0}]
    fit(groups, lambda: (a * a + b * b + c * c).sum() / 2, max_iter=1, line_search_fn=None)
    assert_close(flat([a, b, c]), torch.tensor([0.05, 0.09, 0.1]))


def test_a_group_added_later_joins_in_and_a_bad_one_changes_nothing():
    problem = Softmax()
    optimizer = fit([problem.head.bias], problem.loss, **TIGHT)
    with pytest.raises(ValueError, match="history_size must be the same in all"):
        optimizer.add_param_group({"params": [problem.head.weight], "history_size": 3})
    optimizer.add_param_group({"params": [problem.head.weight]})
    optimizer.step(closure_for(optimizer, problem.loss))
    assert len(optimizer.param_groups) == 2 and problem.gap() < 1e-12


@pytest.mark.parametrize("lr", [0.5, torch.tensor(0.5)])
def test_a_scheduler_sets_the_step_length(lr):
    u = torch.zeros(1, requires_grad=True)
    optimizer = LGBFGS([u], lr=lr, max_iter=1, line_search_fn=None)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        optimizer.step(closure_for(optimizer, lambda: (u - 1).square().sum() / 2))
        scheduler.step()
    assert u.item() == pytest.approx(1 - 0.5 * 0.75 * 0.875)


def test_options_changed_between_steps_take_effect():
    u = rosenbrock_start()
    optimizer = fit([u], lambda: rosenbrock(u), max_iter=2, max_eval=100)
    optimizer.param_groups[0].update(max_iter=7, history_size=3)
    optimizer.step(closure_for(optimizer, lambda: rosenbrock(u)))
    assert optimizer.result.iterations == 7
    assert len(optimizer.state_dict()["state"][0]["run"]["memory"]["secant"]["pairs"]) <= 3


def test_hooks_run_once_and_see_the_whole_checkpoint():
    u, events = rosenbrock_start(), []
    optimizer = LGBFGS([u])
    optimizer.register_step_pre_hook(lambda *_: events.append("before"))
    optimizer.register_step_post_hook(lambda o, *_: events.append(o.result.iterations > 0))
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved | {"copy": saved["format_version"]}})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    optimizer.register_load_state_dict_post_hook(lambda o: events.append(o.state_dict()["wrapped"]["copy"]))
    optimizer.step(closure_for(optimizer, lambda: rosenbrock(u)))
    optimizer.load_state_dict(optimizer.state_dict())
    assert events == ["before", True, FORMAT_VERSION]


def test_a_network_reaches_a_minimum_as_good_as_scipys():
    x = randn(40, 2)
    function = lambda v: ((x @ v[:8].view(2, 4)).tanh() @ v[8:] - x.prod(1)).square().mean() + 1e-2 * v.square().sum()
    v = (0.3 * randn(12, seed=3)).requires_grad_()
    result = fit([v], lambda: function(v), **TIGHT).result
    assert result.loss == pytest.approx(scipy_minimum(function, v.detach())[1], abs=1e-12)

"""What PyTorch's own optimizer tests, its schedulers and scripts written for it ask of LBFGS."""

import copy
import math
from importlib import metadata

import pytest
import torch
from cases import Softmax, closure_for, fit, flat, randn, rosenbrock, rosenbrock_start
from torch.testing import assert_close

import torch_lgbfgs
from torch_lgbfgs import LGBFGS, StopReason

settings = pytest.mark.parametrize(
    "options", [{}, {"lr": 0.01}, {"lr": torch.tensor(0.001)}, {"line_search_fn": None}, {"tolerance_grad": 1e-6}]
)


def counters(optimizer):
    state = optimizer.state[optimizer._params[0]]
    return state["n_iter"], state["func_evals"]


def test_the_version_is_the_installed_one():
    assert torch_lgbfgs.__version__ == metadata.version("torch-lgbfgs")


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda p: LGBFGS(p), TypeError, "iterable of Tensors"),
        (lambda p: LGBFGS([{"params": p}, {"params": p}]), ValueError, "more than one parameter group"),
        (lambda p: LGBFGS([p], lr=torch.ones(2)), ValueError, "Tensor lr must be 1-element"),
        (lambda p: LGBFGS([("named", p), torch.ones(1)]), ValueError, "with/without names"),
    ],
)
def test_mistakes_get_torchs_errors(make, error, message):
    with pytest.raises(error, match=message):
        make(torch.ones(1, requires_grad=True))


@settings
@pytest.mark.parametrize(
    ("gradient", "requires_grad"),
    [
        (None, False),
        (torch.ones(3), False),
        (torch.zeros(3), True),
        (torch.ones(3), True),
        (torch.ones(3).to_sparse(), True),
    ],
)
def test_a_constant_closure_moves_nothing_and_leaves_grad_as_it_was(gradient, requires_grad, options):
    p, loss = torch.ones(3, requires_grad=requires_grad), torch.tensor([1])
    p.grad = given = None if gradient is None else gradient.clone()
    optimizer, version = LGBFGS([p], **options), None if given is None else given._version
    assert all(optimizer.step(lambda: loss) is loss for _ in range(3))
    assert p.tolist() == [1, 1, 1] and p.grad is given and optimizer.state[p]
    assert given is None or (given._version == version and torch.equal(given.to_dense(), gradient.to_dense()))


def test_a_closure_that_gives_no_gradient_is_refused_or_loses_none_and_claims_nothing():
    problem = Softmax()
    optimizer = LGBFGS(problem.params)
    with pytest.raises(RuntimeError, match="produced no gradient"):
        optimizer.step(lambda: problem.loss().item())
    problem.loss().backward()
    grads = [p.grad for p in problem.params]
    values = flat(grads)
    optimizer.step(lambda: problem.loss().item())
    assert optimizer.result.stop_reason is StopReason.NO_EVIDENCE and not flat(problem.params).any()
    assert all(p.grad is grad for p, grad in zip(problem.params, grads, strict=True))
    assert torch.equal(flat(grads), values)


@pytest.mark.parametrize("backward_first", [True, False])
@pytest.mark.parametrize("is_head", [True, False])
def test_a_closure_that_only_returns_the_loss_is_differentiated(is_head, backward_first):
    problem = Softmax()
    loss = problem.loss if is_head else lambda: problem.function(torch.cat([p.flatten() for p in problem.params]))
    optimizer = LGBFGS(problem.params)
    for _ in range(15):
        optimizer.zero_grad()
        if backward_first:
            loss().backward()
        optimizer.step(loss)
    assert optimizer.result.converged and problem.gap() < 1e-7


@pytest.mark.parametrize("duplicate", [lambda optimizer: optimizer, copy.deepcopy])
@pytest.mark.parametrize("given", [{}, {"max_iter": 7, "tolerance_grad": 1e-7, "line_search_fn": "strong_wolfe"}])
def test_the_defaults_of_one_optimizer_build_another_that_acts_alike(given, duplicate):
    first = duplicate(LGBFGS([rosenbrock_start()], **given))
    first.load_state_dict(first.state_dict())
    second = LGBFGS([rosenbrock_start()], **first.defaults)
    assert second.state_dict()["param_groups"] == first.state_dict()["param_groups"]
    assert second.param_groups[0]["default_tolerance_grad"] == (not given)


@settings
def test_names_and_repeated_groups_survive_a_checkpoint(options):
    problem = Softmax()
    optimizer, plain = fit(problem.head.named_parameters(), problem.loss, **options), LGBFGS(problem.params)
    plain.load_state_dict(optimizer.state_dict())
    plain.step(closure_for(plain, problem.loss))
    plain.param_groups.extend(plain.param_groups)
    assert plain.state_dict()["param_groups"][-1] == optimizer.state_dict()["param_groups"][-1]
    assert "param_names" in repr(plain)


def test_a_copy_has_the_same_public_attributes():
    problem = Softmax()
    optimizer = fit(problem.params, problem.loss)
    public = lambda o: {name for name in vars(o) if not name.startswith("_")}
    assert public(copy.deepcopy(optimizer)) == public(optimizer)


def test_complex_parameters_move_as_their_real_views_do():
    z = torch.complex(randn(4), randn(4, seed=1)).requires_grad_()
    v = torch.view_as_real(z).detach().clone().requires_grad_()
    fit([z], lambda: rosenbrock(torch.view_as_real(z).flatten()), max_iter=5)
    fit([v], lambda: rosenbrock(v.flatten()), max_iter=5)
    assert_close(torch.view_as_real(z), v)


@pytest.mark.parametrize("tolerance", [-math.inf, -1.0])
def test_a_negative_tolerance_turns_its_test_off(tolerance):
    problem = Softmax()
    optimizer = fit(problem.params, problem.loss, max_iter=500, tolerance_grad=tolerance, tolerance_change=tolerance)
    assert optimizer.result.stop_reason is StopReason.PRECISION_LIMIT and optimizer.result.gradient_norm < 1e-12
    LGBFGS(problem.params).load_state_dict(optimizer.state_dict())


def test_an_infinite_tolerance_stops_at_once():
    problem = Softmax()
    assert fit(problem.params, problem.loss, tolerance_grad=math.inf).result.closure_calls == 1


def test_a_schedule_past_its_end_holds_the_group_still_and_saves():
    problem = Softmax()
    optimizer = LGBFGS([{"params": [p]} for p in problem.params], max_iter=2)
    torch.optim.lr_scheduler.LambdaLR(optimizer, [lambda _: -1e-17, lambda _: 1])
    optimizer.step(closure_for(optimizer, problem.loss))
    assert not problem.head.weight.any() and problem.head.bias.any()
    optimizer.load_state_dict(copy.deepcopy(optimizer).state_dict())
    assert optimizer.param_groups[0]["lr"] == -1e-17


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (rosenbrock, {"max_iter": 4, "max_eval": 100}),
        (lambda u: 0 * u.sum(), {}),
        (rosenbrock, {"tolerance_grad": 1e9}),
        (lambda u: 1 + 1e-6 * u.square().sum(), {"tolerance_change": 1.0}),
    ],
    ids=["budget", "stationary", "within tolerance_grad", "within tolerance_change"],
)
def test_n_iter_is_torchs_and_func_evals_counts_every_call(loss, options):
    found = []
    for cls in (torch.optim.LBFGS, LGBFGS):
        u, calls = rosenbrock_start(), []
        optimizer = cls([u], line_search_fn="strong_wolfe", **options)
        for _ in range(3):
            optimizer.step(closure_for(optimizer, lambda u=u, o=optimizer, c=calls: c.append(counters(o)) or loss(u)))
        assert counters(optimizer)[1] == len(calls) and calls[0] == (0, 0)
        found.append(counters(optimizer)[0])
    assert found[0] == found[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_step_after_the_end_counts_one_iteration(dtype):
    problem = Softmax(dtype=dtype)
    optimizer = fit(problem.params, problem.loss, steps=5, max_iter=500, tolerance_grad=0, tolerance_change=0)
    before = counters(optimizer)
    optimizer.step(closure_for(optimizer, problem.loss))
    assert counters(optimizer) == (before[0] + 1, before[1] + 1)

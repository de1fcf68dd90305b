"""Other devices: real ones where they are present, and what can stand in for them."""

from functools import cache

import pytest
import torch
from cases import Softmax, closure_for, flat, randn
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701

from torch_lgbfgs import LGBFGS

CASES = {
    "head": ({"classes": 5}, {}),
    "partial": ({}, {"greedy_size": 4}),
    "wide": ({"rows": 8, "width": 40}, {}),
    "bounded": ({}, {"bounds": (-9, torch.tensor(9.0)), "l1_penalty": 1e-7}),
    "secant": ({}, {"greedy_size": 0}),
    "paper": ({"width": 3}, {"method": "paper"}),
    "basis": ({"width": 3}, {"method": "paper", "subset": torch.eye(12).flip(0)}),
}
DEVICES = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS device")),
]


class Lacking(TorchDispatchMode):
    """A device with no float64, and without the operations whose names hold one of these words."""

    def __init__(self, *words):
        super().__init__()
        self.words, self.refused = words, False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(word in func.name() for word in self.words):
            self.refused = True
            raise NotImplementedError(f"{func.name()} is not implemented for this device")
        result = func(*args, **kwargs or {})
        if getattr(result, "dtype", None) == torch.float64:
            raise TypeError("this device has no float64")
        return result


@cache
def start_lazy_backend():
    pytest.importorskip("torch._lazy.ts_backend").init()


def fitted_on(device, name, steps, max_iter):
    """The optimizer is built first, and the model moved afterwards, as frameworks do it."""
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    optimizer = LGBFGS(problem.params, max_iter=max_iter, max_eval=5 * max_iter, **options)
    x, y = problem.x, problem.y
    for p in problem.params:
        torch.utils.swap_tensors(p, torch.nn.Parameter(p.detach().to(device)))
    problem.x, problem.y = x.to(device), y.to(device)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, problem.loss))
        optimizer.load_state_dict(optimizer.state_dict())
    problem.x, problem.y, problem.params = x, y, [p.detach().cpu() for p in problem.params]
    return problem, optimizer.result


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("device", DEVICES)
def test_an_accelerator_reaches_the_minimum_by_the_same_route(device, name):
    problem, result = fitted_on(device, name, 3, 100)
    assert problem.gap() < 1e-4 and result.route == fitted_on("cpu", name, 3, 100)[1].route


@pytest.mark.parametrize("name", CASES)
def test_the_lazy_backend_gets_as_far_as_the_cpu(name):
    start_lazy_backend()
    (problem, result), (_, on_cpu) = (fitted_on(device, name, 2, 4) for device in ("lazy", "cpu"))
    assert result.loss == pytest.approx(problem.function(flat(problem.params).double()).item(), rel=1e-5)
    assert result.loss == pytest.approx(on_cpu.loss, abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_float32_parameters_need_no_float64(name):
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    optimizer = LGBFGS(problem.params, max_iter=300, **options)
    with Lacking():
        optimizer.step(closure_for(optimizer, problem.loss))
    assert problem.gap() < 1e-4 and (optimizer.result.route == "secant") == (name == "secant")


@pytest.mark.parametrize(
    ("word", "name"),
    [("eigh", "wide"), ("cholesky", "head"), ("solve_triangular", "head"), ("sort", "head"), ("topk", "partial")],
)
def test_an_operation_that_is_lacking_costs_the_route_and_not_the_step(word, name):
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    optimizer = LGBFGS(problem.params, max_iter=300, **options)
    with Lacking(word) as device:
        optimizer.step(closure_for(optimizer, problem.loss))
    assert device.refused and problem.gap() < 1e-4
    assert optimizer.result.route == "secant" and word in optimizer.result.route_reason


def test_the_history_is_allocated_as_pairs_arrive():
    class Allocations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            sizes.append(result.numel() if "empty" in func.name() else 0)
            return result

    u, sizes = torch.zeros(1_000_000, requires_grad=True), []
    optimizer, scale = LGBFGS([u], max_iter=5), randn(len(u), dtype=u.dtype).exp()
    with Allocations():
        optimizer.step(closure_for(optimizer, lambda: (scale * (u - 1).square()).mean()))
    assert 8 <= sum(sizes) / len(u) <= 20

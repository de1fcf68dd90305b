"""Other devices: real ones where they are present, and what can stand in for them."""

import gc
import os
import subprocess
import sys
import weakref
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import device as on_device
import pytest
import scipy.sparse
import torch
from cases import CONVERGED, Softmax, classification, closure_for, fit, flat, randn
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: PLC2701

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.probe import LinearProbe
from torch_lgbfgs.solvers.solver import Solver
from torch_lgbfgs.trace.tracer import Tracer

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


@pytest.mark.parametrize(("rows", "width"), [(1200, 12), (30, 200)])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("device", DEVICES)
def test_a_probe_on_an_accelerator_gives_the_cpus_probabilities(device, is_sparse, rows, width):
    x, y = classification(rows, width, dtype=torch.float32)
    x = scipy.sparse.csr_array(x.relu().numpy()) if is_sparse else x
    there, here = (LinearProbe(device=name).fit(x, y) for name in (device, "cpu"))
    assert there.head_.weight.device.type == device
    assert abs(there.predict_proba(x) - here.predict_proba(x)).max() < 1e-3


def test_routes_errors_and_the_probe_on_a_second_device_that_refuses_mixed_operands():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")
    tests = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": str(tests.parent / "benchmarks")}
    command = [sys.executable, tests / "second_device.py", "routes", "probe", "errors"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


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
    [("cholesky", "wide"), ("cholesky", "head"), ("solve_triangular", "head"), ("sort", "head"), ("topk", "partial")],
)
def test_an_operation_that_is_lacking_costs_the_route_and_not_the_step(word, name):
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    optimizer = LGBFGS(problem.params, max_iter=300, **options)
    with Lacking(word) as device:
        optimizer.step(closure_for(optimizer, problem.loss))
    assert device.refused and problem.gap() < 1e-4
    assert optimizer.result.route == "secant" and word in optimizer.result.route_reason


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("word", ["index_copy", "cholesky_inverse"])
def test_no_route_needs_an_operation_that_mps_lacks(word, name):
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    with Lacking(word) as device:
        fit(problem.params, problem.loss, max_iter=10, **options)
    assert not device.refused


@pytest.mark.parametrize("name", CASES)
def test_a_device_without_cholesky_ex_still_reaches_the_minimum(name):
    data, options = CASES[name]
    problem = Softmax(dtype=torch.float32, **data)
    optimizer = LGBFGS(problem.params, max_iter=300, **options)
    with Lacking("cholesky_ex"):
        optimizer.step(closure_for(optimizer, problem.loss))
    assert problem.gap() < 1e-4


class Tight(TorchDispatchMode):
    """A device that holds so many bytes. It notes the most that were in use."""

    def __init__(self, room=2**40):
        super().__init__()
        self.room, self.peak, self.held = room, 0, weakref.WeakKeyDictionary()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and not (func.is_view or func._schema.is_mutable):
            if (in_use := sum(self.held.values()) + result.untyped_storage().nbytes()) > self.room:
                raise torch.OutOfMemoryError("out of memory")
            self.held[result.untyped_storage()], self.peak = result.untyped_storage().nbytes(), max(self.peak, in_use)
        return result


def tall_problem(kind):
    if kind == "head":
        problem = Softmax(rows=10_000, width=6, classes=60, dtype=torch.float32)
        return problem.params, problem.loss
    x, b = torch.linspace(0, 3, 200_000), torch.ones(8, requires_grad=True)
    return [b], lambda: (b[0] * (-b[1] * x).exp() + b[2:].sum() - x.cos()).square().mean()


@pytest.mark.parametrize("kind", ["head", "curve"])
@pytest.mark.parametrize("slack", [1.03, 1.2, 1.5, 2.5])
def test_a_fit_runs_in_about_the_memory_that_torchs_needs(kind, slack):
    ends, room = [], 2**40
    for optimizer_class in (torch.optim.LBFGS, LGBFGS):
        params, loss = tall_problem(kind)
        optimizer = optimizer_class(params, max_iter=6, history_size=6, line_search_fn="strong_wolfe")
        with Tight(room) as device:
            first = optimizer.step(lambda optimizer=optimizer, loss=loss: closure_for(optimizer, loss)().item())
        room = slack * device.peak
        ends.append(first - loss().item())
    assert ends[1] > 0.9 * ends[0]


class Once(TorchDispatchMode):
    """Memory runs out in the first operation whose name holds this word."""

    def __init__(self, word):
        super().__init__()
        self.word, self.has_failed = word, False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if self.word in func.name() and not self.has_failed:
            self.has_failed = True
            raise torch.OutOfMemoryError("out of memory")
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("word", ["cholesky", "_softmax", "solve_triangular"])
def test_a_passing_lack_of_memory_costs_one_build(word):
    problem = Softmax(rows=3000, width=60, l2=1e-5)
    with Once(word) as device:
        result = fit(problem.params, problem.loss, max_iter=300, tolerance_change=0).result
    assert device.has_failed and result.route == "head" and result.gradient_norm <= 1e-7


def fit_many_exponentials():
    basis, truth, p = torch.randn(6, 30), 0.2 * torch.randn(200, 6), torch.zeros(200, 6, requires_grad=True)
    y = (truth @ basis).exp() + 0.01 * torch.randn(200, 30)
    result = fit([p], lambda: ((p @ basis).exp() - y).square().sum(), max_iter=300).result
    assert result.converged and result.converged_rows.all() and result.closure_calls < 60
    assert (p - truth).abs().max() < 0.02


@pytest.mark.parametrize("word", ["bmm", "ldexp", "reciprocal"])
def test_many_fits_are_a_batch_again_after_memory_ran_out(word):
    with Once(word) as device:
        fit_many_exponentials()
    assert device.has_failed


def test_a_closure_that_cannot_fit_raises_its_own_error():
    problem = Softmax()
    with Tight(100), pytest.raises(torch.OutOfMemoryError):
        fit(problem.params, problem.loss)


class Rounding(TorchDispatchMode):
    """Products round their factors to so many bits, as in bfloat16 and TF32."""

    def __init__(self, bits):
        super().__init__()
        self.bits = bits

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "addmm"):
            factors, bits = (torch.frexp(t) for t in args[-2:]), self.bits + 1
            args = (*args[:-2], *(torch.ldexp((2**bits * m).round(), e - bits) for m, e in factors))
        return func(*args, **kwargs or {})


def test_many_fits_converge_under_tf32():
    with Rounding(10):
        fit_many_exponentials()


def calls_with_and_without_rounding(bits, rows):
    results = []
    for mode in (nullcontext(), Rounding(bits)):
        problem = Softmax(rows=rows, width=40, l2=1e-3, dtype=torch.float32)
        with mode:
            results.append(fit(problem.params, problem.loss, max_iter=300).result)
    assert results[1].stop_reason in CONVERGED and problem.gap() < 2.0**-bits / 10
    return results[1].closure_calls, results[0].closure_calls


@pytest.mark.parametrize("bits", [7, 10])
def test_rounded_products_end_a_step_at_their_own_floor(bits):
    rounded, plain = torch.tensor([calls_with_and_without_rounding(bits, rows) for rows in range(2500, 3700, 100)]).T
    assert rounded.sum() <= 1.5 * plain.sum() and (rounded <= 3 * plain).all()


@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}, {"l1_penalty": 0.01}])
def test_a_loss_that_is_scaled_for_backward_takes_the_same_path(options):
    ends = []
    for scale in (1, 4096):
        problem = Softmax()
        optimizer = LGBFGS(problem.params, max_iter=4, **options)

        def closure(problem=problem, scale=scale):
            (scale * (loss := problem.loss())).backward()
            for p in problem.params:
                p.grad /= scale
            return loss

        optimizer.step(closure)
        assert optimizer.result.route == "head"
        ends.append(flat(problem.params))
    torch.testing.assert_close(*ends)


def test_the_history_is_allocated_as_pairs_arrive():
    class Allocations(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            sizes.append(result.numel() if "empty" in func.name() else 0)
            return result

    u, sizes = torch.zeros(1_000_000, requires_grad=True), []
    optimizer, scale = LGBFGS([u], max_iter=5, greedy_size=0), randn(len(u), dtype=u.dtype).exp()
    with Allocations():
        optimizer.step(closure_for(optimizer, lambda: (scale * (u - 1).square()).mean()))
    assert 8 <= sum(sizes) / len(u) <= 20


@pytest.mark.parametrize("name", on_device.cases(1))
def test_an_optimizer_that_is_dropped_frees_its_memory_at_once(name):
    """Python's collector of cycles does not run when a device's memory is short, so a loop over fits would fill it."""
    case = on_device.cases(1)[name]
    params, loss = case.make("cpu")
    gc.collect(generation=0)
    gc.disable()
    try:
        fit(params, loss, max_iter=case.max_iter, **case.options)
        left = [type(each) for each in gc.get_objects(generation=0)]
    finally:
        gc.enable()
    assert not [kind for kind in left if issubclass(kind, Solver | Tracer)]

"""torch's compiler, inference mode, anomaly detection, threads and transforms, around a step and inside it."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from cases import Softmax, closure_for, fit, flat

from torch_lgbfgs import LGBFGS


def compiles(work):
    graphs = []
    torch.compiler.reset()
    work(lambda function: torch.compile(function, backend=lambda graph, _: graphs.append(graph) or graph))
    return bool(graphs)


@pytest.mark.parametrize("whole", [False, True])
def test_a_compiled_step_takes_the_same_path(whole):
    plain, problem = Softmax(), Softmax()
    fit(plain.params, plain.loss)
    optimizer = LGBFGS(problem.params)
    closure = closure_for(optimizer, problem.loss)
    torch.compile((lambda closure: optimizer.step(closure)) if whole else optimizer.step, backend="eager")(closure)
    assert torch.equal(flat(problem.params), flat(plain.params)) and optimizer.result.route == "head"


def test_a_compiled_loss_still_runs_compiled():
    problem = Softmax()
    assert compiles(lambda compiler: fit(problem.params, compiler(lambda: problem.loss())))


def test_steps_and_loads_in_inference_mode_go_on_outside_it():
    problem = Softmax()
    with torch.inference_mode():
        optimizer = fit(problem.params, problem.loss, max_iter=3)
        optimizer.load_state_dict(optimizer.state_dict())
        assert torch.is_inference_mode_enabled() and not torch.is_grad_enabled()
    assert optimizer.result.route == "head"
    for _ in range(10):
        optimizer.step(closure_for(optimizer, problem.loss))
    assert problem.gap() < 1e-8


@torch.inference_mode()
def test_parameters_that_were_made_in_inference_mode_move_by_hand():
    u = torch.ones(2)

    def closure():
        u.grad = u - 3
        return (u - 3).square().sum() / 2

    LGBFGS([u]).step(closure)
    assert u.tolist() == pytest.approx([3, 3])


def test_anomaly_detection_blames_the_closure_and_not_the_probes():
    problem = Softmax()
    with torch.autograd.set_detect_anomaly(True):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit(problem.params, lambda: F.multi_margin_loss(problem.head(problem.x), problem.y, p=2))
            assert fit(problem.params, lambda: problem.loss() + 0 * problem.head.bias.norm()).result.route == "head"
        with pytest.raises(RuntimeError, match="returned nan"), pytest.warns(UserWarning, match="Error detected"):
            fit(problem.params, lambda: problem.loss() + (0 * problem.head.bias).sqrt().sum())
        assert torch.is_anomaly_enabled()


def test_fits_in_threads_leave_the_global_modes_as_they_were():
    def work(seed):
        problem = Softmax(rows=2000, seed=seed)
        return fit(problem.params, problem.loss).result.route

    with torch.autograd.set_detect_anomaly(True), ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(16))) == {"head"} and torch.is_anomaly_enabled()
    assert compiles(lambda compiler: compiler(lambda a: a.cos() + 1)(torch.ones(2)))


def test_vmap_is_named_as_the_cause():
    problem = Softmax()
    loss = lambda: F.cross_entropy(torch.func.vmap(problem.head)(problem.x), problem.y)
    assert "vmap" in fit(problem.params, loss, max_iter=2).result.route_reason

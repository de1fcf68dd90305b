"""What the tracers find, against torch's dense Hessian."""

import gc
import weakref
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cases import Softmax, fit, randn
from spellings import FORMS, LOSSES, TARGET, X, Y, head_function, head_params, trace
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.objective.attempts import NoCurvature
from torch_lgbfgs.solvers.paper.solver import head_diagonal
from torch_lgbfgs.trace.graph import GraphTracer
from torch_lgbfgs.trace.head import sample as rows
from torch_lgbfgs.trace.head.features import DenseFeatures
from torch_lgbfgs.trace.head.probes import RowCurvature
from torch_lgbfgs.trace.head.tracer import HeadTracer
from torch_lgbfgs.trace.hessian import Hessian
from torch_lgbfgs.trace.passes import Passes


def summing(exact):
    return lambda objective: HeadTracer(objective, rows.DiagonalSum, exact=exact)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("form", "loss"), [(form, "cross-entropy") for form in FORMS] + [("linear", loss) for loss in LOSSES]
)
@pytest.mark.slow
def test_head_route_finds_the_hessians_diagonal(form, loss, exact):
    exact &= form != "(x * w).sum"  # that the product has no other use is only assumed
    tracer, point, expected = trace(head_function(form, loss), head_params(), summing(exact))
    assert_close(head_diagonal(tracer, point), expected.diagonal())


@pytest.mark.parametrize(
    "function",
    [
        lambda w, b: ((X @ w.T).tanh() @ b).square().mean(),
        lambda w, b: F.cross_entropy((X @ w.T) * b.exp(), Y),
        lambda w, b: ((X[:5] @ w.T) * w.T).sum() + b.square().sum(),
        lambda w, b: F.linear(X, w, b).cumsum(0).cosh().mean(),
        lambda w, b: F.mse_loss(F.linear(X, w, b), TARGET) + w.diff().square().sum(),
    ],
    ids=["two layers", "learned scale", "quadratic form", "coupled rows", "coupled penalty"],
)
def test_what_is_no_exact_head_is_declined_and_the_general_route_gets_it_right(function):
    tracer, point, expected = trace(function, head_params(), summing(exact=True))
    with pytest.raises(NoCurvature):
        head_diagonal(tracer, point)
    tracer, point, _ = trace(function, head_params(), lambda objective: GraphTracer(objective, watches_gradient=True))
    with torch.no_grad():
        hessian = Hessian.at(tracer, point, Passes())
        assert_close(hessian.columns(torch.arange(18)), expected)
        assert_close(hessian.diagonal(torch.tensor([4, 17])), expected.diagonal()[[4, 17]])
        assert_close(hessian.times(randn(18)[None])[0], expected @ randn(18))


@pytest.mark.parametrize("sample_bytes", [rows.SAMPLE_BYTES, 40_000])
@pytest.mark.slow
def test_chunks_keep_the_head_route_and_none_outlives_its_pass(sample_bytes, monkeypatch):
    monkeypatch.setattr(rows, "SAMPLE_BYTES", sample_bytes)
    problem, whole = (Softmax(rows=2000, width=20, l2=1e-4) for _ in range(2))
    order = problem.y.argsort()
    optimizer = LGBFGS(problem.params, max_iter=200)

    def one_pass(index):
        chunk = problem.x[index]
        loss = F.cross_entropy(problem.head(chunk), problem.y[index], reduction="sum") / 2000
        loss.backward()
        return loss.item(), weakref.ref(chunk)

    def closure():
        optimizer.zero_grad()
        penalty = problem.penalty()
        penalty.backward()
        total = penalty.item()
        for index in order.split(150):
            loss, chunk = one_pass(index)
            assert chunk() is None
            total += loss
        return total

    gc.disable()
    try:
        optimizer.step(closure)
    finally:
        gc.enable()
    assert optimizer.result.route == "head"
    assert problem.gap() < 1e-8
    assert optimizer.result.closure_calls <= 2 * fit(whole.params, whole.loss, max_iter=200).result.closure_calls


@pytest.mark.slow
def test_a_thinned_sample_estimates_the_gram_matrix_without_bias(monkeypatch):
    monkeypatch.setattr(rows, "SAMPLE_BYTES", 100 * 4 * 8)
    x, w = randn(600, 3), randn(600, 1, seed=1).exp() * torch.linspace(0.1, 3, 600)[:, None]
    total = torch.zeros(3, 3).double()
    for seed in range(200):
        sample = rows.RowSample(seed, single_chunk=False, wanted=lambda count, *_: count)
        for chunk, weights in zip(x.split(75), w.split(75), strict=True):
            sample.add(DenseFeatures.of(chunk), 0, RowCurvature(weights, False))
        kept = sample.take()
        features = kept.features.take(torch.arange(len(kept.weights)), total)
        assert len(features) <= 101
        total += features.T @ (kept.weights * features) / 200
    expected = x.T @ (w * x)
    assert (total - expected).norm() < 0.03 * expected.norm()


def test_nested_tensors_are_fitted():
    problem = Softmax(dtype=torch.float32)
    nested = torch.nested.nested_tensor(list(problem.x.split([30, 200, 70])), layout=torch.jagged)
    loss = lambda: torch.nn.functional.cross_entropy(problem.head(nested).values(), problem.y) + problem.penalty()
    fit(problem.params, loss, max_iter=200)
    assert problem.gap() < 1e-5


@pytest.mark.parametrize("error", [ValueError, AttributeError, IndexError, ZeroDivisionError])
@pytest.mark.parametrize(
    "part",
    ["meter.work_of", "head.forward.Forward.apply", "head.tracer.signs_in", "head.tracer.HeadTracer.heads"],
)
@pytest.mark.slow
@pytest.mark.tolerates_errors
def test_no_failure_in_tracing_or_counting_fails_a_step(part, error):
    problem = Softmax()
    with mock.patch(f"torch_lgbfgs.trace.{part}", side_effect=error) as failing:
        fit(problem.params, problem.loss, max_iter=200)
    assert failing.called and problem.gap() < 1e-7

"""The probe's closure against autograd, and the end of its fits."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from cases import randn
from torch.testing import assert_close

from torch_lgbfgs.probe import loss
from torch_lgbfgs.probe.convergence import Convergence
from torch_lgbfgs.probe.matrix import FeatureMatrix
from torch_lgbfgs.probe.regression import Regression
from torch_lgbfgs.probe.rows import Labelled
from torch_lgbfgs.probe.setup import Setup
from torch_lgbfgs.trace.modes import IS_TRACED


def drawn_regression(seed, labels, is_sparse, is_weighted, memory):
    generator = np.random.default_rng(seed)
    rows, width, classes = generator.integers(300, 900), generator.integers(1, 20), 2 if labels == "two" else 5
    x = generator.normal(size=(rows, width)) * (generator.random((rows, width)) < 0.5)
    y = generator.random((rows, classes)) < 0.3 if labels == "many" else generator.integers(classes, size=rows)
    weights = generator.random(rows) if is_weighted else np.ones(rows)
    balance = 1 + generator.random((2, classes)) if is_weighted and labels == "many" else None
    features = FeatureMatrix.of(scipy.sparse.csr_array(x) if is_sparse else x)
    setup = Setup(torch.device("cpu"), torch.float64, memory, 10, 0.0, fit_intercept=bool(seed % 3))
    regression = Regression(Labelled(features, y, weights, classes, balance), setup)
    for p in regression.params:
        p.detach().copy_(torch.from_numpy(generator.normal(size=p.shape) * 10.0 ** generator.integers(-1, 3)))
    return regression


CASES = itertools.product(["two", "five", "many"], [False, True], [False, True], [2**30, 2**13])


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_the_closure_adds_autograds_gradient(seed, case, monkeypatch):
    monkeypatch.setattr(loss, "PIECE", 1)
    regression = drawn_regression(seed, *case)
    expected = regression._traced_loss(1 / regression.total_weight)
    twice = [2 * p.grad for p in regression.params]
    assert regression.closure() == pytest.approx(expected, rel=1e-12)
    assert_close([p.grad for p in regression.params], twice, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("margin", range(2, 30, 3))
def test_a_traced_call_returns_the_loss_of_any_other_call(margin, dtype):
    y = np.arange(200) % 5
    features = FeatureMatrix.of(randn(200, 5, seed=margin).numpy() + margin * np.eye(5)[y])
    setup = Setup(torch.device("cpu"), dtype, 2**30, 10, 0.0, fit_intercept=False)
    regression = Regression(Labelled(features, y, np.ones(200), 5, None), setup)
    regression.weight.detach().copy_(torch.eye(5))
    token = IS_TRACED.set(True)
    traced = regression.closure()
    IS_TRACED.reset(token)
    assert traced == pytest.approx(regression.closure(), rel=20 * torch.finfo(dtype).eps, abs=0)


@pytest.mark.parametrize("scale", [1, 10, 20])
def test_a_softmax_keeps_its_digits_on_rows_that_it_is_sure_of(scale):
    y = torch.arange(200)[None] % 5
    logits = randn(5, 200, dtype=torch.float32).scatter_(0, y, scale)
    odds = (logits.double() - scale).exp_().scatter_(0, y, 0)
    against = odds.sum(0, keepdim=True)
    expected = -against.log1p(), odds.scatter(0, y, -against) / (1 + against)
    assert_close(loss.softmax_terms(logits, y), expected, rtol=1e-5, atol=0, check_dtype=False)


def test_a_default_device_is_not_taken_for_a_trace(monkeypatch):
    regression = drawn_regression(0, "five", is_sparse=True, is_weighted=False, memory=2**30)
    monkeypatch.delattr(Regression, "_traced_loss")
    with torch.device("cpu"):
        assert regression.closure() > 0


@pytest.mark.parametrize("rate", [0.5, 0.8, 0.9, 0.97])
def test_a_linear_rate_is_followed_until_the_way_left_is_within_the_tolerance(rate):
    x, end, bias = randn(50, 4), randn(3, 4, seed=1), torch.zeros(3, dtype=torch.float64)
    rows, way = loss.RowChunk(x, torch.arange(50) % 3, None), randn(3, 4, seed=2)
    convergence = Convergence(end + way, bias, is_penalised=True)
    while not convergence.is_within(1e-8, rows, (), lambda: torch.zeros(1)):
        way *= rate
        convergence.record(end + way, bias)
    error = ((x @ (end + way).T).softmax(1) - (x @ end.T).softmax(1)).abs().max()
    assert 1e-10 < error < 1e-8

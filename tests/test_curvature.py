import gc
import weakref

import pytest
import torch
import torch.nn.functional as F
from cases import TIGHT, Softmax, classification, closure_for, fit, flat, randn, rosenbrock
from oracles import hessian, scipy_minimum
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.closure import Closure
from torch_lgbfgs.curvature import rows
from torch_lgbfgs.curvature.general import GraphWatcher, bound_spectrum, hessian_product
from torch_lgbfgs.curvature.head import HeadWatcher
from torch_lgbfgs.curvature.logits import RowCurvature
from torch_lgbfgs.curvature.watch import NoCurvature
from torch_lgbfgs.flat import FlatParameters
from torch_lgbfgs.objective import Objective
from torch_lgbfgs.paper import head_diagonal
from torch_lgbfgs.renewal import Renewer
from torch_lgbfgs.team import Team

X, Y = classification(60, 5, 3)
TARGET = randn(60, 3, seed=5)


def add_in_place(z, b):
    z += b
    return z


# How the logits are written, from the weight (outputs, width) and the bias.
FORMS = {
    "linear": lambda w, b: F.linear(X, w, b),
    "keywords": lambda w, b: F.linear(input=X, weight=w, bias=b),
    "x @ W.T": lambda w, b: X @ w.T + b,
    "b + mm": lambda w, b: b + torch.mm(X, w.t()),
    "+=": lambda w, b: add_in_place(X.mm(w.T), b),
    "addmm": lambda w, b: torch.addmm(b, X, w.T),
    "W @ x.T": lambda w, b: (w @ X.T + b[:, None]).T,
    "x @ W": lambda w, b: X @ w.view(5, -1) + b,
    "batched": lambda w, b: F.linear(X.view(6, 10, 5), w, b).flatten(0, 1),
    "temperature": lambda w, b: F.linear(X, w, b) / 2,
}
VECTOR_FORMS = {
    "x @ w": lambda v: X @ v[:5] + v[5],
    "mv": lambda v: torch.mv(X, v[:5]) + v[5:],
    "addmv": lambda v: torch.addmv(v[5], X, v[:5]),
    "column": lambda v: (X @ v[:5, None]).squeeze(1) + v[5],
    "row": lambda v: v[:5] @ X.T + v[5],
}
LOSSES = {
    "cross-entropy": lambda z: F.cross_entropy(z, Y),
    "weighted, smoothed": lambda z: F.cross_entropy(z, Y, z.new_tensor([1, 2, 5]), label_smoothing=0.1),
    "logsumexp": lambda z: (z.logsumexp(1) - z[range(60), Y]).sum(),
    "spelled out": lambda z: (z.exp().sum(1).log() - z[range(60), Y]).mean(),
    "least squares": lambda z: F.mse_loss(z, TARGET),
    "poisson": lambda z: F.poisson_nll_loss(z, TARGET.abs().round()),
    "multi-label": lambda z: F.binary_cross_entropy_with_logits(z, (TARGET > 0).double()),
    "norm": lambda z: ((z - TARGET).square().sum(1) + 1).sqrt().mean(),
}


def head_function(form, loss):
    return lambda w, b: LOSSES[loss](FORMS[form](w, b)) + 1e-3 * w.square().sum()


def watch(function, params, make_watcher):
    """Evaluate `function` under a watcher, and get its Hessian from torch."""

    def closure():
        loss = function(*params)
        loss.backward()
        return loss

    def of_vector(v):
        return function(
            *(piece.view_as(p) for piece, p in zip(v.split([p.numel() for p in params]), params, strict=True))
        )

    objective = Objective(Closure(closure, params), FlatParameters(params), Team(None, params[0].device), False)
    with torch.no_grad():
        watcher = make_watcher(objective)
        point = objective.evaluate(flat(params), watcher)
    return watcher, point, hessian(of_vector, flat(params))


def head_params():
    return [(0.1 * randn(3, 5, seed=1)).requires_grad_(), (0.1 * randn(3, seed=2)).requires_grad_()]


def summing(exact):
    return lambda objective: HeadWatcher(objective, rows.DiagonalSum(), exact=exact)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    ("form", "loss"), [(form, "cross-entropy") for form in FORMS] + [("linear", loss) for loss in LOSSES]
)
def test_head_route_finds_the_hessians_diagonal(form, loss, exact):
    watcher, point, expected = watch(head_function(form, loss), head_params(), summing(exact))
    assert_close(head_diagonal(watcher, point), expected.diagonal())


@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_head_route_stores_the_whole_hessian_of_one_output(form):
    function = lambda v: F.softplus(VECTOR_FORMS[form](v) * (2 * (Y > 0) - 1)).mean() + 1e-3 * v[:5].dot(v[:5])
    renewer = Renewer(10**6, None)
    watcher, point, expected = watch(function, [(0.1 * randn(6)).requires_grad_()], renewer.watcher)
    matrix = renewer.renew(watcher, point)
    assert_close(matrix.solve(point.gradient[None])[0], torch.linalg.solve(expected, point.gradient))


@pytest.mark.parametrize("loss", ["cross-entropy", "poisson", "norm"])
@pytest.mark.parametrize("pairs", [3, 6])
def test_head_route_stores_columns_of_each_outputs_block(loss, pairs):
    renewer = Renewer(10**6, pairs)
    renewer.schedule.level = 1
    params = [
        (0.5 * randn(3, 5, seed=1)).requires_grad_(),
        torch.tensor([3.0, 0, -1]).double().requires_grad_(),
    ]
    watcher, point, expected = watch(head_function("linear", loss), params, renewer.watcher)
    with torch.no_grad():
        matrix = renewer.renew(watcher, point)
    factor, delta = matrix.greedy.factor()
    assert factor.shape == (3, pairs, 6)
    for block, index in zip(factor.mT @ factor + torch.diag_embed(delta), matrix.index, strict=True):
        assert_close(block[:pairs], expected[index][:, index][:pairs])
        assert_close(block.diagonal(), expected.diagonal()[index])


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
    watcher, point, expected = watch(function, head_params(), summing(exact=True))
    with pytest.raises(NoCurvature):
        head_diagonal(watcher, point)
    watcher, point, _ = watch(function, head_params(), lambda objective: GraphWatcher(objective, discreet=True))
    with torch.no_grad():
        watcher.prepare(point)
        assert_close(watcher.columns(torch.arange(18)), expected)
        assert_close(watcher.diagonal(torch.tensor([4, 17])), expected.diagonal()[[4, 17]])
        assert_close(hessian_product(watcher.objective, point.x, randn(18)), expected @ randn(18))


@pytest.mark.parametrize("size", [1, 5, 200])
@pytest.mark.parametrize("scale", [1e-12, 1])
def test_lanczos_bounds_the_spectrum_closely(size, scale):
    a = randn(size, size)
    h = scale * a @ a.T
    top = torch.linalg.eigvalsh(h)[-1].item()
    assert top * (1 - 1e-9) <= bound_spectrum(lambda v: h @ v, randn(size, seed=1)) <= 1.5 * top


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_head_reaches_scipys_minimum_by_the_head_route(form):
    function, params = head_function(form, "cross-entropy"), head_params()
    result = fit(params, lambda: function(*params), **TIGHT).result
    _, least = scipy_minimum(lambda v: function(v[:15].view(3, 5), v[15:]), torch.zeros(18).double())
    assert (result.route, result.route_reason) == ("head", "")
    assert result.loss == pytest.approx(least, abs=1e-11)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("greedy_size", [None, 2])
def test_every_loss_reaches_scipys_minimum(loss, greedy_size):
    function, params = head_function("linear", loss), head_params()
    result = fit(params, lambda: function(*params), greedy_size=greedy_size, **TIGHT).result
    _, least = scipy_minimum(lambda v: function(v[:15].view(3, 5), v[15:]), torch.zeros(18).double())
    assert result.route == "head"
    assert result.loss == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize(
    "data", [{"rows": 6000, "width": 200, "classes": 4}, {"rows": 2000, "width": 30, "classes": 20}]
)
def test_greedy_pairs_halve_the_closure_calls_on_a_head(data):
    results = []
    for greedy_size in (None, 0):
        problem = Softmax(l2=1e-4, **data)
        results.append(
            fit(problem.params, problem.loss, greedy_size=greedy_size, max_iter=2000, tolerance_grad=1e-6).result
        )
    assert [result.route for result in results] == ["head", "secant"]
    assert results[0].loss <= results[1].loss + 1e-8
    assert 2 * results[0].closure_calls < results[1].closure_calls


@pytest.mark.parametrize("greedy_size", [None, 30])
def test_general_route_solves_an_ill_conditioned_black_box(greedy_size):
    observed, u = randn(40), torch.zeros(40, dtype=torch.float64, requires_grad=True)
    loss = lambda: (u - observed).square().sum() + 1e4 * u.diff(n=2).square().sum()
    result = fit([u], loss, max_iter=100, greedy_size=greedy_size, tolerance_change=0).result
    difference = torch.eye(40).double().diff(n=2, dim=0)
    assert_close(
        u.detach(),
        torch.linalg.solve(torch.eye(40) + 1e4 * difference.T @ difference, observed),
        atol=1e-5,
        rtol=0,
    )
    assert result.route == "general" and result.hessian_products >= 40


def test_a_large_black_box_goes_on_with_secant_pairs_and_says_why():
    u = torch.zeros(10_000, dtype=torch.float64, requires_grad=True)
    result = fit([u], lambda: rosenbrock(u)).result
    assert result.route == "secant"
    assert "too large" in result.route_reason


@pytest.mark.parametrize("sample_bytes", [rows.SAMPLE_BYTES, 40_000])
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


def test_a_thinned_sample_estimates_the_gram_matrix_without_bias(monkeypatch):
    monkeypatch.setattr(rows, "SAMPLE_BYTES", 100 * 4 * 8)
    x, w = randn(600, 3), randn(600, 1, seed=1).exp() * torch.linspace(0.1, 3, 600)[:, None]
    total = torch.zeros(3, 3).double()
    for seed in range(200):
        sample = rows.RowSample(x.device, seed, borrow=False, level=0)
        for chunk, weights in zip(x.split(75), w.split(75), strict=True):
            sample.add(chunk, False, RowCurvature(weights, False))
        kept = sample.take()
        assert len(kept.features) <= 101
        total += kept.features.T @ (kept.weights * kept.features) / 200
    expected = x.T @ (w * x)
    assert (total - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize("decay", [0, 1])
def test_far_more_features_than_rows_take_no_more_calls_than_secant_pairs_alone(decay):
    x = (randn(60, 200) * torch.arange(1.0, 201) ** -decay) @ randn(200, 1500, seed=1) if decay else randn(60, 1500)
    results = []
    for greedy_size in (None, 0):
        problem = Softmax(rows=60, width=1500, l2=1e-2)
        problem.x = x.relu() if decay else x
        results.append(fit(problem.params, problem.loss, greedy_size=greedy_size, max_iter=500).result)
    assert results[0].loss == pytest.approx(results[1].loss, abs=1e-6)
    assert results[0].closure_calls <= results[1].closure_calls
    assert results[0].route == "head"


def test_collinear_float64_features_get_float64_products():
    t = torch.linspace(0, 1, 30_000, dtype=torch.float64)
    x, target = t[:, None] ** torch.arange(7), (6 * t).sin()
    w = torch.zeros(7, dtype=torch.float64, requires_grad=True)
    optimizer = LGBFGS([w], max_iter=15, tolerance_grad=0, tolerance_change=0)
    optimizer.step(closure_for(optimizer, lambda: F.mse_loss(x @ w, target)))
    assert_close(w.detach(), torch.linalg.lstsq(x, target[:, None]).solution[:, 0], rtol=1e-4, atol=1e-4)

import pytest
import torch
import torch.nn.functional as F
from cases import TIGHT, Softmax, closure_for, fit, randn, rosenbrock
from oracles import scipy_minimum
from spellings import FORMS, LOSSES, VECTOR_FORMS, Y, built, head_function, head_params
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS


@pytest.mark.parametrize("form", VECTOR_FORMS)
def test_head_route_stores_the_whole_hessian_of_one_output(form):
    function = lambda v: F.softplus(VECTOR_FORMS[form](v) * (2 * (Y > 0) - 1)).mean() + 1e-3 * v[:5].dot(v[:5])
    matrix, point, expected = built(function, [(0.1 * randn(6)).requires_grad_()])
    assert_close(matrix.solve(point.gradient[None])[0], torch.linalg.solve(expected, point.gradient))


@pytest.mark.parametrize("loss", ["cross-entropy", "poisson", "norm"])
@pytest.mark.parametrize("pairs", [3, 6])
def test_head_route_stores_columns_of_each_outputs_block(loss, pairs):
    params = [
        (0.5 * randn(3, 5, seed=1)).requires_grad_(),
        torch.tensor([3.0, 0, -1]).double().requires_grad_(),
    ]
    matrix, _, expected = built(head_function("linear", loss), params, pairs, builds=1)
    (head,) = matrix.heads
    factor, delta = head.greedy.factor()
    assert factor.shape == (3, pairs, 6)
    for block, index in zip(factor.mT @ factor + torch.diag_embed(delta), head.index, strict=True):
        assert_close(block[:pairs], expected[index][:, index][:pairs])
        assert_close(block.diagonal(), expected.diagonal()[index])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_of_head_reaches_scipys_minimum_by_the_head_route(form):
    function, params = head_function(form, "cross-entropy"), head_params()
    result = fit(params, lambda: function(*params), **TIGHT).result
    _, least = scipy_minimum(lambda v: function(v[:15].view(3, 5), v[15:]), torch.zeros(18).double())
    assert (result.route, result.route_reason) == ("head", "")
    assert result.loss == pytest.approx(least, abs=1e-11)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("greedy_size", [None, 2])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_every_loss_reaches_scipys_minimum(loss, greedy_size):
    function, params = head_function("linear", loss), head_params()
    result = fit(params, lambda: function(*params), greedy_size=greedy_size, **TIGHT).result
    _, least = scipy_minimum(lambda v: function(v[:15].view(3, 5), v[15:]), torch.zeros(18).double())
    assert result.route == "head" or "determine" in result.route_reason  # beside a sum, the penalty is negligible
    assert result.loss == pytest.approx(least, abs=1e-10)


@pytest.mark.parametrize(
    "data", [{"rows": 6000, "width": 200, "classes": 4}, {"rows": 2000, "width": 30, "classes": 20}]
)
@pytest.mark.slow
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
def test_general_route_solves_an_ill_conditioned_black_box(greedy_size, without_gauss_newton):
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

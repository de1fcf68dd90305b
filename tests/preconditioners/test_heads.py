"""Closures with several heads, inputs or biases: each head's block against torch's dense Hessian."""

import pytest
import torch
import torch.nn.functional as F
from cases import TIGHT, Softmax, classification, fit, flat, randn, unequal_classes
from oracles import scipy_minimum
from spellings import SPARSE, TARGET, X, Y, built
from torch.testing import assert_close

from torch_lgbfgs.trace.head import sample as rows

bce, ce = F.binary_cross_entropy_with_logits, F.cross_entropy
OTHER, EVEN = X.flip(0) / 2 + X, (Y == 0).double()
LAYERS = torch.stack([X, OTHER])


def plus_in_place(z, other):
    z += other
    return z


# The parameters' shapes, the loss, and the shapes (outputs, width) of the heads that it has.
KINDS = {
    "one for each layer": (
        [(2, 5, 3), (2, 1, 3)],
        lambda w, b: ce((torch.bmm(LAYERS, w) + b).flatten(0, 1), Y.repeat(2)),
        [(3, 6)] * 2,
    ),
    "one for each penalty": (
        [(2, 3, 5)],
        lambda w: ce(torch.einsum("nd,lcd->ncl", X, w), Y[:, None].expand(60, 2)) + w[0].square().sum(),
        [(3, 5)] * 2,
    ),
    "one output for each penalty": (
        [(5, 3)],
        lambda w: bce(X @ w, EVEN[:, None].expand(60, 3)) + w.square().sum(0) @ w.new_tensor([0.01, 0.1, 1]),
        [(3, 5)],
    ),
    "a batch that shares its bias": ([(2, 5, 3), (3,)], lambda w, b: (LAYERS @ w + b).cosh().mean(), [(3, 5)] * 2),
    "two heads": (
        [(3, 5), (3,), (5,)],
        lambda w, b, v: ce(F.linear(X, w, b), Y) + bce(OTHER @ v, EVEN),
        [(3, 6), (1, 5)],
    ),
    "two slices of one weight": ([(3, 5)], lambda w: ce(X @ w[:2].T, Y % 2) + bce(X @ w[2], EVEN), [(2, 5), (1, 5)]),
    "added logits": (
        [(3, 5), (3,), (3, 2), (3,)],
        lambda w, b, v, c: ce(F.linear(X, w, b) + F.linear(OTHER[:, :2], v, c), Y),
        [(3, 9)],
    ),
    "added in place": ([(5,), (2,)], lambda w, v: bce(plus_in_place(X @ w, OTHER[:, :2] @ v), EVEN), [(1, 7)]),
    "dense and sparse logits added": (
        [(3, 5), (5, 3)],
        lambda w, v: ce(X @ w.T + SPARSE.to_sparse() @ v, Y),
        [(3, 5)] * 2,
    ),
    "pairwise": (
        [(1, 5), (1,)],
        lambda w, b: F.softplus(F.linear(X, w, b)[:, 0] - F.linear(OTHER, w, b)[:, 0]).mean(),
        [(1, 5)],
    ),
    "two inputs": ([(3, 5)], lambda w: ce(X @ w.T, Y) + ce(OTHER @ w.T, Y), [(3, 5)]),
    "dense and sparse inputs": ([(5, 3)], lambda w: ce(X @ w, Y) + ce(SPARSE.to_sparse() @ w, Y), [(3, 5)]),
    "a difference that is only logged": (
        [(5,)],
        lambda w: (lambda a, b: (a - b, bce(a, EVEN) + bce(b, EVEN))[1])(X @ w, OTHER @ w),
        [(1, 5)],
    ),
    "ordinal": (
        [(1, 5), (1,), (3,)],
        lambda w, b, cuts: bce(F.linear(X, w, b) + cuts, (TARGET > 0).double()),
        [(1, 6)],
    ),
    "a bias for each row": ([(3, 5), (60, 1)], lambda w, b: (X @ w.T + b).cosh().mean(), [(3, 5)]),
    "one bias for all outputs": ([(3, 5), ()], lambda w, b: (X @ w.T + b).cosh().mean(), [(3, 5)]),
}


def problem_of(kind):
    shapes, loss, _ = KINDS[kind]
    params = [(0.1 * randn(*shape, seed=seed)).requires_grad_() for seed, shape in enumerate(shapes)]
    return lambda *params: loss(*params) + 1e-2 * sum(p.square().sum() for p in params), params


@pytest.mark.parametrize("kind", KINDS)
def test_each_output_of_each_head_gets_its_block_of_the_hessian(kind, monkeypatch):
    monkeypatch.setattr("torch_lgbfgs.preconditioners.head.sums.MOST_DEVIATION", -1)
    monkeypatch.setattr("torch_lgbfgs.preconditioners.head.survey.NEGLIGIBLE", 1e-9)
    matrix, _, expected = built(*problem_of(kind), builds=1)
    assert [head.index.shape for head in matrix.heads] == KINDS[kind][2]
    for head in matrix.heads:
        factor, _ = head.greedy.factor()
        for block, index in zip(factor.mT @ factor, head.index, strict=True):
            assert_close(block, expected[index][:, index])
    outside = matrix.reciprocal != 0
    assert_close(1 / matrix.reciprocal[outside], expected.diagonal()[outside])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_each_kind_reaches_scipys_minimum_by_the_head_route(kind):
    function, params = problem_of(kind)
    sizes = [p.numel() for p in params]
    of_vector = lambda v: function(*(piece.view_as(p) for piece, p in zip(v.split(sizes), params, strict=True)))
    _, least = scipy_minimum(of_vector, flat(params))
    result = fit(params, lambda: function(*params), **TIGHT).result
    assert result.route == "head"
    assert result.loss == pytest.approx(least, abs=1e-11)


def test_logits_that_are_also_read_apart_are_not_taken_for_their_difference():
    function = lambda w: (lambda a, b: 1e-3 * (a - b).square().mean() + bce(a, EVEN) + bce(b, EVEN))(X @ w, OTHER @ w)
    matrix, point, expected = built(function, [(0.1 * randn(5)).requires_grad_()])
    assert_close(matrix.solve(point.gradient[None])[0], torch.linalg.solve(expected, point.gradient), rtol=0.1, atol=0)


def cox(z, _):
    return (z.logcumsumexp(0) - z)[::2].mean()


def conditional_logit(z, truth):
    return ce(z.view(-1, 6), truth.view(-1, 6).argmax(1))


def ranking(z, truth):
    z, truth = z.view(-1, 6), truth.view(-1, 6)
    return F.softplus((z[:, None] - z[..., None]) * (truth[..., None] - truth[:, None]).sign()).mean()


@pytest.mark.parametrize("loss", [cox, conditional_logit, ranking])
def test_blocks_halve_the_calls_where_the_loss_couples_rows(loss):
    x, _ = classification(1800, 40)
    truth = x @ randn(40, seed=3) + 3 * randn(1800, seed=4)
    x = x[truth.argsort()] if loss is cox else x
    results = []
    for greedy_size in (None, 0):
        w = torch.zeros(40, dtype=torch.float64, requires_grad=True)
        function = lambda w=w: loss(x @ w, truth) + 1e-4 * w.dot(w)
        results.append(fit([w], function, greedy_size=greedy_size, max_iter=500).result)
    assert results[0].route == "head" and results[0].loss <= results[1].loss + 1e-8
    assert 2 * results[0].closure_calls < results[1].closure_calls


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("chunks", [1, 3])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_sparse_features_too_large_to_be_dense_take_the_head_route(layout, chunks, monkeypatch):
    """Dense, they would take 96 GB."""
    monkeypatch.setattr(rows, "SAMPLE_BYTES", 2**23)
    count, width, generator = 60_000, 200_000, torch.Generator().manual_seed(0)
    words = (width ** torch.rand(count * 5, generator=generator)).long() - 1
    places = torch.stack([torch.arange(count).repeat(5), words])
    x = torch.sparse_coo_tensor(places, torch.ones(count * 5).double(), (count, width), check_invariants=True)
    y = (x @ randn(width, 1) + randn(count, 1, seed=1) > 0).double()
    parts = [(x.index_select(0, i).to_sparse(layout=layout), y[i]) for i in torch.arange(count).chunk(chunks)]
    w = torch.zeros(width, 1, dtype=torch.float64, requires_grad=True)
    loss = lambda: sum(bce(x @ w, y, reduction="sum") for x, y in parts) + w.square().sum()
    result = fit([w], loss, max_iter=60, tolerance_grad=1e-2).result
    assert result.route == "head" and result.gradient_norm <= 1e-2


def test_with_a_greedy_size_a_temperature_gets_a_diagonal_beside_the_blocks():
    problem, scale = Softmax(), torch.zeros((), dtype=torch.float64, requires_grad=True)
    function = lambda w, s: ce(problem.x @ w.T * s.exp(), problem.y) + 1e-2 * w.square().sum() + s.square()
    matrix, _, expected = built(function, [problem.head.weight, scale], greedy_size=8)
    assert_close(1 / matrix.reciprocal[-1], expected[-1, -1])


def test_hidden_units_that_a_vector_combines_are_no_head():
    layer, mix = torch.nn.Linear(5, 20).double(), randn(20).requires_grad_()
    loss = lambda: F.mse_loss((layer(X).tanh() * mix).sum(1), TARGET[:, 0])
    assert fit([*layer.parameters(), mix], loss, max_iter=60, tolerance_change=0).result.route != "head"


def test_many_tiny_heads_are_many_fits():
    x, y, w = randn(200, 10, 3), randn(200, 10, 1, seed=1), torch.zeros(200, 3, 1).double().requires_grad_()
    assert fit([w], lambda: (x @ w - y).square().sum()).result.converged_rows.all()
    assert_close(w.detach(), torch.linalg.lstsq(x, y).solution, atol=1e-2, rtol=0)


@pytest.mark.slow
def test_blocks_halve_the_calls_on_many_small_classes():
    problem, plain = unequal_classes(300), unequal_classes(300)
    optimizer = fit(problem.params, problem.loss, max_iter=500)
    secant = fit(plain.params, plain.loss, max_iter=500, greedy_size=0).result
    assert optimizer.result.loss <= secant.loss + 1e-8
    assert 2 * optimizer.result.closure_calls < secant.closure_calls

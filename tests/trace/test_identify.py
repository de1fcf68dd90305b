"""One trace says what a closure is, whatever the shapes of its parameters are."""

import math
import random
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cases import Softmax, classification, closure_for, fit, randn
from spellings import trace

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.objective.structure import Head, Opaque, Rows, load_structure
from torch_lgbfgs.trace.graph import GraphTracer
from torch_lgbfgs.trace.identify import IdentifyingTracer

X, Y = classification(200, 30, 2)
T = randn(200, seed=3)


def structure_of(function, *shapes):
    params = [(0.1 * randn(*shape, seed=seed)).requires_grad_() for seed, shape in enumerate(shapes)]
    return trace(function, params, GraphTracer)[0].objective.structure


@pytest.mark.parametrize(
    ("function", "kind", "fields"),
    [
        (lambda w: F.binary_cross_entropy_with_logits(X @ w, Y.double()), Head, {"is_convex": True}),
        (lambda w: ((X @ w).sigmoid() - Y).square().mean(), Head, {"is_convex": False}),
        (lambda w: ((X[:, :5] @ w[:5]).exp() * w[5] - T).square().sum() + w.dot(w), Rows, {"count": 200}),
        (lambda w: F.softplus(w[Y] - w[Y + 1]).sum(), Rows, {"is_generalised_linear": True, "is_network": False}),
        (lambda w: F.mse_loss((X[:, :2] @ w[:20].view(2, 10)).tanh() @ w[20:], T), Rows, {"is_network": True}),
        (lambda w: (w.outer(w) + torch.eye(30)).logdet(), Opaque, {"is_traceable": True, "is_smooth": True}),
        (lambda w: F.mse_loss(X @ w, T) + w.abs().sum(), Opaque, {"is_smooth": False}),
    ],
)
def test_the_record_says_what_the_closure_is_and_is_saved_whole(function, kind, fields):
    found = structure_of(function, (30,))
    assert type(found) is kind and {name: getattr(found, name) for name in fields} == fields
    assert load_structure(found.state()) == found


def test_the_shapes_are_those_in_which_the_closure_uses_its_parameters():
    def function(v, flattened, unused):
        hidden = F.linear(X[:, :4], v[2:14].view(3, 4), v[14:17]).tanh()
        return (hidden @ v[17:23].view(3, 2)).sin().sum() + flattened.flatten().cos().sum() + v.dot(v)

    expected = (2,), (3, 4), (3,), (3, 2), (1,), (6,), (2, 2)
    assert structure_of(function, (24,), (2, 3), (2, 1, 2)).shapes == expected


@pytest.mark.parametrize("is_head", [True, False])
def test_an_objective_is_identified_once_and_changing_ones_ever_more_seldom(is_head):
    problem = Softmax(rows=2000)
    loss = lambda rows: F.cross_entropy(
        problem.head(problem.x[rows]) * (is_head or problem.head.bias.exp()), problem.y[rows]
    )
    optimizer = LGBFGS(problem.params, max_iter=3, tolerance_change=0)
    with mock.patch.object(
        IdentifyingTracer, "structure", autospec=True, side_effect=IdentifyingTracer.structure
    ) as seen:
        for _ in range(30):
            optimizer.step(closure_for(optimizer, lambda: loss(slice(1000))))
        assert seen.call_count == 1
        for rows in torch.randperm(2000).split(20):
            optimizer.step(closure_for(optimizer, lambda rows=rows: loss(rows)))
        assert 2 <= seen.call_count <= 6


def test_a_closure_that_becomes_a_head_gets_its_blocks():
    problem = Softmax(rows=1000, width=30, l2=1e-4)
    bent = lambda: F.cross_entropy(F.linear(problem.x, problem.head.weight.sinh(), problem.head.bias), problem.y)
    optimizer = fit(problem.params, bent, max_iter=5)
    optimizer.param_groups[0].update(max_iter=500, max_eval=600, tolerance_change=0, tolerance_grad=1e-12)
    optimizer.step(closure_for(optimizer, problem.loss))
    assert optimizer.result.route == "head" and problem.gap() < 1e-10


HOME, AWAY = (torch.randint(15, (400,), generator=torch.Generator().manual_seed(seed)) for seed in (0, 1))
GOALS = (0.5 * randn(15)[HOME] - 0.5 * randn(15, seed=1)[AWAY] + randn(400, seed=2)).exp().round()
# Each takes two vectors of 15.
FITS = {
    "poisson": lambda a, d: F.poisson_nll_loss(a[HOME] - d[AWAY], GOALS) + 1e-4 * (a.dot(a) + d.dot(d)),
    "two links": lambda a, d: F.gaussian_nll_loss(X[:, :15] @ a, T, (X[:, 15:] @ d).exp()),
    "curve": lambda a, d: ((X[:, :15] * d).tanh() @ a - T).square().mean() + 1e-2 * (a.dot(a) + d.dot(d)),
    "opaque": lambda a, d: (X[:, :15] * a + X[:, 15:] * d).logsumexp(1).mean() + 1e-3 * (a - d).cosh().sum(),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_shape_of_a_parameter_does_not_pick_the_algorithm(name, seed):
    drawn = random.Random(seed).choices([(1, 15), (15, 1), (3, 5), (5, 1, 3)], k=2)
    results = []
    for shapes in ([(15,), (15,)], drawn):
        a, d = ((0.1 * randn(math.prod(shape), seed=k)).view(shape).requires_grad_() for k, shape in enumerate(shapes))
        results.append(fit([a, d], lambda a=a, d=d: FITS[name](a.flatten(), d.flatten()), max_iter=1000).result)
    assert results[1].route == results[0].route and results[1].loss == pytest.approx(results[0].loss, rel=1e-6)
    assert results[1].closure_calls == pytest.approx(results[0].closure_calls, rel=0.15)

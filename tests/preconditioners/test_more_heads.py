"""Closures that are heads, though their logits are indexed or their features need a gradient."""

import pytest
import torch
import torch.nn.functional as F
from cases import classification, fit, randn
from torch.testing import assert_close

PICKS = {
    "tensor": lambda scores, index: scores[index],
    "column": lambda scores, index: scores[index, 0],
    "squeezed": lambda scores, index: scores.squeeze(1)[index],
    "array": lambda scores, index: scores[index.numpy()],
    "from the end": lambda scores, index: scores[index - len(scores)],
    "index_select": lambda scores, index: scores.index_select(0, index),
    "table": lambda scores, index: scores[index.view(30, -1)],
}


def comparisons():
    x, _ = classification(300, 40)
    i, j = torch.randint(300, (2, 1500), generator=torch.Generator().manual_seed(0))
    is_swapped = (x[i] - x[j]) @ randn(40) + 4 * randn(1500, seed=1) < 0
    return x + 3, i.where(~is_swapped, j), j.where(~is_swapped, i)


def fitted(loss):
    w = torch.zeros(40, 1, dtype=torch.float64, requires_grad=True)
    return fit([w], lambda: loss(w) + 1e-3 * w.square().sum(), max_iter=300).result, w.detach()


@pytest.mark.parametrize("pick", PICKS.values(), ids=PICKS)
def test_scores_that_are_indexed_take_the_calls_of_rows_that_are(pick):
    x, i, j = comparisons()
    expected, weights = fitted(lambda w: F.softplus(x[j] @ w - x[i] @ w).mean())
    result, found = fitted(lambda w: F.softplus(pick(scores := x @ w, j) - pick(scores, i)).mean())
    assert result.route == "head" and result.closure_calls <= expected.closure_calls + 3
    assert_close(found, weights, atol=1e-3, rtol=0)


def test_scores_that_are_also_read_whole_reach_the_same_minimum():
    x, i, j = comparisons()
    expected, _ = fitted(lambda w: F.softplus(x[j] @ w - x[i] @ w).mean() + (x @ w).square().mean())
    result, _ = fitted(lambda w: F.softplus((s := x @ w)[j] - s[i]).mean() + s.square().mean())
    assert result.route == "head" and result.loss == pytest.approx(expected.loss, abs=1e-7)


@pytest.mark.parametrize("rows", [15, 400])
def test_a_body_that_the_optimizer_was_not_given_changes_no_step(rows):
    (x, y), ends = classification(rows), []
    for needs_gradient in (False, True):
        body = randn(8, 30).requires_grad_(needs_gradient)
        w = torch.zeros(30, 3, dtype=torch.float64, requires_grad=True)
        loss = lambda body=body, w=w: F.mse_loss((x @ body).tanh() @ w, F.one_hot(y, 3).double())
        result = fit([w], loss, weight_decay=1e-2, max_iter=100).result
        assert result.route == "head" and result.converged
        ends.append((result.closure_calls, w.detach()))
    assert abs(ends[0][0] - ends[1][0]) <= 1
    assert_close(ends[0][1], ends[1][1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("has_bias", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_redundant_dummies_end_at_the_shortest_minimiser(seed, has_bias, dtype):
    generator = torch.Generator().manual_seed(seed)
    levels = [torch.multinomial(torch.logspace(0, -2.5, n), 20_000, True, generator=generator) for n in (5, 9, 14)]
    x = torch.cat([F.one_hot(each) for each in levels], 1).to(dtype)
    y = x @ randn(x.shape[1], dtype=dtype) + 2 + randn(len(x), seed=1, dtype=dtype)
    w, b = x.new_zeros(1, x.shape[1], requires_grad=True), x.new_zeros(1, requires_grad=True)
    params = [w, b][: 1 + has_bias]
    assert fit(params, lambda: F.mse_loss(F.linear(x, *params)[:, 0], y), max_iter=200).result.route == "head"
    shortest = torch.linalg.pinv(F.pad(x, (0, has_bias), value=1).double()) @ y.double()
    assert_close(torch.cat([p.detach().flatten() for p in params]).double(), shortest, atol=0.02, rtol=0)

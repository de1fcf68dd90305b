"""Heads with fewer rows than features."""

import random
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from cases import DRAWS, closure_for, fit, fit_through_checkpoints, flat, randn, saved_matrix
from oracles import scipy_minimum
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.memory import rule

ce, bce = F.cross_entropy, F.binary_cross_entropy_with_logits
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
hot = lambda z, y: F.one_hot(y, z.shape[-1]).to(z)
LOGISTIC = {
    "mean": ce,
    "sum": lambda z, y: ce(z, y, reduction="sum") / 10,
    "smoothed": lambda z, y: ce(z, y, label_smoothing=0.1),
    "class weights": lambda z, y: ce(z, y, torch.arange(1, z.shape[1] + 1).to(z)),
    "ignored rows": lambda z, y: ce(z, y.masked_fill(torch.arange(len(y)) == 4, -100)),
    "temperature": lambda z, y: ce(z / 0.3, y),
    "by hand": lambda z, y: F.nll_loss(z.log_softmax(1), y),
    "sigmoids": lambda z, y: bce(z, hot(z, y), pos_weight=torch.tensor(3.0)),
    "margins": lambda z, y: F.softplus(z * (1 - 2 * hot(z, y))).mean(),
}
OTHERS = {
    "squares": lambda z, y: F.mse_loss(z, hot(z, y)),
    "squared hinge": lambda z, y: (1 + z * (1 - 2 * hot(z, y))).relu().square().mean(),
    "poisson": lambda z, y: F.poisson_nll_loss(z, 3 * hot(z, y) + 1),
    "huber": lambda z, y: F.huber_loss(z, 4 * hot(z, y)),
    "soft targets": lambda z, y: bce(z, 0.1 + 0.7 * hot(z, y)),
    "like a sigmoid at 0": lambda z, y: F.mse_loss(z, 4 * hot(z, y) - 2),
}


def episode(rows=15, width=60, classes=3, seed=0):
    """Correlated, positive features, as a network's are."""
    y = torch.arange(rows) % classes
    latent = (randn(classes, 12, seed=seed)[y] + randn(rows, 12, seed=seed + 1)) * torch.logspace(0, -1, 12)
    return (latent @ randn(12, width, seed=seed + 2) + 1).relu(), y


class Head:
    def __init__(self, x, y, loss=ce, l2=1e-2, has_bias=True, dtype=torch.float64):
        self.x, self.y, self.of_logits, self.l2, self.classes = x.to(dtype), y, loss, l2, int(y.max()) + 1
        self.params = [self.x.new_zeros(self.classes, x.shape[1]), self.x.new_zeros(self.classes)][: 1 + has_bias]
        self.params = [p.requires_grad_() for p in self.params]

    def loss(self, params=None):
        weight, *bias = params or self.params
        return self.of_logits(F.linear(self.x.to(weight), weight, *bias), self.y) + self.l2 * weight.square().sum()

    def gap(self):
        """The share by which the loss is above SciPy's minimum."""
        sizes = [p.numel() for p in self.params]
        function = lambda v: self.loss([part.view_as(p) for part, p in zip(v.split(sizes), self.params, strict=True)])
        v = flat(self.params).double()
        return function(v).item() / scipy_minimum(function, torch.zeros_like(v))[1] - 1


@dtypes
@pytest.mark.parametrize("has_bias", [True, False])
@pytest.mark.parametrize("name", LOGISTIC)
@pytest.mark.thinned(2)
def test_a_logistic_loss_takes_a_few_calls(name, has_bias, dtype):
    head = Head(*episode(), LOGISTIC[name], has_bias=has_bias, dtype=dtype)
    result = fit(head.params, head.loss, max_iter=200).result
    assert result.converged and result.closure_calls <= 6 and abs(head.gap()) < 1e-6


@dtypes
@pytest.mark.parametrize("has_bias", [True, False])
@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.thinned(2)
def test_any_convex_loss_takes_fewer_calls_than_secant_pairs_alone(name, has_bias, dtype):
    head, plain = (Head(*episode(), OTHERS[name], has_bias=has_bias, dtype=dtype) for _ in range(2))
    result = fit(head.params, head.loss, max_iter=300).result
    assert result.converged and result.route == "head"
    assert abs(head.gap()) < 3e-6 + 1e-7 / result.loss  # a claim may leave 1e-7
    assert result.closure_calls < 0.7 * fit(plain.params, plain.loss, max_iter=300, greedy_size=0).result.closure_calls


@dtypes
@pytest.mark.parametrize("loss", [ce, OTHERS["squares"]], ids=["softmax", "squares"])
@pytest.mark.parametrize("kind", ["repeated rows", "contrary labels", "a row of zeros", "one shot", "one row", "zeros"])
def test_degenerate_rows_reach_the_minimum(kind, loss, dtype):
    x, y = episode()
    x, y = {
        "repeated rows": (x[[0, 1, 2] * 5], y),
        "contrary labels": (x[[0, 1, 2, 3, 4] * 3], y.roll(1).where(torch.arange(15) < 4, y)),
        "a row of zeros": (x * (torch.arange(15) > 0)[:, None], y),
        "one shot": (x[:3], y[:3]),
        "one row": (x[2:3], y[2:3]),
        "zeros": (0 * x[:14], y[:14]),
    }[kind]
    head = Head(x, y, loss, has_bias=kind != "one row", dtype=dtype)
    result = fit(head.params, head.loss, max_iter=200).result
    assert result.converged and result.closure_calls <= 12 and abs(head.gap()) < 3e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.thinned(2)
def test_a_drawn_head_ends_no_higher_than_torchs(seed):
    draw = random.Random(seed).choice
    x, y = episode(draw([6, 20, 50]), draw([60, 300]), draw([2, 3, 6]), seed)
    unit, loss = draw([1e-3, 1, 1e4]), draw([*LOGISTIC.values(), *OTHERS.values()])
    data = unit * (x + draw([0, 0, 20])), y, loss, draw([1e-4, 1e-2, 1]) * unit**2
    kind = {"has_bias": draw([True, False]), "dtype": draw([torch.float32, torch.float64])}
    ours, theirs = Head(*data, **kind), Head(*data, **kind)
    assert fit(ours.params, ours.loss, max_iter=1000).result.converged
    optimizer = torch.optim.LBFGS(theirs.params, max_iter=300, line_search_fn="strong_wolfe")
    optimizer.step(closure_for(optimizer, theirs.loss))
    our_loss, their_loss = (head.loss([p.double() for p in head.params]).item() for head in (ours, theirs))
    assert not our_loss > their_loss + 1e-5 * abs(their_loss) + 1e-6  # torch may end at NaN


SIDE_BY_SIDE = {
    "baddbmm": lambda x, w, b: torch.baddbmm(b, x, w),
    "einsum": lambda x, w, b: torch.einsum("end,edc->enc", x, w) + b,
    "matmul": lambda x, w, b: x @ w + b,
}


@dtypes
@pytest.mark.parametrize("form", SIDE_BY_SIDE)
def test_heads_side_by_side_each_get_the_answer_that_they_get_alone(form, dtype):
    episodes = [episode(seed=seed) for seed in range(40)]
    x, y = torch.stack([x * 1.1**number / 5 for number, (x, _) in enumerate(episodes)]).to(dtype), episodes[0][1]
    w, b = x.new_zeros(40, 60, 3, requires_grad=True), x.new_zeros(40, 1, 3, requires_grad=True)
    logits = lambda: SIDE_BY_SIDE[form](x, w, b)
    loss = lambda: ce(logits().flatten(0, 1), y.repeat(40), reduction="sum") / 15 + 0.1 * w.square().sum()
    result = fit([w, b], loss, max_iter=200).result
    assert result.converged and result.closure_calls <= 6
    for number in (0, 17, 39):
        alone = Head(x[number], y, l2=0.1)
        fit(alone.params, alone.loss, max_iter=200, tolerance_grad=1e-12, tolerance_change=0)
        expected = F.linear(alone.x, *alone.params).softmax(1)
        assert_close(logits()[number].softmax(1).double(), expected, atol=2e-4, rtol=0)


def test_heads_with_few_rows_and_with_many_share_a_closure():
    few, many = Head(*episode()), Head(*episode(300, 10))
    assert fit(few.params + many.params, lambda: few.loss() + many.loss(), max_iter=200).result.route == "head"
    assert abs(few.gap()) < 1e-6 and abs(many.gap()) < 1e-6


@pytest.mark.parametrize("penalties", [[1.0, 1, 1], [0.1, 1, 10]], ids=["equal", "unequal"])
@pytest.mark.parametrize("greedy_size", [None, 8, 1000])
def test_rows_that_come_in_chunks_get_no_more_pairs_than_their_rank(greedy_size, penalties):
    x, y = episode(30, 200)
    w = x.new_zeros(3, 200, requires_grad=True)
    penalty = lambda w: 1e-2 * w.square().sum(1) @ x.new_tensor(penalties)
    optimizer = LGBFGS([w], max_iter=300, greedy_size=greedy_size)

    def closure():
        optimizer.zero_grad()
        for rows in torch.arange(30).split(8):
            (ce(x[rows] @ w.T, y[rows], reduction="sum") / 30).backward()
        penalty(w).backward()
        return ce(x @ w.T, y).item() + penalty(w).item()

    optimizer.step(closure)
    whole = lambda v: ce(x @ v.view(3, -1).T, y) + penalty(v.view(3, -1))
    assert optimizer.result.loss == pytest.approx(scipy_minimum(whole, x.new_zeros(600))[1], rel=1e-6)
    assert saved_matrix(optimizer)["heads"][0]["rows"].shape[1] == min(greedy_size or 30, 30)


@pytest.mark.parametrize("seed", range(4 * DRAWS))
def test_a_sample_of_the_rows_reaches_the_minimum_in_any_unit_of_the_features(seed):
    """In large units, short weights can stand in for the bias, and the loss hardly curves along that exchange."""
    draw = random.Random(seed)
    rows = draw.choice([30, 60])
    x, y = episode(rows, rows * draw.choice([4, 10]), draw.choice([2, 3, 6]), seed)
    l2, greedy_size = draw.choice([1e-2, 1e-1]), rows // draw.choice([1, 2, 3])
    plain = Head(x, y, l2=l2)
    least = plain.loss().item() / (1 + plain.gap())
    for unit in (0.01, 30, 1000):
        head = Head(unit * x, y, l2=l2 * unit**2, dtype=torch.float32)
        result = fit(head.params, head.loss, max_iter=300, greedy_size=greedy_size).result
        assert result.converged and result.loss < least + 3e-6


def test_a_gram_matrix_that_breaks_the_memory_rule_is_never_built(monkeypatch):
    monkeypatch.setattr(rule, "FLOOR_BYTES", 2**18)
    head = Head(*episode(150, 600, 2), dtype=torch.float32)
    with mock.patch("torch.linalg.cholesky", wraps=torch.linalg.cholesky) as cholesky:
        optimizer = fit(head.params, head.loss, max_iter=300, history_size=10)
    assert optimizer.result.route == "head" and abs(head.gap()) < 1e-5
    assert 0 < max(call.args[0].shape[-1] for call in cholesky.call_args_list) < 150
    assert sum(tensor.nbytes for tensor in saved_matrix(optimizer)["heads"][0].values()) < 2**18


def test_with_no_penalty_the_weights_stay_in_the_span_and_as_short_as_torchs():
    """The two line searches part ways early, so the weights are compared over several draws."""
    cosines, lengths = [], []
    for seed in range(0, 27, 3):
        ours, theirs = (Head(*episode(seed=seed), l2=0, has_bias=False) for _ in range(2))
        assert fit(ours.params, ours.loss, max_iter=200).result.route == "secant"
        optimizer = torch.optim.LBFGS(theirs.params, max_iter=200, line_search_fn="strong_wolfe")
        optimizer.step(closure_for(optimizer, theirs.loss))
        weight = ours.params[0].detach()
        assert_close(weight @ torch.linalg.pinv(ours.x) @ ours.x, weight)
        cosines.append(F.cosine_similarity(weight.flatten(), flat(theirs.params), 0))
        lengths.append(weight.norm() / flat(theirs.params).norm())
    assert torch.stack(cosines).median() > 0.9 and torch.stack(lengths).median() < 1.2


def test_a_maximised_and_scaled_loss_takes_as_few_calls():
    head = Head(*episode())
    optimizer = LGBFGS(head.params, max_iter=200, maximize=True)

    def closure():
        optimizer.zero_grad()
        (-256 * (loss := head.loss())).backward()
        for p in head.params:
            p.grad /= 256
        return -loss

    optimizer.step(closure)
    assert optimizer.result.closure_calls <= 6 and abs(head.gap()) < 1e-6


@dtypes
@pytest.mark.parametrize("loss", [ce, OTHERS["poisson"]], ids=["softmax", "poisson"])
@pytest.mark.parametrize(("steps", "max_iter"), [(3, 10), (30, 1)])
def test_a_resumed_run_equals_an_uninterrupted_one(steps, max_iter, loss, dtype):
    unbroken, resumed = (Head(*episode(), loss, l2=0.1, dtype=dtype) for _ in range(2))
    fit(unbroken.params, unbroken.loss, steps=steps, max_iter=max_iter)
    fit_through_checkpoints(resumed.params, resumed.loss, steps, max_iter=max_iter)
    assert torch.equal(flat(resumed.params), flat(unbroken.params))

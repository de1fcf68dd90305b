"""Scripts in which only the class is swapped. torch.optim.LBFGS is the oracle, and no answer may be worse."""

import itertools
import random
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from cases import DRAWS, Softmax, classification, closure_for, fit, flat, randn, rosenbrock

from torch_lgbfgs import LGBFGS, StopReason

BOTH = (torch.optim.LBFGS, LGBFGS)
WOLFE = {"line_search_fn": "strong_wolfe"}


def train(cls, params, losses, **options):
    """One step for each loss. Returns the value of every call."""
    optimizer, values = cls(params, **options), []
    for loss in losses:
        closure = closure_for(optimizer, loss)
        optimizer.step(lambda closure=closure: values.append(closure().item()) or values[-1])
    return values


def linear(width, outputs, seed=0, dtype=torch.float32):
    torch.manual_seed(seed)
    return torch.nn.Linear(width, outputs, dtype=dtype)


def embeddings(rows, width, classes, seed=0):
    """As a backbone gives them: the classes differ along the strong directions, and the weak ones are noise."""
    y = torch.arange(rows) % classes
    scales = torch.arange(1.0, width + 1) ** -0.7
    latent = (randn(classes, width, seed=seed)[y] * scales**0.5 * 1.5 + randn(rows, width, seed=seed + 1)) * scales
    return (latent @ torch.linalg.qr(randn(width, width, seed=seed + 2)).Q + 0.05).float(), y


def accuracy(head, x, y):
    return (head(x).argmax(1) == y).float().mean().item()


def drawn_ends(seed):
    """For each optimizer, the last loss on a drawn head; and whether torch's run was cut short."""
    draw = random.Random(seed).choice
    rows, width, classes = draw([30, 200, 1500]), draw([3, 20, 120]), draw([2, 3, 12])
    dtype, l2, max_iter = draw([torch.float32, torch.float64]), draw([0, 0, 1e-5, 1e-2, 1]), draw([10, 20, 100])
    x, y = classification(rows, width, classes, seed, dtype)
    x = x * draw([0.01, 1, 1, 30]) * torch.logspace(0, draw([0, 0, 3]), width, dtype=dtype)
    ends, calls = [], []
    for cls in BOTH:
        head = linear(width, classes, seed, dtype)
        loss = lambda head=head: F.cross_entropy(head(x), y) + l2 * head.weight.square().sum()
        calls.append(len(train(cls, head.parameters(), [loss], max_iter=max_iter, **WOLFE)))
        ends.append(loss().item() + 1e-4)  # lower losses than this count as equal
    return *ends, calls[0] > max_iter


def test_drawn_heads_end_no_higher_than_torchs():
    """Two runs that are both cut short differ by chance too, so a few of those may be higher."""
    draws = 200 * DRAWS
    theirs, ours, cut_short = torch.tensor([drawn_ends(seed) for seed in range(draws)]).T
    higher = ours > theirs * (1 + 1e-4) + 1e-5
    assert not higher[cut_short == 0].any()
    assert higher.float().mean() <= 0.04 and (ours / theirs).log().mean() < -0.5


@pytest.mark.parametrize("l2", [0, 1e-11])
@pytest.mark.parametrize(("rows", "classes"), [(100, 20), (400, 5)])
def test_separable_rows_generalise_as_well_as_with_torch(rows, classes, l2):
    x, y = embeddings(rows + 3000, 150, classes)
    scores = []
    for cls in BOTH:
        head = linear(150, classes)
        loss = lambda head=head: F.cross_entropy(head(x[:rows]), y[:rows]) + l2 * head.weight.square().sum()
        assert min(train(cls, head.parameters(), [loss], max_iter=200, **WOLFE)) < 1e-3
        scores.append(accuracy(head, x[rows:], y[rows:]))
    assert scores[1] >= scores[0] - 0.015


def test_many_rows_keep_the_gain_with_no_penalty():
    problems = [Softmax(l2=0, rows=4000, width=40) for _ in BOTH]
    theirs, ours = (train(c, p.params, [p.loss], max_iter=500, **WOLFE) for c, p in zip(BOTH, problems, strict=True))
    assert min(ours) <= min(theirs) + 1e-9 and 4 * len(ours) < len(theirs)


def test_features_that_the_sample_misses_do_not_explode():
    present = torch.rand(20_000, 120) < torch.logspace(-0.5, -3.7, 120)
    x = present * torch.rand(20_000, 120) ** 4
    target = x @ torch.randn(120, 1) + torch.randn(20_000, 1)
    ends = []
    for cls in BOTH:
        head = linear(120, 1)
        ends.append(min(train(cls, head.parameters(), [lambda head=head: F.mse_loss(head(x), target)], **WOLFE)))
    assert ends[1] <= ends[0]


@pytest.mark.parametrize("l2", [0, 1e-4])
@pytest.mark.parametrize("options", [{"max_iter": 5, **WOLFE}, {"max_iter": 10, "lr": 0.05}], ids=["wolfe", "fixed"])
@pytest.mark.thinned(2)
def test_a_step_for_each_batch_fits_all_rows_as_well_as_torch(options, l2):
    x, y = embeddings(2000, 60, 8)
    means = []
    for cls in BOTH:
        head, seen = linear(60, 8), []
        loss = lambda rows, head=head: F.cross_entropy(head(x[rows]), y[rows]) + l2 * head.weight.square().sum()
        optimizer = cls(head.parameters(), **options)
        for rows in torch.randperm(2000).repeat(2).split(100):
            optimizer.step(closure_for(optimizer, lambda rows=rows, loss=loss: loss(rows)))
            seen.append(loss(slice(None)).item())
        means.append(sum(seen[20:]) / 20)
    assert means[1] <= 1.1 * means[0]


@pytest.mark.parametrize("l2", [3e-5, 1e-4])
def test_short_steps_on_batches_with_a_weak_penalty_reach_torchs_accuracy(l2):
    scores = torch.zeros(3, 2)
    for seed, (number, cls) in itertools.product(range(3), enumerate(BOTH)):
        (x, y), head = embeddings(3200, 150, 40, seed), linear(150, 40, seed)
        x = x + 0.1 * torch.randn_like(x)

        def loss(rows, head=head, x=x, y=y):
            return F.cross_entropy(head(x[rows]), y[rows]) + l2 * head.weight.square().sum()

        losses = [partial(loss, rows) for rows in torch.randperm(1200).split(100)]
        train(cls, head.parameters(), losses, max_iter=2, **WOLFE)
        scores[seed, number] = accuracy(head, x[1200:], y[1200:])
    theirs, ours = scores.mean(0)
    assert ours >= theirs - 0.01


@pytest.mark.parametrize("lr", [1, 0.1])
def test_problems_that_are_each_solved_are_not_taken_for_batches(lr):
    problem = Softmax(rows=1000, width=20)
    optimizer = LGBFGS(problem.params, lr=lr, max_iter=100)
    for seed in range(4):
        problem.x, problem.y = classification(1000, 20, seed=seed)
        optimizer.step(closure_for(optimizer, problem.loss))
        assert optimizer.result.route == "head" and problem.gap() < 1e-8


def test_a_loss_that_is_not_convex_in_the_logits_finds_torchs_minimum():
    x, y = embeddings(1200, 100, 2)
    x = (x - x.mean(0)) / x.std(0)
    totals = [0, 0]
    for seed in range(4):
        for number, cls in enumerate(BOTH):
            head = linear(100, 1, seed)

            def loss(head=head):
                p, q = head(x[y == 0]).sigmoid(), head(x[y == 1]).sigmoid()
                return ((1 - p - q) ** 2 + torch.minimum(p, q) ** 2).mean() + 1e-3 * head.weight.square().sum()

            totals[number] += min(train(cls, head.parameters(), [loss], max_iter=100, **WOLFE))
    assert totals[1] <= 1.05 * totals[0]
    head.reset_parameters()
    assert fit(head.parameters(), loss).result.route_reason == "the loss is not convex in the logits"


@pytest.mark.parametrize("greedy_size", [None, 0])
def test_float32_stops_about_where_the_loss_does(greedy_size):
    extra = 0
    for seed in range(5):
        problem = Softmax(dtype=torch.float32, rows=1000, width=30, seed=seed)
        values = train(LGBFGS, problem.params, [problem.loss], max_iter=500, greedy_size=greedy_size)
        assert problem.gap() < 2e-6
        extra += sum(value <= min(values) * (1 + 3e-7) for value in values)
    assert extra <= 5 * 6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("classes", [2, 5])
@pytest.mark.parametrize("size", [300, 1e9])
def test_a_saturated_start_is_left_within_the_default_budget(size, classes, seed):
    problem = Softmax(l2=0, rows=1000, classes=classes)
    torch.nn.utils.vector_to_parameters(size * randn(9 * classes, seed=seed), problem.params)
    fit(problem.params, problem.loss)
    assert problem.gap() < 1e-6


def test_a_warm_start_under_a_stronger_penalty_is_not_taken_for_a_saturated_one():
    x = randn(100, 200).cumsum(1)
    w, y = torch.zeros(200, dtype=x.dtype, requires_grad=True), (randn(100, seed=1) > 0).to(x)
    loss = lambda l2: F.binary_cross_entropy_with_logits(x @ w, y) + l2 * w.dot(w)
    fit([w], lambda: loss(1e-5), max_iter=2000)
    assert (x @ w).abs().mean() > 5
    assert max(train(LGBFGS, [w], [lambda: loss(5e-5)], max_iter=1)) < 0.1  # logits of size 1 would give 0.3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("unit", "origin"),
    [(1e12, 0), (1e-5, 0), (torch.logspace(-8, 8, 8), 0), (torch.eye(8)[0] * 1e7 + 1, torch.eye(8)[0] * 1.7e9)],
    ids=["huge", "tiny", "mixed", "unix time"],
)
def test_units_and_origins_do_not_change_the_least_loss(unit, origin, dtype):
    x, y = classification(2000, dtype=dtype)
    ends = []
    for features in (x, x * unit + origin):
        head = linear(8, 3, dtype=dtype)
        loss = lambda head=head, features=features: F.cross_entropy(head(features), y)
        ends.append(fit(head.parameters(), loss, max_iter=200).result.loss)
    assert ends[1] == pytest.approx(ends[0], rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_hessian_costs_only_the_calls_that_verify_it(seed):
    x = randn(3000, 5, seed=seed, dtype=torch.float32)
    target, head = x.sum(1, keepdim=True) + torch.randn(3000, 1), linear(11, 1)
    x = torch.cat([x, x, torch.ones(3000, 1)], 1)
    assert len(train(LGBFGS, head.parameters(), [lambda: F.mse_loss(head(x), target)])) <= 9


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_ends_each_step_on_its_lowest_point(dtype, seed):
    problem, values = Softmax(dtype=dtype, width=20, seed=seed), []
    optimizer = LGBFGS(problem.params)
    closure = closure_for(optimizer, problem.loss)
    for _ in range(4):
        optimizer.step(lambda: values.append(closure().item()) or values[-1])
        assert problem.loss().item() == optimizer.result.loss == min(values)


ASIDES = {
    "largest weight": lambda p: 0 * p.head.weight.abs().max().item(),
    "L1 norm": lambda p: 0 * p.head.weight.norm(1).item(),
    "L1 times zero": lambda p: 0.0 * p.head.weight.abs().sum(),
    "norm times zero": lambda p: 0.0 * p.head.weight.norm(),
    "one class's scores": lambda p: 0 * (p.x @ p.head.weight[0]).mean().item(),
    "other head times zero": lambda p: 0.0 * (p.x @ p.head.weight[0]).square().mean(),
    "decoded scores": lambda p: 0 * (p.head(p.x) @ p.head.weight).mean().item(),
    "gradient norm": lambda p: 0 * torch.autograd.grad(p.loss(), p.head.weight)[0].norm().item(),
}


@pytest.mark.parametrize("aside", ASIDES)
@pytest.mark.parametrize("first", [True, False])
def test_logging_and_terms_times_zero_keep_the_route(aside, first):
    plain, problem = Softmax(), Softmax()
    extra = lambda: ASIDES[aside](problem)
    loss = (lambda: extra() + problem.loss()) if first else (lambda: problem.loss() + extra())
    result = fit(problem.params, loss, max_iter=100).result
    assert result.route == "head" and problem.gap() < 1e-8
    assert result.closure_calls <= fit(plain.params, plain.loss, max_iter=100).result.closure_calls + 1


@pytest.mark.parametrize("max_eval", range(3, 30))
@pytest.mark.parametrize("tolerance_change", [1e-9, 10])
@pytest.mark.thinned(2)
def test_only_the_first_iteration_may_take_more_calls_than_max_eval(max_eval, tolerance_change):
    u, counts = torch.tensor([0.3, 0.7], dtype=torch.float64, requires_grad=True), []
    loss = lambda: rosenbrock(u) + 30 * (u[0] - 0.1).abs()
    options = {"max_iter": 100, "max_eval": max_eval, "tolerance_change": tolerance_change}
    result = fit([u], loss, callback=lambda result: counts.append(result.closure_calls), **options).result
    assert result.closure_calls <= max(max_eval, counts[0])
    assert result.stop_reason is not StopReason.MAX_ITER and flat([u]).isfinite().all()

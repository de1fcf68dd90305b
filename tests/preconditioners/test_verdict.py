"""Heads: whether the objective determines the answer, and what is done where it does not."""

import pytest
import torch
import torch.nn.functional as F
from cases import DRAWS, Softmax, classification, closure_for, fit, flat, randn
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.preconditioners.head import verdict

bce = F.binary_cross_entropy_with_logits


@pytest.mark.parametrize(("rows", "l2", "route"), [(40, 0, "secant"), (40, 1e-2, "head"), (3000, 0, "head")])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (30, 1), (0, 1e4), (3, 1e-3)])
def test_the_verdict_does_not_depend_on_the_features_origin_or_units(rows, l2, route, shift, unit):
    problem = Softmax(rows=rows, width=30, l2=l2 * unit**2)
    problem.x = unit * (problem.x + shift)
    assert fit(problem.params, problem.loss, callback=lambda result: result.iterations == 3).result.route == route


@pytest.mark.parametrize(("max_iter", "first_route"), [(3, "secant"), (20, "head")])
def test_a_weak_penalty_determines_the_answer_only_of_an_objective_that_lasts(max_iter, first_route):
    problem, routes = Softmax(rows=40, width=30, l2=1e-3), []
    optimizer = LGBFGS(problem.params, max_iter=max_iter, callback=lambda result: routes.append(result.route))
    for _ in range(20):
        optimizer.step(closure_for(optimizer, problem.loss))
    assert (routes[0], routes[-1]) == (first_route, "head")


def test_short_steps_on_ever_new_rows_get_no_greedy_pairs_under_a_weak_penalty():
    problem, routes = Softmax(rows=40, width=30, l2=1e-3), []
    optimizer = LGBFGS(problem.params, max_iter=4, callback=lambda result: routes.append(result.route))
    x, y = classification(48, 30)
    for start in range(8):  # batches that overlap so much do not take back the last one's gain
        problem.x, problem.y = x[start : start + 40], y[start : start + 40]
        optimizer.step(closure_for(optimizer, problem.loss))
    assert set(routes) == {"secant"}


def test_a_shift_of_the_features_costs_no_calls():
    results = []
    for shift in (0, 50):
        problem = Softmax(rows=2000, width=30, l2=1e-4)
        problem.x = problem.x + shift
        results.append(fit(problem.params, problem.loss, max_iter=200).result)
    assert results[1].loss == pytest.approx(results[0].loss, abs=1e-7)
    assert results[1].closure_calls <= results[0].closure_calls + 3


@pytest.mark.parametrize(("l2", "shift"), [(1e-4, 100), (1e-4, 1000), (1e-6, 1000), (1e-6, 3000)])
@pytest.mark.parametrize("bias_l2", [0, 1])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_features_far_from_the_origin_do_not_end_a_float32_fit_early(l2, shift, bias_l2):
    walks = randn(3000, 60).cumsum(1) / 10
    y, ends = walks[:, 9::10].argmax(1), []
    for dtype in (torch.float32, torch.float64):
        x = (walks + shift).to(dtype)
        w, b = x.new_zeros(60, 6, requires_grad=True), x.new_zeros(6, requires_grad=True)

        def loss(x=x, w=w, b=b):
            return F.cross_entropy(x @ w + b, y) + l2 / 2 * (w.square().sum() + bias_l2 * b.square().sum())

        forced = {"greedy_size": 61, "tolerance_change": 0} if dtype == torch.float64 else {}
        ends.append(fit([w, b], loss, max_iter=1000, **forced).result.loss)
    assert ends[0] == pytest.approx(ends[1], rel=1e-2) and ends[1] < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_softmax_whose_rounding_does_not_average_out_ends_as_low(seed):
    """An error of one sign in the logits' slopes imitates a GPU's softmax. Its size is inferred from H100 fits."""
    walks = randn(1500, 30, seed=seed).cumsum(1) / 10
    x, y, ends = (walks + 1000 * (1 + seed)).float(), walks[:, 9::10].argmax(1), []
    for error in (0, 3e-9):
        w, b = x.new_zeros(30, 3, requires_grad=True), x.new_zeros(3, requires_grad=True)

        def closure(w=w, b=b, error=error):
            (loss := F.cross_entropy(x @ w + b, y) + 5e-7 * w.square().sum()).backward()
            w.grad += error * x.mean(0)[:, None]
            b.grad += error
            return loss

        (optimizer := LGBFGS([w, b], max_iter=1000)).step(closure)
        ends.append(optimizer.result.loss)
    assert ends[1] == pytest.approx(ends[0], rel=1e-2)


def test_rows_that_cannot_be_separated_are_trusted_once_the_loss_settles():
    problem, routes = Softmax(rows=300, width=30, l2=0), []
    problem.y = torch.arange(300) % 3
    fit(
        problem.params,
        problem.loss,
        max_iter=300,
        tolerance_change=0,
        callback=lambda result: routes.append(result.route),
    )
    assert (routes[0], routes[-1]) == ("secant", "head") and problem.gap() < 1e-7


def test_an_undetermined_head_is_asked_again_within_a_few_calls():
    steps = randn(3000, 64) / 8
    x, y = steps.cumsum(1), (2 * steps @ randn(64, 10, seed=1) + randn(3000, 10, seed=2)).argmax(1)
    w, routes = x.new_zeros(64, 10, requires_grad=True), []
    fit([w], lambda: F.cross_entropy(x @ w, y), max_iter=20, callback=lambda result: routes.append(result.route))
    assert (routes[0], routes[-1]) == ("secant", "head")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_head_of_which_some_classes_can_be_separated_does_not_overfit_them(seed):
    torch.manual_seed(seed)
    y, held_out_losses = torch.randint(10, (5300,)), []
    z = 3 * (torch.randn(5300, 10) + torch.linspace(1, 4, 10) * F.one_hot(y, 10))
    for kind in (torch.optim.LBFGS, LGBFGS):
        w, b = torch.eye(10, requires_grad=True), torch.zeros(10, requires_grad=True)
        optimizer = kind([w, b], lr=0.1, max_iter=200)
        optimizer.step(closure_for(optimizer, lambda w=w, b=b: F.cross_entropy(z[:300] @ w + b, y[:300])))
        held_out_losses.append(F.cross_entropy(z[300:] @ w + b, y[300:]))
    assert held_out_losses[1] < 1.5 * held_out_losses[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("search", [{"lr": 0.3}, {"line_search_fn": "strong_wolfe"}])
@pytest.mark.parametrize("tolerance", [None, 1e-7, 1e-6, 1e-5])
def test_verifying_a_claim_does_not_overfit_separable_rows(tolerance, search, dtype):
    """Near a loss of 0, an iteration lengthens the weights only a little, and a far trial by many times."""
    options = search | ({} if tolerance is None else {"tolerance_change": tolerance})
    for seed in range(2 * DRAWS):
        torch.manual_seed(seed)
        classes, width = torch.randint(3, 12, ()).item(), torch.randint(30, 80, ()).item()
        y, norms = torch.arange(60) % classes, []
        x = (torch.randn(60, width) + 2 * torch.randn(classes, width)[y] / width**0.5).to(dtype)
        w = torch.zeros(width, classes, dtype=dtype, requires_grad=True)

        def loss(w=w, x=x, y=y, norms=norms):
            if (value := F.cross_entropy(x @ w, y)) < 1e-3:
                norms.append(w.norm().item())
            return value

        assert fit([w], loss, max_iter=200, **options).result.converged
        assert (torch.tensor(norms).log().diff() < 0.25).all()


def categories(rows, levels, classes, seed):
    """Four one-hot columns whose levels grow rarer, and labels that depend on them."""
    generator, shares = torch.Generator().manual_seed(seed), torch.arange(1.0, levels + 1) ** -1.5
    drawn = torch.multinomial(shares, 4 * rows, replacement=True, generator=generator)
    x = F.one_hot(drawn, levels).view(rows, -1).float()
    logits = x @ randn(4 * levels, classes, seed=seed).float() / 2
    return x, torch.multinomial(logits.softmax(1), 1, generator=generator)[:, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "levels", "classes", "seed"), [(10_000, 50, 5, 2), (6000, 150, 2, 0)])
def test_rare_categories_with_no_penalty_reach_torchs_loss(rows, levels, classes, seed):
    (x, y), ends = categories(rows, levels, classes, seed), []
    for kind in (torch.optim.LBFGS, LGBFGS):
        w = x.new_zeros(4 * levels, classes, requires_grad=True)
        optimizer = kind([w], max_iter=100, line_search_fn="strong_wolfe")
        optimizer.step(closure_for(optimizer, lambda w=w: F.cross_entropy(x @ w, y)))
        ends.append(F.cross_entropy(x @ w, y))
    assert ends[1] < ends[0] + 1e-4


@pytest.mark.parametrize(("l2", "route"), [(0, "secant"), (1e-8, "head")])
def test_a_weak_penalty_determines_the_answer_of_a_long_run(l2, route):
    x, y = categories(2000, 100, 4, seed=0)
    w = x.new_zeros(400, 4, requires_grad=True)
    loss, routes = lambda: F.cross_entropy(x @ w, y) + l2 * w.square().sum(), []
    fit([w], loss, max_iter=120, tolerance_change=0, callback=lambda result: routes.append(result.route))
    assert (routes[20], routes[min(90, len(routes) - 1)]) == ("secant", route)  # any path ends once it has stalled


def test_a_settled_head_that_is_undetermined_is_asked_ever_more_seldom(monkeypatch):
    x, y = categories(2000, 100, 4, seed=0)
    w, asked = x.new_zeros(400, 4, requires_grad=True), []
    monkeypatch.setattr(verdict, "rows_determine", lambda sums, survey, has_settled: asked.append(has_settled))
    result = fit([w], lambda: F.cross_entropy(x @ w, y), max_iter=70, tolerance_change=0).result
    assert result.iterations == 70 and 1 <= sum(asked) <= 3


def test_on_an_undetermined_head_a_small_lr_takes_torchs_own_steps():
    ends = []
    for kind in (torch.optim.LBFGS, LGBFGS):
        problem = Softmax(rows=20, width=30, l2=0)
        optimizer = kind(problem.params, lr=0.1, max_iter=15)
        optimizer.step(closure_for(optimizer, problem.loss))
        ends.append(flat(problem.params))
    assert_close(*ends)


@pytest.mark.parametrize(
    ("loss", "route_of_few"),
    [
        (lambda z, y, t: bce(z / t, y), "gauss-newton"),
        (lambda z, y, t: (z.sigmoid() - y).square().mean() + t.square(), "gauss-newton"),
        (lambda z, y, t: bce(z, y) + torch.minimum(z, -z).mean() / 100 + t.square(), "general"),
    ],
)
@pytest.mark.parametrize("width", [5, 30])
def test_a_loss_that_is_not_convex_keeps_to_secant_pairs_unless_its_parameters_are_few(loss, route_of_few, width):
    x, y = classification(500, width, 2)
    w, t = (0.1 * randn(width)).requires_grad_(), torch.ones((), dtype=torch.float64, requires_grad=True)
    result = fit([w, t], lambda: loss(x @ w, y.double(), t) + 1e-2 * w.dot(w), max_iter=40).result
    if width == 5:
        assert result.route == route_of_few
    else:
        assert result.route == "secant" and "not convex" in result.route_reason


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("route", ["head", "general", "gauss-newton"])
def test_ratings_of_which_only_differences_count_keep_their_mean(dtype, route, request):
    if route == "general":
        request.getfixturevalue("without_gauss_newton")
    first, second = (torch.arange(3000) ** power % 13 for power in (2, 1))
    x = (F.one_hot(first, 13) - F.one_hot(second, 13)).to(dtype)
    y, ratings = (x.double() @ randn(13) + randn(3000) > 0).to(dtype), torch.ones(13, dtype=dtype, requires_grad=True)
    loss, routes = lambda: bce(x @ ratings if route == "head" else ratings[first] - ratings[second], y), set()
    box = {"bounds": (-100, 100)} if route == "gauss-newton" else {}  # or L-BFGS goes first, and finishes
    fit([ratings], loss, max_iter=100, tolerance_change=0, callback=lambda result: routes.add(result.route), **box)
    assert route in routes and ratings.mean().item() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_are_separated_end_the_step_once_the_gradient_is_small(seed):
    """Going on would only overfit them. No call has shown a negative loss, so no more than the loss is left to gain."""
    x, y, seen = randn(60, 100, seed=seed).float() / 10, torch.arange(60) % 20, []
    w = torch.zeros(100, 20, requires_grad=True)
    result = fit([w], lambda: F.cross_entropy(x @ w, y), max_iter=200, callback=seen.append).result
    first_small = next(each for each in seen if each.gradient_norm <= 1e-7)
    assert result.converged and result.iterations <= first_small.iterations + 1
    assert result.closure_calls <= seen[-2].closure_calls + 2

import itertools
import math

import pytest
import torch
import torch.nn.functional as F
from cases import classification, closure_for, fit, randn
from oracles import bfgs, gradient, greedy_bfgs, hessian, scipy_minimum, two_loop
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS, StopReason, diagnostics

D, MU = 7, 0.02
L = 0.25 + MU
FEATURES, LABELS = classification(80, D, 2)
FEATURES, SIGNS = F.normalize(FEATURES, dim=1), 2.0 * LABELS - 1
UNITS = torch.eye(D, dtype=torch.float64)
BASIS = torch.linalg.qr(randn(D, 3)).Q
EXACT = {"method": "paper", "line_search_fn": None, "tolerance_grad": 0, "tolerance_change": 0}
# The logistic loss has |f'''| ≤ 1/(6√3) on unit rows, and C_M = C_L / μ^(3/2).
CONCORDANCE = 1 / (6 * math.sqrt(3)) / MU**1.5


def head(w):
    return F.softplus(-SIGNS * (FEATURES @ w)).mean() + MU / 2 * w.dot(w)


def black_box(w):
    return F.softplus(-SIGNS * (FEATURES * w).sum(1)).mean() + MU / 2 * w.dot(w)


def adaptive(size):
    return lambda picked: {i: UNITS[i] for i in (sorted(set(picked)) if len(set(picked)) == size else range(D))}


SUBSETS = {
    "fixed": ({"subset": "fixed", "greedy_size": 3}, lambda _: dict(enumerate(UNITS[:3]))),
    "adaptive": ({"subset": "adaptive", "greedy_size": 3}, adaptive(3)),
    "all": ({}, adaptive(D)),
    "coordinates": ({"subset": [5, 1, 2]}, lambda _: {i: UNITS[i] for i in (5, 1, 2)}),
    "basis": ({"subset": BASIS}, lambda _: dict(enumerate(BASIS.T))),
}


def run(function, start, steps, max_iter, observe=lambda w, optimizer: w, **options):
    w, seen = start.clone().requires_grad_(), []
    callback = lambda _: seen.append(observe(w.detach().clone(), optimizer))
    optimizer = LGBFGS([w], max_iter=max_iter, callback=callback, **EXACT | {"lipschitz": L} | options)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, lambda: function(w)))
    return seen, optimizer


@pytest.mark.parametrize("subset", SUBSETS)
@pytest.mark.parametrize("correction", [0.0, 0.5, (0.2, 0.3, 0.7)])
@pytest.mark.parametrize("function", [head, black_box])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_lemma_1_iterates_equal_dense_greedy_bfgs(subset, correction, function):
    options, candidates = SUBSETS[subset]
    terms = correction if isinstance(correction, tuple) else (correction, 0, 0)
    expected, _ = greedy_bfgs(function, randn(D), L, 12, candidates, terms)
    for steps, max_iter in [(1, 12), (4, 3), (12, 1)]:
        iterates, optimizer = run(function, randn(D), steps, max_iter, correction=correction, **options)
        assert_close(iterates, expected, atol=1e-8, rtol=0)
    assert optimizer.result.route == ("head" if function is head and subset != "basis" else "general")


def test_every_step_has_length_lr_and_weight_decay_is_part_of_the_hessian():
    expected, _ = greedy_bfgs(lambda w: head(w) + 0.05 * w.dot(w), randn(D), L, 8, adaptive(3), lr=0.4)
    assert_close(run(head, randn(D), 1, 8, lr=0.4, weight_decay=0.1, greedy_size=3)[0], expected, atol=1e-8, rtol=0)


def test_a_softmax_head_equals_dense_greedy_bfgs():
    x, y = classification(50, 2, 3)
    function = lambda v: F.cross_entropy(F.linear(x, v[:6].view(3, 2), v[6:]), y) + 0.05 * v.dot(v)
    units = torch.eye(9, dtype=torch.float64)
    expected, _ = greedy_bfgs(function, randn(9), 10, 20, lambda _: dict(enumerate(units)))
    iterates, optimizer = run(function, randn(9), 1, 20, lipschitz=10)
    assert_close(iterates, expected, atol=1e-8, rtol=0)
    assert optimizer.result.route == "head"


@pytest.mark.parametrize("subset", SUBSETS)
@pytest.mark.slow
def test_aggregated_pairs_give_the_full_history_direction_in_a_two_loop_recursion(subset):
    options, candidates = SUBSETS[subset]
    iterates, history = greedy_bfgs(head, randn(D), L, 15, candidates)
    s, r = diagnostics.stored_pairs(run(head, randn(D), 1, 15, **options)[1])
    g = gradient(head, iterates[-1])
    assert len(s) == (D if subset == "all" else 3)
    assert_close(
        two_loop(g, list(zip(s, r, strict=True)), UNITS / L),
        two_loop(g, history, UNITS / L),
        atol=1e-12,
        rtol=1e-8,
    )


def test_proposition_1_scaling_the_pairs_and_b0_scales_b():
    _, optimizer = run(head, randn(D), 1, 9, greedy_size=3, correction=(0, 0.5, 0.8))
    b = L * math.prod(1 + 0.5 * 0.8**t for t in range(9)) * UNITS
    for s, r in zip(*diagnostics.stored_pairs(optimizer), strict=True):
        b = bfgs(b, s, r)
    assert_close(diagnostics.approximation(optimizer), b)


def decrement(w):
    return diagnostics.newton_decrement(gradient(head, w), hessian(head, w))


def near_the_solution():
    """A start that meets Proposition 2's bound on λ_f."""
    bound = MU * math.log(1.5) / (4 * L * CONCORDANCE)
    solution = scipy_minimum(head, torch.zeros(D).double())[0]
    start = solution + 1e-4 * randn(D) * 0.9 * bound / decrement(solution + 1e-4 * randn(D))
    assert bound / 2 < decrement(start) <= bound
    return start


@pytest.mark.parametrize("size", [1, 3, D])
@pytest.mark.slow
def test_proposition_2_convergence_is_at_least_linear(size):
    start = near_the_solution()
    iterates, _ = run(head, start, 1, 15, greedy_size=size, subset="fixed", correction=CONCORDANCE)
    assert len(iterates) == 15
    for t, w in enumerate(iterates, 1):
        assert decrement(w) <= (1 - MU / (2 * L)) ** t * decrement(start)


@pytest.mark.parametrize("size", [1, 3, D])
@pytest.mark.slow
def test_proposition_3_the_trace_error_contracts(size):
    start = near_the_solution()
    observe = lambda w, optimizer: (w, diagnostics.approximation(optimizer))
    seen, _ = run(head, start, 1, 12, observe, greedy_size=size, subset="fixed", correction=CONCORDANCE)
    for (w, b), (next_w, next_b) in itertools.pairwise([(start, L * UNITS), *seen]):
        h, next_h, move = hessian(head, w), hessian(head, next_w), next_w - w
        assert torch.linalg.eigvalsh(b - h).min() > -1e-12
        grown = CONCORDANCE * (move @ h @ move).sqrt().item()
        beta = diagnostics.relative_condition_number((1 + grown) * b - next_h, range(size))
        bound = (
            (1 - MU / (beta * D * L)) * (1 + grown) ** 2 * (diagnostics.trace_error(h, b) + 2 * D * grown / (1 + grown))
        )
        assert diagnostics.trace_error(next_h, next_b) <= bound + 1e-12


def test_with_full_memory_convergence_is_superlinear():
    iterates, _ = run(head, torch.zeros(D).double(), 1, 40)
    errors = [error for error in map(decrement, iterates) if error > 1e-14]
    rates = [after / before for before, after in itertools.pairwise(errors)]
    assert len(errors) < 40 and rates[0] > 0.1 and max(rates[-2:]) < 0.02


def test_diagnostics_match_closed_forms():
    h, b = torch.diag(torch.tensor([1.0, 4.0, 2.0])), torch.diag(torch.tensor([3.0, 4.0, 8.0]))
    assert diagnostics.newton_decrement(torch.tensor([3.0, 8.0, 0.0]), h) == pytest.approx(5)
    assert diagnostics.trace_error(h, b) == pytest.approx(5)
    assert [diagnostics.relative_condition_number(b - h, subset) for subset in ([0, 1], [1], [2])] == [
        3,
        math.inf,
        1,
    ]
    with pytest.raises(ValueError, match="positive definite"):
        diagnostics.trace_error(-h, b)
    with pytest.raises(ValueError, match='method="paper"'):
        diagnostics.stored_pairs(LGBFGS([torch.ones(1)]))


def test_the_estimate_of_l_bounds_the_hessian():
    _, optimizer = run(head, torch.zeros(D).double(), 1, 1, lipschitz=None, subset=[0])
    s, r = diagnostics.stored_pairs(optimizer)
    estimate = (diagnostics.approximation(optimizer) - r.T @ r / r[0, 0])[1, 1]
    assert 1 - 1e-9 <= estimate / torch.linalg.eigvalsh(hessian(head, torch.zeros(D).double()))[-1] <= 1.5


def test_a_head_pays_one_pass_for_the_diagonal_and_a_black_box_one_product_per_candidate():
    products = [run(f, randn(D), 2, 1)[1].result.hessian_products for f in (head, black_box)]
    assert products == [2 + 2 + 1, D + 1]  # logits and penalty, each with a check; then the pair


@pytest.mark.parametrize("line_search_fn", [None, "strong_wolfe"])
@pytest.mark.parametrize("lipschitz", [None, 5.0])
@pytest.mark.parametrize(
    "function", [lambda u: u[0] ** 2 + (u[1] / 9).cos(), lambda u: u.sum()], ids=["saddle", "linear"]
)
def test_curvature_that_is_not_positive_is_a_named_outcome(function, lipschitz, line_search_fn):
    u = torch.tensor([1.0, 0.1], dtype=torch.float64, requires_grad=True)
    result = fit([u], lambda: function(u), method="paper", lipschitz=lipschitz, line_search_fn=line_search_fn).result
    assert result.stop_reason is StopReason.NON_POSITIVE_CURVATURE and u.isfinite().all()


def test_a_step_that_overflows_is_not_taken():
    u = torch.zeros(1, requires_grad=True)
    result = fit([u], lambda: (u.exp() - 3000 * u).sum(), **EXACT, lipschitz=1).result
    assert (result.stop_reason, u.item()) == (StopReason.NON_FINITE, 0)


def test_a_closure_that_sets_grad_from_autograd_gets_exact_pairs():
    w = randn(D).requires_grad_()

    def closure():
        loss = head(w)
        (w.grad,) = torch.autograd.grad(loss, w)
        return loss

    LGBFGS([w], max_iter=6, lipschitz=L, **EXACT).step(closure)
    assert_close(w.detach(), greedy_bfgs(head, randn(D), L, 6, adaptive(D))[0][-1])


def test_a_closure_with_no_graph_is_refused_by_name():
    u = torch.ones(2)

    def closure():
        u.grad = 2 * u
        return u.square().sum()

    with pytest.raises(RuntimeError, match='method="paper" needs the exact Hessian.*no autograd graph'):
        LGBFGS([u], method="paper").step(closure)


@pytest.mark.parametrize("subset", [[D], torch.eye(D + 1)[:, :2]])
def test_a_subset_that_does_not_fit_is_refused(subset):
    with pytest.raises(ValueError, match="^subset must be"):
        run(head, randn(D), 1, 1, subset=subset)

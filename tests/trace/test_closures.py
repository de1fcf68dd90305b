"""Closures as people write them: the answer may not change, and none may notice being traced."""

import math

import pytest
import torch
import torch.nn.functional as F
from cases import CONVERGED, TIGHT, Softmax, closure_for, fit, flat, randn
from oracles import scipy_minimum
from torch.nn.utils import parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_lgbfgs import LGBFGS, StopReason

STYLES = {}


def style(route):
    def register(function):
        STYLES[function.__name__] = (function, route)
        return function

    return register


def backward(loss):
    loss.backward()
    return loss


@style("head")
def returns_a_float(p):
    return backward(p.loss()).item()


@style("head")
def returns_numpy(p):
    return backward(p.loss()).detach().numpy()


@style("head")
def reads_grad(p):
    loss = backward(p.loss())
    assert p.head.weight.grad.shape == p.head.weight.shape and p.head.weight.is_leaf
    assert p.head.weight.to(torch.float64) is p.head.weight and "Parameter" in repr(p.head.weight)
    return loss


@style("head")
def calls_backward_twice(p):
    penalty, data = p.penalty(), F.cross_entropy(p.head(p.x), p.y)
    return backward(data) + backward(penalty)


@style("head" if torch.__version__ >= "2.13" else None)  # torch 2.6 hides this call from function modes
def calls_autograd_backward(p):
    rows, penalty = F.cross_entropy(p.head(p.x), p.y, reduction="none"), p.penalty()
    torch.autograd.backward([rows, penalty], [torch.full_like(rows, 1 / len(rows)), None], inputs=p.params)
    return rows.mean() + penalty


@style("head")
def sums_chunks_before_backward(p):
    chunks = zip(p.x.split(70), p.y.split(70), strict=True)
    return backward(sum(F.cross_entropy(p.head(x), y, reduction="sum") for x, y in chunks) / len(p.x) + p.penalty())


@style("head")
def also_validates(p):
    with torch.no_grad():
        p.head(p.x[:9])
    p.head(p.x[:5])
    return backward(p.loss())


@style(None)
def clips_grad(p):
    loss = backward(p.loss())
    torch.nn.utils.clip_grad_norm_(p.params, 0.3)
    return loss


@style("secant")
def sets_grad_by_hand(p):
    loss = p.loss()
    for param, grad in zip(p.params, torch.autograd.grad(loss, p.params), strict=True):
        param.grad = grad
    return loss


@style(None)
def adds_the_penalty_by_hand(p):
    loss = backward(F.cross_entropy(p.head(p.x), p.y))
    p.head.weight.grad += p.l2 * p.head.weight.detach()
    return loss + p.penalty()


@style("head")
def uses_einsum(p):
    return backward(F.cross_entropy(torch.einsum("nd,cd->nc", p.x, p.head.weight) + p.head.bias, p.y) + p.penalty())


@style(None)
def uses_vmap(p):
    return backward(F.cross_entropy(torch.func.vmap(p.head)(p.x), p.y) + p.penalty())


@style("head")
def has_sparse_features(p):
    return backward(F.cross_entropy(torch.sparse.mm(p.x.to_sparse(), p.head.weight.T) + p.head.bias, p.y) + p.penalty())


@style("head")
def has_csr_features(p):
    return backward(F.cross_entropy(p.x.to_sparse_csr() @ p.head.weight.T + p.head.bias, p.y) + p.penalty())


class Once(torch.autograd.Function):
    calls = 0

    @staticmethod
    def forward(ctx, z):
        return z.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        Once.calls += 1
        return grad


@style("secant")
def has_no_second_derivative(p):
    before = Once.calls
    loss = backward(F.cross_entropy(Once.apply(p.head(p.x)), p.y) + p.penalty())
    assert Once.calls == before + 1
    return loss


def checkpointed(p, reentrant):
    runs = []
    segment = lambda z: runs.append(1) or F.cross_entropy(z, p.y)
    loss = backward(checkpoint(segment, p.head(p.x), use_reentrant=reentrant) + p.penalty())
    assert len(runs) == 2
    return loss


@style("secant")
def checkpoints(p):
    return checkpointed(p, False)


@style("secant")
def checkpoints_reentrantly(p):
    return checkpointed(p, True)


@style("head")
def hooks_the_logits(p):
    z, seen = p.head(p.x), []
    z.register_hook(seen.append)
    z.retain_grad()
    loss = backward(F.cross_entropy(z, p.y) + p.penalty())
    assert len(seen) == 1 and torch.equal(z.grad, seen[0])
    return loss


@style("head")
def hooks_the_loss_and_returns_the_gradient(p):
    loss, seen = p.loss(), []
    loss.register_hook(hook=lambda gradient: seen.append(0) or gradient * 1)
    backward(loss)
    assert len(seen) == 1
    return loss


def scaled_by_a_hook(p, hook):
    z = p.head(p.x)
    z.register_hook(hook)
    data = F.cross_entropy(z, p.y)
    return backward(data / 2 + p.penalty()) + data / 2


@style("secant")
def changes_a_gradient(p):
    return scaled_by_a_hook(p, lambda gradient: 2 * gradient)


@style("secant")
def changes_a_gradient_in_place(p):
    return scaled_by_a_hook(p, lambda gradient: gradient.__setitem__(..., 2 * gradient))


@style("head")
def hooks_a_parameter(p):
    seen = []
    with p.head.weight.register_hook(seen.append), p.head.register_forward_hook(lambda *_: seen.append(0)):
        loss = backward(p.loss())
    assert len(seen) == 2 and torch.equal(seen[1], p.head.weight.grad)
    return loss


@style("secant")
def hooks_a_module(p):
    seen = []
    with p.head.register_full_backward_hook(lambda *_: seen.append(0)):
        loss = backward(p.loss())
    assert len(seen) == 1
    return loss


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STYLES)
@pytest.mark.parametrize("zeroes", ["to none", "in place", "never"])
@pytest.mark.slow
@pytest.mark.thinned(2)
def test_the_answer_does_not_depend_on_the_closures_style(name, zeroes):
    problem, (evaluate, route) = Softmax(), STYLES[name]
    optimizer = LGBFGS(problem.params, **TIGHT)

    def closure():
        if zeroes != "never":
            optimizer.zero_grad(set_to_none=zeroes == "to none")
        return evaluate(problem)

    optimizer.step(closure)
    assert problem.gap() < 1e-12
    assert route in (None, optimizer.result.route)
    assert bool(optimizer.result.route_reason) == (optimizer.result.route not in ("head", "gauss-newton"))


@pytest.mark.parametrize("method", ["hybrid", "paper"])
def test_a_traced_closure_sees_the_same_bits(method):
    problem, seen = Softmax(), []
    optimizer = LGBFGS(problem.params, method=method)
    inner = closure_for(optimizer, problem.loss)

    def closure():
        loss = inner()
        seen.append((flat(problem.params), loss.item(), flat([p.grad for p in problem.params])))
        return loss

    optimizer.step(closure)
    for x, loss, gradient in seen:
        torch.nn.utils.vector_to_parameters(x, problem.params)
        assert inner().item() == loss
        assert torch.equal(flat([p.grad for p in problem.params]), gradient)


@pytest.mark.parametrize("by_hook", [False, True])
def test_entries_whose_gradient_is_masked_stay_put(by_hook):
    problem, mask = Softmax(), (randn(3, 8) > 0).double()
    optimizer = LGBFGS(problem.params, **TIGHT)
    if by_hook:
        problem.head.weight.register_hook(lambda grad: grad * mask)

    def closure():
        loss = backward(problem.loss())
        if not by_hook:
            problem.head.weight.grad *= mask
        return loss

    optimizer.step(closure)
    masked = lambda v: problem.function(v * torch.cat([mask.flatten(), torch.ones(3)]))
    assert not (problem.head.weight * (1 - mask)).any()
    assert optimizer.result.loss == pytest.approx(scipy_minimum(masked, torch.zeros(27).double())[1], abs=1e-12)


@pytest.mark.parametrize("held", [False, True])
def test_plain_tensors_with_gradients_set_by_hand(held):
    u, target = torch.zeros(3), torch.tensor([1.0, 2.0, 3.0])
    buffer = u.grad = torch.zeros(3) if held else None
    optimizer = LGBFGS([u], max_iter=2)

    def closure():
        if held:
            buffer.copy_(u - target)
        else:
            u.grad = u - target
        return (u - target).square().sum() / 2

    for _ in range(3):
        optimizer.step(closure)
    assert_close(u, target)


def test_a_tensor_lent_as_the_gradient_is_not_overwritten():
    u = torch.ones(2, requires_grad=True)

    def closure():
        u.grad = u.detach()
        return u.square().sum() / 2

    optimizer = LGBFGS([u], max_iter=1)
    optimizer.step(closure)
    assert optimizer.step(closure).item() == pytest.approx((2**0.5 - 1) ** 2 / 2)


@pytest.mark.parametrize("method", ["hybrid", "paper"])
@pytest.mark.slow
def test_a_pinn_solves_its_equation(method):
    """u' = u with u(0) = 1, for a polynomial u."""
    t = torch.linspace(0, 1, 30, dtype=torch.float64, requires_grad=True)
    c = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    solution = lambda t: torch.stack([t * 0 + 1, t, t**2, t**3, t**4, t**5], 1) @ c

    def loss():
        u = solution(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return (slope - u).square().mean() + (u[0] - 1).square()

    fit([c], loss, method=method, **TIGHT)
    assert_close(solution(t).detach(), t.exp().detach(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
@pytest.mark.slow
def test_a_compiled_loss_is_compiled_once_and_keeps_the_head_route(backend):
    problem, graphs = Softmax(), []
    counting = lambda graph, inputs: graphs.append(1) or torch.compile(graph, backend=backend)
    compiled = torch.compile(
        lambda: problem.loss(), backend=backend if backend != "eager" else counting, fullgraph=True
    )
    assert fit(problem.params, compiled, **TIGHT).result.route == "head"
    assert problem.gap() < 1e-12 and len(graphs) <= 1


@pytest.mark.parametrize("around_step", [False, True])
def test_autocast_gets_as_near_as_bfloat16_allows(around_step):
    problem = Softmax(dtype=torch.float32)

    def loss():
        with torch.autocast("cpu", enabled=True) if not around_step else torch.enable_grad():
            assert problem.head(problem.x[:1]).dtype == torch.bfloat16
            return problem.loss()

    with torch.autocast("cpu", enabled=around_step):
        fit(problem.params, loss, max_iter=100)
    assert problem.gap() < 1e-3


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_tied_weights_listed_twice():
    x, w = randn(50, 4) * torch.tensor([3, 1, 0.3, 0.1]), (0.1 * randn(2, 4, seed=1)).requires_grad_()
    result = fit([w, w], lambda: (F.linear(F.linear(x, w), w.T) - x).square().sum(), **TIGHT).result
    assert result.loss == pytest.approx(torch.linalg.svdvals(x)[2:].square().sum().item())


def test_a_parametrized_weight():
    x, truth, layer = randn(50, 3), randn(1, 3, seed=1).exp(), torch.nn.Linear(3, 1, bias=False).double()
    parametrize.register_parametrization(layer, "weight", torch.nn.Softplus())
    fit(layer.parameters(), lambda: F.mse_loss(layer(x), x @ truth.T), **TIGHT)
    assert_close(layer.weight.detach(), truth)


@pytest.mark.parametrize("zeroes", [True, False])
def test_sparse_gradients(zeroes):
    table, index, target = (
        torch.nn.Embedding(6, 2, sparse=True).double(),
        torch.tensor([0, 2, 2, 5]),
        randn(4, 2),
    )
    untouched, optimizer = table.weight[1].clone(), LGBFGS(table.parameters(), **TIGHT)
    optimizer.step(lambda: (zeroes and optimizer.zero_grad()) or backward(F.mse_loss(table(index), target)))
    assert_close(table.weight[[1, 2]], torch.stack([untouched, target[1:3].mean(0)]))


def test_a_closure_that_clamps_its_parameters():
    u, target = torch.full((3,), 0.5, requires_grad=True), torch.tensor([0.2, 2.0, 0.7])

    def loss():
        with torch.no_grad():
            u.clamp_(0, 1)
        return (u - target).square().sum()

    result = fit([u], loss, steps=3).result
    assert u[1] == 1 and result.loss == loss().item() < 1.1


@pytest.mark.parametrize("greedy_size", [None, 0])
@pytest.mark.parametrize("change", ["penalty", "data", "parameters", "tiny scale", "huge scale"])
@pytest.mark.slow
def test_stale_memory_costs_little_more_than_none(change, greedy_size):
    problem, scale = Softmax(l2=10), 1.0
    loss = lambda: scale * problem.loss()
    options = {"max_iter": 500, "tolerance_grad": 1e-8, "tolerance_change": 0, "greedy_size": greedy_size}
    optimizer = fit(problem.params, loss, **options)
    if change == "penalty":
        problem.l2 = 1e-4
    elif change == "data":
        problem.x, problem.l2 = problem.x.flip(1) * 10, 1e-2
    elif change == "parameters":
        torch.nn.utils.vector_to_parameters(5 * randn(27), problem.params)
    else:
        problem.l2, scale = 1e-2, 1e-9 if change == "tiny scale" else 1e9
        options["tolerance_grad"] = optimizer.param_groups[0]["tolerance_grad"] = 1e-8 * scale
    start = flat(problem.params)
    optimizer.step(closure_for(optimizer, loss))
    assert problem.gap() < 1e-10
    torch.nn.utils.vector_to_parameters(start, problem.params)
    assert optimizer.result.closure_calls <= 1.5 * fit(problem.params, loss, **options).result.closure_calls + 10


def test_every_mini_batch_is_improved():
    problem = Softmax(rows=2000)
    optimizer = LGBFGS(problem.params, max_iter=3)
    for x, y in zip(problem.x.split(200), problem.y.split(200), strict=True):
        loss = lambda x=x, y=y: F.cross_entropy(problem.head(x), y) + problem.penalty()
        assert optimizer.step(closure_for(optimizer, loss)) > loss()
    assert problem.gap() < 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_dropout_ends_finite_and_claims_no_convergence(dtype, seed):
    torch.manual_seed(seed)
    problem = Softmax(dtype=dtype)
    loss = lambda: F.cross_entropy(problem.head(F.dropout(problem.x, 0.2)), problem.y)
    optimizer = LGBFGS(problem.params, max_iter=100)
    for _ in range(10):
        optimizer.step(closure_for(optimizer, loss))
        assert optimizer.result.stop_reason in (StopReason.LINE_SEARCH_FAILED, StopReason.MAX_EVAL)
    assert problem.loss() < math.log(3) - 0.2


@pytest.mark.parametrize("kink", ["l1", "hinge"])
@pytest.mark.slow
def test_a_kinked_loss_gets_near_its_minimum(kink):
    problem = Softmax(l2=0)
    if kink == "l1":
        function = lambda v: problem.function(v) + 0.02 * v[:24].abs().sum()
    else:
        function = lambda v: F.multi_margin_loss(problem.x @ v[:24].view(8, 3) + v[24:], problem.y) + 0.01 * v.dot(v)
    v = torch.zeros(27, dtype=torch.float64, requires_grad=True)
    result = fit([v], lambda: function(v), max_iter=1000).result
    assert result.stop_reason is not StopReason.TOLERANCE_GRAD
    assert result.loss < scipy_minimum(function, torch.zeros(27).double())[1] + 1e-3


@pytest.mark.parametrize(
    "l1", [lambda w: w.abs().sum(), lambda w: w.norm(1), lambda w: torch.linalg.vector_norm(w, ord=1)]
)
def test_an_l1_penalty_turns_greedy_pairs_off(l1):
    problem = Softmax()
    result = fit(problem.params, lambda: problem.loss() + 0.01 * l1(problem.head.weight)).result
    assert result.route == "secant" and "pass l1_penalty instead" in result.route_reason


def test_a_wrong_gradient_is_reported_and_loses_nothing():
    u = torch.ones(3, dtype=torch.float64, requires_grad=True)
    optimizer = LGBFGS([u])
    optimizer.step(lambda: -backward(-u.square().sum()))
    assert optimizer.result.stop_reason is StopReason.LINE_SEARCH_FAILED
    assert u.tolist() == [1, 1, 1]


@pytest.mark.parametrize("stale_grad", [False, True])
@pytest.mark.parametrize(
    ("closure", "error", "message"),
    [
        (lambda p: p.loss().backward(), TypeError, "returned None"),
        (lambda p: backward(p.loss()).expand(3), ValueError, r"shape \(3,\).*scalar"),
        (lambda p: (backward(p.loss()), 1), TypeError, "returned a tuple"),
        (lambda p: p.head(p.x).backward(), RuntimeError, "only for scalar outputs"),
    ],
)
def test_a_mistake_in_the_closure_is_named(closure, error, message, stale_grad):
    problem = Softmax()
    if stale_grad:
        problem.loss().backward()
    with pytest.raises(error, match=message):
        LGBFGS(problem.params).step(lambda: closure(problem))
    assert not flat(problem.params).any()


def test_a_start_at_the_minimum_is_no_mistake():
    u = torch.zeros(2, requires_grad=True)
    optimizer = LGBFGS([u])
    for _ in range(2):
        optimizer.step(lambda: backward(u.square().sum()))
        assert optimizer.result.stop_reason in CONVERGED

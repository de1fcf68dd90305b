from functools import reduce

import pytest
import torch
import torch.nn.functional as F
from cases import Softmax, closure_for, fit, fit_through_checkpoints, flat, randn, saved_matrix
from torch import nn
from torch.testing import assert_close

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.memory.kronecker import KroneckerMatrix
from torch_lgbfgs.memory.rule import FLOOR_BYTES
from torch_lgbfgs.preconditioners.kronecker import preconditioner
from torch_lgbfgs.preconditioners.kronecker.fit import refit
from torch_lgbfgs.preconditioners.kronecker.layout import block_positions

ENDLESS = {"tolerance_grad": 0, "tolerance_change": 0}


def dense(factors):
    squares = [(factor.T @ factor if factor.dim() == 2 else factor.square().diag()).contiguous() for factor in factors]
    return reduce(torch.kron, squares)


def drawn_factors(shape, full, seed=0):
    return [
        randn(n, n, seed=seed + n) / 3 + torch.eye(n) if is_full else randn(n, seed=seed + n).exp()
        for n, is_full in zip(shape, full, strict=True)
    ]


def target(x):
    return torch.sin(3 * x[:, 0]) * torch.cos(2 * x[:, 1])


class Curve:
    """A small network that fits a smooth function."""

    def __init__(self, activation=nn.Tanh, dtype=torch.float32):
        torch.manual_seed(0)
        self.net = nn.Sequential(nn.Linear(2, 16), activation(), nn.Linear(16, 16), activation(), nn.Linear(16, 1))
        self.params = list(self.net.to(dtype).parameters())
        self.x, self.fresh = 2 * torch.rand(2, 600, 2, dtype=dtype) - 1

    def model(self, x):
        return self.net(x)[:, 0]

    def loss(self):
        return F.mse_loss(self.model(self.x), target(self.x))

    def error(self):
        return F.mse_loss(self.model(self.fresh), target(self.fresh)).item()


class Raw(Curve):
    """Weights as (inputs, outputs), and a scalar beside them."""

    def __init__(self):
        super().__init__()
        self.params = [p.detach().t().clone().requires_grad_() for p in [*self.params, torch.tensor(1.0)]]

    def model(self, x):
        w1, b1, w2, b2, w3, b3, scale = self.params
        return scale * (((x @ w1 + b1).tanh() @ w2 + b2).tanh() @ w3 + b3)[:, 0]


class Convolved(Curve):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(2, 24), nn.Tanh(), nn.Unflatten(1, (6, 4)), nn.Conv1d(6, 8, 3), nn.Tanh(),
            nn.Flatten(), nn.Linear(16, 1),
        )  # fmt: skip
        self.params = list(self.net.parameters())


class Untraced(Curve):
    def model(self, x):
        return torch.utils.checkpoint.checkpoint(super().model, x, use_reentrant=False)


def warm():
    curve = Curve()
    adam = torch.optim.Adam(curve.params, 1e-2)
    for _ in range(100):
        adam.step(closure_for(adam, curve.loss))
    return curve


def test_the_matrix_is_the_kronecker_product_of_its_factors():
    blocks, order = [drawn_factors((3, 4, 2), (True, False, True)), drawn_factors((5,), (True,))], torch.randperm(29)
    expected = torch.zeros(29, 29).double()
    expected[order[:, None], order] = torch.block_diag(*map(dense, blocks))
    r, y = vectors = randn(2, 29, seed=1)
    assert_close(KroneckerMatrix(order, blocks, 2.0).solve(vectors), (expected @ r, y @ expected @ y / 2))


@pytest.mark.parametrize(("shape", "full"), [((6,), (True,)), ((5, 4), (True, True)), ((3, 7, 2), (True, False, True))])
def test_the_fit_recovers_an_inverse_hessian_of_its_own_form(shape, full):
    expected = dense(drawn_factors(shape, full))
    y = randn(40, len(expected), seed=1)
    pairs = torch.stack([y @ expected, y]).view(2, -1, *shape)
    factors = [
        torch.eye(n).double() if is_full else torch.ones(n).double() for n, is_full in zip(shape, full, strict=True)
    ]
    for _ in range(12):
        factors = refit(factors, lambda: pairs.split(15, 1))
    assert (dense(factors) - expected).norm() < 1e-2 * expected.norm()


def test_a_bias_joins_its_weight_and_every_entry_is_in_one_block():
    blocks = block_positions([(4, 3), (4,), (3, 5), (5,), (5,), (1,), (6, 2, 2), (6,), (3, 2)], torch.device("cpu"))
    assert [tuple(b.shape) for b in blocks] == [(4, 4), (4, 5), (5,), (1,), (6, 2, 2), (6,), (3, 2)]
    assert torch.cat([block.flatten() for block in blocks]).sort().values.tolist() == list(range(78))


@pytest.mark.parametrize(
    "make",
    [Curve, lambda: Curve(nn.SiLU, torch.float64), Raw, Convolved, Untraced, warm],
    ids=["tanh", "float64", "raw", "convolution", "untraced", "after Adam"],
)
@pytest.mark.slow
def test_a_network_ends_far_below_secant_pairs_alone_on_fresh_points(make):
    ours, plain, routes = make(), make(), []
    fit(ours.params, ours.loss, steps=15, callback=lambda result: routes.append(result.route), **ENDLESS)
    fit(plain.params, plain.loss, steps=15, greedy_size=0, **ENDLESS)
    assert routes.count("kronecker") > 0.6 * (len(routes) - routes.count("gauss-newton")) > 0
    assert 5 * ours.loss() < plain.loss() and 5 * ours.error() < plain.error()


@pytest.mark.slow
def test_points_that_are_drawn_anew_keep_the_gain():
    errors = []
    for greedy_size in (None, 0):
        curve = Curve()
        optimizer = LGBFGS(curve.params, greedy_size=greedy_size, **ENDLESS)
        for _ in range(15):
            curve.x = 2 * torch.rand(600, 2) - 1
            optimizer.step(closure_for(optimizer, curve.loss))
        errors.append(curve.error())
    assert 3 * errors[0] < errors[1]


@pytest.mark.slow
def test_short_steps_and_checkpoints_take_the_same_path_as_one_long_step(without_gauss_newton):
    long, short = Curve(), Curve()
    result = fit(long.params, long.loss, max_iter=90, max_eval=500, **ENDLESS).result
    assert result.route == "kronecker"
    fit_through_checkpoints(short.params, short.loss, result.iterations, max_iter=1, max_eval=500, **ENDLESS)
    assert torch.equal(flat(short.params), flat(long.params))


def test_entries_whose_gradient_is_masked_and_unused_parameters_stay_put():
    curve, mask, unused = Curve(), randn(16, 16) > 0, torch.ones(3, 3, requires_grad=True)
    weight = curve.params[2]
    before = weight.detach().clone()
    weight.register_hook(lambda gradient: gradient * mask)
    optimizer = fit([*curve.params, unused], curve.loss, max_iter=120)
    assert optimizer.result.route == "kronecker"
    assert torch.equal(weight[~mask], before[~mask]) and unused.eq(1).all() and curve.loss() < 1e-3
    mask.fill_(True)
    optimizer.param_groups[0]["max_iter"] = 2
    optimizer.step(closure_for(optimizer, curve.loss))
    assert (weight != before).all()


@pytest.mark.parametrize(
    "spoil", [lambda factor: factor * torch.nan, lambda factor: torch.linalg.cholesky(-factor.abs())]
)
@pytest.mark.slow
def test_a_fit_that_fails_leaves_plain_lbfgs(spoil, monkeypatch):
    monkeypatch.setattr(preconditioner, "refit", lambda factors, _: [spoil(factor) for factor in factors])
    ours, plain = Untraced(), Untraced()
    result = fit(ours.params, ours.loss, max_iter=80).result
    fit(plain.params, plain.loss, max_iter=80, greedy_size=0)
    assert result.route_reason.startswith("the Kronecker fit failed") and torch.equal(
        flat(ours.params), flat(plain.params)
    )


def test_a_device_that_lacks_the_decompositions_costs_only_the_route(monkeypatch):
    def lacking(_):
        raise NotImplementedError("no eigh here")

    monkeypatch.setattr(torch.linalg, "eigh", lacking)
    curve = Untraced()
    result = fit(curve.params, curve.loss, max_iter=80, max_eval=200).result
    assert result.iterations == 80 and "no eigh here" in result.route_reason


@pytest.mark.parametrize("options", [{"greedy_size": 0}, {"line_search_fn": None, "lr": 0.1}])
def test_plain_lbfgs_and_fixed_steps_get_no_fit(options):
    curve = Curve()
    assert fit(curve.params, curve.loss, max_iter=80, **options).result.route == "secant"


def test_a_well_conditioned_image_gets_no_fit():
    seen, image = randn(40, 40), torch.zeros(40, 40, dtype=torch.float64, requires_grad=True)
    roughness = lambda: image.diff(dim=0).square().sum() + image.diff(dim=1).square().sum()
    result = fit([image], lambda: (image - seen).square().sum() + 3 * roughness(), max_iter=35, **ENDLESS).result
    assert result.route == "secant" and "too little ill-conditioning" in result.route_reason


def test_a_tall_tensor_gets_a_diagonal_factor_and_the_state_keeps_to_the_memory_rule(monkeypatch):
    monkeypatch.setattr(preconditioner, "BATCH_ENTRIES", 2**16)
    problem, hidden = Softmax(rows=1500, width=400, dtype=torch.float32), nn.Linear(400, 8)
    last = nn.Linear(8, 3)
    loss = lambda: F.cross_entropy(last(hidden(problem.x).tanh()), problem.y) + 1e-4 * hidden.weight.square().sum()
    optimizer = fit([*hidden.parameters(), *last.parameters()], loss, max_iter=70)
    memory = optimizer.state_dict()["state"][0]["run"]["memory"]
    factors = [factor for block in saved_matrix(optimizer)["factors"] for factor in block]
    assert [tuple(factor.shape) for factor in factors] == [(8, 8), (401,), (3, 3), (9, 9)]
    assert sum(tensor.nbytes for tensor in [*factors, memory["secant"]["pairs"]]) < FLOOR_BYTES

"""A working set's matrices, and the proximal step on them, against dense algebra."""

import pytest
import torch
import torch.nn.functional as F
from cases import classification, randn
from oracles import bfgs, scipy_minimum
from spellings import matrix_from, preconditioner_for, trace
from torch.testing import assert_close

from torch_lgbfgs.memory.anderson import Anderson
from torch_lgbfgs.objective.constraints import Constraints
from torch_lgbfgs.preconditioners.head import admm
from torch_lgbfgs.preconditioners.head.working import WorkingSetPreconditioner

X, Y = classification(80, 4, 3)
LOSSES = {"softmax": lambda z: F.cross_entropy(z, Y), "poisson": lambda z: (z.exp() - z).mean()}


SINGLE = {"rtol": 0, "atol": 2e-3}  # the blocks are float32


def working_set(loss, size, builds=1):
    """Also the point, the constraints, and the dense Hessian, all on the working set."""
    w, other = (size * randn(3, 4) * (randn(3, 4, seed=1) > -0.5)).requires_grad_(), randn(2).requires_grad_()
    function = lambda w, other: LOSSES[loss](X @ w.T) + 0.01 * w.square().sum() + other.cosh().sum()
    preconditioner = preconditioner_for(WorkingSetPreconditioner, [w, other], builds=builds)
    tracer, point, hessian = trace(function, [w, other], lambda objective: preconditioner.tracer(objective, 0))
    constraints = Constraints(point.x.clamp_max(0) - 0.1, point.x.clamp_min(0.05), torch.full_like(point.x, 0.03))
    tracer.objective.constraints = constraints
    point = point._replace(subgradient=constraints.subgradient(point.x, point.gradient))
    matrix = matrix_from(preconditioner, tracer, point)
    index = matrix.index
    vectors = [vector[index] for vector in (point.x, point.gradient, point.subgradient)]
    return matrix, vectors, constraints.select(index), hessian[index][:, index]


@pytest.mark.parametrize(("loss", "size", "builds"), [("softmax", 0, 0), ("poisson", 1, 1)])
def test_the_matrix_is_the_hessian_where_blocks_and_a_shift_describe_it(loss, size, builds):
    matrix, _, _, hessian = working_set(loss, size, builds)
    assert_close(matrix.multiply(torch.eye(14).double()), hessian, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("size", [0, 1])
def test_solve_inverts_the_matrix_plus_rho(loss, size):
    matrix, *_ = working_set(loss, size)
    identity = torch.eye(14).double()
    assert_close(matrix.solve_shifted(matrix.multiply(identity) + matrix.rho.diag()), identity, **SINGLE)


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.slow
def test_admm_finds_the_least_of_the_bfgs_model_plus_the_penalty(count, monkeypatch):
    monkeypatch.setattr(admm, "ACCURACY", 1e-16)
    matrix, (x, gradient, subgradient), constraints, hessian = working_set("softmax", 1)
    matrix.steps, s = 1500, randn(count, 14, seed=2)
    pairs = torch.stack([s, s @ hessian])
    model = admm.updated_solver(matrix, pairs)[0] * matrix.multiply(torch.eye(14).double())
    for pair in zip(*pairs, strict=True):
        model = bfgs(model, *pair)

    def split(parts):
        d = parts[:14] - parts[14:] - x
        return gradient @ d + d @ model @ d / 2 + 0.03 * parts.sum()

    tops = torch.cat([constraints.upper, -constraints.lower]).tolist()
    parts, _ = scipy_minimum(split, torch.zeros(28).double(), [(0, top) for top in tops])
    found = admm.proximal_point(matrix, pairs, constraints, x, gradient, subgradient)
    assert_close(found, parts[:14] - parts[14:], atol=1e-4, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_admm_needs_no_more_steps_for_a_gain_that_the_point_is_too_coarse_to_show(seed, monkeypatch):
    matrix, _, constraints, _ = working_set("softmax", 1)
    x, steps = constraints.upper / 2, []
    advance = Anderson.advance
    monkeypatch.setattr(Anderson, "advance", lambda *arguments: steps.append(size) or advance(*arguments))
    for size in (1e-4, 1e-17):
        gradient = size * randn(14, seed=seed) - constraints.l1
        admm.proximal_point(
            matrix, x.new_empty(2, 0, 14), constraints, x, gradient, constraints.subgradient(x, gradient)
        )
    assert steps.count(1e-17) <= steps.count(1e-4) + admm.CHECK_INTERVAL

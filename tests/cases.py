"""Small problems and the closures that people write for them."""

import copy
import os

import torch
import torch.nn.functional as F
from oracles import scipy_minimum

from torch_lgbfgs import LGBFGS, StopReason

CONVERGED = (StopReason.TOLERANCE_GRAD, StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)
DRAWS = int(os.environ.get("LGBFGS_DRAWS", 1))  # multiplies the number of drawn problems
LEAST_LOSSES = {}  # of each softmax problem that SciPy has solved
TIGHT = {"max_iter": 500, "tolerance_grad": 1e-10, "tolerance_change": 0}


def randn(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64).to(dtype)


def classification(rows=300, width=8, classes=3, seed=0, dtype=torch.float64):
    """Correlated features of unequal scale, with noisy labels."""
    latent = randn(rows, width, seed=seed)
    x = (latent + 0.7 * latent[:, :1] + 0.5) * torch.logspace(0.5, -0.7, width)
    y = (latent @ randn(width, classes, seed=seed + 1) + 1.5 * randn(rows, classes, seed=seed + 2)).argmax(1)
    return x.to(dtype), y


def closure_for(optimizer, loss_fn):
    def closure():
        optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        return loss

    return closure


def fit(params, loss_fn, steps=1, **options):
    optimizer = LGBFGS(params, **options)
    for _ in range(steps):
        optimizer.step(closure_for(optimizer, loss_fn))
    return optimizer


def fit_through_checkpoints(params, loss_fn, steps, **options):
    """Each step is taken by a new optimizer, which has loaded the last one's state."""
    saved = LGBFGS(params, **options).state_dict()
    for _ in range(steps):
        optimizer = LGBFGS(params)
        optimizer.load_state_dict(copy.deepcopy(saved))
        optimizer.step(closure_for(optimizer, loss_fn))
        saved = optimizer.state_dict()


def saved_matrix(optimizer):
    """The state of the initial matrix, if there is one."""
    memory = optimizer.state_dict()["state"][0]["run"]["memory"]
    return memory["in_use"] and memory["preconditioners"][memory["in_use"]]["matrix"]


def flat(params):
    return torch.cat([p.detach().flatten() for p in params])


def rosenbrock(u):
    return (100 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2).sum()


class Softmax:
    """A penalised softmax head that starts at zero."""

    def __init__(self, l2=1e-2, dtype=torch.float64, **data):
        self.x, self.y = classification(dtype=dtype, **data)
        self.l2 = l2
        self.head = torch.nn.Linear(self.x.shape[1], data.get("classes", 3), dtype=dtype)
        self.params = [torch.nn.init.zeros_(p) for p in self.head.parameters()]

    def penalty(self):
        return self.l2 / 2 * self.head.weight.square().sum()

    def loss(self):
        return F.cross_entropy(self.head(self.x), self.y) + self.penalty()

    def function(self, v):
        classes = len(self.head.bias)
        weight, bias = v[:-classes].view(classes, -1), v[-classes:]
        return F.cross_entropy(self.x.double() @ weight.T + bias, self.y) + self.l2 / 2 * weight.square().sum()

    def gap(self):
        """How far the loss is above SciPy's minimum."""
        v = flat(self.params).double()
        key = len(v), self.function(randn(len(v))).item()
        if key not in LEAST_LOSSES:
            LEAST_LOSSES[key] = scipy_minimum(self.function, torch.zeros_like(v))[1]
        return self.function(v).item() - LEAST_LOSSES[key]


def unequal_classes(classes=100, width=128, dtype=torch.float64):
    sizes = (100 / torch.arange(1, classes + 1)).long() + 3
    y = torch.arange(classes).repeat_interleave(sizes)
    x = F.normalize(randn(classes, width)[y] + 1.5 * randn(len(y), width, seed=1) + randn(width, seed=2))
    problem = Softmax(l2=1e-5, width=width, classes=classes, dtype=dtype)
    problem.x, problem.y = x.to(dtype), y
    return problem


def rosenbrock_start(size=6):
    return torch.tensor([-1.2, 1.0] * (size // 2), dtype=torch.float64, requires_grad=True)

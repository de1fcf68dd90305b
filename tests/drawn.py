"""Fits for Hypothesis to draw: a model and a loss in plain units, and the units in which a user states them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from cases import CONVERGED, randn
from hypothesis import strategies as st
from scipy.optimize import minimize

from torch_lgbfgs import LGBFGS, Result

X = torch.linspace(0, 1, 80, dtype=torch.float64)
COLUMNS = randn(len(X), 30) / 10 + 0.05
# Each is positive, has its true parameters at 1, and has one minimum within the reach of the drawn starts.
MODELS = {
    "level": (1, lambda x, z: z[0] + 0 * x),
    "rate": (1, lambda x, z: (-2 * z[0] * x).exp()),
    "line far from 0": (2, lambda x, z: z[0] * (x + 30) - 28 * z[1]),
    "saturation": (2, lambda x, z: z[0] * (x + 0.1) / (x + 0.1 + 0.3 * z[1])),
    "decay": (3, lambda x, z: z[0] * (-5 * x / z[1]).exp() + 0.2 * z[2]),
    "power": (3, lambda x, z: z[0] * (1 + 9 * x) ** -z[1] + 0.2 * z[2]),
    "peak": (4, lambda x, z: z[0] / (1 + ((x - 0.4 - 0.1 * z[1]) / (0.15 * z[2])) ** 2) + 0.2 * z[3]),
    "sigmoid": (4, lambda x, z: z[0] * torch.sigmoid(10 * z[1] * (x - 0.4 - 0.1 * z[2])) + 0.2 * z[3]),
    "many columns": (30, lambda x, z: (COLUMNS.to(x) @ (z - 1)).exp()),
}
NOISE = 0.02
# Of the model's values and the data. Each is about a negative log-likelihood, so a gain of 1 is a standard error's.
LOSSES = {
    "squares": lambda mean, y: ((mean - y) / NOISE).square().sum() / 2,
    "huber": lambda mean, y: F.huber_loss(mean / NOISE, y / NOISE, reduction="sum"),
    "soft absolute": lambda mean, y: (1 + ((mean - y) / NOISE).square()).sqrt().sum(),
    "student": lambda mean, y: 5 * torch.log1p(((mean - y) / NOISE).square() / 9).sum(),
    "deviance": lambda mean, y: (mean - y - y * (mean / y).log()).sum() / NOISE**2,
    "log of squares": lambda mean, y: len(y) / 2 * (mean - y).square().mean().log(),
}


class Step(NamedTuple):
    z: torch.Tensor  # where it ended, in plain units
    result: Result
    seen: list  # the losses of its finite evaluations


@dataclass(frozen=True)
class Fit:
    model: str
    loss: str
    seed: int
    dtype: torch.dtype
    units: tuple  # powers of 10
    factor: int  # a power of 10
    offset: float  # before the factor
    bounds: str
    line_search_fn: str | None
    max_iter: int  # of each step

    @property
    def spread(self):
        """Of the starts, in logarithms. The line must stay positive."""
        return 0.01 if self.model == "line far from 0" else 0.4

    def data(self):
        size, predict = MODELS[self.model]
        return (predict(X, X.new_ones(size)) + NOISE * randn(len(X), seed=self.seed)).abs()

    def start(self):
        z = np.exp(np.random.default_rng(self.seed).uniform(-self.spread, self.spread, len(self.units)))
        return torch.tensor(z).clamp(*self.box())

    def box(self):
        """In plain units. A bound that holds keeps the first parameter under its true value."""
        upper = torch.full((len(self.units),), math.inf, dtype=torch.float64)
        upper[0] = 1 - self.spread / 8 if self.bounds == "held" else math.inf
        return torch.full_like(upper, -math.inf if self.bounds == "none" else 0.01), upper

    def plain_loss(self, z, y):
        return LOSSES[self.loss](MODELS[self.model][1](X.to(z), z), y.to(z))

    def least_near(self, z, radius):
        """The least loss that SciPy finds within a radius of z, in plain units and in float64."""
        y = self.data()

        def with_gradient(values):
            z = torch.tensor(values, requires_grad=True)
            loss = self.plain_loss(z, y)
            if not loss.isfinite():
                return 1e10, np.zeros_like(values)
            return loss.item(), torch.autograd.grad(loss, z)[0].numpy()

        box = list(zip(*((z + side).clamp(*self.box()).tolist() for side in (-radius, radius)), strict=True))
        return minimize(with_gradient, z.numpy(), jac=True, method="SLSQP", bounds=box, tol=1e-10).fun

    def run(self, iterations=2000):
        """Step until the fit ends. Returns a `Step` for each."""
        units, y = 10.0 ** torch.tensor(self.units, dtype=torch.float64), self.data()
        p = (self.start() * units).to(self.dtype).requires_grad_()
        bounds = None if self.bounds == "none" else tuple(side * units for side in self.box())
        optimizer = LGBFGS([p], max_iter=self.max_iter, bounds=bounds, line_search_fn=self.line_search_fn)
        steps = []

        def closure():
            optimizer.zero_grad()
            loss = 10.0**self.factor * (self.plain_loss(p / units.to(p), y) + self.offset)
            loss.backward()
            if p.grad.isfinite().all() and loss.isfinite():
                seen.append(loss.item())
            return loss

        for _ in range(iterations // self.max_iter):
            seen = []
            optimizer.step(closure)
            steps.append(Step(p.detach().double() / units, optimizer.result, seen))
            if optimizer.result.stop_reason in CONVERGED:
                break
        return steps


@st.composite
def fits(draw, searches=("strong_wolfe", None)):
    """In float32 the ranges are narrower, so that the loss's curvature does not overflow."""
    model, dtype = draw(st.sampled_from(list(MODELS))), draw(st.sampled_from([torch.float64, torch.float32]))
    widest_unit, widest_factor, largest_offset = (15, 26, 1e6) if dtype == torch.float64 else (6, 12, 1e3)
    size = MODELS[model][0]
    return Fit(
        model=model,
        loss=draw(st.sampled_from(list(LOSSES))),
        seed=draw(st.integers(0, 1000)),
        dtype=dtype,
        units=draw(st.tuples(*[st.integers(-widest_unit, widest_unit)] * size)),
        factor=draw(st.integers(-widest_factor, widest_factor)),
        offset=draw(st.sampled_from([0.0, 1.0, -100.0, largest_offset, -largest_offset])),
        bounds=draw(st.sampled_from(["none", "loose", "held"])),
        line_search_fn=draw(st.sampled_from(searches)),
        max_iter=draw(st.sampled_from([2000, 20])),
    )

"""Seeded problems on which a point that is no minimum can pass for one. Each knows a loss that can be reached."""

import random
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from cases import randn
from scipy.optimize import least_squares

DTYPES = (torch.float32, torch.float64)


class Trap(NamedTuple):
    loss: Callable  # of the parameters
    start: torch.Tensor
    is_right: Callable  # of the parameters at the end


def near(loss, truth, slack=1.001):
    return lambda p: loss(p) <= slack * loss(truth.to(p))


def saddle(seed):
    """The start has a symmetry that the gradient keeps, and that no minimum has."""
    draw = random.Random(seed).choice
    dtype, kind = draw(DTYPES), draw(["decays", "peaks", "wells", "product"])
    t, noise = torch.linspace(0, 10, 100, dtype=dtype), 0.01 * randn(100, seed=seed, dtype=dtype)
    if kind in ("decays", "peaks"):
        shape = (lambda b: (-t / b).exp()) if kind == "decays" else lambda b: 1 / (1 + (t - b).square() / 9)
        model = lambda p: p[0] * shape(p[1]) + p[2] * shape(p[3])
        truth = torch.tensor([3, draw([0.3, 0.5, 1]), 2, draw([4, 6])], dtype=dtype)
        loss = lambda p: (model(p) - model(truth) - noise).square().sum()
        return Trap(loss, torch.full_like(truth, draw([1, 2])), near(loss, truth))
    size, floor = draw([2, 5, 12]), draw([0, 1])
    if kind == "wells":  # along a drawn axis, the start lies on the ridge between two wells
        axis = F.normalize(torch.eye(size, dtype=dtype)[0] - draw([0, 1]) * torch.eye(size, dtype=dtype)[1], dim=0)
        across = lambda p: p - (p @ axis) * axis
        loss = lambda p: across(p).square().sum() + (p @ axis) ** 4 - 2 * (p @ axis) ** 2 + floor
        return Trap(loss, across(torch.ones(size, dtype=dtype)), lambda p: loss(p) < floor - 0.99)
    u, v = randn(2, 3 * size, seed=seed, dtype=dtype)
    loss = lambda p: (p[: 3 * size, None] * p[3 * size :] - u[:, None] * v).square().mean() + floor
    return Trap(loss, torch.zeros(6 * size, dtype=dtype), lambda p: loss(p) < floor + 1e-4)


def plateau(seed):
    """A peak or an edge starts at some distance from the data, with or without a level that can still be fitted."""
    draw = random.Random(seed).choice
    dtype, kind, level, spare = draw(DTYPES), draw(["peak", "fixed peak", "edge"]), draw([0, 1]), draw([0, 0, 40])
    x = torch.linspace(400, 700, 100, dtype=dtype)
    shape = {
        "peak": lambda p: (-((x - p[1]) / p[2]).square()).exp(),
        "fixed peak": lambda p: (-((x - p[1]) / 40).square()).exp() + 1e-3 * (p[2] - 40),
        "edge": lambda p: torch.sigmoid((x - p[1]) / p[2]),
    }[kind]
    truth = torch.tensor([5, 550, 40] + [2] * (level + spare), dtype=dtype)
    model = lambda p: p[0] * shape(p) + (p[3] if level else 0)
    y = model(truth) + 0.05 * randn(100, seed=seed, dtype=dtype)
    loss = lambda p: (model(p) - y).square().sum() + (p[3 + level :] - 2).cosh().sum() - spare
    start = torch.ones_like(truth)
    start[1:3] = torch.tensor(draw([(1, 1), (1, 30), (2000, 20), (520, 30), (580, 60)]))
    # On the plateau, the shape explains nothing. A curved valley to an infinitely wide shape is a limit in stopping.md.
    return Trap(loss, start, lambda p: loss(p) < (y - y.mean()).square().sum() * 0.99)


def uncentred_head(seed):
    """A float32 head has a column of ones for its bias, and one column that lies far from 0."""
    draw = random.Random(seed).choice
    others, ratio, ridge = draw([0, 3, 40]), draw([1, 30, 1e3, 7e3, 3e4]), draw([0, 0, 1e-12])
    z = randn(400, 1 + others, seed=seed, dtype=torch.float32)
    scale, ones = draw([1, 100]), torch.ones(400, 1)
    x, scores = torch.cat([ones, scale * (ratio + z[:, :1]), z[:, 1:]], 1), 2 * z[:, 0] + z[:, 1:].sum(1) / 3
    y, link = scores + randn(400, seed=seed + 1, dtype=torch.float32), draw([F.mse_loss, F.huber_loss, None])
    of_scores = lambda scores: link(scores, y) if link else F.softplus(-y.sign() * scores).mean()
    loss = lambda w: of_scores(x @ w) + ridge * w[1:].square().sum()
    return Trap(loss, torch.zeros(2 + others), lambda w: loss(w) < 1.05 * of_scores(scores))


def unequal_parts(seed):
    """Decays whose heights span four decades are summed in a loop, in float32. Each must get the fit it gets alone."""
    draw = random.Random(seed).choice
    count, t = draw([3, 8, 16]), torch.linspace(5, 320, 32)
    shares = torch.rand(2, count, generator=torch.Generator().manual_seed(seed))
    truth = torch.stack([10 ** (4 * shares[0]), 20 + 140 * shares[1]], 1)
    curves = lambda p: p.view(-1, 2)[:, :1] * (-t / p.view(-1, 2)[:, 1:]).exp()
    y = curves(truth) + 0.01 * truth[:, :1] * randn(count, 32, seed=seed, dtype=torch.float32)
    loss = lambda p: sum(row.square().sum() for row in curves(p) - y)

    def is_right(p):
        alone = [least_squares_of(curves, *each) for each in zip(truth, y, strict=True)]
        return loss(p) < (1 + 1e-4) * sum(alone)

    return Trap(loss, torch.tensor([500.0, 80]).repeat(count), is_right)


def least_squares_of(curves, start, y):
    return 2 * least_squares(lambda p: (curves(torch.tensor(p))[0] - y).numpy(), start.double(), x_scale="jac").cost

"""Seeded convex problems with boxes, barriers, L1 terms and uneven units, each with SciPy's least loss.

SciPy gets each problem in its natural form: even units, a start in the interior, and no floor under 1e-9.
"""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from cases import randn
from oracles import scipy_minimum

# Of a positive u and a positive c. Each has its least at u = c, and is infinitely steep at 0.
BARRIERS = {
    "log": lambda u, c: u - c + c * (c / u).log(),
    "pole": lambda u, c: c * c / u + u - 2 * c,
    "entropy": lambda u, c: u * (u / c).log() - u + c,
    "root": lambda u, c: u - 2 * (c * u).sqrt() + c,
}
FLOORS = (0.0, 1e-10, 1e-16, 1e-30, 1e-100)


class Convex(NamedTuple):
    loss: Callable
    start: torch.Tensor
    options: dict
    least: float
    name: str


def least_of(function, start, lower, upper):
    return scipy_minimum(function, start, [(lower, upper)] * len(start))[1]


def barrier(seed, dtype=torch.float64):
    draw = random.Random(seed).choice
    kind, floor, size = draw([*BARRIERS, "counts", "shares"]), draw(FLOORS), draw([1, 3, 10, 40])
    c, side = (draw([0.5, 2, 3]) * randn(size, seed=seed)).exp(), draw([1, 1, -1])
    ceiling, coupling = draw([math.inf, math.inf, 1e5]), draw([0, 0, 0.1])
    mixing = randn(5 * size, size, seed=seed + 1).abs() * (randn(5 * size, size, seed=seed + 2) > 0.5) + 1e-3
    counts = torch.poisson(mixing @ c, torch.Generator().manual_seed(seed))

    def function(u):
        own, matrix = c.to(u), mixing.to(u)
        if kind == "counts":  # a Poisson regression with the identity for its link
            return (matrix @ u - counts.to(u) * (matrix @ u).log()).mean()
        if kind == "shares":  # a log at each end of (0, 1)
            return -(own * u.log() + (-u).log1p()).sum()
        return BARRIERS[kind](u, own).sum() + coupling * (matrix @ u).square().mean()

    start = draw([1e-3, 1.0, 100.0, 1e4, 0.0]) * (draw([0, 1]) * randn(size, seed=seed + 3)).exp()
    start[:: draw([1, 2])] *= draw([1, 1, 1, 0, 1e-20])
    if kind == "shares":
        ceiling, start = 1 - floor, start if start.max() > 1e3 else start / (1 + start)
    least = least_of(function, c / (1 + c) if kind == "shares" else c, 1e-9, min(ceiling, 1e9) * (1 - 1e-9))
    bounds = (floor, ceiling) if side > 0 else (-ceiling, -floor)
    name = f"{kind} of {size}, floor {floor:g}, from {start[0]:.1g}"
    return Convex(lambda x: function(x if side > 0 else -x), (side * start).to(dtype), {"bounds": bounds}, least, name)


def regression(seed, dtype=torch.float64):
    draw = random.Random(seed).choice
    size, decades, is_head = draw([2, 6, 20]), draw([0, 1, 2, 3]), draw([True, False, False])
    x = randn(8 * size, size, seed=seed) + draw([0, 1]) * randn(8 * size, 1, seed=seed + 1)
    truth = x @ randn(size, seed=seed + 2) + 2 * randn(8 * size, seed=seed + 3)
    units = 10 ** (decades * randn(size, seed=seed + 4).clamp(-1, 1))
    link, box, l1 = draw(["squares", "logistic", "huber"]), draw([math.inf, math.inf, 0.7]), draw([0, 0, 0.01])

    def of_logits(z):
        if link == "logistic":
            return F.softplus(-z * truth.sign().to(z)).mean() + 1e-2 * z.square().mean()
        return F.mse_loss(z, truth.to(z)) if link == "squares" else F.huber_loss(z, truth.to(z))

    def split(parts):
        return of_logits(x @ (parts[:size] - parts[size:])) + l1 * (parts.view(2, -1) / units).sum()

    features, scales = (x * units).to(dtype), units.to(dtype)
    loss = (lambda w: of_logits(features @ w)) if is_head else lambda w: of_logits(x.to(w) @ (w * scales))
    options = {"bounds": None if box == math.inf else (-box / units, box / units), "l1_penalty": l1}
    name = f"{link} {'head' if is_head else 'function'} of {size}, {decades} decades, box {box}, L1 {l1}"
    least = least_of(split, torch.zeros(2 * size).double(), 0, box)
    return Convex(loss, torch.zeros(size, dtype=dtype), options, least, name)

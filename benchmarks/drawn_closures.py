"""Closures that are drawn from parts: a model, a spelling of the loss, a side term, a habit, a loop and arguments."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class Model(NamedTuple):
    params: list[Tensor]
    errors: Callable[[], list[Tensor]]  # the loss has a term for each


def mlp(*widths: int) -> nn.Module:
    layers = [part for a, b in zip(widths, widths[1:], strict=False) for part in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def regression(net: nn.Module, rows: int, width: int) -> Model:
    x = torch.randn(rows, width).cumsum(1) / width**0.5
    y = (2 * x[:, :1]).sin() + x[:, 1:2] * x[:, -1:] + 0.1 * torch.randn(rows, 1)
    return Model([*net.parameters()], lambda: [net(x) - y])


def curve() -> Model:
    t, p = torch.linspace(0, 5, 200), torch.tensor([1.0, 0.5, 2.8, 0.1], requires_grad=True)
    y = 2 * (-0.3 * t).exp() * (3 * t).cos() + 0.5 + 0.05 * torch.randn(200)
    return Model([p], lambda: [p[0] * (-p[1] * t).exp() * (p[2] * t).cos() + p[3] - y])


def equation() -> Model:
    net, t = mlp(1, 16, 16, 1), torch.linspace(-1, 1, 400)[:, None].requires_grad_()

    def errors() -> list[Tensor]:
        u = net(t)
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return [slope + 8 * t * u, net(torch.zeros(1, 1)) - 1]

    return Model([*net.parameters()], errors)


def time_steps() -> Model:
    net, t = mlp(2, 16, 2), torch.arange(30) / 10
    y = torch.stack([t.cos(), t.sin()], 1)[:, None] * torch.linspace(0.5, 1, 8)[:, None]

    def errors() -> list[Tensor]:
        states = [y[0]]
        for _ in y[1:]:
            states.append(states[-1] + net(states[-1]) / 10)
        return [state - target for state, target in zip(states[1:], y[1:], strict=True)]

    return Model([*net.parameters()], errors)


def factorisation() -> Model:
    u, v = ((0.1 * torch.randn(size, 4)).requires_grad_() for size in (120, 80))
    y = torch.randn(120, 4) @ torch.randn(4, 80) + 0.3 * torch.randn(120, 80)
    return Model([u, v], lambda: [u @ v.T - y])


def convolution() -> Model:
    net, x = nn.Sequential(nn.Conv1d(1, 6, 5), nn.Tanh(), nn.Conv1d(6, 1, 5)), torch.randn(40, 1, 64).cumsum(2) / 8
    y = x[..., 8:].sin() - x[..., :-8] + 0.05 * torch.randn(40, 1, 56)
    return Model([*net.parameters()], lambda: [net(x) - y])


MODELS: dict[str, Callable[[], Model]] = {
    "head": lambda: regression(nn.Linear(200, 1), 3000, 200),
    "small network": lambda: regression(mlp(5, 20, 1), 200, 5),
    "network": lambda: regression(mlp(8, 32, 32, 1), 1500, 8),
    "curve": curve,
    "equation": equation,
    "time steps": time_steps,
    "factorisation": factorisation,
    "convolution": convolution,
}
SPELLINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "mse_loss": lambda r: F.mse_loss(r, torch.zeros_like(r)),
    "summed squares": lambda r: (r * r).sum(),
    "root mean square": lambda r: (r.square().mean() + 1e-12).sqrt(),
    "huber": lambda r: F.huber_loss(r, torch.zeros_like(r)),
    "cauchy": lambda r: r.square().log1p().mean(),
}
SIDE_TERMS: dict[str, Callable[[list[Tensor], Tensor], Tensor | float]] = {
    "no side term": lambda params, r: 0.0,
    "a penalty": lambda params, r: 1e-4 * sum(p.square().sum() for p in params),
    "a pooled term": lambda params, r: r.mean().square(),
    "a smoothness term": lambda params, r: 0.1 * r.flatten().diff().square().mean(),
}
HABITS = ("no habit", "keeps its losses", "masks a gradient", "logs through a hook", "returns a float")
LOOPS = {"one default step": (1, 20), "ten default steps": (10, 20), "one long step": (1, 300)}  # steps and max_iter
ARGUMENTS: dict[str, dict[str, Any]] = {
    "default tolerances": {},
    "no tolerances": {"tolerance_grad": 0, "tolerance_change": 0},
    "a history of 10": {"history_size": 10},
}
DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Script(NamedTuple):
    model: str
    spelling: str
    side_term: str
    habit: str
    loop: str
    arguments: str
    dtype: str

    @classmethod
    def drawn(cls, seed: int) -> "Script":
        choose = random.Random(seed).choice
        return cls(*(choose([*part]) for part in (MODELS, SPELLINGS, SIDE_TERMS, HABITS, LOOPS, ARGUMENTS, DTYPES)))

    def prepared(self, kind: type, seed: int) -> Callable[[], float]:
        """Return a function that runs the script, and gives its last loss. This sets torch's default dtype."""
        torch.set_default_dtype(DTYPES[self.dtype])
        torch.manual_seed(seed)
        (params, errors), kept = MODELS[self.model](), []
        steps, max_iter = LOOPS[self.loop]
        optimizer = kind(params, max_iter=max_iter, line_search_fn="strong_wolfe", **ARGUMENTS[self.arguments])
        if self.habit == "masks a gradient":
            mask = (torch.arange(params[0].numel()) % 7 != 1).view_as(params[0])
            params[0].register_hook(lambda gradient: gradient * mask)

        def loss() -> Tensor:
            terms = errors()
            if self.habit == "logs through a hook":
                terms[0].register_hook(lambda gradient: kept.append(gradient is None))
            return sum(map(SPELLINGS[self.spelling], terms)) + SIDE_TERMS[self.side_term](params, terms[0])

        def closure() -> Tensor | float:
            optimizer.zero_grad()
            value = loss()
            value.backward()
            if self.habit == "keeps its losses":
                kept.append(value)
            return value.item() if self.habit == "returns a float" else value

        def run() -> float:
            for _ in range(steps):
                optimizer.step(closure)
            return loss().item()

        return run

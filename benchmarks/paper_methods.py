"""The paper's objective, and the methods that its experiments compare."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lgbfgs import LGBFGS

CONVERGED = 1e-12  # of the starting gradient norm


@dataclass(frozen=True)
class Logistic:
    """mean log(1 + exp(−z·w)) + μ/2 ‖w‖², where each row z has unit norm and carries its label's sign."""

    z: Tensor
    mu: float

    @property
    def lipschitz(self) -> float:
        return 0.25 + self.mu

    def loss(self, w: Tensor) -> Tensor:
        return -F.logsigmoid(self.z @ w).mean() + self.mu / 2 * w.dot(w)

    def gradient(self, w: Tensor) -> Tensor:
        return self.mu * w - (self.z @ -w).sigmoid() @ self.z / len(self.z)

    def weights(self, w: Tensor) -> Tensor:
        p = (self.z @ w).sigmoid()
        return p * (1 - p) / len(p)


class Done(Exception):
    pass


@dataclass
class Trace:
    """The gradient's norm after each iteration, over its first value. Recording is off the clock."""

    problem: Logistic
    iterations: int
    norms: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    _resumed: float = 0.0
    _first: float = 0.0

    def record(self, w: Tensor) -> None:
        self.seconds.append(self.seconds[-1] + time.perf_counter() - self._resumed if self.seconds else 0.0)
        norm = self.problem.gradient(w.detach()).norm().item()
        self._first = self._first or norm
        self.norms.append(norm / self._first if norm else 0.0)
        if len(self.norms) > self.iterations or not CONVERGED < self.norms[-1] < 1 / CONVERGED:
            raise Done
        self._resumed = time.perf_counter()


Method = Callable[[Logistic, Tensor, Callable[[Tensor], None]], None]


def trace(method: Method, problem: Logistic, start: Tensor, iterations: int) -> Trace:
    found = Trace(problem, iterations)
    with suppress(Done):
        found.record(start)
        method(problem, start, found.record)
    return found


def gradient_descent(problem: Logistic, w: Tensor, record: Callable[[Tensor], None]) -> None:
    while True:
        w = w - problem.gradient(w) / problem.lipschitz
        record(w)


def lbfgs(pairs: int, scaled: bool) -> Method:
    """L-BFGS with unit steps, from H₀ = I/L or, if `scaled`, from the usual s·y / y·y."""

    def run(problem: Logistic, w: Tensor, record: Callable[[Tensor], None]) -> None:
        history: list[tuple[Tensor, Tensor]] = []  # scaled so that s·y = 1
        gradient = problem.gradient(w)
        while True:
            step, shares = -gradient, []
            for s, y in reversed(history):
                shares.append(s.dot(step))
                step = step - shares[-1] * y
            step = step / (history[-1][1].square().sum() if scaled and history else problem.lipschitz)
            for s, y in history:
                step = step + (shares.pop() - y.dot(step)) * s
            w, previous = w + step, gradient
            gradient = problem.gradient(w)
            if (curvature := step.dot(gradient - previous)) > 0:
                history = [*history, (step / curvature.sqrt(), (gradient - previous) / curvature.sqrt())][-pairs:]
            record(w)

    return run


@dataclass(frozen=True)
class Greedy:
    """Dense greedy BFGS between two iterations."""

    w: Tensor
    matrix: Tensor
    inverse: Tensor
    picked: tuple[int, ...]  # distinct coordinates, in the order of their first pick

    @classmethod
    def fresh(cls, problem: Logistic, w: Tensor) -> "Greedy":
        identity = torch.eye(len(w), dtype=w.dtype)
        return cls(w, problem.lipschitz * identity, identity / problem.lipschitz, ())

    def iterate(self, problem: Logistic, size: int | None = None) -> Iterator["Greedy"]:
        """Go on, in O(d²) an iteration. With `size`, keep to the first `size` coordinates picked from now on."""
        w, b, h, picked = self.w, self.matrix, self.inverse, ()
        squares = problem.z.square()
        while True:
            w = w - h @ problem.gradient(w)
            weights = problem.weights(w)
            ratios = b.diagonal() / (weights @ squares + problem.mu)
            i = picked[int(ratios[list(picked)].argmax())] if len(picked) == size else int(ratios.argmax())
            picked += (i,) * (i not in picked)
            y = (weights * problem.z[:, i]) @ problem.z
            y[i] += problem.mu
            b = torch.addr(b, b[i], b[i] / -b[i, i]).addr_(y, y / y[i])
            hy, h = h @ y / y[i], h.clone()
            h[i] -= hy
            h[:, i] -= hy
            h[i, i] += (1 + y.dot(hy)) / y[i]
            yield Greedy(w, b, h, picked)


def greedy_bfgs(warm: Greedy | None = None, size: int | None = None) -> Method:
    """Dense greedy BFGS, from L·I or from the matrix of a warm start."""

    def run(problem: Logistic, w: Tensor, record: Callable[[Tensor], None]) -> None:
        for state in (warm or Greedy.fresh(problem, w)).iterate(problem, size):
            record(state.w)

    return run


def with_lgbfgs(**options: Any) -> Method:
    def run(problem: Logistic, start: Tensor, record: Callable[[Tensor], None]) -> None:
        w = start.clone().requires_grad_()
        paper = {"line_search_fn": None, "lipschitz": problem.lipschitz} if options.get("method") == "paper" else {}
        limits = {"max_iter": 10**9, "tolerance_grad": 0, "tolerance_change": 0}
        optimizer = LGBFGS([w], callback=lambda _: record(w), **limits, **paper, **options)

        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = problem.loss(w)
            loss.backward()
            return loss

        optimizer.step(closure)

    return run

"""Many small fits in one closure, beside a loop of SciPy's least_squares, Optimistix under vmap, and torch.

All solvers get the same start, in float64. A fit is right if its chi-square is within 0.1 of the least that SciPy finds
from the true values. That is checked on the first fits, and SciPy's time for those is scaled to all.
"""

import argparse
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares

from torch_lgbfgs import LGBFGS

CHECKED = 300
X = np.linspace(0, 1, 48)


class Model(NamedTuple):
    predict: Callable[..., Any]  # of an array library, x, and each parameter
    ranges: list[tuple[float, float]]  # of the true values; every fit starts in the middle


MODELS = {
    "decay": Model(lambda xp, x, a, tau, base: a * xp.exp(-x / tau) + base, [(30, 300), (0.05, 0.5), (0, 10)]),
    "peak": Model(
        lambda xp, x, a, at, width, base: a * xp.exp(-(((x - at) / width) ** 2)) + base,
        [(20, 200), (0.4, 0.6), (0.08, 0.2), (0, 10)],
    ),
    "two decays": Model(
        lambda xp, x, a, k, b, m: a * xp.exp(-k * x) + b * xp.exp(-m * x), [(100, 300), (10, 30), (100, 300), (1, 3)]
    ),
}


class Task(NamedTuple):
    model: Model
    truth: np.ndarray
    y: np.ndarray  # with noise of size 1

    @classmethod
    def drawn(cls, model: Model, fits: int) -> "Task":
        rng = np.random.default_rng(0)
        truth = rng.uniform(*np.transpose(model.ranges), (fits, len(model.ranges)))
        return cls(model, truth, model.predict(np, X, *truth.T[..., None]) + rng.normal(size=(fits, len(X))))

    @property
    def start(self) -> np.ndarray:
        return np.tile(np.mean(self.model.ranges, 1), (len(self.y), 1))

    def chi_squares(self, p: np.ndarray) -> np.ndarray:
        return ((self.model.predict(np, X, *p[:CHECKED].T[..., None]) - self.y[:CHECKED]) ** 2).sum(1)


def with_scipy(task: Task, start: np.ndarray | None = None) -> tuple[np.ndarray, float]:
    start, began = (task.start if start is None else start)[:CHECKED], time.perf_counter()
    residuals = lambda p, y: task.model.predict(np, X, *p) - y
    ends = [
        least_squares(residuals, p, method="lm", x_scale="jac", args=(y,)).x
        for p, y in zip(start, task.y, strict=False)
    ]
    return np.array(ends), (time.perf_counter() - began) * len(task.y) / len(ends)


def with_torch(kind: type, task: Task) -> tuple[np.ndarray, float]:
    p, x, y = torch.tensor(task.start, requires_grad=True), torch.tensor(X), torch.tensor(task.y)
    optimizer = kind([p], max_iter=300, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = (task.model.predict(torch, x, *p.split(1, 1)) - y).square().sum()
        loss.backward()
        return loss

    began = time.perf_counter()
    optimizer.step(closure)
    return p.detach().numpy(), time.perf_counter() - began


def with_optimistix(task: Task) -> tuple[np.ndarray, float]:
    """Its time leaves out the compilation."""
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    residuals = lambda p, y: task.model.predict(jax.numpy, X, *p) - y
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
    one = lambda p, y: optimistix.least_squares(residuals, solver, p, y, max_steps=100, throw=False).value
    every = jax.jit(jax.vmap(one)).lower(task.start, task.y).compile()
    began = time.perf_counter()
    return np.asarray(every(task.start, task.y)), time.perf_counter() - began


SOLVERS: dict[str, Callable[[Task], tuple[np.ndarray, float]]] = {
    "LGBFGS": lambda task: with_torch(LGBFGS, task),
    "SciPy's loop": with_scipy,
    "torch.optim.LBFGS": lambda task: with_torch(torch.optim.LBFGS, task),
}
if find_spec("optimistix"):
    SOLVERS["Optimistix"] = with_optimistix


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=10_000)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    arguments = parser.parse_args()
    print("| seconds, and fits that are right |", " | ".join(arguments.solvers), "|")
    print("| --- " * (len(arguments.solvers) + 1) + "|")
    for name, model in MODELS.items():
        task, cells = Task.drawn(model, arguments.fits), []
        least = task.chi_squares(with_scipy(task, task.truth)[0])
        for solver in arguments.solvers:
            ends, seconds = SOLVERS[solver](task)
            cells.append(f"{seconds:.2f}, {np.mean(task.chi_squares(ends) < least + 0.1):.0%}")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

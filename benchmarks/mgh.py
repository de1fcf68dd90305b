"""Closure calls to solve the Moré–Garbow–Hillstrom problems, beside torch and SciPy.

A problem is solved at the first loss within 1e-6 (relative) + 1e-12 of a known minimum.
Every solver has its tolerances at 0, 100 pairs and 5,000 calls.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize
import torch
from mgh_problems import PROBLEMS, Problem
from torch import Tensor

from torch_lgbfgs import LGBFGS

MAX_CALLS = 5000
Closure = Callable[[], Tensor]


class Solved(Exception):
    pass


def with_optimizer(cls: type, x: Tensor, closure: Closure) -> None:
    limits = {"max_iter": MAX_CALLS, "max_eval": MAX_CALLS, "tolerance_grad": 0, "tolerance_change": 0}
    cls([x], line_search_fn="strong_wolfe", **limits).step(closure)


def with_scipy(x: Tensor, closure: Closure) -> None:
    def function(values: np.ndarray) -> tuple[float, np.ndarray]:
        x.data = torch.tensor(values)
        return closure().item(), x.grad.numpy()

    options = {"maxfun": MAX_CALLS, "maxiter": MAX_CALLS, "ftol": 0, "gtol": 0, "maxcor": 100}
    scipy.optimize.minimize(function, x.detach().numpy(), jac=True, method="L-BFGS-B", options=options)


SOLVERS = {
    "LGBFGS": partial(with_optimizer, LGBFGS),
    "torch.optim.LBFGS": partial(with_optimizer, torch.optim.LBFGS),
    "SciPy L-BFGS-B": with_scipy,
}


def calls_to_solve(solver: Callable[[Tensor, Closure], None], problem: Problem) -> int | None:
    x, calls = torch.tensor(problem.start, dtype=torch.float64, requires_grad=True), 0

    def closure() -> Tensor:
        nonlocal calls
        calls += 1
        x.grad = None
        loss = problem.residuals(x).square().sum()
        if any(abs(loss.item() - least) <= 1e-6 * least + 1e-12 for least in problem.least):
            raise Solved
        loss.backward()
        return loss

    with contextlib.suppress(Solved):
        solver(x, closure)
        return None
    return calls


def main() -> None:
    torch.set_num_threads(1)
    print("| problem | d |", " | ".join(SOLVERS), "|\n" + "| --- " * (len(SOLVERS) + 2) + "|")
    for name, problem in PROBLEMS.items():
        counts = (calls_to_solve(solver, problem) or "not solved" for solver in SOLVERS.values())
        print(f"| {name} | {len(problem.start)} |", " | ".join(map(str, counts)), "|", flush=True)


if __name__ == "__main__":
    main()

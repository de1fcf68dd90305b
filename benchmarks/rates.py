"""Each build's cost beside the clock, and the rates of `torch_lgbfgs/work.py` as this device shows them.

Both columns are in calls: iterations of plain L-BFGS on the same closure, or under constraints the route's own. A
build's time includes what tracing adds to a call. Each figure is the median of a fit's builds.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from closures import Problem, gaussian_process, head, network, unrolled_ode
from torch import Tensor
from torch.utils.benchmark import Timer

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.memory.linalg import has_float64
from torch_lgbfgs.objective.objective import Objective, Point
from torch_lgbfgs.preconditioners.preconditioner import Built
from torch_lgbfgs.preconditioners.schedule import Schedule
from torch_lgbfgs.solvers.hybrid import Hybrid
from torch_lgbfgs.solvers.levenberg_marquardt.solver import LevenbergMarquardt

PROBLEMS: dict[str, tuple[Callable[[str], Problem], list[str], dict[str, float]]] = {
    "head, 5,000 × 384 × 1": (lambda on: head(on, 5000, 384, 1), ["head"], {}),
    "head, 1,000 × 784 × 10": (lambda on: head(on, 1000, 784, 10), ["head"], {}),
    "head, 20,000 × 512 × 10": (lambda on: head(on, 20_000, 512, 10), ["head"], {}),
    "head, 6,000 × 384 × 80": (lambda on: head(on, 6000, 384, 80), ["head"], {}),
    "head with L1, 6,000 × 384 × 10": (lambda on: head(on, 6000, 384, 10), ["head"], {"l1_penalty": 1e-4}),
    "network, 16 wide, 2 derivatives": (lambda on: network(on, 16, 300, 2), ["kronecker"], {}),
    "network, 64 wide, 2 derivatives": (lambda on: network(on, 64, 1000, 2), ["kronecker"], {}),
    "network, 256 wide, 1 derivative": (lambda on: network(on, 256, 300, 1), ["kronecker"], {}),
    "network, 40 wide": (lambda on: network(on, 40, 2000, 0), ["kronecker"], {}),
    "squares of a network, 20 wide, 2 derivatives": (lambda on: network(on, 20, 2000, 2, True), ["gauss-newton"], {}),
    "squares of a network, 64 wide, 1 derivative": (lambda on: network(on, 64, 300, 1, True), ["gauss-newton"], {}),
    "squares of an unrolled ODE": (lambda on: unrolled_ode(on, 100, True), ["gauss-newton"], {}),
    "Gaussian process, 350 rows": (lambda on: gaussian_process(on, 350), ["general"], {}),
    "unrolled ODE, 100 steps": (lambda on: unrolled_ode(on, 100), ["general"], {}),
}


def fit(make: Callable[[], Problem], before_call: Callable[[], object], **options: float) -> LGBFGS:
    torch.manual_seed(0)
    params, loss = make()
    optimizer = LGBFGS(params, tolerance_grad=0, tolerance_change=0, **options)

    def closure() -> Tensor:
        before_call()
        optimizer.zero_grad()
        (value := loss()).backward()
        return value.item()  # which waits for the device

    optimizer.step(closure)
    return optimizer


def plain_call(make: Callable[[], Problem], **constraints: float) -> float:
    starts: list[float] = []
    fit(make, lambda: starts.append(time.perf_counter()), max_iter=30, **constraints or {"greedy_size": 0})
    return statistics.median(b - a for a, b in zip(starts, starts[1:], strict=False))


def cost_and_clock(make: Callable[[], Problem], route: str, options: dict[str, float]) -> tuple[float, float]:
    """A preconditioner is made due every 8 calls, and Levenberg-Marquardt gets every turn, whatever they have saved."""
    call, started, found = plain_call(make, **options), [0.0], []
    build, iterate = Schedule.build, LevenbergMarquardt.iterate

    def timed_build(self: Schedule, *arguments: Any) -> object:
        which, began = self.due, started[0]
        predicted = which.cost
        outcome = build(self, *arguments)
        if which.route == route and (isinstance(outcome, Built) or which is not self.head):
            found.append((predicted or which.cost, (time.perf_counter() - began) / call - 1))
        return outcome

    def timed_iteration(self: LevenbergMarquardt, objective: Objective, point: Point, is_last: bool) -> object:
        began, calls = time.perf_counter(), objective.closure.calls
        outcome = iterate(self, objective, point, is_last)
        found.append((self.budget.spent, (time.perf_counter() - began) / call - (objective.closure.calls - calls)))
        return outcome

    def choose(self: Schedule, *_: Any) -> None:
        if route in self.not_before and self.progress.calls >= 8 and len(found) < 3:
            self.due = self.by_route[route]

    with (
        mock.patch.multiple(Schedule, build=timed_build, choose=choose),
        mock.patch.object(LevenbergMarquardt, "iterate", timed_iteration),
        mock.patch.object(Hybrid, "_available", 1e9 if route == "gauss-newton" else -1),
        mock.patch("torch_lgbfgs.preconditioners.kronecker.preconditioner.LEAST_MISFIT", 0),
    ):
        max_iter = 200 if route == "gauss-newton" else 30
        fit(make, lambda: started.__setitem__(0, time.perf_counter()), max_iter=max_iter, **options)
    costs, clocks = zip(*found or [(math.nan, math.nan)], strict=True)
    return statistics.median(costs), statistics.median(clocks)


def seconds(work: Callable[[], object]) -> float:
    timer = Timer("work()", globals={"work": work}, num_threads=torch.get_num_threads())
    return timer.blocked_autorange(min_run_time=0.5).median


def chain(device: str, length: int) -> Problem:
    """A tiny closure with so many more steps, each of three operations with its backward pass."""
    u = torch.tensor([-1.2, 1.0] * 10, device=device, requires_grad=True)

    def loss() -> Tensor:
        v = u
        for _ in range(length):
            v = v * 1
        return (v - 2).cosh().cumsum(0).square().sum()

    return [u], loss


def measured_rates(device: str) -> dict[str, float]:
    square, long = (
        torch.rand(side := 1000 if device == "cpu" else 4000, side, device=device),
        torch.rand(2**25, device=device),
    )
    flop, short = seconds(lambda: square @ square) / (2 * len(square) ** 3), plain_call(lambda: chain(device, 0))
    definite = square @ square.T + 100 * torch.eye(side, device=device)
    double = square.double() if has_float64(square.device) else square
    return {
        "iteration": short / flop,
        "operation": (plain_call(lambda: chain(device, 100)) - short) / 300 / flop,
        "entry": seconds(lambda: long.mul_(1)) / len(long) / flop,
        "decomposition": seconds(lambda: torch.linalg.cholesky(definite)) / (len(square) ** 3 / 3) / flop,
    } | ({"double": seconds(lambda: double @ double) / (2 * side**3) / flop} if double.dtype == torch.float64 else {})


def report(device: str) -> None:
    print(", ".join(f"{name} = {rate:.2g}" for name, rate in measured_rates(device).items()), end="\n\n")
    print("| closure | route | cost | clock |\n" + "| --- " * 4 + "|")
    for name, (make, routes, options) in PROBLEMS.items():
        for route in routes:
            cost, clock = cost_and_clock(partial(make, device), route, options)
            print(f"| {name} | {route} | {cost:.1f} | {clock:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    report(parser.parse_args().device)

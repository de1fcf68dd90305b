"""Small smooth networks: each solver gets the same seconds, and each peer reports the best of its settings.

The target is the lowest loss that torch.optim.LBFGS reaches. The error is on points outside the loss.
Two peers are in the extra "peers", and are left out without it.
"""

import argparse
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import scipy.optimize
import torch
import torchzero
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_lgbfgs import LGBFGS

ENDLESS = 10**9
F32, F64 = torch.float32, torch.float64


class Problem(NamedTuple):
    """A loss on points in the square [−1, 1]², and the function that makes it zero."""

    loss: Callable[[nn.Module, Tensor], Tensor]
    solution: Callable[[Tensor], Tensor]
    # The same loss for Levenberg-Marquardt, as the mean square of `residuals(net, rows(points))`.
    rows: Callable[[Tensor], Tensor]
    residuals: Callable[[nn.Module, Tensor], Tensor]


def wave(points: Tensor) -> Tensor:
    return torch.sin(math.pi * points).prod(1)


def edge_of(points: Tensor) -> Tensor:
    return points[:200].detach() / points[:200].detach().abs().amax(1, keepdim=True)


def helmholtz(net: nn.Module, points: Tensor) -> Tensor:
    """Δu + u = (1 − 2π²) · wave, with u = 0 on the edge."""
    slopes = lambda values: torch.autograd.grad(values.sum(), points, create_graph=True)[0]
    u = net(points.requires_grad_())[:, 0]
    laplacian = sum(slopes(first)[:, axis] for axis, first in enumerate(slopes(u).T))
    residual = laplacian + u - (1 - 2 * math.pi**2) * wave(points.detach())
    return residual.square().mean() + 30 * net(edge_of(points)).square().mean()


def helmholtz_rows(points: Tensor) -> Tensor:
    """A point, and the weights of the equation and of the edge's condition there."""
    edge = edge_of(points)
    inside, outside = ((len(points) + len(edge)) / len(part) for part in (points, edge))
    parts = ((points, [inside**0.5, 0]), (edge, [0, (30 * outside) ** 0.5]))
    return torch.cat([torch.cat([part, part.new_tensor(weights).expand_as(part)], 1) for part, weights in parts])


def helmholtz_residuals(net: nn.Module, rows: Tensor) -> Tensor:
    points, (inside, edge) = rows[:, :2], rows[:, 2:].T
    slopes = torch.func.grad(lambda x: net(x).sum())
    axes = torch.eye(2, dtype=rows.dtype)
    laplacian = sum(torch.func.grad(lambda x, axis=axis: (slopes(x) @ axis).sum())(points) @ axis for axis in axes)
    u = net(points)[:, 0]
    return inside * (laplacian + u - (1 - 2 * math.pi**2) * wave(points)) + edge * u


def ripple(points: Tensor) -> Tensor:
    return torch.cos(6 * points.square().sum(1)) * torch.exp(points[:, 0] - 1)


def misfit(net: nn.Module, points: Tensor) -> Tensor:
    return net(points)[:, 0] - ripple(points)


PROBLEMS = {
    "helmholtz": Problem(helmholtz, wave, helmholtz_rows, helmholtz_residuals),
    "ripple": Problem(lambda net, points: misfit(net, points).square().mean(), ripple, torch.clone, misfit),
}


class OutOfTime(Exception):
    pass


class Trial:
    """One run: its network, and a closure that keeps the best point and ends the run."""

    def __init__(self, problem: Problem, dtype: torch.dtype, seconds: float) -> None:
        torch.manual_seed(0)
        layers = [layer for width in (2, 24, 24) for layer in (nn.Linear(width, 24), nn.Tanh())]
        self.net = nn.Sequential(*layers, nn.Linear(24, 1)).to(dtype)
        self.params = list(self.net.parameters())
        self.points, self.fresh = (2 * torch.rand(2, 1200, 2) - 1).to(dtype)
        self.problem, self.seconds = problem, seconds
        self.records: list[tuple[float, float]] = []  # the seconds and the loss at each new low
        self.start = time.perf_counter()

    @property
    def share(self) -> float:
        return (time.perf_counter() - self.start) / self.seconds

    def closure(self, backward: bool = True) -> Tensor:
        self.check_time()
        self.net.zero_grad()
        with torch.enable_grad():
            loss = self.problem.loss(self.net, self.points.detach())
            if backward:
                loss.backward()
        self.record(loss.item())
        return loss

    def check_time(self) -> None:
        if self.share > 1 and self.records:
            raise OutOfTime

    def record(self, loss: float) -> None:
        if not self.records or loss < self.loss:
            self.records.append((self.share * self.seconds, loss))
            self.best = parameters_to_vector(self.params).detach()

    @property
    def loss(self) -> float:
        return self.records[-1][1]

    def seconds_to(self, target: float) -> float:
        return next((seconds for seconds, loss in self.records if loss <= target), math.inf)

    def error(self) -> float:
        vector_to_parameters(self.best, self.params)
        return (self.net(self.fresh)[:, 0] - self.problem.solution(self.fresh)).square().mean().sqrt().item()


def lbfgs(optimizer_class: type, trial: Trial, **options: Any) -> None:
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    optimizer_class(trial.params, max_iter=ENDLESS, **tolerances, **options).step(trial.closure)


def scipy_bfgs(threads: int | None, trial: Trial) -> None:
    def evaluate(x: Any) -> tuple[float, Any]:
        vector_to_parameters(torch.tensor(x, dtype=trial.points.dtype), trial.params)
        return trial.closure().item(), parameters_to_vector(p.grad for p in trial.params).double().numpy()

    start = parameters_to_vector(trial.params).detach().numpy()
    with threadpool_limits({"libscipy_openblas": threads}):  # more speed up its update, and slow the closure down
        scipy.optimize.minimize(evaluate, start, jac=True, method="BFGS", options={"gtol": 0, "maxiter": ENDLESS})


def quasi_newton(update: type, trial: Trial) -> None:
    optimizer = torchzero.Optimizer(trial.params, update(), torchzero.m.StrongWolfe())
    while True:
        optimizer.step(trial.closure)


def soap(rate: float, trial: Trial) -> None:
    """The rate falls along a cosine, to 0 as the time ends."""
    optimizer = torchzero.Optimizer(trial.params, torchzero.m.SOAP(0.99, 0.99, 0.99), torchzero.m.LR(rate))
    while True:
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * min(trial.share, 1))) / 2
        optimizer.step(trial.closure)


def self_scaled(method: str, trial: Trial) -> None:
    from scimba_torch.optimizers.ssbroyden import SSBroyden

    torch.set_default_device(None)  # its import sets both defaults
    torch.set_default_dtype(trial.points.dtype)
    optimizer = SSBroyden(trial.params, tolerance_grad=1e-300, method=method)
    torch.set_default_dtype(F32)
    while True:
        optimizer.step(trial.closure)


class Residuals(nn.Module):
    def __init__(self, trial: Trial) -> None:
        super().__init__()
        self.net, self.residuals = trial.net, trial.problem.residuals

    def forward(self, rows: Tensor) -> Tensor:
        return self.residuals(self.net, rows)[:, None]


def levenberg_marquardt(start: float, fall: float, rise: float, trial: Trial) -> None:
    """λ starts so, and is multiplied by `fall` after a success and by `rise` after a failure."""
    import torch_levenberg_marquardt as peer

    damping = peer.damping.StandardDampingStrategy(start, fall, rise, min_value=1e-16)
    module = peer.training.LevenbergMarquardtModule(Residuals(trial), None, damping, solve_method="cholesky")
    rows = trial.problem.rows(trial.points)
    while True:
        trial.check_time()
        trial.record(module.training_step(rows, rows.new_zeros(len(rows), 1))[1].item())


TORCH = "torch.optim.LBFGS"
SOLVERS: dict[str, list[tuple[Callable[[Trial], None], torch.dtype]]] = {
    "LGBFGS, float64": [(partial(lbfgs, LGBFGS), F64)],
    "LGBFGS, float32": [(partial(lbfgs, LGBFGS), F32)],
    TORCH: [
        (partial(lbfgs, torch.optim.LBFGS, history_size=size), dtype) for size in (30, 100) for dtype in (F32, F64)
    ],
    "SciPy BFGS": [(partial(scipy_bfgs, threads), F64) for threads in (1, None)],
    "torchzero BFGS": [(partial(quasi_newton, torchzero.m.BFGS), dtype) for dtype in (F32, F64)],
    "torchzero SSVM": [(partial(quasi_newton, torchzero.m.SSVM), dtype) for dtype in (F32, F64)],
    "torchzero SOAP": [(partial(soap, rate), F32) for rate in (3e-3, 1e-2, 3e-2)],
}
if find_spec("scimba_torch"):
    SOLVERS["scimba SSBroyden"] = [
        (partial(self_scaled, method), dtype) for method in ("ssbroyden", "ssbfgs") for dtype in (F64, F32)
    ]
if find_spec("torch_levenberg_marquardt"):
    SOLVERS["torch-levenberg-marquardt"] = [
        (partial(levenberg_marquardt, *damping), dtype)
        for damping in ((1e-3, 0.1, 10), (1e-3, 1 / 3, 2), (1, 1 / 3, 2))
        for dtype in (F64, F32)
    ]


def run(problem: Problem, solve: Callable[[Trial], None], dtype: torch.dtype, seconds: float) -> Trial:
    for limit in (0.0001, seconds):  # lazy imports are nobody's cost
        trial = Trial(problem, dtype, limit)
        with suppress(OutOfTime):
            solve(trial)
    return trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="for each setting of each solver")
    seconds = parser.parse_args().seconds
    for name, problem in PROBLEMS.items():
        found = {solver: [run(problem, *each, seconds) for each in settings] for solver, settings in SOLVERS.items()}
        target = min(trial.loss for trial in found[TORCH])
        print(f"| {name} | seconds to torch's loss | last loss | rms error |", "| --- " * 4 + "|", sep="\n")
        for solver, trials in found.items():
            best, soonest = min(trials, key=lambda trial: trial.loss), min(trial.seconds_to(target) for trial in trials)
            reached = f"{soonest:.1f}" if soonest < math.inf else "not reached"
            print(f"| {solver} | {reached} | {best.loss:.1e} | {best.error():.1e} |")
        print(flush=True)


if __name__ == "__main__":
    main()

"""Solve the heat equation with a physics-informed network, by LGBFGS and by torch.optim.LBFGS.

    u_t = u_xx / 10 for x and t in [0, 1],   u = 0 at both ends,   u(x, 0) = sin πx + sin(3πx) / 2

Each sine decays at its own rate, so the solution is known, and the errors are measured against it.
"""

import argparse
import math
import time
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import LogNorm
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_lgbfgs import LGBFGS

DIFFUSION = 0.1
GRID = torch.linspace(0, 1, 101, dtype=torch.float64)  # the last digits need float64


class Fit(NamedTuple):
    times: list[float]  # at each closure call
    losses: list[float]
    error: Tensor  # absolute, on the grid, as (x, t)


def solution(x: Tensor, t: Tensor) -> Tensor:
    mode = lambda k: torch.sin(k * math.pi * x) * torch.exp(-DIFFUSION * (k * math.pi) ** 2 * t)
    return mode(1) + mode(3) / 2


def fit(name: str, optimizer_class: type, calls: int) -> Fit:
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh())
    net.append(nn.Linear(24, 1)).to(GRID)
    u = lambda x, t: net(4 * torch.stack([x, t], -1) - 2)[..., 0]
    x, t = (values.requires_grad_() for values in torch.quasirandom.SobolEngine(2).draw(1024).T.to(GRID, copy=True))
    known_x, known_t = torch.cat([GRID, 0 * GRID, 0 * GRID + 1]), torch.cat([0 * GRID, GRID, GRID])
    known_u = solution(known_x, known_t)
    optimizer = optimizer_class(
        net.parameters(), max_iter=calls, max_eval=calls,
        tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe",
    )  # fmt: skip
    times, losses, start = [], [], time.perf_counter()

    def closure() -> Tensor:
        optimizer.zero_grad()
        u_x, u_t = torch.autograd.grad(u(x, t).sum(), (x, t), create_graph=True)
        (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
        loss = (u_t - DIFFUSION * u_xx).square().mean() + 10 * (u(known_x, known_t) - known_u).square().mean()
        loss.backward()
        times.append(time.perf_counter() - start)
        losses.append(loss.item())
        bar.update()
        return loss

    with tqdm(total=calls, desc=name, unit="call") as bar:
        optimizer.step(closure)
    points = torch.meshgrid(GRID, GRID, indexing="ij")
    return Fit(times, losses, (u(*points) - solution(*points)).abs().detach())


def report(fits: dict[str, Fit]) -> None:
    level = max(min(fit.losses) for fit in fits.values())
    print(f"{'':18} {'seconds':>8} {'loss':>9} {'largest error':>14}   seconds to a loss of {level:.1e}")
    for name, fit in fits.items():
        reached = next(seconds for seconds, loss in zip(fit.times, fit.losses, strict=True) if loss <= level)
        print(f"{name:18} {fit.times[-1]:8.1f} {min(fit.losses):9.1e} {fit.error.max():14.1e}   {reached:.1f}")


def plot(fits: dict[str, Fit], path: Path) -> None:
    figure, (by_time, *maps) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    most = max(fit.error.max().item() for fit in fits.values())
    for (name, fit), axes in zip(fits.items(), maps, strict=True):
        by_time.semilogy(fit.times, torch.tensor(fit.losses).cummin(0).values, label=name)
        colours = LogNorm(most / 1e5, most, clip=True)
        image = axes.imshow(fit.error.clamp_min(1e-12).numpy(), origin="lower", extent=(0, 1, 0, 1), norm=colours)
        axes.set(title=f"error of {name}", xlabel="t", ylabel="x")
    by_time.set(xlabel="seconds", ylabel="lowest loss so far")
    by_time.legend()
    figure.colorbar(image, ax=maps)
    figure.savefig(path, dpi=100)
    print(f"Plot: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--calls", type=int, default=3000, help="max_iter and max_eval, for each optimizer")
    parser.add_argument("--plot", type=Path, default="results/pinn.png")
    args = parser.parse_args()
    if args.calls < 1:
        parser.error("--calls must be 1 or more")
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    classes = {"LGBFGS": LGBFGS, "torch.optim.LBFGS": torch.optim.LBFGS}
    torch.optim.SGD([torch.zeros(1)]).step()  # torch's lazy imports, off both clocks
    fits = {name: fit(name, cls, args.calls) for name, cls in classes.items()}
    report(fits)
    plot(fits, args.plot)


if __name__ == "__main__":
    main()

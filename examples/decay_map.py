"""Map a decay time over an image: each pixel is a fit of its own, and one closure holds them all."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_lgbfgs import covariance, minimize

ECHOES = torch.linspace(10, 320, 32)  # ms
NOISE = 15.0
# Discs of a phantom: the centre, the radius, the amplitude, and the decay time in ms. Later ones cover earlier ones.
DISCS = [(0, 0, 2, 500, 60), (-0.4, -0.4, 0.3, 1000, 30), (0.4, -0.4, 0.3, 800, 110), (0, 0.4, 0.4, 1200, 180)]


def signal(maps: Tensor) -> Tensor:
    """From (side, side, 2) to (side, side, echoes)."""
    amplitude, decay_time = maps.split(1, -1)
    return amplitude * torch.exp(-ECHOES / decay_time)


def phantom(side: int) -> Tensor:
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, side)] * 2, indexing="ij")
    maps = torch.zeros(side, side, 2)
    for x, y, radius, *values in DISCS:
        maps[(across - x).hypot(down - y) < radius] = torch.tensor(values, dtype=maps.dtype)
    return maps


def plot(panels: dict[str, tuple[Tensor, float]], path: Path) -> None:
    figure, axes = plt.subplots(1, len(panels), figsize=(11, 3.1), layout="constrained")
    for panel, (title, (image, most)) in zip(axes, panels.items(), strict=True):
        figure.colorbar(panel.imshow(image, vmin=0, vmax=most), label="ms")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)
    print(f"Plot: {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, help="of the image, in pixels")
    parser.add_argument("--plot", type=Path, default="results/decay_map.png")
    args = parser.parse_args()
    if args.side < 4:
        parser.error("--side must be 4 or more")
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    truth = phantom(args.side)
    scan = signal(truth) + NOISE * torch.randn(args.side, args.side, len(ECHOES))

    maps = torch.tensor([800.0, 80.0]).repeat(args.side, args.side, 1).requires_grad_()
    groups = [{"params": [maps], "bounds": (1, None)}]
    loss = lambda: F.mse_loss(signal(maps), scan)
    start = time.perf_counter()
    result = minimize(loss, groups)
    seconds = time.perf_counter() - start
    errors = covariance(loss, groups, "least_squares").stderr[0][..., 1]

    found, true = maps.detach()[..., 1], truth[..., 1]
    covered = ((found - true).abs() < 1.96 * errors).double().mean()
    converged = f"{result.converged_rows.sum()} of {true.numel()} fits converged"
    print(f"{converged} in {result.closure_calls} calls, {seconds:.1f} s")
    print(f"The 95% intervals cover {covered:.1%} of the true decay times")
    plot({"true decay time": (true, 200), "fitted": (found, 200), "standard error": (errors, 4)}, args.plot)


if __name__ == "__main__":
    main()

"""Fit a dose-response curve, and draw its 95% confidence band by the delta method."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torch_lgbfgs import covariance, minimize

NAMES = ("bottom", "top", "half dose", "slope")


def response(dose: Tensor, p: Tensor) -> Tensor:
    bottom, top, half_dose, slope = p
    return bottom + (top - bottom) / (1 + (half_dose / dose) ** slope)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default="results/confidence_band.png")
    args = parser.parse_args()
    args.plot.parent.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    dose, truth = torch.logspace(-9, -5.5, 8).repeat(5), torch.tensor([10, 100, 1e-7, 1.2])
    y = response(dose, truth) + 7 * torch.randn(len(dose))

    p = torch.tensor([1, 80, 3e-7, 1], requires_grad=True)
    loss = lambda: (response(dose, p) - y).square().sum()
    minimize(loss, [p])
    found = covariance(loss, [p], "least_squares")
    for name, value, error in zip(NAMES, p.tolist(), found.stderr[0].tolist(), strict=True):
        print(f"{name:10} {value:.3g} ± {error:.2g}")

    grid, best = torch.logspace(-9.3, -4.7, 200, dtype=torch.float64), p.detach().double()
    slopes = torch.func.jacfwd(response, argnums=1)(grid, best)
    curve, width = response(grid, best), 1.96 * (slopes @ found.matrix * slopes).sum(1).sqrt()
    figure, panel = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    panel.plot(dose, y, "o", color="gray", markersize=4, label="data")
    panel.plot(grid, response(grid, truth), "k:", label="truth")
    panel.plot(grid, curve, label="fit")
    panel.fill_between(grid, curve - width, curve + width, alpha=0.25, label="95% band")
    panel.set(xscale="log", xlabel="dose, mol/l", ylabel="response")
    panel.legend()
    figure.savefig(args.plot, dpi=100)
    print(f"Plot: {args.plot}")


if __name__ == "__main__":
    main()

"""Measure the rates of `torch_lgbfgs/curvature/costs.py`, in floating-point operations of a large product."""

import argparse
from collections.abc import Callable

import torch
from torch.utils.benchmark import Timer

from torch_lgbfgs import LGBFGS


def seconds(work: Callable[[], object]) -> float:
    timer = Timer("work()", globals={"work": work}, num_threads=torch.get_num_threads())
    return timer.blocked_autorange(min_run_time=1).median


def iteration(operations: int, device: str) -> float:
    """The time for each call of a tiny closure with so many more operations, the optimizer's work included."""
    start = torch.tensor([-1.2, 1.0] * 10, device=device)

    def fit() -> int:
        u = start.clone().requires_grad_()
        optimizer = LGBFGS([u], max_iter=30, greedy_size=0)

        def closure() -> torch.Tensor:
            optimizer.zero_grad()
            v = u
            for _ in range(operations):
                v = v * 1
            loss = (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum()
            loss.backward()
            return loss

        optimizer.step(closure)
        return optimizer.result.closure_calls

    return seconds(fit) / fit()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    square, long = torch.rand(1500, 1500, device=device), torch.rand(2**25, device=device)
    flop = seconds(lambda: square @ square) / (2 * len(square) ** 3)
    short = iteration(0, device)
    print(f"OVERHEAD = {short / flop:.1e}")
    print(f"OPERATION = {(iteration(100, device) - short) / 100 / flop:.1e}")
    print(f"ENTRY = {seconds(lambda: long * 2) / (2 * len(long)) / flop:.0f}")


if __name__ == "__main__":
    main()

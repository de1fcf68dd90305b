"""Each renewal's price beside the clock, and the rates of `torch_lgbfgs/work.py` as this device shows them.

Both columns are in calls: iterations of plain L-BFGS on the same closure. A renewal's time includes what watching adds
to a call. Each figure is the median of a fit's renewals.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from unittest import mock

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.benchmark import Timer

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.curvature import scheduler
from torch_lgbfgs.curvature.source import Built

Problem = tuple[list[Tensor], Callable[[], Tensor]]


def head(rows: int, width: int, classes: int) -> Problem:
    steps = torch.randn(rows, width) / width**0.5
    y = (2 * steps @ torch.randn(width, max(classes, 2)) + torch.randn(rows, max(classes, 2))).argmax(1)
    x, model = steps.cumsum(1), nn.Linear(width, classes)
    data = F.cross_entropy if classes > 1 else lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.to(z))
    return [*model.parameters()], lambda: data(model(x), y) + 1e-3 * model.weight.square().sum()


def network(width: int, points: int, derivatives: int) -> Problem:
    hidden = [part for _ in range(2) for part in (nn.Linear(width, width), nn.Tanh())]
    net, x = nn.Sequential(nn.Linear(2, width), nn.Tanh(), *hidden, nn.Linear(width, 1)), torch.rand(points, 2)
    target = (3 * x.sum(1)).sin()

    def loss() -> Tensor:
        u = term = net(x.requires_grad_(derivatives > 0))[:, 0]
        for _ in range(derivatives):
            term = torch.autograd.grad(term.sum(), x, create_graph=True)[0][:, 0]
        return (u + 0.1 * term - target).square().mean()

    return [*net.parameters()], loss


def gaussian_process(rows: int) -> Problem:
    x, logs = torch.randn(rows, 10), torch.zeros(12, requires_grad=True)
    y = x[:, :1].sin() + 0.3 * torch.randn(rows, 1)

    def loss() -> Tensor:
        u = x / (3 * logs[:10].exp())
        near = (u @ u.T - u.square().sum(1) / 2 - u.square().sum(1, keepdim=True) / 2).exp()
        root = torch.linalg.cholesky(logs[10].exp() * near + (logs[11].exp() + 0.01) * torch.eye(rows))
        return torch.linalg.solve_triangular(root, y, upper=False).square().mean() / 2 + root.diagonal().log().mean()

    return [logs], loss


def unrolled_ode(steps: int) -> Problem:
    def solve(k: Tensor) -> Tensor:
        path = [torch.ones(2)]
        for _ in range(steps):
            prey, hunters = path[-1]
            slope = torch.stack([k[0] * prey - k[1] * prey * hunters, k[2] * prey * hunters - k[3] * hunters])
            path.append(path[-1] + 2 / steps * slope)
        return torch.stack(path)

    seen, k = solve(torch.tensor([1.5, 1.0, 1.0, 2.0])), torch.tensor([1.3, 0.9, 1.1, 1.8], requires_grad=True)
    return [k], lambda: (solve(k) - seen).cosh().mean()


PROBLEMS: dict[str, tuple[Callable[[], Problem], list[str], dict[str, float]]] = {
    "head, 5,000 × 384 × 1": (lambda: head(5000, 384, 1), ["head"], {}),
    "head, 1,000 × 784 × 10": (lambda: head(1000, 784, 10), ["head"], {}),
    "head, 20,000 × 512 × 10": (lambda: head(20_000, 512, 10), ["head"], {}),
    "head, 6,000 × 384 × 80": (lambda: head(6000, 384, 80), ["head"], {}),
    "head with L1, 6,000 × 384 × 10": (lambda: head(6000, 384, 10), ["head"], {"l1_penalty": 1e-4}),
    "network, 16 wide, 2 derivatives": (lambda: network(16, 300, 2), ["general", "kronecker"], {}),
    "network, 64 wide, 2 derivatives": (lambda: network(64, 1000, 2), ["kronecker"], {}),
    "network, 256 wide, 1 derivative": (lambda: network(256, 300, 1), ["kronecker"], {}),
    "network, 40 wide": (lambda: network(40, 2000, 0), ["kronecker"], {}),
    "Gaussian process, 350 rows": (lambda: gaussian_process(350), ["general"], {}),
    "unrolled ODE, 100 steps": (lambda: unrolled_ode(100), ["general"], {}),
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


def plain_call(make: Callable[[], Problem]) -> float:
    starts: list[float] = []
    fit(make, lambda: starts.append(time.perf_counter()), max_iter=30, greedy_size=0)
    return statistics.median(b - a for a, b in zip(starts, starts[1:], strict=False))


def price_and_clock(make: Callable[[], Problem], route: str, options: dict[str, float]) -> tuple[float, float]:
    """The route is made due every 8 calls, whatever its account says."""
    call, started, found = plain_call(make), [0.0], []
    renew = scheduler.Scheduler.renew

    def timed(self: scheduler.Scheduler, *arguments: object) -> object:
        source = self.due
        stated, outcome = self.profile and source.price(self.profile), renew(self, *arguments)
        if isinstance(outcome, Built) or source is not self.first:
            found.append((getattr(outcome, "price", None) or stated, (time.perf_counter() - started[0]) / call - 1))
        return outcome

    def schedule(self: scheduler.Scheduler, *_: float) -> None:
        if self.accounts[route].stretch.calls >= 8 and len(found) < 3:
            self.due = self.sources[route]

    with (
        mock.patch.multiple(scheduler.Scheduler, renew=timed, schedule=schedule),
        mock.patch("torch_lgbfgs.curvature.dense.require_convex_sample"),
        mock.patch("torch_lgbfgs.curvature.kronecker.source.LEAST_MISFIT", 0),
    ):
        fit(make, lambda: started.__setitem__(0, time.perf_counter()), max_iter=30, **options)
    prices, clocks = zip(*found, strict=True)
    return statistics.median(prices), statistics.median(clocks)


def seconds(work: Callable[[], object]) -> float:
    timer = Timer("work()", globals={"work": work}, num_threads=torch.get_num_threads())
    return timer.blocked_autorange(min_run_time=0.5).median


def chain(length: int) -> Problem:
    """A tiny closure with so many more steps, each of three operations with its backward pass."""
    u = torch.tensor([-1.2, 1.0] * 10, requires_grad=True)

    def loss() -> Tensor:
        v = u
        for _ in range(length):
            v = v * 1
        return (v - 2).cosh().cumsum(0).square().sum()

    return [u], loss


def measured_rates() -> dict[str, float]:
    square, long = torch.rand(1000, 1000), torch.rand(2**25)
    flop, short = seconds(lambda: square @ square) / (2 * len(square) ** 3), plain_call(lambda: chain(0))
    definite = square @ square.T + 100 * torch.eye(len(square))
    return {
        "iteration": short / flop,
        "operation": (plain_call(lambda: chain(100)) - short) / 300 / flop,
        "entry": seconds(lambda: long.mul_(1)) / len(long) / flop,
        "decomposition": seconds(lambda: torch.linalg.cholesky(definite)) / (len(square) ** 3 / 3) / flop,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    if (device := parser.parse_args().device) != "cpu":
        torch.set_default_device(device)
    print(", ".join(f"{name} = {rate:.2g}" for name, rate in measured_rates().items()), end="\n\n")
    print("| closure | route | price | clock |\n" + "| --- " * 4 + "|")
    for name, (make, routes, options) in PROBLEMS.items():
        for route in routes:
            print(
                "| {} | {} | {:.1f} | {:.1f} |".format(name, route, *price_and_clock(make, route, options)), flush=True
            )


if __name__ == "__main__":
    main()

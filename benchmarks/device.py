"""Check every route on a device against the CPU, and print the speed-ups over torch.optim.LBFGS and the rates there.

    python benchmarks/device.py --device cuda

A route passes if it runs on the device, keeps its state there, and gains nearly as much as on the CPU.
Both optimizers get the same `max_iter`, and each stops by itself. A time is the median of three runs.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import rates
import torch
from closures import Problem, decays, head, network, smoothing, unrolled_ode
from torch import Tensor

from torch_lgbfgs import LGBFGS

LEAST_SHARE = 0.99  # of the CPU's fall of the loss


class Case(NamedTuple):
    route: str
    make: Callable[[str], Problem]
    max_iter: int
    options: dict[str, Any] = {}


def cases(scale: int) -> dict[str, Case]:
    """`scale` multiplies the rows."""
    softmax = partial(head, rows=500 * scale, width=20 + 10 * scale, classes=5)
    return {
        "head": Case("head", softmax, 100),
        "many classes": Case("head", partial(head, rows=1000 * scale, width=40, classes=100), 30),
        "wide head": Case("head", partial(head, rows=20 * scale, width=200 * scale, classes=3), 100),
        "L1 and bounds": Case("head", softmax, 30, {"l1_penalty": 1e-3, "bounds": (-1, 1)}),
        "smoothing": Case("general", partial(smoothing, size=60), 100),
        "network": Case("kronecker", partial(network, width=16, points=100 * scale, derivatives=1), 120),
        "equation": Case(
            "gauss-newton", partial(network, width=8, points=50 * scale, derivatives=2, squared=True), 200
        ),
        "unrolled ODE": Case("gauss-newton", partial(unrolled_ode, steps=5, squared=True), 20),
        "one robust fit": Case("gauss-newton", partial(decays, fits=1), 20, {"bounds": (0, 40)}),
        "many fits": Case("gauss-newton", partial(decays, fits=100 * scale), 20, {"bounds": (0, 40)}),
        "a global fit": Case("gauss-newton", partial(decays, fits=20 * scale, is_shared=True), 20),
        "secant pairs": Case("secant", softmax, 50, {"greedy_size": 0}),
        "the paper's": Case("head", partial(head, rows=100, width=3, classes=3), 30, {"method": "paper"}),
    }


class Run(NamedTuple):
    fall: float
    seconds: float
    routes: set[str]
    devices: set[str]  # of the saved state


def devices_in(state: Any) -> Iterator[str]:
    if isinstance(state, Tensor):
        yield state.device.type
    elif isinstance(state, dict | list | tuple):
        for part in state.values() if isinstance(state, dict) else state:
            yield from devices_in(part)


def run(case: Case, device: str, kind: type = LGBFGS) -> Run:
    """Two steps, with the state saved and loaded between them."""
    torch.manual_seed(0)
    (params, loss), routes = case.make(device), set()
    own = case.options | {"callback": lambda result: routes.add(result.route)} if kind is LGBFGS else {}
    optimizer = kind(params, max_iter=case.max_iter // 2, line_search_fn="strong_wolfe", **own)

    def closure() -> Tensor:
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    first, start = closure().item(), time.perf_counter()
    for _ in range(2):
        optimizer.step(closure)
        optimizer.load_state_dict(optimizer.state_dict())
    fall = first - loss().item()
    return Run(fall, time.perf_counter() - start, routes, set(devices_in(optimizer.state_dict()["state"])))


def median_run(case: Case, device: str, repeats: int, kind: type = LGBFGS) -> Run:
    """Return the run with the median time, so that a device's slow first use of a kernel does not count."""
    return sorted((run(case, device, kind) for _ in range(repeats)), key=lambda found: found.seconds)[repeats // 2]


def faults(case: Case, found: Run, on_cpu: Run, device: str) -> list[str]:
    checks = {
        f"it took only {sorted(found.routes)}": case.route in found.routes,
        f"its state is on {sorted(found.devices)}": found.devices == {torch.device(device).type},
        f"the loss fell by {found.fall:.6g}, for the CPU's {on_cpu.fall:.6g}": found.fall >= LEAST_SHARE * on_cpu.fall,
    }
    return [fault for fault, holds in checks.items() if not holds]


def check(device: str, scale: int, is_timed: bool = True) -> bool:
    print("| closure | route | seconds | over the CPU | over torch | torch's gain | check |\n" + "| --- " * 7 + "|")
    all_pass = True
    repeats = 3 if is_timed else 1
    for name, case in cases(scale).items():
        found, on_cpu = (median_run(case, place, repeats) for place in (device, "cpu"))
        of_torch = "–", "–"
        if is_timed and not case.options:
            torchs = median_run(case, device, repeats, torch.optim.LBFGS)
            of_torch = f"{torchs.seconds / found.seconds:.1f}x", f"{torchs.fall / found.fall:.1%}"
        verdict = "; ".join(faults(case, found, on_cpu, device))
        all_pass &= not verdict
        times = f"{found.seconds:.2f}", f"{on_cpu.seconds / found.seconds:.1f}x"
        cells = name, case.route, *times, *of_torch, verdict or "passed"
        print("|", " | ".join(cells), "|", flush=True)
    return all_pass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--scale", type=int, default=30, help="multiplies the rows")
    arguments = parser.parse_args()
    try:
        torch.zeros(1, device=arguments.device)
    except (AssertionError, RuntimeError) as error:
        parser.error(f"the device {arguments.device!r} cannot be used: {error}")
    passed = check(arguments.device, arguments.scale)
    print()
    rates.report(arguments.device)
    sys.exit(not passed)

"""Time, closure calls and peak memory of one solver on one head, measured in a process of its own."""

import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from heads import Head
from solvers import SOLVERS, NotApplicable, Solver, limit_threads
from torch import Tensor

from torch_lgbfgs import LGBFGS

REPEAT_SECONDS = 4  # a run is repeated, up to MAX_REPEATS times, until this much time has gone
MAX_REPEATS = 9


@dataclass(frozen=True)
class Measurement:
    seconds: float  # the median, from constructing the solver to the first loss at or under the target
    calls: int
    reached: bool
    call_seconds: float  # of one plain call of the closure
    peak_mib: float  # above the peak of the data and one plain call

    @property
    def outside(self) -> float:
        """The share of the time that plain closure calls do not account for."""
        return max(0.0, 1 - self.calls * self.call_seconds / self.seconds)


class Finished(Exception):
    pass


def optimum(head: Head) -> float:
    """The least loss, certified by a gradient below 1e-8 in float64."""
    head = head.in_float64()
    params = head.start()
    optimizer = LGBFGS(params, max_iter=2000, tolerance_grad=1e-9, tolerance_change=0)
    optimizer.step(lambda: head.backward(params))
    loss = head.backward(params)
    if max(p.grad.abs().max() for p in params) > 1e-8:
        raise RuntimeError(f"no reference optimum for {head.name}: {optimizer.result}")
    return loss


def run_once(solver: Solver, head: Head, target: float, limit: float) -> tuple[float, int, list[Tensor]]:
    calls, point = 0, []

    def report(loss: float, params: Callable[[], list[Tensor]]) -> None:
        nonlocal calls
        calls += 1
        if loss <= target:
            point.extend(p.detach().to(torch.float64, copy=True) for p in params())
        if point or time.perf_counter() - start > limit:
            raise Finished

    start = time.perf_counter()
    with suppress(Finished):
        solver(head, report)
    return time.perf_counter() - start, calls, point


def loss_in_float64(head: Head, point: list[Tensor]) -> float:
    parts = zip(head.x.split(4096), head.y.split(4096), strict=True)
    return sum(len(x) / len(head.x) * sum(replace(head, x=x, y=y).in_float64().terms(point)).item() for x, y in parts)


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure_here(path: Path, name: str, setting: int, target: float, limit: float) -> Measurement | None:
    head, solver = Head(**torch.load(path)), SOLVERS[name][setting]
    limit_threads(name)
    try:
        # Lazy imports and the libraries' first allocations are nobody's cost.
        some = slice(None, None, max(1, len(head.x) // 400))  # the rows may be sorted by class
        run_once(solver, replace(head, x=head.x[some, :40].clone(), y=head.y[some], chunks=1), -1, limit=0.2)
        params, times = head.start(), []
        while len(times) < 3 or (sum(times) < 0.3 and len(times) < 50):
            start = time.perf_counter()
            head.backward(params)
            times.append(time.perf_counter() - start)
        before = peak_mib()
        runs = [run_once(solver, head, target, limit)]
    except NotApplicable:
        return None
    peak, (_, calls, point) = peak_mib() - before, runs[0]
    while point and len(runs) < MAX_REPEATS and sum(run[0] for run in runs) < REPEAT_SECONDS:
        runs.append(run_once(solver, head, target, limit))
    slack = 20 * torch.finfo(head.x.dtype).eps * abs(target)
    reached = bool(point) and loss_in_float64(head, point) <= target + slack
    return Measurement(statistics.median(run[0] for run in runs), calls, reached, statistics.median(times), peak)


@contextmanager
def bench(head: Head, target: float, limit: float) -> Iterator[Callable[[str], Measurement | None]]:
    """Yield a function from a solver's name to its best setting's measurement, or None if it does not apply."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch.optim", "sympy", "matplotlib.pyplot", "sklearn.linear_model"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "head.pt")
        torch.save(vars(head), path)

        def measure(name: str) -> Measurement | None:
            found = []
            for setting in range(len(SOLVERS[name])):
                with ProcessPoolExecutor(1, context) as pool:
                    found.append(pool.submit(measure_here, path, name, setting, target, limit).result())
            return min(filter(None, found), key=lambda m: (not m.reached, m.seconds), default=None)

        yield measure

"""A sweep over the L2 penalty with the fit that `LinearProbe` uses, on one process or several, and its report."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor
from tqdm.auto import tqdm

from ..probe.head import Coefficients
from ..probe.regression import Fit, Regression
from ..probe.rows import Labelled
from ..probe.setup import Setup
from ..result import StopReason


class Trial(NamedTuple):
    l2: float
    fit: Fit
    head: Coefficients  # with an output for each class
    accuracy: float
    seconds: float


def accuracy(head: Coefficients, rows: Labelled) -> float:
    chunks = (rows[some] for some in rows.features.slices(rows.classes))
    return sum((head.logits(some.features).argmax(1) == some.labels).sum() for some in chunks) / len(rows)


def fit_with_torch(regression: Regression, l2: float) -> Fit:
    """It would pair gradients of different objectives, so it does better afresh for each penalty."""
    setup, params, weight = regression.setup, regression.params, regression.weight
    tolerances = (setup.tolerance_grad, setup.tolerance_change)
    optimizer = torch.optim.LBFGS(params, 1, setup.max_iter, None, *tolerances, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        penalty = l2 / 2 * weight.square().sum()
        penalty.backward()
        loss = penalty.detach() + regression.closure()
        for tensor in (loss, *(p.grad for p in params if p.grad is not None)) if dist.is_initialized() else ():
            dist.all_reduce(tensor.div_(dist.get_world_size()))
        return loss

    optimizer.step(closure)
    iterations, calls = (optimizer.state[weight][name] for name in ("n_iter", "func_evals"))
    is_spent = iterations >= setup.max_iter or calls >= optimizer.defaults["max_eval"]
    return Fit(closure().item(), iterations, calls, StopReason.MAX_ITER if is_spent else StopReason.TOLERANCE_GRAD)


SOLVERS: dict[str, Callable[[Regression, float], Fit]] = {"LGBFGS": Regression.fit, "torch.optim.LBFGS": fit_with_torch}


def sweep(solver: str, train: Labelled, held_out: Labelled, setup: Setup, penalties: Sequence[float]) -> list[Trial]:
    """Fit from the strongest penalty to the weakest, each from the last solution.

    Two classes are fitted with one output v. As a softmax they have the outputs ∓v / 2, at half the squared norm.
    """
    regression, trials, is_binary = Regression(train, setup), [], train.classes == 2
    is_quiet = dist.is_initialized() and dist.get_rank() > 0
    for l2 in tqdm(sorted(set(penalties), reverse=True), solver, unit=" penalties", disable=is_quiet):
        start = time.perf_counter()
        fit = SOLVERS[solver](regression, l2 / 2 if is_binary else l2)
        seconds, head = time.perf_counter() - start, regression.head()
        head = Coefficients(*(torch.cat([-part, part]) / 2 for part in head)) if is_binary else head
        trials.append(Trial(l2, fit, head, accuracy(head, held_out), seconds))
    return trials


def report(name: str, trials: list[Trial]) -> None:
    print(f"\n{name}\n{'l2':>8}{'loss':>12}{'accuracy':>10}{'calls':>7}{'seconds':>9}")
    for l2, fit, _, right, seconds in trials:
        note = "" if fit.converged else "  not converged"
        print(f"{l2:8.1e}{fit.loss:12.7f}{right:10.2%}{fit.calls:7}{seconds:9.2f}{note}")
    print(f"{'all':>8}{sum(trial.fit.calls for trial in trials):29}{sum(trial.seconds for trial in trials):9.2f}")


def plot(sweeps: dict[str, list[Trial]], path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, trials), style in zip(sweeps.items(), ("o-", "x--"), strict=False):
        penalties = [trial.l2 for trial in trials]
        left.semilogx(penalties, [100 * trial.accuracy for trial in trials], style, label=name)
        right.loglog(penalties, [trial.seconds for trial in trials], style)
    left.set(xlabel="L2 penalty", ylabel="validation accuracy, %")
    right.set(xlabel="L2 penalty", ylabel="seconds")
    left.legend()
    figure.savefig(path, dpi=100)

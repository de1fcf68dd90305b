"""A sweep over the L2 penalty with the fit that `LinearProbe` uses, on one process or several, and its report."""

import io
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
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
from .files.output import write_whole

MOST_ADDED = 4  # penalties beyond an end of the default ones, each ten times the last; more take longer on easy data
USUAL = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)  # times the features' mean variance
FREEING = 1e-3  # times a column's squared range, a penalty that hardly holds it back; less adds fits for more tables
MOST_ROUNDING = 1e-2  # of a logit; less saves more heads in float64, which their users must then feed


class Accuracy(NamedTuple):
    of_rows: float  # with many labels to a row, a row is right if all of them are
    of_labels: float  # this breaks ties


class PenaltyTrial(NamedTuple):
    l2: float
    fit: Fit
    head: Coefficients  # as it is saved, with an output for each class
    accuracy: Accuracy
    seconds: float
    start: Coefficients  # the same head, as another fit takes it


def accuracy(head: Coefficients, rows: Labelled) -> Accuracy:
    right = np.zeros(2)
    for some in (rows[some] for some in rows.features.slices(rows.classes)):
        logits = head.logits(some.features)
        hits = (logits > 0) == some.labels if rows.is_multilabel else (logits.argmax(1) == some.labels)[:, None]
        right += hits.all(1).sum(), hits.mean(1).sum()
    return Accuracy(*(right / len(rows)).tolist())


def sample_of(rows: Labelled) -> np.ndarray:
    return np.asarray(rows.sample().features, np.float64)


def variance_of(sample: np.ndarray) -> float:
    """Return the mean variance of the features, or 1 if all are constant."""
    return float(sample.var(0).mean()) or 1.0


def default_grid(sample: np.ndarray) -> list[float]:
    """Return penalties that scale with the features, so that a change of units gives the same predictions.

    A column in far smaller units than the others would be held at 0 by all of these, and gets three weaker ones.
    """
    grid = variance_of(sample) * np.array(USUAL)
    ranges = np.ptp(sample, axis=0)
    weakest = FREEING * ranges[ranges > 0].min(initial=np.inf) ** 2
    added = np.geomspace(grid[-1], weakest, 4)[1:] if weakest < grid[-1] / 10 else grid[:0]
    return [float(f"{l2:.6g}") for l2 in (*grid, *added)]


def as_saved(head: Coefficients, rows: Labelled) -> Coefficients:
    """Round a head to float32, unless its logits are small differences of terms that float32 cannot resolve."""
    x = torch.from_numpy(sample_of(rows))
    terms = x.abs() @ head.weight.abs().T + head.bias.abs()
    logits = x @ head.weight.T + head.bias
    is_resolved = (torch.finfo(torch.float32).eps * terms < MOST_ROUNDING * logits.abs().clamp_min(1)).all()
    return Coefficients(head.weight.float(), head.bias.float()) if is_resolved else head


def fit_with_torch(regression: Regression, l2: float) -> Fit:
    """Fit with a new torch.optim.LBFGS, since an old one would pair gradients of different penalties."""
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


def trial_of(solver: str, regression: Regression, l2: float, held_out: Labelled) -> PenaltyTrial:
    """Two classes are fitted with one output v. As a softmax they have the outputs ∓v / 2, at half the squared norm."""
    is_binary = held_out.outputs < held_out.classes
    began = time.perf_counter()
    fit = SOLVERS[solver](regression, l2 / 2 if is_binary else l2)
    seconds, own = time.perf_counter() - began, regression.head()
    head = Coefficients(*(torch.cat([-part, part]) / 2 for part in own)) if is_binary else own
    head = as_saved(head, held_out)
    return PenaltyTrial(l2, fit, head, accuracy(head, held_out), seconds, own)


def sweep(
    solver: str, train: Labelled, held_out: Labelled, setup: Setup, penalties: Sequence[float], may_extend: bool = False
) -> list[PenaltyTrial]:
    """Fit from the strongest penalty to the weakest, each from the nearest solution, and return them in that order."""
    regression, trials = Regression(train, setup), []
    is_quiet = dist.is_initialized() and dist.get_rank() > 0
    with tqdm(desc=solver, total=len(set(penalties)), unit=" penalties", disable=is_quiet) as bar:
        for l2 in sorted(set(penalties), reverse=True):
            trials.append(trial_of(solver, regression, l2, held_out))
            bar.update()
        for _ in range(MOST_ADDED if may_extend else 0):
            if (end := best_end(trials)) is None:
                break
            bar.total = len(trials) + 1
            regression.place(end.start)
            l2 = float(f"{end.l2 * (10 if end is trials[0] else 0.1):.6g}")
            trials = sorted([*trials, trial_of(solver, regression, l2, held_out)], key=lambda trial: -trial.l2)
            bar.update()
    return trials


def best_end(trials: list[PenaltyTrial]) -> PenaltyTrial | None:
    """Return the first or the last trial, if that is better than all others."""
    best = max(trials, key=lambda trial: trial.accuracy)
    is_alone = sum(trial.accuracy == best.accuracy for trial in trials) == 1 < len(trials)
    return best if is_alone and best.l2 in (trials[0].l2, trials[-1].l2) else None


def refit(best: PenaltyTrial, rows: Labelled, setup: Setup) -> PenaltyTrial:
    trial = trial_of("LGBFGS", Regression(rows, setup, best.start), best.l2, rows.sample())
    return trial._replace(accuracy=best.accuracy)


def report(name: str, trials: list[PenaltyTrial]) -> None:
    print(f"\n{name}\n{'l2':>8}{'loss':>12}{'accuracy':>10}{'calls':>7}{'seconds':>9}")
    for l2, fit, _, (right, _), seconds, _ in trials:
        note = "" if fit.converged else "  not converged"
        print(f"{l2:8.1e}{fit.loss:12.7f}{right:10.2%}{fit.calls:7}{seconds:9.2f}{note}")
    print(f"{'all':>8}{sum(trial.fit.calls for trial in trials):29}{sum(trial.seconds for trial in trials):9.2f}")


def plot(sweeps: dict[str, list[PenaltyTrial]], path: Path) -> None:
    figure = Figure((10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for (name, trials), style in zip(sweeps.items(), ("o-", "x--"), strict=False):
        penalties = [trial.l2 for trial in trials]
        left.semilogx(penalties, [100 * trial.accuracy.of_rows for trial in trials], style, label=name)
        right.loglog(penalties, [trial.seconds for trial in trials], style)
    left.set(xlabel="L2 penalty", ylabel="validation accuracy, %")
    right.set(xlabel="L2 penalty", ylabel="seconds")
    left.legend()
    figure.savefig(file := io.BytesIO(), format="png", dpi=100)
    write_whole(path, file.getvalue())

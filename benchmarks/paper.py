"""The three figures of the LG-BFGS paper, and a fourth for warm starts that keep what they learned.

Each DATA is a LIBSVM file (plain or compressed), an .npz file with X and y, or a folder that holds
MNIST/raw. Without any, a quick run uses the breast-cancer data that scikit-learn ships.
"""

import argparse
import itertools
from pathlib import Path
from typing import NamedTuple

import labelled
import matplotlib.pyplot as plt
import numpy as np
import torch
import torch.nn.functional as F
from colours import paper_colours
from libsvm import load_libsvm
from paper_methods import Greedy, Logistic, Trace, gradient_descent, greedy_bfgs, lbfgs, trace, with_lgbfgs
from tqdm.auto import tqdm

from torch_lgbfgs.command import flags
from torch_lgbfgs.command.files.arrays import ARRAYS
from torch_lgbfgs.command.files.data import load_labelled
from torch_lgbfgs.command.files.errors import DataError

SHARES = (0.25, 0.5, 0.9, 1.0)  # τ / d
WARM_SHARES = (0, 0.5, 1, 3)  # k₀ / d; the other figures use 1
Curves = dict[str, Trace]


class Figure(NamedTuple):
    name: str
    title: str
    by_time: bool = False


FIGURES = (
    Figure("iterations", "After a warm start of k₀ = d"),
    Figure("warm_start", "LG-BFGS by warm start k₀"),
    Figure("time", "After a warm start of k₀ = d", by_time=True),
    Figure("kept", "Warm starts that keep what greedy BFGS learned in k₀ = d iterations"),
)


def load(path: Path | None, rows: int | None, mu: float | None) -> tuple[str, Logistic]:
    if path is None:
        from sklearn.datasets import load_breast_cancer

        name, (x, y) = "breast cancer", load_breast_cancer(return_X_y=True)
        x = (x - x.mean(0)) / x.std(0)
    elif path.is_dir():
        name, (x, y) = "MNIST", labelled.mnist(path)
        y = y % 2
    else:
        reader = load_labelled if path.suffix.lower() in ARRAYS else load_libsvm
        name, (x, y, *_) = path.name.split(".")[0], reader(path)
    if y.ndim > 1:
        raise DataError(f"{path}: its rows have many labels each, and this needs one")
    classes = np.unique(y)
    if len(classes) < 2:
        raise DataError(f"{path}: all rows have the label {classes[0]}")
    signs = np.where(y == classes[-1], 1.0, -1.0)  # the last class against the rest
    kept = np.sort(np.random.default_rng(0).permutation(len(y))[:rows])
    z = F.normalize(torch.tensor(x[kept] * signs[kept, None]), dim=1)
    return name, Logistic(z, mu or (1e-6 if "mnist" in name.lower() else 1e-4))


def titles(names: list[str], paths: list[Path | None]) -> list[str]:
    """One for each panel, all different: the name, or else the file's, or its path, or its place."""
    fuller = (
        [path.name if path else "" for path in paths],
        [*map(str, paths)],
        [f"{p} ({k})" for k, p in enumerate(paths, 1)],
    )
    for others in fuller:
        names = [name if names.count(name) == 1 else other for name, other in zip(names, others, strict=True)]
    return names


def experiment(name: str, problem: Logistic, iterations: int | None) -> dict[str, Curves]:
    d = problem.z.shape[1]
    sizes = sorted({max(1, round(share * d)) for share in SHARES})
    half, lengths = max(1, round(d / 2)), sorted({round(share * d) for share in WARM_SHARES})
    cold = Greedy.fresh(problem, problem.z.new_zeros(d))
    states = itertools.islice(itertools.chain([cold], cold.iterate(problem)), lengths[-1] + 1)
    warm = {k: state for k, state in enumerate(tqdm(states, f"{name}: warm start", lengths[-1] + 1)) if k in lengths}

    paper = lambda **options: with_lgbfgs(method="paper", **options)
    main = {f"LG-BFGS, τ = {size}": (paper(greedy_size=size), d) for size in sizes} | {
        "greedy BFGS": (greedy_bfgs(), d),
        "gradient descent": (gradient_descent, d),
        "L-BFGS, 10 pairs, H₀ = I/L": (lbfgs(10, scaled=False), d),
        f"L-BFGS, {half} pairs, H₀ = I/L": (lbfgs(half, scaled=False), d),
        "L-BFGS, 10 pairs, usual scaling": (lbfgs(10, scaled=True), d),
        "LGBFGS, default method": (with_lgbfgs(), d),
    }
    starts = {f"τ = {half}, k₀ = {k}": (paper(greedy_size=half), k) for k in lengths if k != d}
    kept = {
        f"subset kept, τ = {half}": (paper(subset=list(warm[d].picked[:half])), d),
        f"matrix kept, τ = {half}": (greedy_bfgs(warm[d], half), d),
        "matrix kept, τ = d": (greedy_bfgs(warm[d]), d),
    }
    traces = {
        label: trace(method, problem, warm[k].w, iterations or max(100, 3 * d))
        for label, (method, k) in tqdm((main | starts | kept).items(), f"{name}: methods")
    }
    print(
        f"\n{name}: {len(problem.z)} × {d}, μ = {problem.mu:g}\n{'':34}{'iterations':>11}{'gradient':>10}{'seconds':>9}"
    )
    for label, found in traces.items():
        print(f"{label:34}{len(found.norms) - 1:11}{found.norms[-1]:10.1e}{found.seconds[-1]:9.2f}")

    pick = lambda labels: {label: traces[label] for label in labels}
    reference = traces[f"LG-BFGS, τ = {half}"]
    others = pick(["L-BFGS, 10 pairs, H₀ = I/L", "L-BFGS, 10 pairs, usual scaling"])
    return {
        "iterations": pick(main),
        "warm_start": pick(starts) | {f"τ = {half}, k₀ = {d}": reference},
        "time": pick(main),
        "kept": {f"nothing kept, τ = {half}": reference} | pick(kept) | others,
    }


def draw(figure: Figure, results: dict[str, dict[str, Curves]], folder: Path) -> None:
    canvas, panels = plt.subplots(
        1, len(results), figsize=(1 + 4.4 * len(results), 6), squeeze=False, layout="constrained"
    )
    for panel, (name, curves) in zip(panels[0], results.items(), strict=True):
        colours = paper_colours([*curves[figure.name]])
        for label, found in curves[figure.name].items():
            along = found.seconds if figure.by_time else range(len(found.norms))
            panel.semilogy(
                along,
                found.norms,
                "--" if label.startswith(("L-BFGS", "greedy", "gradient")) else "-",
                label=label,
                color=colours[label],
            )
        panel.set(title=name, xlabel="seconds" if figure.by_time else "iterations")
        if figure.by_time:
            panel.set_xscale("log")
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, fontsize=7)
    panels[0, 0].set_ylabel("‖∇f‖ over its starting value")
    canvas.suptitle(figure.title)
    canvas.savefig(folder / f"paper_{figure.name}.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", type=Path, metavar="DATA")
    parser.add_argument("--rows", type=flags.count, help="use a random sample of at most this many rows")
    parser.add_argument("--iterations", type=flags.count, help="default: 3d, and at least 100")
    parser.add_argument("--mu", type=flags.positive, help="default: the paper's, 1e-6 for MNIST and otherwise 1e-4")
    parser.add_argument("--out", type=flags.folder, default="results", help="the folder for the figures")
    args = parser.parse_args()
    paths = args.data or [None]
    try:
        names, problems = zip(*(load(path, args.rows, args.mu) for path in paths), strict=True)
    except (DataError, labelled.DataError) as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)

    torch.optim.SGD([torch.zeros(1)]).step()  # torch's lazy imports, off the clocks
    panels = zip(titles([*names], paths), problems, strict=True)
    results = {title: experiment(title, problem, args.iterations) for title, problem in panels}
    for figure in FIGURES:
        draw(figure, results, args.out)
    print(f"Figures: {args.out}/paper_*.png")


if __name__ == "__main__":
    main()

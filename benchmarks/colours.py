"""Each solver's colour, in every figure of the benchmarks. The first two are matplotlib's own first two."""

from matplotlib import colormaps

OURS, TORCH = "tab:blue", "tab:orange"
COLOURS = {
    "LGBFGS": OURS,
    "LGBFGS, default method": OURS,
    "LGBFGS, no greedy pairs": "tab:cyan",
    "torch.optim.LBFGS": TORCH,
    "torch, history 100": TORCH,
    "torch, history 10": "goldenrod",
    "SciPy L-BFGS-B": "tab:green",
    "torchmin L-BFGS": "tab:red",
    "torchmin Newton-CG": "tab:pink",
    "sklearn lbfgs": "tab:gray",
    "sklearn newton-cg": "tab:brown",
    "sklearn newton-cholesky": "tab:olive",
    "greedy BFGS": "black",
    "gradient descent": "lightgray",
    "L-BFGS, 10 pairs, usual scaling": "darkslategray",
    "L-BFGS, 10 pairs, H₀ = I/L": "mediumaquamarine",
}
OTHER_LBFGS, MATRIX_KEPT = "teal", ("lightsalmon", "maroon")


def paper_colours(labels: list[str]) -> dict[str, object]:
    """The paper's method is purple, in a shade for each setting."""
    fixed = {label: OTHER_LBFGS for label in labels if label.startswith("L-BFGS")} | COLOURS
    fixed |= dict(zip((label for label in labels if label.startswith("matrix kept")), MATRIX_KEPT, strict=False))
    settings = [label for label in labels if label not in fixed]
    return fixed | {label: colormaps["Purples"](0.3 + 0.7 * k / len(settings)) for k, label in enumerate(settings, 1)}

"""Time to a stated accuracy, closure calls and peak memory, for LGBFGS and its peers.

A run ends at the first loss within a relative gap of 1e-4 (float32) or 1e-8 (float64) of the
optimum, and that point is checked in float64. Without --data, the heads need no files.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import heads
import labelled
import matplotlib.pyplot as plt
from colours import COLOURS
from measure import Measurement, bench, optimum
from solvers import SOLVERS

Results = dict[str, dict[str, Measurement | None]]

TORCH = "torch, history 100"
OURS = [name for name in SOLVERS if name.startswith("LGBFGS")]


def table(results: Results, title: str, cell: Callable[[Measurement], str]) -> str:
    lines = [f"| {title} | {' | '.join(SOLVERS)} |", "| --- " * (len(SOLVERS) + 1) + "|"]
    for name, row in results.items():
        lines.append(f"| {name} | {' | '.join('–' if m is None else cell(m) for m in row.values())} |")
    return "\n".join(lines)


def summary(results: Results) -> str:
    titles = (
        "head",
        "seconds",
        "over torch",
        "calls",
        "torch's",
        "peak MiB",
        "torch's",
        "best other solver",
        "over it",
    )
    lines = [f"| {' | '.join(titles)} |", "| --- " * len(titles) + "|"]
    for name, row in results.items():
        ours, torchs = row[OURS[0]], row[TORCH]
        peers = {solver: m for solver, m in row.items() if m and solver not in (*OURS, TORCH)}
        best = min(peers, key=lambda solver: (not peers[solver].reached, peers[solver].seconds))
        cells = (name, f"{ours.seconds:.2g}", ratio(torchs, ours), ours.calls, torchs.calls)
        cells += (round(ours.peak_mib), round(torchs.peak_mib), best, ratio(peers[best], ours))
        lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)


def ratio(theirs: Measurement, ours: Measurement) -> str:
    return f"{'' if theirs.reached else '> '}{theirs.seconds / ours.seconds:.1f}x" if ours.reached else "missed"


def plot(results: Results, path: Path) -> None:
    figure, axes = plt.subplots(figsize=(10, 2 + 0.35 * len(results)), layout="constrained")
    for solver, marker in zip(SOLVERS, "*Xo^sDvP<>", strict=True):
        axes.plot([], [], marker, color=COLOURS[solver], label=solver)
        for place, row in enumerate(results.values()):
            if m := row[solver]:
                fill = "full" if m.reached else "none"
                axes.plot(m.seconds / row[OURS[0]].seconds, place, marker, color=COLOURS[solver], fillstyle=fill)
    axes.set(xscale="log", xlabel="time relative to LGBFGS (hollow: stopped short of the target)")
    axes.set_yticks(range(len(results)), list(results))
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="HEAD", help="fit only these")
    parser.add_argument("--data", type=Path, help="a folder of real data, as docs/performance.md describes")
    parser.add_argument("--limit", type=float, default=30, help="seconds after which a run counts as a miss")
    parser.add_argument("--plot", type=Path, default=Path("results/speed.png"))
    args = parser.parse_args()

    try:
        every = [*(heads.real_heads(args.data) if args.data else ()), *heads.offline_heads()]
    except labelled.DataError as error:
        parser.error(str(error))
    if unknown := set(args.names) - {head.name for head in every}:
        parser.error(f"no head {', '.join(unknown)}; there are {', '.join(head.name for head in every)}")
    results: Results = {}
    for head in every:
        if not args.names or head.name in args.names:
            with bench(head, optimum(head) * (1 + head.accuracy), args.limit) as measure:
                results[head.name] = {solver: measure(solver) for solver in SOLVERS}
            print(summary(results).splitlines()[-1], flush=True)

    timing = lambda m: f"{'' if m.reached else '> '}{m.seconds:.3g} ({m.calls})"
    print("", summary(results), table(results, "seconds (calls)", timing), sep="\n\n")
    print("", table(results, "peak MiB", lambda m: f"{m.peak_mib:.0f}"), sep="\n")
    print("", table(results, "outside the closure", lambda m: f"{m.outside:.0%}"), sep="\n")
    plot(results, args.plot)


if __name__ == "__main__":
    main()

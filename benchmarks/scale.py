"""How time and memory grow with the rows, the features and the classes, on generated features.

"growth" multiplies each by ten in turn. "large" fits three big heads, of up to 2.3 GiB of features.
Runs end at a relative gap of 1e-4. Memory is the peak above that of the data and one closure call.
"""

import argparse
from dataclasses import replace

from heads import generated
from measure import bench, optimum

# rows, features, classes, chunks
SHAPES = {
    "growth": [(20_000, 256, 10, 1), (200_000, 256, 10, 1), (20_000, 2560, 10, 1), (20_000, 256, 100, 1)],
    "large": [(1_200_000, 512, 10, 60), (5000, 30_000, 10, 1), (10_000, 2048, 1000, 1)],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=SHAPES)
    parser.add_argument("--limit", type=float, default=300, help="seconds after which a run counts as a miss")
    args = parser.parse_args()

    print("| rows × features × classes | one call, ms | solver | seconds | calls | outside the closure | peak MiB |")
    print("| --- " * 7 + "|")
    for *shape, chunks in SHAPES[args.part]:
        head = replace(generated(*shape, l2=1e-4 if shape[0] > shape[1] else 1e-2), chunks=chunks)
        with bench(head, optimum(head) * (1 + head.accuracy), args.limit) as measure:
            for solver in ("LGBFGS", "torch, history 100"):
                m = measure(solver)
                seconds = f"{'' if m.reached else '> '}{m.seconds:.3g}"
                cells = (
                    head.name,
                    f"{1e3 * m.call_seconds:.0f}",
                    solver,
                    seconds,
                    m.calls,
                    f"{m.outside:.0%}",
                )
                print("|", " | ".join(map(str, cells)), f"| {m.peak_mib:.0f} |", flush=True)


if __name__ == "__main__":
    main()

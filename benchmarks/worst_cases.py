"""Drawn closures beside torch.optim.LBFGS: the worst ratios of the last loss, the time and the peak memory.

Each optimizer runs each script in a process of its own, on one thread. Ratios are ours over torch's. The loss's is
a geometric mean over some starts. The memory is the first run's peak above that of its data.
"""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch
from drawn_closures import Script
from measure import peak_mib

from torch_lgbfgs import LGBFGS

WORST = 5  # scripts to show for each ratio
LEAST_SECONDS = 0.05  # a shorter run counts as this, since nobody waits for it
LEAST_MIB = 32  # a lower peak counts as this, since the allocator's own growth hides it


class Outcome(NamedTuple):
    loss: float
    seconds: float
    mib: float


def measure(script: Script, kind: type, starts: int) -> Outcome:
    """Lazy imports and the libraries' first allocations are nobody's cost, so a tiny fit comes first."""
    torch.set_num_threads(1)
    script._replace(model="curve", loop="one default step").prepared(kind, 0)()
    losses, seconds, peak = [], 0.0, None
    for seed in range(starts):
        run = script.prepared(kind, seed)
        before, start = peak_mib(), time.process_time()
        losses.append(run())
        seconds += max(time.process_time() - start, LEAST_SECONDS)
        peak = peak or max(peak_mib() - before, LEAST_MIB)
    return Outcome(statistics.geometric_mean(losses), seconds, peak or LEAST_MIB)


def ratios(script: Script, starts: int) -> Outcome:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch.optim", "torch._dynamo", "measure"])
    outcomes = []
    for kind in (LGBFGS, torch.optim.LBFGS):
        with ProcessPoolExecutor(1, context) as pool:
            outcomes.append(pool.submit(measure, script, kind, starts).result())
    return Outcome(*(ours / theirs for ours, theirs in zip(*outcomes, strict=True)))


def row(seed: int, found: Outcome) -> str:
    return f"| {seed} | {', '.join(Script.drawn(seed))} | {found.loss:.2g} | {found.seconds:.2f} | {found.mib:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(100), help="of the scripts to draw")
    parser.add_argument("--starts", type=int, default=3)
    arguments, found = parser.parse_args(), {}
    print("| seed | script | loss | time | memory |\n" + "| --- " * 5 + "|")
    for seed in arguments.seeds:
        found[seed] = ratios(Script.drawn(seed), arguments.starts)
        print(row(seed, found[seed]), flush=True)
    for place, name in enumerate(("loss", "time", "memory")):
        mean = statistics.geometric_mean(each[place] for each in found.values())
        worst = sorted(found, key=lambda seed, place=place: -found[seed][place])[:WORST]
        print(f"\n{name}: {mean:.2f} in the geometric mean, and at worst", *(row(s, found[s]) for s in worst), sep="\n")


if __name__ == "__main__":
    main()

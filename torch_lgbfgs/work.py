"""One count of work, and the rates that turn it into a price.

Work is counted from shapes and never timed, so that runs repeat and ranks agree. The unit of a price is one
floating-point operation inside a large matrix product. `benchmarks/rates.py` holds the prices against the clock.
"""

from dataclasses import astuple, dataclass, replace

import torch


@dataclass(frozen=True)
class Work:
    operations: float = 0.0  # calls of torch, whatever their size
    entries: float = 0.0  # numbers read or written, which memory bandwidth limits
    products: float = 0.0  # flops in matrix products
    decompositions: float = 0.0  # flops in factorisations and their solves
    unknown: float = 0.0  # flops that an operation of no known kind may take

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, factor: float) -> "Work":
        return Work(*(factor * count for count in vars(self).values()))

    def counts(self) -> list[int]:
        return [round(count) for count in astuple(self)]


@dataclass(frozen=True)
class Rates:
    """Rates that are too high make closures seem dear beside a renewal's products, so that renewals come too often."""

    iteration: float  # with a tiny closure: Python and autograd, whatever the problem's size
    operation: float
    entry: float
    decomposition: float
    double: float  # a flop in float64

    def of(self, work: Work) -> float:
        """What is unknown counts for nothing here, so that it makes no closure seem dear."""
        traffic = self.operation * work.operations + self.entry * work.entries
        return traffic + work.products + self.decomposition * work.decompositions


# For float32. The CPU's were measured. The accelerator's are estimates, from published figures of NVIDIA's A100 and
# RTX 3090: 20 TFLOP/s, 1 TB/s, 8 µs for a launch from Python, and float64 at 1/2 to 1/64 of float32's speed.
CPU = Rates(iteration=3e7, operation=4e5, entry=40, decomposition=4, double=2)
ACCELERATOR = Rates(iteration=1.4e10, operation=1.6e8, entry=120, decomposition=40, double=32)
# Entries that an accelerator works on at a time. More save launches, and take more of its memory.
ACCELERATOR_BATCH = 2**25


def batch_for(device: torch.device, on_cpu: int) -> int:
    """A CPU's batches are cut to fit its cache."""
    return on_cpu if device.type == "cpu" else ACCELERATOR_BATCH


def rates_for(device: torch.device, dtype: torch.dtype) -> Rates:
    """In float64 the unit is a flop in that. Traffic doubles, and the overheads stay as they are."""
    rates = CPU if device.type == "cpu" else ACCELERATOR
    if dtype != torch.float64:
        return rates
    iteration, operation, entry = (rate / rates.double for rate in (rates.iteration, rates.operation, 2 * rates.entry))
    return replace(rates, iteration=iteration, operation=operation, entry=entry, double=1)

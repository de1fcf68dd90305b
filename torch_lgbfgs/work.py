"""One count of work, and the rates that turn it into a cost.

Work is counted from shapes and never timed, so that runs repeat and ranks agree. The unit of a cost is one
floating-point operation inside a large matrix product. `benchmarks/rates.py` holds the costs against the clock.
"""

import operator
from dataclasses import dataclass, fields, replace

import torch


@dataclass(frozen=True, slots=True)
class Work:
    operations: float = 0.0  # calls of torch, whatever their size
    entries: float = 0.0  # numbers read or written, which memory bandwidth limits
    products: float = 0.0  # flops in matrix products
    decompositions: float = 0.0  # flops in factorisations and their solves
    unknown: float = 0.0  # flops that an operation of no known kind may take

    def __add__(self, other: "Work") -> "Work":
        return Work(*map(operator.add, _counts(self), _counts(other)))

    def __mul__(self, factor: float) -> "Work":
        return Work(*[factor * count for count in _counts(self)])

    def counts(self) -> list[int]:
        return [round(count) for count in _counts(self)]


_counts = operator.attrgetter(*(each.name for each in fields(Work)))


@dataclass(frozen=True)
class Rates:
    """Rates that are too high make closures seem dear beside a build's products, so that builds come too often."""

    iteration: float  # with a tiny closure: Python and autograd, whatever the problem's size
    operation: float
    entry: float
    decomposition: float
    double: float  # a flop in float64
    batch: int  # numbers that a batch of passes may write; more take fewer operations, and more memory

    def of(self, work: Work, in_float64: bool = False) -> float:
        """Return the cost of some work.

        Unknown operations cost nothing here, so that no closure seems expensive by them.
        """
        arithmetic = self.entry * work.entries + work.products + self.decomposition * work.decompositions
        return self.operation * work.operations + arithmetic * (self.double if in_float64 else 1)


# For float32, as measured on a CPU and on an NVIDIA H100. That GPU is as fast in float64, but most others take 32 to 64
# times as long. Assuming so costs the H100 little, and keeps the others from work that would not pay.
CPU = Rates(iteration=3e7, operation=4e5, entry=40, decomposition=4, double=2, batch=2**21)
ACCELERATOR = Rates(iteration=7e10, operation=4.5e8, entry=130, decomposition=4, double=32, batch=2**23)
# Entries that an accelerator works on at a time. More save launches, and take more of its memory.
ACCELERATOR_BATCH = 2**25
TYPICAL_PAIRS = 30  # in a solve, for the cost of an iteration


def cost_of_call(rates: Rates, closure: Work, size: int) -> float:
    """Return the cost of an iteration of plain L-BFGS on so many parameters. All budgets are in these calls."""
    return rates.iteration + rates.of(closure + Work(entries=2 * TYPICAL_PAIRS * size))


def batch_for(device: torch.device, on_cpu: int) -> int:
    """Return the size of a batch on this device. On a CPU, batches are cut to fit the cache."""
    return on_cpu if device.type == "cpu" else ACCELERATOR_BATCH


def rates_for(device: torch.device, dtype: torch.dtype) -> Rates:
    """Return a device's rates. For float64 the unit is a float64 flop, traffic doubles, and overheads stay."""
    rates = CPU if device.type == "cpu" else ACCELERATOR
    if dtype != torch.float64:
        return rates
    iteration, operation, entry = (rate / rates.double for rate in (rates.iteration, rates.operation, 2 * rates.entry))
    return replace(rates, iteration=iteration, operation=operation, entry=entry, double=1)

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

    def of(self, work: Work) -> float:
        """What is unknown counts for nothing here, so that it makes no closure seem dear."""
        traffic = self.operation * work.operations + self.entry * work.entries
        return traffic + work.products + self.decomposition * work.decompositions


# For float32, by kind of device. Any other kind gets the CPU's.
RATES = {"cpu": Rates(iteration=3e7, operation=4e5, entry=40, decomposition=4)}


def rates_for(device: torch.device, dtype: torch.dtype) -> Rates:
    """float64 doubles the time of arithmetic and of traffic, and leaves the overheads as they are."""
    rates, width = RATES.get(device.type, RATES["cpu"]), dtype.itemsize / 4
    return replace(rates, iteration=rates.iteration / width, operation=rates.operation / width)

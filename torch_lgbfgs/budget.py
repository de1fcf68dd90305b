"""What may be spent beyond plain L-BFGS, in calls of the closure. Work is charged before it is done.

A prediction only says whether an attempt may begin. Its `Budget` says whether it may go on.
"""

import math
from dataclasses import dataclass

from .work import CPU, Rates, Work

# The share of the calls so far that may be spent with nothing to show. More builds sooner, and may waste that.
RISK = 0.2
LEAST_ALLOWANCE = 12.0  # calls; more lets a short fit build as a long one would, and may waste that
OVERRUN = 2.0  # times what is available, an attempt may spend; with less, more are dropped when they are nearly done


class OverBudget(Exception):
    """An attempt would take more work or memory than it was given."""


@dataclass
class Budget:
    """The work and the memory of one attempt. The default has no limit."""

    rates: Rates = CPU
    call: float = 1.0  # the cost of one call, by those rates
    most_calls: float = math.inf
    most_entries: float = math.inf
    spent: float = 0.0  # calls
    refused: float = 0.0  # the calls of the charge that it could not meet
    entries: int = 0

    def cost(self, work: Work, in_float64: bool = False) -> float:
        return self.rates.of(work, in_float64) / self.call

    def has_room(self, work: Work, in_float64: bool = False) -> bool:
        return self.spent + self.cost(work, in_float64) <= self.most_calls

    def require(self, work: Work, in_float64: bool = False) -> float:
        """Return what the work would cost, or raise if that is more than is left."""
        calls = self.cost(work, in_float64)
        if self.spent + calls > self.most_calls:
            self.refused = calls
            raise OverBudget("it would take more work than the run has made up for so far")
        return calls

    def charge(self, work: Work, in_float64: bool = False) -> None:
        self.spent += self.require(work, in_float64)

    def allocate(self, entries: int) -> None:
        """Charge for numbers that the attempt will hold until it ends."""
        if self.entries + entries > self.most_entries:
            raise OverBudget("it would take too much memory")
        self.entries += entries


def allowance(calls: float) -> float:
    """Return what may be spent with nothing to show, after so many calls."""
    return max(LEAST_ALLOWANCE, RISK * calls)


def retry_at(calls: float, cost: float) -> float:
    """Return when a failed attempt may be repeated: once the run is twice as long, and has made up for its cost."""
    return 2 * calls + cost / RISK


def is_short(calls: float) -> bool:
    """Return whether the run is still too short to have earned more than the least allowance."""
    return RISK * calls < LEAST_ALLOWANCE

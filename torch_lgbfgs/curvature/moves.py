"""The books of a source that makes moves of its own, in turn with the ordinary iterations.

Both kinds are judged by their gain: the fall of the loss's logarithm. And since a script's `max_iter` was chosen for
cheap iterations, a move counts against it by its cost. What a step has no room for, later steps pay.
"""

import math
from dataclasses import dataclass

MEMORY = 30  # calls over which the ordinary iterations' pace is averaged; more is steadier, and lags further
CREDIT = 4  # the most moves that a source may have in hand; more ride out a bad patch, and hand back later
GRACE = 30.0  # calls that a run never pays for, so that a small fit converges within the default max_iter


@dataclass
class Moves:
    is_under_way: bool = False  # this iteration is such a move
    pace: float = 0.03  # the ordinary iterations' gain for each call
    lead: float = 0.0  # the moves' share of about the last unit of gain
    debt: float = -GRACE  # calls that are still to be counted against max_iter

    @property
    def is_in_debt(self) -> bool:
        return self.debt >= 1

    def compare(self, calls: int, gain: float) -> None:
        """After an ordinary iteration."""
        self.pace += (gain / max(calls, 1) - self.pace) * -math.expm1(-calls / MEMORY)
        self.lead *= math.exp(-gain)

    def settle(self, cost: float, gain: float, balance: float) -> float:
        """After a move. Returns the calls that it has saved, as far as its account can hold them."""
        self.is_under_way, self.debt = False, self.debt + cost - 1
        self.lead += (1 - self.lead) * -math.expm1(-gain)
        return min(gain / max(self.pace, 1e-12), max(CREDIT * cost - balance, 0))

    def pay(self, most: int, rate: float) -> int:
        """Returns so many iterations as the debt is worth, up to `most`. Each pays `rate` calls."""
        paid = max(min(most, math.ceil(self.debt / rate) if self.is_in_debt else 0), 0)
        self.debt -= paid * rate
        return paid

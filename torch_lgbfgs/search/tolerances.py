"""How much may be left to gain when a step says that it has converged.

A tolerance that the user gives is absolute. One that is left out cannot know the problem's units, so the gain must
also be small beside the loss, and beside what the run has gained.
"""

from dataclasses import dataclass

from ..objective.objective import Objective
from ..options import Options
from ..result import StopReason

LAST_DIGITS = 10.0  # of the loss: a gain under so many is rounding. Fewer spend calls on gains that no loss shows.
# All that is left to gain, over the gain of one iteration. Less spends calls on fits that torch would have ended.
REMAINING = 100.0
RELATIVE = 1e-6  # of the loss's scale; less ends later than torch on rows that can be separated
VANISHED = 1e-8  # of what was gained, a loss is as good as 0; less takes longer where the least is never reached
# The sizes of loss that torch's defaults suit. A narrower range takes more calls than torch on more problems.
LEAST_USUAL, MOST_USUAL = 1e-3, 10.0


@dataclass(frozen=True)
class Tolerances:
    options: Options
    objective: Objective
    loss: float
    gained: float  # by the whole run
    digits_are_cheap: bool  # as they are with few parameters, whose whole Hessian is measured

    @property
    def relative(self) -> float:
        """The gain that is negligible whatever the units are."""
        scale = min(self.gained, max(abs(self.loss), VANISHED * self.gained))
        if self.gained >= LEAST_USUAL and not self.digits_are_cheap:
            scale = self.gained
        return RELATIVE * min(scale, MOST_USUAL)

    @property
    def change(self) -> float:
        """The gain below which an iteration suggests convergence."""
        given = self.options.tolerance_change
        return min(given, self.relative) if self.options.default_tolerance_change else given

    @property
    def last_digit(self) -> float:
        return self.objective.rounding.last_digit(self._size)

    @property
    def _size(self) -> float:
        """The size of the loss, but not of a large constant in it: the slopes do not see that."""
        return min(abs(self.loss), max(self.gained, MOST_USUAL))

    @property
    def negligible(self) -> float:
        """The change of the loss that does not matter, whatever tolerances the user has given."""
        return RELATIVE * self._size

    def has_vanished(self, least: float, keeps_to_path: bool = False) -> bool:
        """Return whether the loss has fallen from far above to within `least` of 0.

        A head with no unique minimiser is expected to do that, so it may do so under a looser tolerance too.
        """
        is_far_below = REMAINING * self.loss <= self.gained if keeps_to_path else least <= RELATIVE * self.gained
        return 0 <= self.loss <= least and is_far_below and self.gained > 0

    def allowed(self, claim: StopReason) -> float:
        """The most that may be left to gain under this claim, apart from rounding."""
        if claim is StopReason.TOLERANCE_GRAD:
            return self.relative
        absolute = REMAINING * max(self.options.tolerance_change, 0)
        return min(absolute, self.relative) if self.options.default_tolerance_change else absolute

    def least(self, claim: StopReason) -> float:
        """The least gain that refutes this claim."""
        return max(self.allowed(claim), LAST_DIGITS * self.last_digit, self.objective.rounding.measured(self.loss))

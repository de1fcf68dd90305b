"""The signs that a step may have converged. They cost no call, and only propose a claim for verification."""

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import StopReason
from ..search.tolerances import Tolerances

FAILURES = (StopReason.LINE_SEARCH_FAILED, StopReason.NON_FINITE)
PATIENCE = 20  # iterations that may pass with neither a lower loss nor a smaller gradient
FAST_FALL = 0.5  # of the smallest gradient so far; a higher share buys more digits with more calls
RESOLVED = 0.1  # of the noise: slopes still show such gains, which add up; less spends more calls on the floor


class StopRule:
    def __init__(self, objective: Objective, options: Options, start: Point) -> None:
        self.objective = objective
        self.options = options
        self.gradient_norm = max_abs(start.subgradient)
        self._best_loss, self._best_norm = start.loss, self.gradient_norm
        self._idle = 0

    def at_point(self) -> StopReason | None:
        if self.gradient_norm <= self.options.tolerance_grad:
            return StopReason.TOLERANCE_GRAD
        return StopReason.PRECISION_LIMIT if self.gradient_norm == 0 else None

    def after_move(self, old: Point, new: Point, tolerances: Tolerances) -> StopReason | None:
        was_flat = self.at_point() is not None
        self.gradient_norm = max_abs(new.subgradient)
        claim = self.at_point()
        if claim and was_flat and self.gradient_norm and self.options.default_tolerance_grad:
            # In these units the gradient is small all along, so it is the gain that must be small.
            is_small = abs(old.loss - new.loss) <= tolerances.change or tolerances.has_vanished(tolerances.relative)
            claim = claim if is_small else None
        return claim or self._small_change(old, new, tolerances) or self._stalled(new)

    def _small_change(self, old: Point, new: Point, tolerances: Tolerances) -> StopReason | None:
        """Return a reason to stop if a move gained too little. With no tolerance, float64 never stops here."""
        objective, tolerance = self.objective, tolerances.change
        has_tolerance = self.options.tolerance_change > 0
        if not has_tolerance and objective.rounding.is_double:
            return None
        noise = objective.rounding.measured(old.loss)
        if abs(new.loss - old.loss) >= max(tolerance, objective.rounding.generous(old.loss)):
            return None
        # The losses may differ by rounding alone. The slopes still tell how much was gained, and a gain
        # under the last digit or the noise counts as none, unless the gradient is still falling fast.
        is_falling = self.gradient_norm <= FAST_FALL * self._best_norm
        first, last = objective.slopes(old, new)
        gain = abs(first + last) / 2
        if first < 0 < last:  # the move leapt across a valley, and the gain down to its floor is still to be had
            gain = max(gain, first * (first / (last - first)) / 2)
        if gain < tolerance or (gain < tolerances.last_digit and not is_falling):
            return StopReason.TOLERANCE_CHANGE if has_tolerance else StopReason.PRECISION_LIMIT
        return StopReason.PRECISION_LIMIT if gain < RESOLVED * noise and not is_falling else None

    def _stalled(self, new: Point) -> StopReason | None:
        if self.options.line_search_fn is None:  # fixed steps may climb for a long time
            return None
        is_lower = new.loss < self._best_loss - self.objective.rounding.last_digits(self._best_loss)
        if is_lower or self.gradient_norm < 0.9 * self._best_norm:
            self._best_loss = min(self._best_loss, new.loss)
            self._best_norm = min(self._best_norm, self.gradient_norm)
            self._idle = 0
            return None
        self._idle += 1
        return StopReason.PRECISION_LIMIT if self._idle >= PATIENCE else None

"""When a step has converged, or can get no further. The only absolute thresholds are the user's."""

from ..objective.flat import max_abs
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import StopReason

PATIENCE = 20  # iterations that may pass with neither a lower loss nor a smaller gradient
FAST_FALL = 0.5  # of the smallest gradient so far; a higher share buys more digits with more calls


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

    def after_move(self, old: Point, new: Point) -> StopReason | None:
        self.gradient_norm = max_abs(new.subgradient)
        return self.at_point() or self._small_change(old, new) or self._stalled(new)

    def _small_change(self, old: Point, new: Point) -> StopReason | None:
        tolerance = self.options.tolerance_change
        if tolerance <= 0:
            return None
        move = new.x - old.x
        change = abs(new.loss - old.loss)
        # In huge units every move is short, so a short move counts only if the loss has settled too.
        if change <= tolerance * abs(old.loss) and max_abs(move) <= tolerance:
            return StopReason.TOLERANCE_CHANGE
        digit, noise = self.objective.last_digit(old.loss), self.objective.measured.at(old.loss)
        if change >= max(tolerance, 2 * digit, 2 * noise):
            return None
        # The losses may differ by rounding alone. The slopes still tell how much was gained, and a gain
        # under the last digit or the noise counts as none, unless the gradient is still falling fast.
        resolution = self.objective.resolution(old.loss)
        if self.gradient_norm <= FAST_FALL * self._best_norm:
            digit = resolution = 0.0
        l1_rise = self.objective.l1_rise(old.x, new.x)
        first, last = (self.objective.slope(point, move) + l1_rise for point in (old, new))
        gain = abs(first + last) / 2
        if first < 0 < last:  # the move leapt across a valley, and the gain down to its floor is still to be had
            gain = max(gain, first * (first / (last - first)) / 2)
        if gain < max(tolerance, digit):
            return StopReason.TOLERANCE_CHANGE
        return StopReason.PRECISION_LIMIT if gain < resolution else None

    def _stalled(self, new: Point) -> StopReason | None:
        if self.options.line_search_fn is None:  # fixed steps may climb for a long time
            return None
        ulp = self.objective.eps * abs(self._best_loss)
        if new.loss < self._best_loss - 4 * ulp or self.gradient_norm < 0.9 * self._best_norm:
            self._best_loss = min(self._best_loss, new.loss)
            self._best_norm = min(self._best_norm, self.gradient_norm)
            self._idle = 0
            return None
        self._idle += 1
        return StopReason.PRECISION_LIMIT if self._idle >= PATIENCE else None

"""When a step has converged, or can get no further. The only absolute thresholds are the user's."""

from .moves import largest
from .objective import Objective, Point
from .options import Options
from .result import StopReason

PATIENCE = 20  # iterations that may pass with neither a lower loss nor a smaller gradient


class StopRule:
    def __init__(self, objective: Objective, options: Options, start: Point) -> None:
        self.objective = objective
        self.options = options
        self.gradient_norm = largest(start.gradient)
        self._best_loss, self._best_norm = start.loss, self.gradient_norm
        self._idle = 0

    def at_point(self) -> StopReason | None:
        return StopReason.TOLERANCE_GRAD if self.gradient_norm <= max(self.options.tolerance_grad, 0) else None

    def after_move(self, old: Point, new: Point) -> StopReason | None:
        self.gradient_norm = largest(new.gradient)
        return self.at_point() or self._small_change(old, new) or self._stalled(new)

    def _small_change(self, old: Point, new: Point) -> StopReason | None:
        tolerance = self.options.tolerance_change
        if tolerance <= 0:
            return None
        move = new.x - old.x
        if largest(move) <= tolerance:
            return StopReason.TOLERANCE_CHANGE
        # Two losses may round to the same number. The slopes still tell how much was gained.
        if abs(new.loss - old.loss) < tolerance:
            gain = self.objective.slope(old, move) + self.objective.slope(new, move)
            return StopReason.TOLERANCE_CHANGE if abs(gain) / 2 < tolerance else None
        return None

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

"""The current point of a step. With a line search, that is the lowest one seen, to within rounding."""

from ..objective.flat import FEW
from ..objective.objective import Objective, Point
from ..objective.structure import Head
from ..options import Options
from ..result import StopReason
from ..search.noise import measure_noise
from ..search.tolerances import Tolerances
from ..solvers.solver import Move
from .run import Run
from .stopping import StopRule


class Iterate:
    def __init__(self, run: Run, objective: Objective, options: Options, start: Point) -> None:
        self.run, self.objective, self.options = run, objective, options
        self.start = self.point = start
        self.count = 0  # of the iterations that have moved
        self.rule = StopRule(objective, options, start)
        self._is_prescribed = options.method == "paper" and not options.line_search_fn  # the paper fixes every point

    def accept(self, move: Move, iteration: int) -> StopReason | None:
        """Go to the solver's next point, if it has one. Returns a sign of convergence, or its reason to stop."""
        old, new = self.point, move.point
        if new is old:
            return move.stop
        self.objective.note_finite(new)
        self.run.point = self.point = new
        self.count = iteration
        self.objective.bound.narrow()
        return self.rule.after_move(old, new, self.tolerances()) or move.stop

    def return_to_lowest(self) -> bool:
        """Move to a point that was seen to be lower by more than rounding. Returns whether there was one."""
        objective, loss = self.objective, self.point.loss
        fall = 0.0 if objective.lowest is None else loss - objective.lowest.loss
        if fall <= objective.rounding.tight(loss) or self._is_prescribed:
            return False
        if fall <= objective.rounding.generous(loss):
            measure_noise(objective, self.point)
        return self.go_to_lowest(slack=objective.rounding.tight(loss))

    def go_to_lowest(self, slack: float) -> bool:
        """Move to the lowest point seen. A random closure stays where it is, since its lowest loss is only luck."""
        lowest = self.objective.lowest
        if lowest is None or self.objective.is_random or not lowest.loss < self.point.loss - slack:
            return False
        self.run.point = self.point = lowest
        self.reset_rule()
        return True

    def climb(self) -> float:
        """How far fixed steps have left the loss above the lowest of the run."""
        if self.options.line_search_fn or self.objective.lowest is None:
            return 0.0
        lowest = min(self.start.loss - self.run.climb, self.objective.lowest.loss)
        return self.point.loss - lowest

    def has_climbed(self) -> bool:
        """Return whether fixed steps have ended above the run's lowest loss.

        Noise excuses at most what the run has gained, since the steps may have run off to where the noise is huge.
        """
        loss = self.point.loss
        excused = min(self.objective.rounding.generous(loss), self.run.gained(loss))
        return self.climb() > max(excused, self.objective.rounding.last_digits(loss))

    def reset_rule(self) -> None:
        self.rule = StopRule(self.objective, self.options, self.point)

    def tolerances(self) -> Tolerances:
        gained = self.run.gained(self.point.loss)
        digits_are_cheap = self.run.flat.size <= FEW and not isinstance(self.objective.structure, Head)
        return Tolerances(self.options, self.objective, self.point.loss, gained, digits_are_cheap)

"""The default method under `bounds` or `l1_penalty`.

On a head:     z ← the least of the quadratic model plus the penalty, on a working set of coordinates
               x₊ ← a line search from x towards z
Elsewhere:     the hybrid's direction from the smallest subgradient, along a line that stops at each kink
"""

from torch import Tensor

from ..curvature.head.working import WorkingSetSource
from ..curvature.kronecker.source import KroneckerSource
from ..curvature.source import DEVICE_ERRORS
from ..memory.working_set import WorkingSet
from ..objective.objective import Objective, Point
from ..result import StopReason
from ..search.paths import Segment
from .admm import proximal_point
from .hybrid import Hybrid

PAIRS = 10  # the newest, in the model; each adds two columns to every solve
# What the coordinates outside the working set have to gain, over what those inside have. From the first ratio
# on, a renewal is due. From the second, it is worth a call of its own.
DUE, OVERDUE = 0.3, 30


class Proximal(Hybrid):
    sources = (WorkingSetSource, KroneckerSource)  # a dense Hessian would not outlast its face

    def _advance(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        if self.progress.evaluations and objective.calls_left > 1 and self._left_out(objective, point) > OVERDUE:
            self.renewal.due = self.in_use
            watcher = self.opening_watcher(objective)
            objective.evaluate(point.x, watcher)
            self._watched = (point, watcher)
            self._renew(objective, point)
        matrix, source = self.model.initial, self.in_use
        if source is None or not isinstance(matrix, WorkingSet):
            return super()._advance(objective, point, last)
        if self._left_out(objective, point) > DUE:
            self.renewal.due = source
        try:
            target = self._target(objective, point, matrix)
        except DEVICE_ERRORS as error:
            self._drop_initial(source.give_up(error).reason)
            return super()._advance(objective, point, last)
        found = self._follow(Segment.to(objective, point, target), last)
        if isinstance(found, Point) or found is StopReason.MAX_EVAL:
            return found
        return self._restart(objective, point, found)

    def _target(self, objective: Objective, point: Point, matrix: WorkingSet) -> Tensor:
        assert objective.constraints is not None
        index, slots = matrix.index, self.model.pairs.slots()[-PAIRS:]
        pairs = self.model.pairs.gather(slots, index) if slots else point.x.new_empty(2, 0, len(index))
        vectors = (vector[index] for vector in (point.x, point.gradient, point.subgradient))
        return point.x.index_copy(
            0, index, proximal_point(matrix, pairs, objective.constraints.select(index), *vectors)
        )

    def _left_out(self, objective: Objective, point: Point) -> float:
        """What a step on each coordinate alone would gain, outside the working set over inside."""
        matrix = self.model.initial
        if not isinstance(matrix, WorkingSet) or len(matrix.index) == len(point.x):
            return 0.0
        gains = point.subgradient.square() * matrix.reciprocal
        inside = gains[matrix.index].sum()
        return objective.ranks.broadcast_(gains.index_fill_(0, matrix.index, 0).sum() / inside).item()

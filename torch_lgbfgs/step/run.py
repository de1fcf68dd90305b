"""What carries over from step to step."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat.batches import Change
from ..compat.limits import ExtraWork
from ..objective.bound import TrialBound
from ..objective.closure import Closure
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..objective.ranks import Ranks
from ..objective.rounding import Rounding
from ..objective.structure import Structure
from ..options import Options
from ..result import StopReason
from ..solvers.hybrid import Hybrid
from ..solvers.paper.solver import Paper
from ..solvers.solver import Solver


class Settled(NamedTuple):
    """The reason with which another step from the same point would end, so that such a step need not run."""

    stop: StopReason
    tolerance_change: float  # the least one for which that holds


class Run:
    """The optimisation of the parameters numbered `active`."""

    def __init__(self, params: Sequence[Tensor], active: list[int], options: Options, is_constrained: bool) -> None:
        self.active, self.is_constrained = active, is_constrained
        self.options = options
        self.flat = FlatParameters([params[number] for number in active])
        self.extra_work = ExtraWork()
        self.solver = self._new_solver()
        self.point: Point | None = None  # the last accepted one
        self.rounding = Rounding()
        self.structure = Structure()
        self.bound = TrialBound()
        self.settled: Settled | None = None  # at `point`
        self.gain = 0.0  # the fall of the loss over the last step
        self.first_loss: float | None = None  # of the run; a change of the objective shifts it along
        self.climb = 0.0  # of `point` above the lowest loss of its objective
        self.converged = True  # the last step ended by itself, and not by its budget

    def _new_solver(self) -> Solver:
        if self.options.method == "paper":
            return Paper(self.flat, self.options)
        return Hybrid(self.flat, self.options, self.is_constrained, self.extra_work)

    def objective(self, closure: Closure, ranks: Ranks) -> Objective:
        """Return a step's objective, with all that the run has learnt of it."""
        objective = Objective(closure, self.flat, ranks, self.options.maximize, self.rounding)
        objective.structure, objective.bound = self.structure, self.bound
        return objective

    def fits(self, params: Sequence[Tensor], active: list[int], options: Options) -> bool:
        return (
            active == self.active
            and options.shares_memory_with(self.options)
            and self.flat.matches([params[number] for number in active])
        )

    def gained(self, loss: float) -> float:
        """Return by how much the whole run has lowered the objective, down to this loss."""
        return 0.0 if self.first_loss is None else max(self.first_loss - loss, 0.0)

    def begin_at(self, loss: float, change: Change | None) -> None:
        """Begin on a new objective. The gain so far is kept, but is scaled down if the new loss is far smaller."""
        if change is not None:
            self.rounding.size = self.climb = 0.0
            last = change.last.loss
            self.first_loss = loss + self.gained(last) * (abs(loss / last) if abs(loss) < abs(last) else 1)
        elif self.first_loss is None:
            self.first_loss = loss

    def change_at(self, objective: Objective, point: Point) -> Change | None:
        """Return how the objective has changed, or None if `point` equals the last accepted one up to rounding.

        Other constraints alone are no change: all that the memory knows is of the smooth part.
        """
        last = self.point
        if last is None or (torch.equal(point.x, last.x) and not objective.differ(point, last)):
            return None
        return Change(last, self.gain, self.converged)

    def settled_stop(
        self, objective: Objective, point: Point, options: Options, sign: StopReason | None
    ) -> StopReason | None:
        """Return the end that an earlier step has verified at this point, if it holds under these options too."""
        last = self.point
        if last is None or self.settled is None or not torch.equal(point.x, last.x) or objective.differ(point, last):
            return None
        if not torch.equal(point.subgradient - point.gradient, last.subgradient - last.gradient):  # other constraints
            return None
        if sign is not None and self.settled.stop is not StopReason.NO_EVIDENCE:
            return sign
        return self.settled.stop if self.settled.tolerance_change <= options.tolerance_change else None

"""What carries over from step to step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..methods.hybrid import FixedSteps, Hybrid
from ..methods.method import Change, Method
from ..methods.paper import Paper
from ..objective.flat import FlatParameters
from ..objective.noise import Noise
from ..objective.objective import Objective, Point
from ..options import Options


class Run:
    """The optimisation of the parameters numbered `active`."""

    def __init__(self, params: Sequence[Tensor], active: list[int], options: Options, is_constrained: bool) -> None:
        self.active, self.is_constrained = active, is_constrained
        self.options = options
        self.flat = FlatParameters([params[number] for number in active])
        hybrid = Hybrid if options.line_search_fn else FixedSteps
        is_paper = options.method == "paper"
        self.method: Method = Paper(self.flat, options) if is_paper else hybrid(self.flat, options, is_constrained)
        self.point: Point | None = None  # the last accepted one
        self.noise = Noise()
        self.settled_at: float | None = None  # a tolerance_change at which `point` needs no more work
        self.gain = 0.0  # the fall of the loss over the last step
        self.converged = True  # the last step ended by itself, and not by its budget

    def fits(self, params: Sequence[Tensor], active: list[int], options: Options) -> bool:
        return (
            active == self.active
            and options.shares_memory_with(self.options)
            and self.flat.matches([params[number] for number in active])
        )

    def change_at(self, objective: Objective, point: Point) -> Change | None:
        """None unless `point` differs from the last accepted one by more than a reordered sum would.

        Other constraints alone are no change: all that the memory knows is of the smooth part.
        """
        last = self.point
        if last is None or (torch.equal(point.x, last.x) and not objective.differ(point, last)):
            return None
        return Change(last, self.gain, self.converged)

    def is_settled(self, point: Point, options: Options) -> bool:
        last = self.point
        return (
            last is not None
            and self.settled_at is not None
            and self.settled_at <= options.tolerance_change
            and torch.equal(point.x, last.x)
            and torch.equal(point.subgradient, last.subgradient)
        )

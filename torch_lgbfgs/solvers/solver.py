"""What the loop of a step asks of a solver."""

from typing import Protocol

from torch import Tensor

from ..compat.batches import Change
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Route, StopReason
from ..search.evidence import Evidence, Proposal
from ..structure.tracer import Tracer


class Solver(Protocol):
    extra_calls: int  # the most closure calls that an iteration makes outside its line search

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""

    def tracer(self, objective: Objective) -> Tracer | None:
        """Return the tracer for a step's first evaluation. This changes nothing: the evaluation may fail."""

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        """Begin a step at `point`."""

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Point | StopReason:
        """Find the next point, within the objective's `calls_left`."""

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        """Update the memory with an accepted point."""

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Say where a gain of over `least` may be left; or return None if another iteration should run first."""

    def recover(
        self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool
    ) -> Point | StopReason | None:
        """Search for the gain that `evidence` shows and its last iteration missed; or return None to just go on."""

    def free_memory(self) -> bool:
        """Free all that plain L-BFGS would not hold, and return whether there was any."""

    def route(self) -> tuple[Route, str]:
        """Return the route and its reason, as `Result` has them."""

    def converged_rows(self) -> Tensor | None:
        """Return which fits have converged, if the closure holds many."""

    def state(self) -> State:
        """Return a copy of its memory, which `load` takes."""

    def load(self, state: State) -> None: ...

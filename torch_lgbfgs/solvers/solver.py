"""What the loop of a step asks of a solver. L-BFGS, Levenberg-Marquardt and the paper's method are all solvers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..compat.batches import Change
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Route, StopReason
from ..search.evidence import Evidence, Proposal
from ..trace.tracer import Tracer


class Move(NamedTuple):
    """The outcome of an iteration."""

    point: Point  # the very object that it began at, if it has not moved
    stop: StopReason | None = None  # why the solver cannot go on, or thinks that it need not


class Status(NamedTuple):
    """The last fields of a `Result`."""

    route: Route
    route_reason: str = ""
    converged_rows: Tensor | None = None


class Solver(ABC):
    """A method that finds the next point. A subclass must iterate and report its state; the rest has defaults."""

    @abstractmethod
    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        """Begin a step at `point`."""

    @abstractmethod
    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        """Find the next point within the objective's `calls_left`, and learn from it."""

    @abstractmethod
    def status(self) -> Status: ...

    @abstractmethod
    def state(self) -> State:
        """Return a copy of its memory, which `load` takes."""

    @abstractmethod
    def load(self, state: State) -> None: ...

    def tracer(self, objective: Objective) -> Tracer | None:
        """Return the tracer for a step's first evaluation. This changes nothing, since the evaluation may fail."""
        return None

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        """Say where a gain of over `least` may be left; or return None if another iteration should run first."""
        return Proposal()

    def recover(self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool) -> Move:
        """Search for the gain that `evidence` shows. By default, the solver takes no step but its own."""
        return Move(point, StopReason.LINE_SEARCH_FAILED if has_failed else None)

    def free_memory(self) -> bool:
        """Free all that plain L-BFGS would not hold, and return whether there was any."""
        return False

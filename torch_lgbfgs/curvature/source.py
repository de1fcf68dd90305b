"""What the hybrid asks of a source of curvature. Each source owns its state and its cost rule."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..memory.initial import InitialMatrix
from ..memory.kronecker import KroneckerMatrix
from ..memory.secant import SecantMemory
from ..memory.working_set import WorkingSet
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..result import Route
from ..watch.calls import first_line
from ..watch.watcher import GraphSize, Watcher

Matrix = InitialMatrix | KroneckerMatrix | WorkingSet
DEVICE_ERRORS = (RuntimeError, TypeError)  # torch raises these for an operation, a dtype or memory that is lacking
BACK_OFF = 4.0  # a failure lengthens the wait by this factor; more wastes less, and recovers later


class Limits(NamedTuple):
    entries: int  # numbers that the memory rule leaves for the initial matrix
    greedy_size: int | None


@dataclass
class Progress:
    """How the run has gone. Only the hybrid writes it."""

    attempts: int = 0  # at a renewal; it seeds the random draws
    evaluations: float = 0.0  # since the last attempt
    fall: float = 0.0  # of the loss since the last attempt
    last_fall: float = 0.0  # in the last iteration
    last_evaluations: int = 0

    def record(self, evaluations: int, fall: float) -> None:
        self.evaluations += evaluations
        self.last_fall, self.last_evaluations = max(fall, 0.0), evaluations
        self.fall += self.last_fall

    def restart(self) -> None:
        self.attempts, self.evaluations, self.fall = self.attempts + 1, 0.0, 0.0

    def covers(self, cost: float) -> bool:
        """Whether the next iteration brings the evaluations up to `cost`. They stand for the work to come."""
        return self.evaluations + 1 >= max(cost, 2)


class Observation(NamedTuple):
    """An accepted point, with all that a source may learn from."""

    objective: Objective
    point: Point
    pairs: SecantMemory
    watcher: Watcher | None = None  # the source's own, which saw the point's evaluation
    matrix: Matrix | None = None  # the source's own, if it is in use. A source that watches builds without it.


class Built(NamedTuple):
    matrix: Matrix
    needs_pairs: bool = False  # the matrix leaves most directions to the secant pairs, so none may go


class Declined(NamedTuple):
    reason: str
    graph: GraphSize | None = None  # set by a source that closes, for those that may take over
    retreat: Tensor | None = None  # a point to try first, and to renew at
    misled: bool = False  # the matrix in use spoiled the secant pairs too, and a new one is due at once


@dataclass
class Source(ABC):
    """The fields are the source's state, in plain values."""

    route: ClassVar[Route]
    limits: Limits = field(repr=False)
    is_open: bool = False  # it may yet be due

    @abstractmethod
    def is_due(self, progress: Progress, promised_fall: float, in_use: "Source | None") -> bool:
        """Whether a renewal would pay after one more iteration. `in_use` built the hybrid's matrix."""

    def watcher(self, objective: Objective, progress: Progress) -> Watcher | None:
        """What must watch the evaluation to build from; None if the pairs are enough. This changes nothing."""
        return None

    @abstractmethod
    def build(self, seen: Observation, progress: Progress) -> Built | Declined:
        """All ranks get the same kind of answer."""

    def review(self, seen: Observation, progress: Progress, inverse_gamma: Tensor | None) -> Declined | None:
        """Withdraw the matrix in use, if it no longer serves. 1 / γ is the last move's curvature over its own."""
        return None

    def take_over(self, graph: GraphSize, flat: FlatParameters, progress: Progress) -> str:
        """An earlier source has closed: open, if this one may ever pay. Returns why it has no matrix yet."""
        return ""

    def give_up(self, error: Exception) -> Declined:
        """What a device lacks costs the route, and never the step."""
        self.is_open = False
        return Declined(f"the {self.route} route failed on this device: {first_line(error)}")

    def objective_changed(self) -> None:
        return None

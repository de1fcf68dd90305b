"""What the schedule asks of a preconditioner, and a preconditioner of its matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..result import Route
from ..search.arcs import line_through
from ..search.line import Line
from ..structure.tracer import Profile, Tracer
from ..work import Rates, Work, cost_of_call


class Matrix(Protocol):
    """An initial matrix B."""

    @property
    def entries(self) -> int:
        """The numbers that it holds, for the memory rule."""

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: B⁻¹r, and y·B⁻¹y."""

    def state(self) -> State:
        """A copy, in tensors and plain values."""


class Setting(NamedTuple):
    flat: FlatParameters
    entries: int  # numbers that the memory rule leaves for the initial matrix
    greedy_size: int | None
    rates: Rates

    def call(self, closure: Work) -> float:
        return cost_of_call(self.rates, closure, self.flat.size)


@dataclass
class Progress:
    """How the run has gone since some moment."""

    calls: float = 0.0
    fall: float = 0.0
    recent_fall: float = 0.0  # over about the last ten calls

    def extended(self, calls: int, fall: float) -> "Progress":
        return Progress(self.calls + calls, self.fall + fall, self.recent_fall * 0.8**calls + 2 * fall)


class Observation(NamedTuple):
    """An accepted point, with all that a preconditioner may be built from."""

    objective: Objective
    point: Point
    pairs: SecantMemory
    tracer: Tracer | None  # the preconditioner's own, which saw the point's evaluation
    progress: Progress  # since its last attempt
    seed: int
    most_calls: float  # that its passes over the closure's graph may cost
    make_room: Callable[[int], None]  # for so many entries; only if it must, this frees the matrix in use


class Built(NamedTuple):
    matrix: Matrix
    needs_pairs: bool = False  # the matrix leaves most directions to the secant pairs, so none may go


class Declined(NamedTuple):
    reason: str
    cost: float | None = None  # of a look that found it too early; a failure has none, and backs off
    is_final: bool = False  # it does not apply to this closure
    rescaled_start: Tensor | None = None  # a point to try first, and to build at


class Need(Enum):
    """A build without which the matrix in use cannot reach the minimum, whatever it costs."""

    NEXT_CALL = auto()
    NOW = auto()  # it is worth a call of its own


@dataclass
class Preconditioner(ABC):
    """A subclass's fields are its state, in plain values, and their names are keys of the checkpoint."""

    route: ClassVar[Route]
    constrained: ClassVar[tuple[bool, ...]] = (False, True)  # the problems that it is for
    tracer_kind: ClassVar[type | None] = None  # of what `tracer` returns
    pays_for_itself: ClassVar[bool] = False  # its predicted saving can be relied on
    setting: Setting = field(repr=False)
    matrix: Any = None  # its `Matrix`, while that is in use

    def objection(self, profile: Profile) -> str:
        """Return why it could never pay on this closure, if so."""
        return ""

    @abstractmethod
    def predicted_cost(self, profile: Profile) -> float:
        """Return the cost of the next build, in calls."""

    @abstractmethod
    def predicted_saving(self, progress: Progress, loss: float) -> float:
        """Return the share of the calls to come that a build would save."""

    def tracer(self, objective: Objective, seed: int) -> Tracer | None:
        """Return what must trace the evaluation to build from; None if the pairs are enough. This changes nothing."""
        return None

    @abstractmethod
    def build(self, seen: Observation) -> Built | Declined:
        """All ranks get the same kind of answer. NoCurvature from any rank stands for `Declined`."""

    def load_matrix(self, state: State) -> Matrix:
        raise NotImplementedError

    def line(self, objective: Objective, point: Point, pairs: SecantMemory) -> Line:
        """Return the line along −H g, with its matrix in use."""
        return line_through(objective, point, pairs.solve(point.subgradient, self.matrix.solve)[0].neg_())

    def need(self, objective: Objective, point: Point) -> Need | None:
        return None

    def iterated(self, calls: int) -> None:
        """An iteration with its matrix has ended, after so many calls."""
        return

    def objective_changed(self) -> None:
        return None

    @property
    def spans_kinks(self) -> bool:
        """Whether its lines cross kinks, so that the pairs must describe the coordinates that stood still too."""
        return False

    def state(self) -> State:
        own = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        return own | {"matrix": None if self.matrix is None else self.matrix.state()}

    def load(self, state: State) -> None:
        for each in fields(self)[2:]:
            setattr(self, each.name, state.get(each.name, each.default))
        self.matrix = None if state["matrix"] is None else self.load_matrix(state["matrix"])

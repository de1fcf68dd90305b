"""What the scheduler asks of a source of curvature, and a source of its matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..result import Route
from ..search.line import Line
from ..search.paths import path_through
from ..watch.watcher import Profile, Watcher
from ..work import Rates, Work

RISK = 0.2  # of the calls so far, that a source may spend with nothing to show; more renews sooner, and may waste that
MAX_KEPT_ENTRIES = 2**22  # no larger graph is kept of a closure that accumulates chunks to save memory
TYPICAL_PAIRS = 30  # in a solve, for the price of an iteration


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
        """The price of an iteration of plain L-BFGS. Sources state their prices in these calls."""
        return self.rates.iteration + self.rates.of(closure + Work(entries=2 * TYPICAL_PAIRS * self.flat.size))


@dataclass
class Stretch:
    """How the run has gone since some moment."""

    calls: float = 0.0
    fall: float = 0.0
    recent_fall: float = 0.0  # over about the last ten calls

    def extended(self, calls: int, fall: float) -> "Stretch":
        return Stretch(self.calls + calls, self.fall + fall, self.recent_fall * 0.8**calls + 2 * fall)


class Observation(NamedTuple):
    """An accepted point, with all that a source may learn from."""

    objective: Objective
    point: Point
    pairs: SecantMemory
    watcher: Watcher | None  # the source's own, which saw the point's evaluation
    stretch: Stretch  # since the source's last attempt
    seed: int
    make_room: Callable[[int], None]  # for so many entries; only if it must, this frees the matrix in use


class Built(NamedTuple):
    matrix: Matrix
    needs_pairs: bool = False  # the matrix leaves most directions to the secant pairs, so none may go
    price: float | None = None  # if the source had none to state before


class Declined(NamedTuple):
    reason: str
    price: float | None = None  # of a look that found it too early; a failure has none, and forfeits the account
    is_final: bool = False  # this closure is not for this source
    rescaled_start: Tensor | None = None  # a point to try first, and to renew at


class Seen(NamedTuple):
    point: Point
    watcher: Any  # the source's own, which saw its evaluation


Trials = Generator[Tensor, Seen, Seen | None]  # yields points to evaluate, and returns a lower one, if it finds any


class Need(Enum):
    """A renewal without which the matrix in use cannot reach the minimum, whatever it costs."""

    NEXT_CALL = auto()
    NOW = auto()  # it is worth a call of its own


@dataclass
class Source(ABC):
    """A subclass's fields are its state, in plain values, and their names are keys of the checkpoint."""

    route: ClassVar[Route]
    constrained: ClassVar[tuple[bool, ...]] = (False, True)  # the problems that it is for
    makes_moves: ClassVar[bool] = False  # it builds `Trials`, and no matrix
    setting: Setting = field(repr=False)
    matrix: Any = None  # its `Matrix`, while that is in use

    def objection(self, profile: Profile) -> str:
        """Why it could never pay on this closure, if so."""
        return ""

    @abstractmethod
    def price(self, profile: Profile) -> float:
        """Of the next renewal, in calls."""

    @abstractmethod
    def promise(self, stretch: Stretch, loss: float) -> float:
        """The share of the calls to come that a renewal would save."""

    def watcher(self, objective: Objective, seed: int) -> Watcher | None:
        """What must watch the evaluation to build from; None if the pairs are enough. This changes nothing."""
        return None

    @abstractmethod
    def build(self, seen: Observation) -> Built | Declined | Trials:
        """All ranks get the same kind of answer. NoCurvature from any rank stands for `Declined`."""

    def load_matrix(self, state: State) -> Matrix:
        raise NotImplementedError

    def line(self, objective: Objective, point: Point, pairs: SecantMemory) -> Line:
        """Along −H g, with its matrix in use."""
        return path_through(objective, point, pairs.solve(point.subgradient, self.matrix.solve)[0].neg_())

    def need(self, objective: Objective, point: Point) -> Need | None:
        return None

    def moved(self, calls: int) -> None:
        """An iteration with its matrix has ended, after so many calls."""
        return

    def objective_changed(self) -> None:
        return None

    @property
    def spans_kinks(self) -> bool:
        """Whether its lines cross kinks, so that the pairs must describe the coordinates that stood still too."""
        return False

    @property
    def follows_path(self) -> bool:
        """Whether it has found that the objective does not determine the answer."""
        return False

    def leave_path(self) -> bool:
        """The path has stalled. Returns whether that changes its mind."""
        return False

    def state(self) -> State:
        own = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        return own | {"matrix": None if self.matrix is None else self.matrix.state()}

    def load(self, state: State) -> None:
        for each in fields(self)[2:]:
            setattr(self, each.name, state.get(each.name, each.default))
        self.matrix = None if state["matrix"] is None else self.load_matrix(state["matrix"])

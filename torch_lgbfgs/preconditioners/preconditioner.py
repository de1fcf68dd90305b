"""What the schedule asks of a preconditioner, and a preconditioner of its matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.flat import FlatParameters
from ..objective.objective import Objective, Point
from ..objective.structure import Structure
from ..result import Route
from ..search.arcs import line_through
from ..search.line import Line
from ..trace.tracer import Tracer
from ..work import Rates, cost_of_call

SLOWING = 0.8  # the rate of convergence to come, over that so far; a lower one rebuilds nearer to the end of a fit


class Matrix(Protocol):
    """An initial matrix B."""

    @property
    def entries(self) -> int:
        """The count of numbers that the matrix holds, which the limit on memory needs."""

    def solve(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For a matrix with first row r and last row y: B⁻¹r, and y·B⁻¹y."""

    def state(self) -> State:
        """A copy, in tensors and plain values."""


class Setting(NamedTuple):
    flat: FlatParameters
    entries: int  # numbers that the memory rule leaves for the initial matrix
    greedy_size: int | None
    rates: Rates

    def call(self, structure: Structure) -> float:
        return cost_of_call(self.rates, structure.call, self.flat.size)


class Progress(NamedTuple):
    """The calls and the gains of the run so far."""

    attempts: int = 0  # they seed the random draws
    run_calls: float = 0.0  # whichever solver has made them
    calls: float = 0.0  # since the last attempt
    fall: float = 0.0  # of the loss, since then
    recent_fall: float = 0.0  # over about the last ten calls
    is_one_objective: bool = True  # in the whole run; otherwise more may follow, which a build would serve too
    calls_left: float = math.inf  # as the schedule predicts them before an iteration
    horizon: float = math.inf  # iterations that the objective may last, until a second step on it has shown more

    def extended(self, calls: int, fall: float) -> "Progress":
        recent_fall = self.recent_fall * 0.8**calls + 2 * fall
        counts = self.attempts, self.run_calls + calls, self.calls + calls
        return Progress(*counts, self.fall + fall, recent_fall, self.is_one_objective, horizon=self.horizon)

    def ahead(self, predicted_decrease: float, least_gain: float) -> "Progress":
        """Predict the progress after the next iteration, assuming that the gains shrink at a steady rate."""
        ahead = self.extended(1, predicted_decrease)
        if not (self.is_one_objective and 0 < predicted_decrease < ahead.fall and least_gain > 0):
            return ahead
        rate = SLOWING * math.log(ahead.fall / predicted_decrease) / ahead.calls
        return ahead._replace(calls_left=math.log(max(predicted_decrease / least_gain, 1)) / rate)

    def after_attempt(self) -> "Progress":
        return Progress(self.attempts + 1, self.run_calls, is_one_objective=self.is_one_objective, horizon=self.horizon)


class Observation(NamedTuple):
    """An accepted point, with all that a preconditioner may be built from."""

    objective: Objective
    point: Point
    pairs: SecantMemory
    tracer: Tracer | None  # the preconditioner's own, which saw the point's evaluation
    progress: Progress
    most_calls: float  # that its passes over the closure's graph may cost
    make_room: Callable[[int], None]  # for so many entries; only if it must, this frees the matrix in use


class Built(NamedTuple):
    matrix: Matrix
    needs_pairs: bool = False  # the matrix leaves most directions to the secant pairs, so none may go
    trial: Tensor | None = None  # a point to try first, which the matrix describes


class Declined(NamedTuple):
    reason: str
    wait: float | None = None  # calls, if it was only too early; a failure backs off
    trial: Tensor | None = None  # a point to try first, and to build at


@dataclass
class Preconditioner(ABC):
    """A subclass's fields are its state, in plain values, and their names are keys of the checkpoint."""

    route: ClassVar[Route]
    takes_constraints: ClassVar[bool] = True
    tracer_kind: ClassVar[type | None] = None  # of what `tracer` returns
    setting: Setting = field(repr=False)
    matrix: Any = None  # its `Matrix`, while that is in use
    cost: float = 0.0  # of the next build, in calls

    def consider(self, structure: Structure) -> str:
        """Set the cost of a build for this closure, or return why one could never pay."""
        return ""

    @abstractmethod
    def predicted_saving(self, progress: Progress, objective: Objective, point: Point) -> float:
        """Return the calls that a build would save."""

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
        return line_through(objective, point, pairs.solve(point.subgradient, self.matrix.solve).neg_())

    @property
    def spans_kinks(self) -> bool:
        """Whether line searches cross kinks, so that the secant pairs must also cover coordinates that stood still."""
        return False

    def state(self) -> State:
        own = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        return own | {"matrix": None if self.matrix is None else self.matrix.state()}

    def load(self, state: State) -> None:
        for each in fields(self)[2:]:
            setattr(self, each.name, state.get(each.name, each.default))
        self.matrix = None if state["matrix"] is None else self.load_matrix(state["matrix"])

"""What the step loop asks of a method."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..memory.secant import SecantMemory
from ..memory.state import State
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Route, StopReason
from ..search.evidence import Evidence
from ..watch.watcher import Watcher


class Change(NamedTuple):
    """How the last step ended, given that this one begins elsewhere or on another objective."""

    last: Point
    gain: float  # the fall of the loss over that step
    converged: bool


class Estimate(NamedTuple):
    """A method's own view of the gain that is left."""

    gain: float
    pairs: SecantMemory | None = None  # its secant pairs, if it has any
    step: Tensor | None = None  # that would get the gain
    is_measured: bool = False  # the gain rests on a matrix that was computed from the closure, and not on pairs alone


class Method(Protocol):
    extra_calls: int  # the most closure calls that an iteration makes outside its line search

    def opening_watcher(self, objective: Objective) -> Watcher | None:
        """The watcher for a step's first evaluation. This changes nothing: the evaluation may fail."""

    def open(
        self, objective: Objective, point: Point, watcher: Watcher | None, options: Options, change: Change | None
    ) -> None:
        """Begin a step at `point`."""

    def move(self, objective: Objective, point: Point, last: bool) -> Point | StopReason:
        """Find the next point, within the objective's `calls_left`. The step ends after the `last` iteration."""

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        """Update the memory with an accepted move."""

    @property
    def is_head(self) -> bool:
        """Whether the closure is a linear head, as far as anything has shown."""

    def estimate(self, objective: Objective, point: Point, least: float) -> Estimate | None:
        """What its own curvature says of the gain that is left; or None if its next move will measure that.

        A gain under `least` would bear a claim out.
        """

    def recover(
        self, objective: Objective, point: Point, evidence: Evidence, has_failed: bool
    ) -> Point | StopReason | None:
        """Its last move missed the gain that `evidence` shows: search for that, or return None to just go on."""

    def surcharge(self, most: int) -> int:
        """The iterations, up to `most`, that dear moves count for beyond their own."""

    def let_go(self) -> bool:
        """Memory has run out. Free all that plain L-BFGS would not hold, and return whether there was any."""

    def close(self) -> None:
        """Let go of all that belongs to the closure."""

    def route(self) -> tuple[Route, str]: ...

    def state(self) -> State:
        """A copy of its memory, which `load` takes."""

    def load(self, state: State) -> None: ...

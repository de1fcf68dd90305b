"""What the step loop asks of a method."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..memory.state import State
from ..objective.objective import Objective, Point
from ..options import Options
from ..result import Route, StopReason
from ..watch.watcher import Watcher


class Change(NamedTuple):
    """How the last step ended, given that this one begins elsewhere or on another objective."""

    last: Point
    gain: float  # the fall of the loss over that step
    converged: bool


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

    def curvatures(self) -> Tensor | None:
        """A low estimate of the Hessian's diagonal, which one bad pair cannot spoil."""

    def retry(self, objective: Objective, point: Point, direction: Tensor) -> Point | StopReason | None:
        """The last move missed a descent along `direction`: search there, or return None to just go on."""

    def leave_path(self, objective: Objective, point: Point) -> bool:
        """The step has stalled on a slope. Whether it has curvature that it has held back, and will now use."""

    def has_another_way(self, objective: Objective, point: Point) -> bool:
        """The move to `point` gained next to nothing. Whether the next will differ, as without inherited memory."""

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

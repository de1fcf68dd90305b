"""What a closure is, as one trace has found it: a head, rows, or opaque. The records hold plain values."""

from dataclasses import asdict, dataclass

from ..memory.state import State
from ..work import Work

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Structure:
    """What is known of any closure. Counts are the largest of any rank. The default stands for one not yet traced."""

    graph: Work = Work()  # of the operations that are differentiated, forward and backward
    call: Work = Work()  # of all operations
    held: int = 0  # the entries that its graphs read
    is_traceable: bool = False
    may_be_kept: bool = True  # its graphs may outlast the call, since it does not free large chunks as it goes
    is_smooth: bool = True  # as far as was seen
    is_network: bool = False  # it has several layers of weights
    shapes: tuple[Shape, ...] = ()  # the flat vector's consecutive parts, in the shapes in which the closure uses them
    outputs: Shape = ()  # the shape of this rank's largest term, if the closure may hold many fits
    not_a_head: str = ""  # why
    not_rows: str = ""  # why

    def state(self) -> State:
        return asdict(self) | {"kind": type(self).__name__}


@dataclass(frozen=True)
class Head(Structure):
    """The loss is a function of logits, which are constant features times parameters."""

    is_convex: bool = True  # as far as its graph and its curvature show


@dataclass(frozen=True)
class Rows(Structure):
    """The loss is a sum of functions of single outputs, so Gauss-Newton applies."""

    count: int = 0  # of those outputs
    is_generalised_linear: bool = False  # they are linear in the parameters, and not all functions are squares


@dataclass(frozen=True)
class Opaque(Structure):
    """The closure is neither a head nor a sum over rows."""


def load_structure(state: State) -> Structure:
    fields: State = state | {name: Work(**state[name]) for name in ("graph", "call")}
    kind = fields.pop("kind")
    return {each.__name__: each for each in (Structure, Head, Rows, Opaque)}[kind](**fields)

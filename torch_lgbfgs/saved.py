"""A run in tensors and plain values. Its solver saves its own memory. `docs/checkpoints.md` describes the format."""

from .memory.state import State
from .migrations import migrated
from .objective.flat import FlatParameters
from .objective.objective import Point
from .objective.rounding import Rounding
from .objective.structure import load_structure
from .result import StopReason
from .step.run import Run, Settled

FORMAT_VERSION = 5
# Format 1 lacks the first three. Before format 4, a tolerance that has its default value is taken to be left out.
LATER_OPTIONS = {
    "default_search": False,
    "bounds": None,
    "l1_penalty": 0.0,
    "default_tolerance_grad": True,
    "default_tolerance_change": True,
}


def save_run(run: Run) -> State:
    return {
        "active": list(run.active),
        "constrained": run.is_constrained,
        "settled": run.settled and (run.settled.stop.name, run.settled.tolerance_change),
        "gain": run.gain,
        "first_loss": run.first_loss,
        "climb": run.climb,
        "converged": run.converged,
        "extra_work": dict(vars(run.extra_work)),
        "noise": dict(vars(run.rounding)),
        "structure": run.structure.state(),
        "radius": run.bound.radius,
        "point": run.point and save_point(run.point),
        "memory": run.solver.state(),
    }


def load_run(run: Run, state: State) -> None:
    state = migrated(state)
    run.settled = state["settled"] and Settled(StopReason[state["settled"][0]], state["settled"][1])
    run.gain, run.converged = state["gain"], state["converged"]
    run.first_loss, run.climb = state["first_loss"], state["climb"]
    vars(run.extra_work).update(state["extra_work"])
    run.rounding = Rounding(**state["noise"])
    run.structure = load_structure(state["structure"])
    run.bound.radius = state["radius"]
    run.point = state["point"] and load_point(state["point"], run.flat)
    run.solver.load(state["memory"])


def save_point(point: Point) -> State:
    state = {"x": point.x.clone(), "loss": point.loss, "gradient": point.gradient.clone()}
    if point.subgradient is point.gradient:
        return state
    return state | {"subgradient": point.subgradient.clone(), "l1_term": point.l1_term}


def load_point(state: State, flat: FlatParameters) -> Point:
    x, gradient = (flat.zeros().copy_(state[key]) for key in ("x", "gradient"))
    if "subgradient" not in state:
        return Point(x, state["loss"], gradient, gradient)
    return Point(x, state["loss"], gradient, flat.zeros().copy_(state["subgradient"]), state["l1_term"])

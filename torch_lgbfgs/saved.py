"""A run in tensors and plain values. Every saved key is written here, so that fields may be renamed freely.

`docs/checkpoints.md` describes the format.
"""

from typing import Any

import torch
from torch import Tensor

from .curvature.dense import DenseSource
from .curvature.head.source import HeadSource
from .curvature.head.working import WorkingSetSource
from .curvature.kronecker.source import KroneckerSource
from .curvature.source import Matrix, Progress
from .memory.greedy import GreedyMemory
from .memory.heavy import HeavyRows
from .memory.initial import HeadMatrix, InitialMatrix
from .memory.kronecker import KroneckerMatrix
from .memory.ridge import RidgeMemory
from .memory.secant import SecantMemory
from .memory.working_set import WorkingBlocks, WorkingSet
from .methods.batches import Batches
from .methods.hybrid import Hybrid
from .methods.paper import Paper
from .objective.flat import FlatParameters
from .objective.noise import Noise
from .objective.objective import Point
from .step.run import Run

FORMAT_VERSION = 2
State = dict[str, Any]
LATER_OPTIONS = {"default_search": False, "bounds": None, "l1_penalty": 0.0}  # which format 1 lacks

# For each record, its saved keys and the fields that hold them.
KEYS: dict[type, dict[str, str]] = {
    Noise: {"gradient_scale": "gradient_scale", "noise": "size", "noisy_loss": "loss"},
    Run: {"settled_at": "settled_at", "gain": "gain", "converged": "converged"},
    Paper: {"updates": "updates", "is_head": "is_head"},
    Progress: {
        "attempts": "attempts", "work": "evaluations", "fall": "fall", "last_fall": "last_fall",
        "last_work": "last_evaluations",
    },
    Batches: {"seen": "seen", "last_curvature": "last_curvature", "lowest": "lowest", "idle": "idle"},
    HeadSource: {
        "open": "is_open", "level": "renewals", "cost": "cost", "patience": "patience", "waiting": "waiting",
        "mass": "total_row_weight", "quadratic": "quadratic", "penalised": "penalised", "damped": "damped",
        "floor": "least_damping", "rough": "float32_products", "borrow": "single_chunk",
    },
    DenseSource: {"open": "is_open", "cost": "cost", "patience": "patience", "nonconvex": "nonconvex"},
    KroneckerSource: {"open": "is_open", "widest": "widest", "interval": "interval", "patience": "patience"},
}  # fmt: skip
KEYS[WorkingSetSource] = KEYS[HeadSource]
WORKING_KEYS = (
    "index",
    "gram",
    "inverse",
    "penalty",
    "rho",
    "shift_gram",
    "shift_inverse",
)  # in the order of the fields
HEAD_KEYS = {"index": "index", "shift_reciprocal": "shift_reciprocal", "mixing": "mixing", "scale": "scale"}


def save_fields(record: object) -> State:
    return {key: getattr(record, name) for key, name in KEYS[type(record)].items()}


def load_fields(record: object, state: State) -> None:
    for key, name in KEYS[type(record)].items():
        setattr(record, name, state[key])


def placed(tensor: Tensor, flat: FlatParameters) -> Tensor:
    return tensor.to(flat.device, flat.dtype if tensor.is_floating_point() else None, copy=True)


def save_run(run: Run) -> State:
    point, method = run.point, run.method
    assert isinstance(method, Hybrid | Paper)
    return (
        save_fields(run)
        | save_fields(run.noise)
        | {
            "active": list(run.active),
            "constrained": run.is_constrained,
            "point": point and save_point(point),
            "memory": save_hybrid(method) if isinstance(method, Hybrid) else save_paper(method),
        }
    )


def load_run(run: Run, state: State) -> None:
    state = state if "converged" in state else from_format_1(state)
    load_fields(run, state)
    load_fields(run.noise, {"noise": 0.0, "noisy_loss": 0.0} | state)
    run.point = state["point"] and load_point(state["point"], run.flat)
    method, memory = run.method, state["memory"]
    if isinstance(method, Paper):
        load_fields(method, memory)
        method.memory = memory["greedy"] and load_greedy(memory["greedy"], run.flat)
    elif isinstance(method, Hybrid):
        load_hybrid(method, memory, run.flat)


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


def save_paper(paper: Paper) -> State:
    return save_fields(paper) | {"greedy": paper.memory and save_greedy(paper.memory)}


def save_hybrid(hybrid: Hybrid) -> State:
    model, renewal = hybrid.model, hybrid.renewal
    pairs, inverse, newest = model.pairs.contents()
    return {
        "secant": {
            "capacity": model.pairs.capacity,
            "newest": newest,
            "pairs": pairs,
            "inverse": inverse,
        },
        "initial": model.initial and save_initial(model.initial),
        "doubtful": model.inherited,
        "in_use": hybrid.in_use and hybrid.in_use.route,
        "due": renewal.due and renewal.due.route,
        "reason": renewal.reason,
        "sources": {route: save_fields(source) for route, source in renewal.sources.items()},
        "progress": save_fields(hybrid.progress),
        "batches": save_fields(hybrid.batches),
    }


def load_hybrid(hybrid: Hybrid, state: State, flat: FlatParameters) -> None:
    model, renewal, secant = hybrid.model, hybrid.renewal, state["secant"]
    model.pairs = SecantMemory(secant["capacity"], flat.size, flat.dtype, flat.device)
    model.pairs.fill(secant["pairs"], secant["inverse"], secant["newest"])
    model.initial, model.inherited = state["initial"] and load_initial(state["initial"], flat), state["doubtful"]
    hybrid.in_use, renewal.due = (state[key] and renewal.sources[state[key]] for key in ("in_use", "due"))
    renewal.reason = state["reason"]
    for route, fields in state["sources"].items():
        load_fields(renewal.sources[route], fields)
    load_fields(hybrid.progress, state["progress"])
    load_fields(hybrid.batches, state["batches"])


def save_initial(matrix: Matrix) -> State:
    if isinstance(matrix, KroneckerMatrix):
        factors = [[factor.clone() for factor in block] for block in matrix.blocks]
        return {"order": matrix.order.clone(), "factors": factors, "stretch": matrix.stretch}
    if isinstance(matrix, WorkingSet):
        fields = [(h.index, h.gram, h.inverse, h.penalty, h.rho, h.shift_gram, h.shift_inverse) for h in matrix.heads]
        heads = [{key: tensor.clone() for key, tensor in zip(WORKING_KEYS, some, strict=True)} for some in fields]
        tensors = {"others": matrix.others, "rho": matrix.rho, "reciprocal": matrix.reciprocal}
        return {"working": heads, "steps": matrix.steps} | {key: tensor.clone() for key, tensor in tensors.items()}
    return {"heads": [save_head(head) for head in matrix.heads], "reciprocal": matrix.reciprocal.clone()}


def load_initial(state: State, flat: FlatParameters) -> Matrix:
    if "factors" in state:
        factors = [[placed(factor, flat) for factor in block] for block in state["factors"]]
        return KroneckerMatrix(placed(state["order"], flat), factors, state["stretch"])
    if "working" in state:
        keeping_float32 = lambda t: t.to(flat.device, copy=True) if t.dtype == torch.float32 else placed(t, flat)
        heads = [WorkingBlocks(*(keeping_float32(head[key]) for key in WORKING_KEYS)) for head in state["working"]]
        others, rho, reciprocal = (placed(state[key], flat) for key in ("others", "rho", "reciprocal"))
        return WorkingSet(heads, others, rho, reciprocal, state["steps"])
    return InitialMatrix([load_head(head, flat) for head in state["heads"]], placed(state["reciprocal"], flat))


def save_head(head: HeadMatrix) -> State:
    tensors = {key: getattr(head, name) for key, name in HEAD_KEYS.items()}
    state: State = {key: tensor.clone() for key, tensor in tensors.items() if tensor is not None}
    if head.heavy is not None:
        state["heavy"] = {"rows": head.heavy.rows.clone(), "core": head.heavy.core.clone()}
    if isinstance(blocks := head.greedy, RidgeMemory):
        return state | {"greedy": {"w": blocks.w.clone(), "scale": blocks.scale.clone()}}
    return state | {"greedy": save_greedy(blocks)}


def load_head(state: State, flat: FlatParameters) -> HeadMatrix:
    saved, heavy = state["greedy"], state.get("heavy")
    tensors = {name: placed(state[key], flat) for key, name in HEAD_KEYS.items() if key in state}
    rows = heavy and HeavyRows(placed(heavy["rows"], flat), placed(heavy["core"], flat))
    if "w" in saved:
        return HeadMatrix(RidgeMemory(placed(saved["w"], flat), placed(saved["scale"], flat)), heavy=rows, **tensors)
    return HeadMatrix(load_greedy(saved, flat), heavy=rows, **tensors)


def save_greedy(memory: GreedyMemory) -> State:
    order, triangle, rest = memory.contents()
    tensors = {"order": order, "delta": memory.delta, "triangle": triangle, "rest": rest}
    return {"capacity": memory.capacity} | {key: tensor.clone() for key, tensor in tensors.items()}


def load_greedy(state: State, flat: FlatParameters) -> GreedyMemory:
    memory = GreedyMemory(placed(state["delta"], flat), state["capacity"])
    memory.fill(state["order"], state["triangle"], state["rest"])
    return memory


def from_format_1(run: State) -> State:
    """Format 1 has one head and one `schedule` for all sources, and knows nothing of damping or of mini-batches."""
    memory = run["memory"]
    if old := memory.get("schedule"):
        route = old["route"]
        head = old | {"open": route == "head", "waiting": False, "penalised": True, "damped": False, "floor": 0.0}
        initial = memory["initial"]
        memory = memory | {
            "initial": initial and {"heads": [initial], "reciprocal": initial["reciprocal"]},
            "in_use": memory["initial"] and route,
            "due": route if old["due"] and route != "none" else None,
            "reason": old["reason"],
            "sources": {"head": head, "general": old | {"open": route == "general"}},
            "progress": old | {"last_work": 0},
            "batches": {"seen": False, "last_curvature": 0.0, "lowest": 0.0, "idle": 0},
        }
    return run | {"gain": 0.0, "converged": True, "memory": memory}

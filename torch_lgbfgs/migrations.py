"""The saved runs of earlier formats, converted one format at a time. A pickle has no version, so its keys tell."""

import math

import torch

from .memory.state import State
from .objective.bound import LEAST_RADIUS
from .objective.structure import Structure


def migrated(run: State) -> State:
    run = run if "converged" in run else from_format_1(run)
    run = run if "noise" in run else from_format_2(run)
    run = run if "first_loss" in run else from_format_3(run)
    return run if "radius" in run else from_format_4(run)


def from_format_4(run: State) -> State:
    """Format 4 has no bound on a trial. Its claims may rest on a solver's matrix, so the next step verifies them.

    A new trace replaces its profile of the closure.
    """
    memory = dict(run["memory"])
    if "schedule" in memory:
        memory["schedule"] = {key: value for key, value in memory["schedule"].items() if key != "profile"}
    if "marquardt" in memory:
        memory["marquardt"] = with_trust_region(memory["marquardt"], memory.pop("many_fits", None))
    if "turns" in memory:
        memory["turns"] = renamed(memory["turns"], wasted="net_cost", pace="lbfgs_gain_per_call")
    head = memory.get("preconditioners", {}).get("head", {})
    if (matrix := head.get("matrix")) and "heads" in matrix:
        matrix = matrix | {"heads": [from_ridge(each) if "w" in each["greedy"] else each for each in matrix["heads"]]}
        memory["preconditioners"] = memory["preconditioners"] | {"head": head | {"matrix": matrix}}
    return run | {"radius": LEAST_RADIUS, "settled": None, "structure": Structure().state(), "memory": memory}


def with_trust_region(one: State, many: State | None) -> State:
    """Format 4 has a solver for one fit and another for many. Their next iteration sets each fit's radius."""
    state = {key: one[key] for key in ("damping", "start_loss", "loss", "cost") if key in one} | {"fits": None}
    if many and (fits := many["fits"]):
        first = {"radius": torch.full_like(fits["damping"], math.inf), "largest_norms": fits["met_bound"] * 0.0}
        state["fits"] = first | {key: fits[key] for key in fits.keys() - {"damping", "least_sizes"}}
    return state | ({"is_one_fit": many["is_ruled_out"], "shape": tuple(many["shape"])} if many else {})


def from_ridge(head: State) -> State:
    """Up to format 4, a head with few rows whitens by scale · (I − WᵀW). So do heavy rows with no greedy pairs."""
    w, scale = head["greedy"]["w"], head["greedy"]["scale"]
    _, count, width = w.shape
    identity = {"capacity": 0, "order": torch.arange(width), "delta": w.new_ones(1, width)}
    identity |= {"triangle": w.new_ones(1, 0, 0), "rest": w.new_ones(1, 0, width)}
    return head | {"greedy": identity, "scale": scale[:, 0], "heavy": {"rows": w, "core": torch.eye(count)[None]}}


def from_format_3(run: State) -> State:
    """Format 3's noise may be a hill, so the next step measures it again."""
    memory = run["memory"]
    moves = memory.get("scheduler", {}).get("moves", {})
    run = run | {"extra_work": {"calls": moves["debt"]} if moves else {}}
    if "scheduler" in memory:
        memory = solvers_of_format_3(memory)
    noise = {"gradient_scale": run["noise"]["gradient_scale"]}
    first_loss = run["point"] and run["point"]["loss"] + run["gain"]  # as far as the last step shows
    return run | {"first_loss": first_loss, "climb": 0.0, "noise": noise, "memory": memory}


def solvers_of_format_3(memory: State) -> State:
    """Format 3 has one scheduler for the preconditioners and Levenberg-Marquardt. A new trace replaces its profile."""
    old = memory["scheduler"]
    sources = {route: renamed(fields, renewals="builds", fit_price="cost") for route, fields in old["sources"].items()}
    marquardt = sources.pop("gauss-newton", {})
    account = marquardt.get("account", {})
    turns = {"pace": old["moves"]["pace"], "lead": 2 * old["moves"]["lead"] - 1} if old["moves"] else {}
    return {
        "secant": memory["secant"],
        "batches": memory["batches"],
        "is_warm_start": memory["inherited"],
        "preconditioners": sources,
        "in_use": old["in_use"],
        "schedule": {"progress": {"attempts": old["attempts"], "run_calls": old["calls"]}},
        "marquardt": {key: value for key, value in marquardt.items() if key not in ("matrix", "account")},
        "turns": turns | {"wasted": account.get("spent", 0.0) - account.get("saved", 0.0)},
    }


def renamed(state: State, **names: str) -> State:
    return {names.get(key, key): value for key, value in state.items()}


def from_format_2(run: State) -> State:
    """Format 2 has one clock for all sources, and no accounts. Its prices and waits give way to a new profile."""
    memory = run["memory"]
    if "secant" in memory:
        progress = memory["progress"]
        names = {"level": "renewals", "mass": "total_row_weight", "rough": "float32_products", "borrow": "single_chunk"}
        sources = {
            route: {names.get(key, key): value for key, value in old.items()}
            | {"matrix": memory["initial"] if route == memory["in_use"] else None}
            for route, old in memory["sources"].items()
        }
        scheduler = {
            "in_use": memory["in_use"],
            "sources": sources,
            "moves": {},
            "attempts": progress["attempts"],
            "calls": progress["work"],
        }
        memory = {key: memory[key] for key in ("secant", "batches")} | {
            "scheduler": scheduler,
            "inherited": memory["doubtful"],
        }
    return run | {"noise": {"gradient_scale": run["gradient_scale"]}, "memory": memory}


def from_format_1(run: State) -> State:
    """Format 1 has one head and one `schedule` for all sources, and knows nothing of damping or of mini-batches."""
    memory = run["memory"]
    if old := memory.get("schedule"):
        route = old["route"]
        head = old | {"waiting": False, "penalised": True, "damped": False, "floor": 0.0}
        initial = memory["initial"]
        blocks = {key: value for key, value in (initial or {}).items() if key != "reciprocal"}
        memory = memory | {
            "initial": initial and {"heads": [blocks], "reciprocal": initial["reciprocal"]},
            "in_use": memory["initial"] and route,
            "sources": {"head": head, "general": old},
            "progress": old | {"last_work": 0},
            "batches": {"seen": False, "last_curvature": 0.0, "lowest": 0.0, "idle": 0},
        }
    return run | {"gain": 0.0, "converged": True, "memory": memory}

"""Packing and checking a `state_dict`, and adopting one of torch.optim.LBFGS."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .objective.closure import outside_inference_mode
from .objective.flat import real_size
from .options import Options, read_constraints, read_options
from .saved import FORMAT_VERSION, LATER_OPTIONS, load_run, save_run
from .solvers.hybrid import Hybrid
from .step.run import Run

TORCH_OPTIONS = {"lr", "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "history_size"}


def pack(state_dict: dict[str, Any], params: Sequence[Tensor], run: Run | None) -> dict[str, Any]:
    """Add the version, the shapes and a copy of the run to what `torch.optim.Optimizer` saves."""
    state = dict(state_dict["state"])
    if run is not None:
        state[0] = state.get(0, {}) | {"run": save_run(run)}
    shapes = [list(p.shape) for p in params]
    return state_dict | {"state": state, "format_version": FORMAT_VERSION, "shapes": shapes}


def unpack(
    state_dict: dict[str, Any], params: Sequence[Tensor], groups: Sequence[Mapping[str, Any]]
) -> tuple[dict[str, Any], Run | None]:
    """Check a checkpoint and build its run. Returns what is left for `torch.optim.Optimizer` to load."""
    version = state_dict.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version!r}, and this release reads versions up to "
            f"{FORMAT_VERSION}: upgrade torch-lgbfgs to load a newer one"
        )
    saved_groups = state_dict.get("param_groups")
    if "state" not in state_dict or not saved_groups or not saved_groups[0].keys() >= TORCH_OPTIONS:
        raise ValueError("this is not a state_dict of LGBFGS or of torch.optim.LBFGS")
    counts, saved_counts = ([len(group["params"]) for group in each] for each in (groups, saved_groups))
    if counts != saved_counts:
        raise ValueError(f"the checkpoint's parameter groups have sizes {saved_counts}, but these have {counts}")
    shapes = [list(p.shape) for p in params]
    if state_dict.get("shapes", shapes) != shapes:
        raise ValueError(f"the checkpoint is for parameters of shapes {state_dict['shapes']}, but these have {shapes}")

    first = saved_groups[0]["params"][0]
    saved = state_dict["state"].get(first, {})
    if from_torch := "method" not in saved_groups[0]:
        # None is torch's default rather than a choice, so it does not turn our line search off.
        search = saved_groups[0].get("line_search_fn") or groups[0]["line_search_fn"]
        saved_groups = [{**groups[0], **saved_groups[0], "line_search_fn": search}]
    # A checkpoint from before there were constraints does not lift those of this optimizer.
    constraints = [{name: group[name] for name in ("bounds", "l1_penalty")} for group in groups]
    saved_groups = [LATER_OPTIONS | own | group for own, group in zip(constraints, saved_groups, strict=True)]
    try:
        options, *_ = (read_options(group) for group in saved_groups)
        for group, own in zip(saved_groups, groups, strict=True):
            read_constraints(group, own["params"])
        with outside_inference_mode(params):
            run = (
                adopt_torch_history(saved, params, options)
                if from_torch
                else restore(saved.get("run"), params, options)
            )
    except (KeyError, IndexError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"the checkpoint is damaged or is for other shapes: {error!r}") from error
    counters = {name: saved[name] for name in ("n_iter", "func_evals") if name in saved}
    state = {key: value for key, value in state_dict["state"].items() if key != first}
    return {"state": state | ({first: counters} if counters else {}), "param_groups": saved_groups}, run


def restore(state: dict[str, Any] | None, params: Sequence[Tensor], options: Options) -> Run | None:
    if state is None:
        return None
    run = Run(params, list(state["active"]), options, state.get("constrained", False))
    load_run(run, state)
    return run


def adopt_torch_history(state: dict[str, Any], params: Sequence[Tensor], options: Options) -> Run | None:
    """Return a run with the secant pairs of torch.optim.LBFGS, whose vectors span frozen parameters too."""
    sizes = [real_size(p) for p in params]
    if (direction := state.get("d")) is not None and direction.numel() != sum(sizes):
        raise ValueError(
            f"the checkpoint is for parameters of other shapes: it has {direction.numel()} entries, not {sum(sizes)}"
        )
    active = [number for number, p in enumerate(params) if p.requires_grad and p.numel()]
    if not active or options.method != "hybrid":
        return None
    run = Run(params, active, options, is_constrained=False)
    assert isinstance(run.solver, Hybrid)
    inverse = run.solver.lbfgs.inverse

    def active_part(vector: Tensor) -> Tensor:
        pieces = vector.split(sizes)
        return torch.cat([pieces[number] for number in active]).to(run.flat.device, run.flat.dtype)

    for s, y in zip(state.get("old_stps") or (), state.get("old_dirs") or (), strict=True):
        inverse.pairs.add(active_part(s), active_part(y))
    inverse.is_warm_start = True
    return run

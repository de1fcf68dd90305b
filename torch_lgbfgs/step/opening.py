"""A step's first evaluation, which shows which parameters move and whether the closure is sound."""

import math
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..objective.closure import Closure
from ..objective.constraints import Box, Constraints
from ..objective.flat import max_abs
from ..objective.objective import Objective, Point, call_together
from ..objective.ranks import Ranks
from ..objective.replicas import group_of, synchronising_wrappers
from ..objective.room import with_room
from ..options import Options
from ..structure.tracer import Tracer
from .messages import describe_fault
from .run import Run

INSIDE = 0.01  # of a box, or of a bound's size; less stays nearer to the start, where a pole is steeper


class Member(NamedTuple):
    """A parameter with its group's settings."""

    param: Tensor
    lr: float = 0.0
    weight_decay: float = 0.0
    box: Box | None = None
    l1_penalty: float = 0.0
    name: str = ""


class Opening(NamedTuple):
    run: Run
    objective: Objective
    point: Point


def open_step(
    closure: Closure, members: Sequence[Member], options: Options, previous: Run | None, ranks: Ranks
) -> Opening | None:
    """Evaluate at the parameters, once they are within their bounds. Returns None if none of them can move."""
    moved: list[tuple[Tensor, Tensor]] = []
    try:
        return evaluate_first(closure, members, options, previous, ranks, moved)
    except Exception:
        for p, before in reversed(moved):
            p.copy_(before)
        raise


def move_into_bounds(members: Iterable[Member], moved: list[tuple[Tensor, Tensor]]) -> bool:
    """Whether any parameter was outside. Those are added to `moved`, with their former values."""
    count = len(moved)
    for p, box in ((member.param, member.box) for member in members if member.box):
        if ((p < box[0]) | (p > box[1])).any():
            moved.append((p, p.clone()))
            p.clamp_(*box)
    return len(moved) > count


def move_off_bounds(members: Iterable[Member], moved: list[tuple[Tensor, Tensor]]) -> bool:
    """As `move_into_bounds`, for a start at or near a bound that may be a pole."""
    count = len(moved)
    for p, (lower, upper) in ((member.param, member.box) for member in members if member.box):
        margin = INSIDE * torch.minimum(p.abs().clamp_min(1), upper - lower)
        if ((p < lower + margin) | (p > upper - margin)).any():
            moved.append((p, p.clone()))
            p.clamp_(lower + margin, upper - margin)
    return len(moved) > count


def evaluate_first(
    closure: Closure,
    members: Sequence[Member],
    options: Options,
    previous: Run | None,
    ranks: Ranks,
    moved: list[tuple[Tensor, Tensor]],
    is_inside: bool = False,
) -> Opening | None:
    params = [member.param for member in members]
    free = [number for number, member in enumerate(members) if member.lr > 0 and member.param.numel()]

    def run_for(active: list[int], known: Run | None) -> Run:
        is_constrained = any(members[number].box or members[number].l1_penalty for number in active)
        fits = known is not None and known.is_constrained == is_constrained and known.fits(params, active, options)
        return known if known is not None and fits else Run(params, active, options, is_constrained)

    if ranks.size > 1:
        shared = [params[number] for number in free if params[number].requires_grad]
        require_agreement(shared, members, options, previous is None, ranks)
        for p in shared:  # start from the first rank's values, as DistributedDataParallel does
            p.copy_(ranks.broadcast_(p.detach().contiguous()))
    # A tensor that needs no gradient moves too if the closure sets its .grad, which only the call can show.
    by_hand = set(previous.active) if previous else set()
    expected = [number for number in free if params[number].requires_grad or number in by_hand]
    # A frozen parameter stays as it is, unless all look frozen: then their gradients are set by hand.
    trained = [member for number, member in enumerate(members) if member.param.requires_grad or number in by_hand]
    move_into_bounds(trained or members, moved)
    run = objective = None
    if expected:
        run = run_for(expected, previous)
        objective = Objective(closure, run.flat, ranks, options.maximize, run.noise)

    def call() -> tuple[float, Tracer | None]:
        tracer = run.solver.tracer(objective) if run and objective else None
        return call_together(closure, ranks, tracer), tracer

    with synchronising_wrappers(wanted=ranks.group is None) as wrappers:
        loss, tracer = with_room(call, run.solver.free_memory if run else lambda: False)
    if wrappers:
        moving = [params[number] for number in free if params[number].grad is not None]
        ranks = Ranks(group_of(moving, wrappers), ranks.device)
        require_agreement(moving, members, options, previous is None, ranks)

    used = ranks.maximum([p.grad is not None for p in params])
    active = [number for number in free if params[number].requires_grad or used[number]]
    if not active:
        return None
    if not any(used):
        closure.take_over_backward()
        return evaluate_first(closure, members, options, previous, ranks, moved)
    if active != expected and ranks.any(move_into_bounds([members[number] for number in active], moved)):
        return evaluate_first(closure, members, options, previous, ranks, moved)
    if run is None or objective is None or active != expected:
        run, tracer = run_for(active, previous), None
        objective = Objective(closure, run.flat, ranks, options.maximize, run.noise)
    objective.ranks, objective.bound = ranks, run.bound
    # As in the rest of torch.optim, a parameter with no gradient does not decay.
    objective.configure([members[n].lr for n in active], [members[n].weight_decay * used[n] for n in active])
    if run.is_constrained:
        boxes, l1 = [members[n].box for n in active], [members[n].l1_penalty * used[n] for n in active]
        objective.constraints = Constraints.of(run.flat, boxes, l1)
    if ranks.size == 1 and not closure.left_gradient():
        loss, tracer = closure.confirm_zero_gradient(), None
    point = objective.collect(loss)
    norm = max_abs(point.gradient)
    if not (math.isfinite(point.loss) and math.isfinite(norm)):
        may_be_a_pole = not is_inside and point.loss != -math.inf
        if may_be_a_pole and move_off_bounds([members[number] for number in active], moved):
            return evaluate_first(closure, members, options, previous, ranks, moved, is_inside=True)
        if math.isfinite(point.loss):
            fault = describe_fault(point.gradient, run.flat, active, [member.name for member in members])
            raise ValueError(
                f"the first loss or gradient of this step is not finite: {fault}. The parameters were left untouched"
            )
        raise ValueError(
            f"the first loss or gradient of this step is not finite (loss {point.loss}, largest gradient "
            f"{norm}): look for NaN or inf in the data and in the parameters, which were left untouched"
        )
    objective.note_finite(point)
    change = run.change_at(objective, point)
    run.begin_at(point.loss, change)
    objective.last_trace.keep(point, tracer)
    run.solver.open(objective, point, options, change)
    return Opening(run, objective, point)


def require_agreement(
    params: Sequence[Tensor], members: Sequence[Member], options: Options, fresh: bool, ranks: Ranks
) -> None:
    sizes = [(p.numel(), p.element_size()) for p in params]
    settings = [value for value in vars(options).values() if not isinstance(value, Tensor)]
    numbers = {id(p) for p in params}
    for member in (member for member in members if id(member.param) in numbers):
        extremes = [end.item() for side in member.box or () for end in side.aminmax()]
        settings += [member.l1_penalty, extremes]
    if not ranks.agree([zlib.crc32(repr((sizes, settings, fresh)).encode())]):
        raise ValueError("the ranks have different parameters or options, or only some loaded a checkpoint")

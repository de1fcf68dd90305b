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
from ..trace.tracer import Tracer
from .messages import describe_start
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
    """Return whether any parameter had to move. Those that did are added to `moved`, with their former values."""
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
) -> Opening | None:
    """Call again if the first call shows that the closure lacks `backward`, or that the start must move."""
    params = [member.param for member in members]
    free = [number for number, member in enumerate(members) if member.lr > 0 and member.param.numel()]

    def begin(active: list[int]) -> tuple[Run, Objective]:
        is_constrained = any(members[number].box or members[number].l1_penalty for number in active)
        fits = previous and previous.is_constrained == is_constrained and previous.fits(params, active, options)
        run = previous if previous and fits else Run(params, active, options, is_constrained)
        return run, run.objective(closure, ranks)

    def call() -> tuple[float, Tracer | None]:
        tracer = begun and begun[0].solver.tracer(begun[1])
        return call_together(closure, ranks, tracer), tracer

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
    is_off_bounds = False
    while True:
        begun = begin(expected) if expected else None
        with synchronising_wrappers(wanted=ranks.group is None) as wrappers:
            loss, tracer = with_room(call, begun[0].solver.free_memory if begun else lambda: False)
        if wrappers:
            moving = [params[number] for number in free if params[number].grad is not None]
            ranks = Ranks(group_of(moving, wrappers), ranks.device)
            require_agreement(moving, members, options, previous is None, ranks)
        used = ranks.maximum([p.grad is not None for p in params])
        if not (active := [number for number in free if params[number].requires_grad or used[number]]):
            return None
        if not any(used):
            closure.take_over_backward()
            continue
        moving_members = [members[number] for number in active]
        if begun is None or active != expected:
            if ranks.any(move_into_bounds(moving_members, moved)):
                continue
            begun, tracer = begin(active), None
        run, objective = begun
        objective.ranks = ranks
        configure(objective, moving_members, [used[number] for number in active])
        if ranks.size == 1 and not closure.left_gradient():
            loss, tracer = closure.confirm_zero_gradient(), None
        point = objective.collect(loss)
        if math.isfinite(point.loss) and math.isfinite(max_abs(point.gradient)):
            break
        if is_off_bounds or point.loss == -math.inf or not move_off_bounds(moving_members, moved):
            raise ValueError(describe_start(point, run.flat, active, [member.name for member in members]))
        is_off_bounds = True
    objective.note_finite(point)
    change = run.change_at(objective, point)
    run.begin_at(point.loss, change)
    objective.last_trace.keep(point, tracer)
    run.solver.open(objective, point, options, change)
    return Opening(run, objective, point)


def configure(objective: Objective, members: Sequence[Member], used: Sequence[int]) -> None:
    """As in the rest of torch.optim, a parameter with no gradient is not penalised."""
    pairs = list(zip(members, used, strict=True))
    objective.configure([member.lr for member in members], [member.weight_decay * is_used for member, is_used in pairs])
    if any(member.box or member.l1_penalty for member in members):
        l1 = [member.l1_penalty * is_used for member, is_used in pairs]
        objective.constraints = Constraints.of(objective.flat, [member.box for member in members], l1)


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

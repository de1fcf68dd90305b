"""A step's first evaluation, which shows which parameters move and whether the closure is sound."""

import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..objective.closure import NO_BACKWARD, Closure
from ..objective.flat import max_abs
from ..objective.objective import Objective, Point, call_together
from ..objective.ranks import Ranks
from ..options import Options
from .run import Run


class Member(NamedTuple):
    """A parameter with its group's settings."""

    param: Tensor
    lr: float
    weight_decay: float


class Opening(NamedTuple):
    run: Run
    objective: Objective
    point: Point


def open_step(
    closure: Closure, members: Sequence[Member], options: Options, previous: Run | None, ranks: Ranks
) -> Opening | None:
    """Evaluate at the parameters as they are. Returns None if none of them can move."""
    params = [member.param for member in members]
    free = [number for number, member in enumerate(members) if member.lr > 0 and member.param.numel()]

    def run_for(active: list[int], known: Run | None) -> Run:
        return known if known is not None and known.fits(params, active, options) else Run(params, active, options)

    if ranks.size > 1:
        join_ranks([params[number] for number in free], options, previous is None, ranks)
    # A tensor that needs no gradient moves too if the closure sets its .grad, which only the call can show.
    by_hand = set(previous.active) if previous else set()
    expected = [number for number in free if params[number].requires_grad or number in by_hand]
    run = objective = watcher = None
    if expected:
        run = run_for(expected, previous)
        objective = Objective(closure, run.flat, ranks, options.maximize)
        watcher = run.method.opening_watcher(objective)
    loss = call_together(closure, ranks, watcher)

    used = ranks.maximum([p.grad is not None for p in params])
    active = [number for number in free if params[number].requires_grad or used[number]]
    if not active:
        return None
    if not any(used):
        raise RuntimeError(NO_BACKWARD)
    if run is None or objective is None or active != expected:
        run, watcher = run_for(active, previous), None
        objective = Objective(closure, run.flat, ranks, options.maximize)
    # As in the rest of torch.optim, a parameter with no gradient does not decay.
    objective.configure([members[n].lr for n in active], [members[n].weight_decay * used[n] for n in active])
    if ranks.size == 1 and not closure.left_gradient():
        loss, watcher = closure.confirm_zero_gradient(), None
    point = objective.collect(loss)
    require_finite(point)
    run.method.open(objective, point, watcher, options, run.change_at(objective, point))
    return Opening(run, objective, point)


def join_ranks(params: Sequence[Tensor], options: Options, fresh: bool, ranks: Ranks) -> None:
    """Start all ranks from the first rank's values, as DistributedDataParallel does."""
    params = [p for p in params if p.requires_grad]
    sizes = [(p.numel(), p.element_size()) for p in params]
    settings = [value for value in vars(options).values() if not isinstance(value, Tensor)]
    if not ranks.agree([zlib.crc32(repr((sizes, settings, fresh)).encode())]):
        raise ValueError(
            "the ranks of process_group have different parameters or options, or only some loaded a checkpoint"
        )
    for p in params:
        p.copy_(ranks.broadcast_(p.detach().contiguous()))


def require_finite(point: Point) -> None:
    norm = max_abs(point.gradient)
    if not (math.isfinite(point.loss) and math.isfinite(norm)):
        raise ValueError(
            f"the first loss or gradient of this step is not finite (loss {point.loss}, largest gradient "
            f"{norm}): look for NaN or inf in the data and in the parameters, which were left untouched"
        )

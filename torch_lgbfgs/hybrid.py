"""The default method: secant pairs on top of a greedy initial matrix B.

if a renewal is due:  B ← greedy pairs from the evaluation at x
d ← −H g, where H is γB⁻¹ updated with the secant pairs
x₊ ← a line search along d
store the pair (x₊ − x, g₊ − g)
"""

from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batches import Batches
from .curvature.watch import Watcher
from .flat import FlatParameters
from .memory.budget import divide_memory
from .memory.initial import InitialMatrix
from .memory.secant import SecantMemory
from .method import Change
from .moves import Line, largest, step_along
from .objective import Objective, Point
from .options import Options
from .renewal import Renewer, Schedule
from .result import Route, StopReason

PAIRS_AFTER_RENEWAL = 2  # older pairs describe curvature that B now knows better
PAIRS_AFTER_CHANGE = 10  # on a head, whose curvature moves with its logits; others keep all, as torch does
BATCH_STEP = 0.6  # of a head's quasi-Newton step; shorter overfits a batch less, and solves it more slowly
LEAST_GAMMA = 0.02  # below this γ, B has missed curvature; a higher value renews sooner and damps more
WORK_BEFORE_NEW_LOOK = 50  # a changed closure may have become a head


class Hybrid:
    extra_calls = 0

    def __init__(self, flat: FlatParameters, options: Options) -> None:
        self.flat = flat
        self.options = options
        self.budget = divide_memory(flat.size, options.history_size, flat.dtype.itemsize, flat.least_itemsize)
        self.renewer = Renewer(self.budget.greedy_entries, options.greedy_size)
        self.secant = SecantMemory(self.budget.pairs_alone, flat.size, flat.dtype, flat.device)
        self.initial: InitialMatrix | None = None
        self.doubtful = False  # some of the memory comes from another objective
        self.batches = Batches()
        self._seen: tuple[Point, Watcher] | None = None
        self._calls_before = 0
        self._off = ""
        if options.greedy_size == 0 or options.line_search_fn is None:
            self._off = "greedy_size is 0" if options.greedy_size == 0 else "greedy pairs need the line search"
            self.renewer.schedule = Schedule(route="none", reason=self._off, due=False)

    def opening_watcher(self, objective: Objective) -> Watcher | None:
        return self.renewer.watcher(objective) if self.renewer.schedule.due else None

    def open(
        self, objective: Objective, point: Point, watcher: Watcher | None, options: Options, change: Change | None
    ) -> None:
        self.options = options
        self._seen = None if watcher is None else (point, watcher)
        self.batches.observe(point, change, options, objective.largest_rate)
        if change and self.renewer.schedule.route == "head":
            self.secant = self.secant.keep(PAIRS_AFTER_CHANGE)
        if change and self.batches.seen:
            self._seen, self.renewer.schedule.due = None, False
            self._drop_greedy("the objective changes with every step, as mini-batches do")
            if self.secant.count and self.batches.last_curvature and self.renewer.schedule.route == "head":
                # The gradient's jump from batch to batch is noise. Counted as curvature, it shortens the steps.
                s, y = (vector * self.batches.last_curvature**0.5 for vector in self.secant.newest())
                self.secant.add(s, y + (point.gradient - change.last.gradient))
        if change:
            self.doubtful = self.secant.count > 0 or self.initial is not None
            schedule = self.renewer.schedule
            schedule.level, schedule.quadratic = 0 if schedule.damped else min(schedule.level, 2), False
            schedule.damped, schedule.waiting, schedule.floor = False, False, 0.0
            if schedule.route == "none" and not self._off and schedule.work > WORK_BEFORE_NEW_LOOK:
                self.renewer.schedule = Schedule(reason=schedule.reason, attempts=schedule.attempts)

    def move(self, objective: Objective, point: Point, max_calls: int, last: bool) -> Point | StopReason:
        self._renew_if_seen(point)
        schedule = self.renewer.schedule
        if schedule.has_expired():
            self._drop_greedy("the loss is not convex, and its last Hessian went stale")
        self._calls_before = calls = objective.closure.calls
        retreat, self.renewer.retreat = self.renewer.retreat, None
        if retreat is not None:
            trial = (objective.evaluate if last else partial(self._evaluate_watched, objective))(retreat)
            if trial.loss + 0 * largest(trial.gradient) < point.loss:
                self.doubtful = True  # this move's pair says nothing of the curvature at its end
                return trial
            max_calls -= 1
        if self.options.line_search_fn is None:
            direction = self._fixed_direction(point.gradient)
            return step_along(objective, objective.evaluate, point, direction, max_calls)
        blind = self.secant.count == 0 and self.initial is None
        if blind:
            direction = steepest(objective, point)
        else:
            direction = self.secant.solve(point.gradient, self.initial.solve if self.initial else None).neg_()
        if self._distrust(objective, point):
            direction = self.secant.solve(point.gradient).neg_()
        if self.batches.seen and not blind:
            if self.options.default_search and objective.largest_rate < 1:
                fixed = step_along(objective, objective.evaluate, point, direction, max_calls)
                if isinstance(fixed, Point) and fixed.loss < point.loss:
                    return fixed
                direction, max_calls = objective.rate * direction / 2, max_calls - (objective.closure.calls - calls)
            elif schedule.route == "head":
                direction *= BATCH_STEP
        line = Line.through(objective, point, direction)
        if self.initial is not None:
            line = line.within_reason()
        if not self.batches.seen:
            schedule.due = schedule.due or schedule.is_worth_it(-line.slope / 2 if line.slope < 0 else 0.0)
        # After the last iteration, the next step's first evaluation is the one to watch.
        watched = schedule.due and not last
        evaluate = partial(self._evaluate_watched, objective) if watched else objective.evaluate
        found = line.search(evaluate, max_calls, self.options.tolerance_change)
        if isinstance(found, Point):
            if self.doubtful and not 0.05 < largest(found.x - point.x) / largest(line.direction) < 20:
                self.drop_doubtful_memory()
        elif not blind and found is not StopReason.MAX_EVAL:
            calls_left = max_calls - (objective.closure.calls - calls)
            return self._restart(objective, point, calls_left, found)
        return found

    def _distrust(self, objective: Objective, point: Point) -> bool:
        """Drop an unpenalised head's blocks if the last move met far more curvature than they predicted."""
        schedule, square = self.renewer.schedule, self.secant.last_square
        if self.initial is None or square is None or not self.secant.count or schedule.penalised:
            return False
        measurable = schedule.last_fall > objective.noise(point.loss)
        if self.doubtful or not measurable or not objective.team.any(square.item() * LEAST_GAMMA > 1):
            return False
        s, _ = self.secant.newest()
        schedule.distrust(objective.team.lead_(1 / torch.dot(s, s)).item())
        self._drop_greedy("the greedy pairs missed much of the curvature")
        self.secant = self.secant.keep(1)
        return True

    def _restart(self, objective: Objective, point: Point, max_calls: int, failure: StopReason) -> Point | StopReason:
        """The memory's direction failed. If the gradient's does better, the memory was at fault."""
        if self.drop_doubtful_memory():
            failure = StopReason.LINE_SEARCH_FAILED
        line = Line.through(objective, point, steepest(objective, point))
        found = line.search(objective.evaluate, max_calls, self.options.tolerance_change)
        if not isinstance(found, Point):
            settled = failure is StopReason.PRECISION_LIMIT and found is not StopReason.MAX_EVAL
            return failure if settled else found
        self.secant = self.secant.keep(0)
        if point.loss - found.loss > objective.noise(point.loss):
            self._drop_greedy("the greedy pairs gave a bad direction")
        return found

    def _fixed_direction(self, gradient: Tensor) -> Tensor:
        if self.secant.count:
            direction = self.secant.solve(gradient).neg_()
            if torch.dot(direction, gradient) < 0:
                return direction
            self.secant = self.secant.keep(0)
        return gradient / -gradient.abs().sum().clamp_min(1)  # as torch.optim.LBFGS begins

    def _evaluate_watched(self, objective: Objective, x: Tensor) -> Point:
        self._seen = None
        watcher = self.renewer.watcher(objective)
        point = objective.evaluate(x, watcher)
        self._seen = (point, watcher)
        return point

    def _renew_if_seen(self, point: Point) -> None:
        seen, self._seen = self._seen, None
        if seen is None or seen[0] is not point:
            return
        self.initial = None  # free it first: the memory rule has room for one
        initial = self.renewer.renew(seen[1], point)
        if initial is None:
            self.secant = self.secant.keep(self.secant.count, self.budget.pairs_alone)
        else:
            kept, capacity = PAIRS_AFTER_RENEWAL, self.budget.pairs_beside_greedy
            if self.renewer.schedule.damped:  # B leaves most directions to the secant pairs
                kept = capacity = self.budget.pairs_beside(initial.entries)
            self.secant = self.secant.keep(0 if self.doubtful else kept, capacity)
            self.initial, self.doubtful = initial, False

    def learn(self, objective: Objective, old: Point, new: Point) -> StopReason | None:
        self.batches.last_curvature = self.secant.add(new.x - old.x, new.gradient - old.gradient)
        self.renewer.schedule.record(objective.closure.calls - self._calls_before, old.loss - new.loss)
        return None

    def drop_doubtful_memory(self) -> bool:
        doubtful, self.doubtful = self.doubtful, False
        if doubtful:
            self.secant = self.secant.keep(0)
            self._drop_greedy("the objective changed, and a renewal would not have paid yet")
        return doubtful

    def _drop_greedy(self, reason: str) -> None:
        if self.initial is not None:
            self.initial, self.renewer.schedule.reason = None, reason
            self.secant = self.secant.keep(self.secant.count, self.budget.pairs_alone)

    def close(self) -> None:
        self._seen = None

    def route(self) -> tuple[Route, str]:
        schedule = self.renewer.schedule
        if self.initial is None:
            return "secant", schedule.reason or "no iteration has run"
        return "head" if schedule.route == "head" else "general", ""

    def state_dict(self) -> dict[str, Any]:
        return {
            "secant": self.secant.state_dict(),
            "initial": self.initial and self.initial.state_dict(),
            "schedule": asdict(self.renewer.schedule),
            "doubtful": self.doubtful,
            "batches": asdict(self.batches),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        place = (self.flat.dtype, self.flat.device)
        self.secant = SecantMemory.from_state_dict(state["secant"], *place)
        self.initial = state["initial"] and InitialMatrix.from_state_dict(state["initial"], *place)
        self.renewer.schedule = Schedule(**state["schedule"])
        self.doubtful, self.batches = state["doubtful"], Batches(**state["batches"])


def steepest(objective: Objective, point: Point) -> Tensor:
    """Against the gradient, with length lr: the first trial when nothing is known of the curvature."""
    direction = point.gradient / -largest(point.gradient)
    return direction * objective.rate / direction.norm()

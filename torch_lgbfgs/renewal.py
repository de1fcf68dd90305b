"""When the hybrid renews its greedy pairs, and by which route.

A renewal is due when the work that it may save exceeds its cost. The work done since the last one
stands for the work still to come, and the share of it to be saved grows with how far the logits
have moved: the mean of their squared changes is 2 · (the fall of the loss) / Σ w.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .curvature.blocks import NOT_CONVEX, general_matrix
from .curvature.costs import Limits, general_cost, plan_damped, plan_head
from .curvature.general import GraphWatcher
from .curvature.gram import HeadBlocks
from .curvature.head import HeadWatcher
from .curvature.rows import RowSample
from .curvature.watch import NoCurvature, NoUse, Watcher
from .memory.initial import InitialMatrix
from .objective import Objective, Point

LEAST_GAIN, GAIN_PER_DRIFT, MOST_GAIN = 0.1, 0.55, 0.9  # shares of the work to come
FAST = 2.5  # the log of the ratio of two falls beyond which the end is near
BACK_OFF = 4.0  # after a failure, wait this much longer
# Evaluations after which L-BFGS has solved a well-conditioned head, or separated separable rows.
WAIT = 60
FLOOR_PER_CURVATURE, FLOOR_GROWTH = 3.0, 10.0  # higher values fail less often, and keep less of Newton's speed
CONVEX_SHARE = 0.98  # the least Σ w / Σ |w|; the rest allows for rounding and for the noise of probes
SATURATED_LOGIT = 5.0  # a sigmoid's curvature is 3% of its peak here; a lower value risks a call more often
PROPORTIONAL = 0.6  # the least g·x / loss; a convex loss cannot fall by more than g·x on the way to 0
MAX_KEPT_ENTRIES = 2**22  # the general route keeps no larger graph of a closure that accumulates chunks


@dataclass
class Schedule:
    """Plain values, saved as they are."""

    route: str = "head"  # the next to try: "head", "general" or "none"
    reason: str = ""  # why there are no greedy pairs
    due: bool = True
    attempts: int = 0  # seeds the random draws
    level: int = 0  # renewals that succeeded on this objective
    work: float = 0.0  # evaluations since the last attempt
    cost: float = 0.0  # of the next renewal, in evaluations
    patience: float = 1.0
    fall: float = 0.0  # of the loss since the last renewal
    last_fall: float = 0.0  # in the last iteration
    mass: float = 0.0  # Σ w at the last renewal
    quadratic: bool = False  # Σ w did not move between the last two
    nonconvex: bool = False  # a Hessian was not positive definite
    rough: bool = True  # float32 products have resolved the blocks so far
    borrow: bool = False  # the closure has one chunk
    penalised: bool = True  # the penalty bounds the curvature that the blocks can miss
    damped: bool = False  # the rows and the penalty do not determine the minimiser
    waiting: bool = False  # greedy pairs were judged to help little, and L-BFGS gets its turn
    floor: float = 0.0  # the least damping, as a share of Σ w

    def distrust(self, curvature: float) -> None:
        """The blocks missed this much curvature along a move, so the next ones get it in every direction."""
        self.floor = max(FLOOR_GROWTH * self.floor, FLOOR_PER_CURVATURE * curvature / self.mass)
        self.due = True

    def record(self, evaluations: int, fall: float) -> None:
        self.work += evaluations
        self.last_fall = max(fall, 0.0)
        self.fall += self.last_fall

    def is_worth_it(self, promised_fall: float) -> bool:
        """Whether a renewal would pay after one more iteration, in which the loss should fall this much."""
        if self.route == "none" or (self.waiting and self.work < WAIT):
            return False
        gain = 1.0
        if self.route == "head" and not self.reason:
            drift = 0.0 if self.quadratic else math.sqrt(2 * (self.fall + promised_fall) / self.mass)
            gain = min(LEAST_GAIN + GAIN_PER_DRIFT * drift, MOST_GAIN)
            if 0 < promised_fall < self.last_fall:  # the faster the loss settles, the less work is left
                gain /= max(1, math.log(self.last_fall / promised_fall) / FAST) ** 2
        return self.work + 1 >= max(self.cost * self.patience / gain, 2)

    def has_expired(self) -> bool:
        """Where the loss is not convex, a Hessian describes it for a short stretch only."""
        return self.route == "general" and self.nonconvex and self.work > 2 * self.cost


class Renewer:
    def __init__(self, entries: int, greedy_size: int | None) -> None:
        self.entries = entries
        self.greedy_size = greedy_size
        self.schedule = Schedule()
        self.retreat: Tensor | None = None  # a point to try in place of a saturated start

    def watcher(self, objective: Objective) -> Watcher:
        schedule = self.schedule
        if schedule.route == "general":
            return GraphWatcher(objective, discreet=True)
        sample = RowSample(objective.flat.device, schedule.attempts, schedule.borrow, schedule.level)
        return HeadWatcher(objective, sample, exact=False)

    def renew(self, watcher: Watcher, point: Point) -> InitialMatrix | None:
        """Greedy pairs at `point`, whose evaluation `watcher` saw; or None, with the reason in the schedule."""
        schedule = self.schedule
        limits = Limits(schedule.level, schedule.work, self.entries, self.greedy_size)
        schedule.due, schedule.work, schedule.fall = False, 0.0, 0.0
        schedule.attempts += 1
        schedule.reason = "the last renewal was interrupted"
        try:
            matrix = (
                self._head(watcher, point, limits)
                if isinstance(watcher, HeadWatcher)
                else self._general(watcher, point)
            )
        except NoCurvature as error:
            schedule.reason = str(error)
            schedule.route = "none" if isinstance(error, NoUse) else schedule.route
            schedule.nonconvex |= schedule.reason == NOT_CONVEX
            schedule.patience *= BACK_OFF if schedule.attempts > 1 or schedule.route == "head" else 1
            return None
        schedule.reason = ""
        schedule.level += 1
        return matrix

    def _head(self, watcher: HeadWatcher, point: Point, limits: Limits) -> InitialMatrix:
        schedule, team, sample = self.schedule, watcher.objective.team, watcher.reducer
        assert isinstance(sample, RowSample)
        try:
            index = watcher.layout()
        except NoCurvature as error:
            raise NoCurvature(self._leave_head_route(watcher, str(error))) from None
        schedule.cost = max(schedule.cost, 1.0)
        penalty = watcher.total_penalty(point)
        if schedule.attempts == 1 and (retreat := unsaturated(watcher, point, index)) is not None:
            self.retreat, schedule.due, schedule.mass = retreat, True, 1.0
            raise NoCurvature("the logits were saturated")
        mass, signed_mass = team.mean_(sample.masses())
        total = mass.sum().item()
        if not 0 < total < math.inf or signed_mass.sum().item() < total / 2:
            raise NoCurvature("the loss has no positive curvature in the logits")
        first = not (schedule.level or schedule.waiting or self.greedy_size)
        if first and signed_mass.sum().item() < CONVEX_SHARE * total:
            schedule.waiting = True  # the path picks the minimum, so it must be torch's until that is settled
            raise NoCurvature("the loss is not convex in the logits")
        blocks = HeadBlocks(sample, index, penalty, total, schedule.floor * total, schedule.damped, team)
        schedule.penalised = blocks.penalised
        schedule.damped = schedule.waiting = blocks.damping is not None
        shape, live = blocks.shape, len(blocks.live)
        if live == 0 or not math.isfinite(blocks.diagonal.sum().item()):
            raise NoCurvature("the features add no finite curvature to the penalty's")
        if blocks.damping:
            plan = plan_damped(shape, live, blocks.damping.freedom, limits)
        else:
            plan = plan_head(shape, live, blocks.spread, limits)
        if self.greedy_size is None and plan.blocks * plan.pairs * live > self.entries:
            raise NoUse("the memory rule leaves no room for greedy pairs")
        if first and not blocks.wide and blocks.is_white():
            schedule.waiting = True
            raise NoCurvature("the features are so well conditioned that greedy pairs would not pay")
        # float32 halves the cost of the products in a float64 problem, where it resolves them.
        rough = schedule.rough and penalty.dtype == torch.float64 and plan.rows < shape.rows
        matrix = blocks.build(plan, rough and 1e-20 < total < 1e20)
        if not blocks.resolved:
            schedule.rough = False
            matrix = blocks.build(plan, rough=False)

        schedule.quadratic = abs(total - schedule.mass) < 1e-3 * total
        schedule.mass, schedule.borrow = total, sample.chunks == 1
        schedule.patience = 1.0 if blocks.correlated else BACK_OFF
        spread = blocks.spread if schedule.level else 1.0  # outputs that start alike may yet part
        schedule.cost = plan_head(shape, live, spread, limits._replace(level=limits.level + 1, work=0)).cost
        return matrix

    def _leave_head_route(self, watcher: Watcher, reason: str) -> str:
        """Turn to the general route if it may ever pay. Returns the reason for secant pairs meanwhile."""
        schedule, size = self.schedule, watcher.flat.size
        refused, passes, operations, read, written = watcher.objective.team.largest(
            [bool(watcher.refusal), watcher.passes, watcher.operations, watcher.read, watcher.written]
        )
        schedule.route = "none"
        if refused:
            return reason
        if passes == 0:
            return "the closure does not call backward"
        if (self.greedy_size is None and size**2 > self.entries) or (passes > 1 and read > MAX_KEPT_ENTRIES):
            return f"{reason}, and the problem is too large for the general route"
        schedule.route, schedule.cost = "general", general_cost(size, operations, read, written)
        return f"{reason}, and the general route would not have paid yet"

    def _general(self, watcher: Watcher, point: Point) -> InitialMatrix:
        assert isinstance(watcher, GraphWatcher)
        size = watcher.flat.size
        matrix = general_matrix(watcher, point, min(self.greedy_size or size, size), self.schedule.attempts)
        self.schedule.patience *= BACK_OFF if self.schedule.nonconvex else 1.2
        return matrix


def unsaturated(watcher: HeadWatcher, point: Point, index: Tensor) -> Tensor | None:
    """The point with its head scaled down to logits of size 1, if the logits are saturated.

    Then hardly a row has curvature, and the loss is in proportion to the weights, so that g·x is the loss.
    """
    index = index.flatten()
    measures = torch.stack([watcher.logit_size(), torch.dot(point.gradient[index], point.x[index])])
    size, share = watcher.objective.team.mean_(measures).tolist()
    if not (SATURATED_LOGIT < size < math.inf and share > PROPORTIONAL * point.loss > 0):
        return None
    return point.x.index_copy(0, index, point.x[index] / size)

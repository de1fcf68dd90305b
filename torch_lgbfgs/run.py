"""What carries over from step to step, and the loop of one step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .flat import FlatParameters
from .hybrid import Hybrid
from .method import Change, Method
from .moves import largest
from .objective import Objective, Point
from .options import Options
from .paper import Paper
from .result import Result, StopReason
from .stopping import StopRule

UNLIMITED = 2**62
SETTLED = (StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)
STEEP = 1e-3  # a gradient above this share of the first one casts doubt on those reasons


class Run:
    """The optimisation of the parameters numbered `active`."""

    def __init__(self, params: Sequence[Tensor], active: list[int], options: Options) -> None:
        self.active = active
        self.options = options
        self.flat = FlatParameters([params[number] for number in active])
        self.method: Method = (Paper if options.method == "paper" else Hybrid)(self.flat, options)
        self.point: Point | None = None  # the last accepted one
        self.gradient_scale = 0.0  # the largest gradient that a step began with
        self.settled_at: float | None = None  # a tolerance_change at which `point` needs no more work
        self.gain = 0.0  # the fall of the loss over the last step
        self.converged = True  # the last step ended by itself, and not by its budget
        self.result: Result | None = None

    def fits(self, params: Sequence[Tensor], active: list[int], options: Options) -> bool:
        return (
            active == self.active
            and options.shares_memory_with(self.options)
            and self.flat.matches([params[number] for number in active])
        )

    def change_at(self, objective: Objective, point: Point) -> Change | None:
        changed = self.point is not None and self.has_changed(objective, point)
        return Change(self.point, self.gain, self.converged) if self.point and changed else None

    def has_changed(self, objective: Objective, point: Point) -> bool:
        """Whether `point` differs from the last accepted one by more than a reordered sum would."""
        last = self.point
        if last is None:
            return False
        slack = 1e-3 * largest(point.gradient) + 10 * objective.eps * self.gradient_scale
        return (
            not torch.equal(point.x, last.x)
            or abs(point.loss - last.loss) > objective.noise(last.loss)
            or largest(point.gradient - last.gradient) > slack
        )

    def is_settled(self, point: Point, options: Options) -> bool:
        last = self.point
        return (
            last is not None
            and self.settled_at is not None
            and self.settled_at <= options.tolerance_change
            and torch.equal(point.x, last.x)
            and torch.equal(point.gradient, last.gradient)
        )

    def iterate(
        self, objective: Objective, options: Options, start: Point, report: Callable[[Result], bool] | None
    ) -> None:
        """Run one step from `start`. However it ends, the parameters hold the last accepted point."""
        method, closure = self.method, objective.closure
        rule = StopRule(objective, options, start)
        stop = rule.at_point()
        if stop is None and self.is_settled(start, options):
            stop = StopReason.PRECISION_LIMIT if self.settled_at == -math.inf else StopReason.TOLERANCE_CHANGE
        else:
            self.settled_at = None
        self.point = point = start
        self.gradient_scale = max(self.gradient_scale, rule.gradient_norm)
        iterations = 0

        def record(reason: StopReason | None) -> Result:
            counts = (iterations, closure.calls, objective.products)
            return Result(reason, objective.sign * point.loss, rule.gradient_norm, *counts, *method.route())

        try:
            while stop is None:
                calls_left = options.max_eval - closure.calls - method.extra_calls if iterations else UNLIMITED
                if iterations >= options.max_iter or calls_left <= 0:
                    stop = StopReason.MAX_ITER if iterations >= options.max_iter else StopReason.MAX_EVAL
                    break
                found = method.move(objective, point, calls_left, last=iterations + 1 == options.max_iter)
                if isinstance(found, StopReason):
                    stop = found
                    break
                old, point = point, found
                self.point, iterations = point, iterations + 1
                stop = rule.after_move(old, point)
                if stop in SETTLED and method.drop_doubtful_memory():
                    stop, rule = None, StopRule(objective, options, point)
                trouble = method.learn(objective, old, point)
                stop = stop or trouble
                if report is not None:
                    objective.place(point.x)
                    if report(record(None)):
                        stop = stop or StopReason.CALLBACK
            if stop in SETTLED and self.settled_at is None and rule.gradient_norm > STEEP * self.gradient_scale:
                # Noise also shrinks the steps to nothing. Only a closure that repeats itself has settled.
                if closure.calls >= options.max_eval:
                    stop = StopReason.MAX_EVAL
                elif self.has_changed(objective, objective.evaluate(point.x)):
                    stop = StopReason.LINE_SEARCH_FAILED
            # Slopes may have led uphill, and in half precision that shows in the loss.
            lowest = objective.lowest
            if lowest and lowest.loss < point.loss and options.line_search_fn and stop is not StopReason.CALLBACK:
                self.point = point = lowest
                rule = StopRule(objective, options, point)
        except BaseException:
            stop = StopReason.INTERRUPTED
            raise
        finally:
            objective.place(point.x)
            method.close()
            self.result = record(stop)
            self.gain, self.converged = start.loss - point.loss, stop in (*SETTLED, StopReason.TOLERANCE_GRAD)
        # Where another step from the same point would gain nothing, it need not try.
        if stop is StopReason.PRECISION_LIMIT:
            self.settled_at = -math.inf
        elif stop is StopReason.TOLERANCE_CHANGE and iterations == 1:
            self.settled_at = options.tolerance_change

    def state_dict(self) -> dict[str, Any]:
        point = self.point
        return {
            "active": list(self.active),
            "point": point and {"x": point.x.clone(), "loss": point.loss, "gradient": point.gradient.clone()},
            "gradient_scale": self.gradient_scale,
            "settled_at": self.settled_at,
            "gain": self.gain,
            "converged": self.converged,
            "memory": self.method.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if point := state["point"]:
            x, gradient = (self.flat.zeros().copy_(point[name]) for name in ("x", "gradient"))
            self.point = Point(x, point["loss"], gradient)
        self.gradient_scale, self.settled_at = state["gradient_scale"], state["settled_at"]
        self.gain, self.converged = state["gain"], state["converged"]
        self.method.load_state_dict(state["memory"])

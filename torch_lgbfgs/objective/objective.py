"""The closure as a function to minimise: x → (loss, gradient), averaged over the ranks."""

import math
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .bound import TrialBound
from .closure import Closure
from .constraints import Constraints
from .flat import FlatParameters, max_abs
from .last_trace import LastTrace
from .ranks import Ranks
from .room import is_out_of_memory
from .rounding import Rounding
from .structure import Structure


class Point(NamedTuple):
    x: Tensor
    loss: float  # with the L1 penalty
    gradient: Tensor  # of the smooth part
    subgradient: Tensor  # the smallest of the whole objective; the gradient itself, if there are no constraints
    l1_term: float = 0.0

    @property
    def smooth_loss(self) -> float:
        return self.loss - self.l1_term


def call_together(closure: Closure, ranks: Ranks, tracer: AbstractContextManager[Any] | None) -> float:
    """Call the closure. If it raises on one rank, raise on all, so that none is left waiting."""
    if ranks.size == 1:
        return closure(tracer)
    try:
        loss = closure(tracer)
    except Exception as error:
        if ranks.maximum([1 if is_out_of_memory(error) else 2]) == [2] and is_out_of_memory(error):
            raise RuntimeError("the closure raised an exception on another rank") from error
        raise
    if (failure := ranks.maximum([0])[0]) == 1:
        raise torch.OutOfMemoryError("the closure ran out of memory on another rank")
    if failure:
        raise RuntimeError("the closure raised an exception on another rank")
    return loss


class Objective:
    """sign · (the mean of the ranks' losses) + Σ decay/2 · x² + any constraints, where sign is −1 to maximise."""

    def __init__(
        self, closure: Closure, flat: FlatParameters, ranks: Ranks, maximize: bool, rounding: Rounding
    ) -> None:
        self.closure = closure
        self.flat = flat
        self.ranks = ranks
        self.sign = -1.0 if maximize else 1.0
        self.rate: float | Tensor = 1.0  # lr
        self.largest_rate = 1.0
        self.decay: float | Tensor | None = None
        self.constraints: Constraints | None = None
        self.rounding = rounding
        rounding.eps = flat.eps
        self.structure = Structure()
        self.bound = TrialBound()
        self.is_random = False  # two calls at one point have differed, as under dropout
        self.call_limit = sys.maxsize  # no search takes the closure's calls beyond this
        self.products = 0  # Hessian-vector products so far
        self._lowest: Point | None = None
        self._unchecked: Point | None = None  # lower still, if it is finite
        self.last_trace = LastTrace()
        self._faulty: Point | None = None  # the lowest point whose loss is finite, and whose gradient is not
        self.faulty_calls = 0  # at points of that kind, each lower than any with a finite gradient
        self._placed: Tensor | None = None  # the vector that the parameters are known to hold

    def configure(self, rates: Sequence[float], decays: Sequence[float]) -> None:
        """Take each parameter's lr and weight decay. This runs after the step's first call of the closure."""
        self.rate, self.largest_rate = self.flat.per_coordinate(rates), max(rates)
        self.decay = self.flat.per_coordinate(decays) if any(decays) else None
        returned = self.closure.returned
        if isinstance(returned, Tensor) and returned.is_floating_point() and self.ranks.size == 1:
            self.rounding.eps = max(self.eps, torch.finfo(returned.dtype).eps)

    @property
    def eps(self) -> float:
        return self.rounding.eps

    @property
    def has_l1_penalty(self) -> bool:
        return self.constraints is not None and self.constraints.l1 is not None

    @property
    def calls_left(self) -> int:
        return self.call_limit - self.closure.calls

    def differ(self, point: Point, earlier: Point) -> bool:
        """Whether the smooth parts of two evaluations differ by more than a reordered sum would."""
        slack = 1e-3 * max_abs(point.gradient) + 10 * self.eps * self.rounding.gradient_scale
        return (
            abs(point.smooth_loss - earlier.smooth_loss) > self.rounding.generous(earlier.loss)
            or max_abs(point.gradient - earlier.gradient) > slack
        )

    def place(self, x: Tensor) -> None:
        if x is not self._placed:
            self._placed = None
            self.flat.write(x if self.constraints is None else self.constraints.project(x))
            self._placed = x

    def call(self, x: Tensor, tracer: AbstractContextManager[Any] | None = None) -> float:
        self.place(x)
        self._placed = None
        return call_together(self.closure, self.ranks, tracer)

    def evaluate(self, x: Tensor, tracer: AbstractContextManager[Any] | None = None) -> Point:
        return self.collect(self.call(x, tracer))

    def trace(self, x: Tensor, tracer: AbstractContextManager[Any] | None, known: Point | None = None) -> Point:
        """Evaluate, and keep the trace. The point at x may be `known` already."""
        self.last_trace.drop()  # first, so that two tracers' rows are never held at once
        point = self.evaluate(x, tracer)
        self.last_trace.keep(known or point, tracer)
        return point

    def collect(self, loss: float) -> Point:
        """The point that the closure has just evaluated."""
        x = self._placed = self.flat.read()  # storing may have rounded it, and a closure may clamp it
        gradient = self.flat.join([p.grad for p in self.flat.params])
        if self.ranks.size > 1:
            message = self.ranks.mean_(torch.cat([gradient, gradient.new_tensor([loss])]))
            gradient, loss = message[:-1].clone(), message[-1].item()
        loss *= self.sign
        if self.decay is not None:
            loss += self.dot(self.decay * x, x) / 2
        gradient = self.adjust(gradient, x)
        if self.constraints is None:
            point = Point(x, loss, gradient, gradient)
        else:
            l1_term = self.l1_rise(None, x)
            point = Point(x, loss + l1_term, gradient, self.constraints.subgradient(x, gradient), l1_term)
        if math.isfinite(point.loss) and (self.lowest is None or point.loss <= self.lowest.loss):
            self._unchecked = point
        return point

    @property
    def lowest(self) -> Point | None:
        """The point with the lowest finite loss in this step. Of equal ones, it is the latest."""
        self._check_lowest()
        return self._lowest

    def _check_lowest(self) -> None:
        if (point := self._unchecked) is not None:
            self._unchecked = None
            if math.isfinite(max_abs(point.x + point.gradient)):
                self._lowest = point
            elif point.x.isfinite().all():
                self.faulty_calls += 1
                self._faulty = point if self._faulty is None or point.loss < self._faulty.loss else self._faulty

    def note_finite(self, point: Point) -> None:
        """Record that a solver has found this point finite, which saves waiting for the device to check again."""
        if point is self._unchecked:
            self._lowest = point
            self._unchecked = None

    def disregard(self, point: Point) -> None:
        """Do not count the last evaluation as a lowest point."""
        if point is self._unchecked:
            self._unchecked = None

    def unused(self) -> Tensor:
        """Return which coordinates belong to a parameter that the last call has left without a gradient."""
        used = self.ranks.maximum([p.grad is not None for p in self.flat.params])
        sizes = zip(self.flat.sizes, used, strict=True)
        return torch.cat([torch.full((size,), not is_used, device=self.flat.device) for size, is_used in sizes])

    def longest_step(self, x: Tensor, direction: Tensor) -> float:
        """Return the longest step that the bound allows, from a point that has succeeded."""
        return self.bound.steps(x, direction, self.constraints).min().item()

    def gradient_fault(self, point: Point) -> Tensor | None:
        """Return the gradient of a trial that was lower than `point`, but was refused for not being finite."""
        self._check_lowest()
        if self._faulty is None or self._faulty.loss >= point.loss - self.rounding.tight(point.loss):
            return None
        return self._faulty.gradient

    def adjust(self, derivative: Tensor, vector: Tensor) -> Tensor:
        """Turn the closure's gradient at `vector`, or its Hessian times `vector`, into the objective's."""
        if self.sign < 0:
            derivative = -derivative
        return derivative if self.decay is None else derivative + self.decay * vector

    def l1_rise(self, start: Tensor | None, end: Tensor) -> float:
        """Return by how much the L1 penalty rises between two points. None stands for the origin."""
        if self.constraints is None or self.constraints.l1 is None:
            return 0.0
        return self.ranks.broadcast_(self.constraints.penalty(end, start)).item()

    def slope(self, point: Point, direction: Tensor) -> float:
        return self.dot(point.gradient, direction)

    def slopes(self, old: Point, new: Point) -> tuple[float, float]:
        """Return the slopes at both ends of a move. The L1 penalty counts by its chord."""
        move, l1_rise = new.x - old.x, self.l1_rise(old.x, new.x)
        return self.slope(old, move) + l1_rise, self.slope(new, move) + l1_rise

    def fall(self, old: Point, new: Point) -> float:
        """Return the fall of the loss over a move. If rounding hides it, it is computed from the slopes."""
        fall = old.loss - new.loss
        return fall if abs(fall) > self.rounding.tight(old.loss) else -sum(self.slopes(old, new)) / 2

    def dot(self, a: Tensor, b: Tensor) -> float:
        """Return an inner product that is the same number on all ranks."""
        return self.ranks.broadcast_(torch.dot(a, b)).item()

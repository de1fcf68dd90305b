"""The gain that is still to be had, gᵀH⁻¹g / 2, from differences of the gradient along conjugate directions.

With pairs (s, y) that are conjugate, and scaled so that s·y = 1, the gain on their span is Σ (g·s)² / 2. That number
depends on no parameter's unit, and on no constant in the loss.

    for each coordinate, if they are few; otherwise a few times, for the residual gradient over H's diagonal:
        make the direction conjugate to the pairs so far
        measure a pair along it, and make that conjugate too
"""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..memory.secant import SecantMemory
from ..objective.objective import Objective, Point
from .difference import Difference, difference_along, has_curvature, reach
from .line import sizes_of

# A pair that keeps less than this share of its curvature when it is made conjugate is measured again, so many times at
# most. Stricter values resolve narrower valleys, in more calls.
KEPT, REFINEMENTS = 0.1, 3
NEGLIGIBLE = 1e-3  # of the least gain; a direction with less stays out of the step, since it may be all rounding
# Near a pole, curvature lasts only as far as the values themselves. Newton's step moves one by more than this share
# there. Less spends calls on more claims.
NEAR_POLE = 0.1
MOST_SUSPECTED = 1e6  # least gains, for one coordinate; more lets one with no known curvature hide the others


@dataclass
class Evidence:
    step: Tensor  # Newton's, on the span of the directions
    is_whole: bool  # the directions span all coordinates that are free to move
    gain: float = 0.0  # infinite if a direction could not be measured
    is_cut_short: bool = False  # the gain refuted the claim before all directions were measured
    is_far: bool = False  # a loss was seen beyond where the method's curvature lasts, so that curvature is refuted too
    pairs: list[Difference] = field(default_factory=list)


class Measurement:
    """Conjugate pairs at one point. The run's `earlier` pairs only guide it: they were measured elsewhere."""

    def __init__(self, objective: Objective, point: Point, least: float, earlier: SecantMemory | None) -> None:
        self._objective, self._point, self._least, self._earlier = objective, point, least, earlier
        # The roots of H's diagonal. A pair shows about 1 / d of each entry.
        self._roots = None if earlier is None else earlier.curvature_roots() * math.sqrt(len(point.x))
        self._s = self._y = point.x.new_zeros(0, len(point.x))

    def suspected_gain(self) -> float:
        """The most that one coordinate alone seems to have to gain, by the earlier pairs. This costs no call."""
        if self._roots is None:
            return 0.0
        largest = (self._point.subgradient / self._roots).nan_to_num_(0).abs_().max()
        return self._objective.ranks.broadcast_(largest).square().item() / 2

    def suspected_pole(self, step: Tensor | None) -> Tensor | None:
        """Return the coordinate of the largest gradient, if Newton's step there may be long beside its value.

        A solver's `step` is too short if its matrix was built nearer to the pole, so the pairs are asked too.
        """
        if step is None:
            return None
        x, gradient = self._point.x, self._point.subgradient
        largest = gradient.abs().argmax(keepdim=True)
        length = step[largest].abs()
        if self._roots is not None:
            root = self._roots[largest]
            length = length.fmax(gradient[largest].abs() / root / root)
        value, longest = self._objective.ranks.broadcast_(torch.cat([x[largest], length])).tolist()
        return torch.zeros_like(x).index_fill_(0, largest, 1) if 0 < NEAR_POLE * abs(value) < longest else None

    def on_coordinates(self) -> Evidence:
        """This takes those whose gradient is not 0: a bound or the user holds the others."""
        evidence = Evidence(torch.zeros_like(self._point.x), is_whole=True)
        for coordinate in self._point.subgradient.nonzero()[:, 0].tolist():
            direction = torch.zeros_like(self._point.x)
            direction[coordinate] = 1
            self._add(evidence, direction)
        return evidence

    def on_krylov_space(self, directions: int, suspects: list[Tensor]) -> Evidence:
        """It begins with the `suspects`, the direction of which the pairs know least, and one that needs none."""
        evidence, gradient = Evidence(torch.zeros_like(self._point.x), is_whole=False), self._point.subgradient
        first = list(suspects)
        if self._earlier is not None:
            first.append(self._earlier.conjugate_direction(gradient, self._preconditioned))
        if directions > len(first):
            first.append(self._by_values(gradient))
        for _ in range(directions):
            if evidence.gain > self._least:
                evidence.is_cut_short = True
                break
            direction = first.pop(0) if first else self._preconditioned(gradient - (self._s @ gradient) @ self._y)
            self._add(evidence, direction.masked_fill(gradient == 0, 0))
        return evidence

    def _by_values(self, residual: Tensor) -> Tensor:
        """Each coordinate's value stands in for its unit."""
        sizes = sizes_of(self._point.x)
        return normalised(residual * sizes) * sizes

    def _preconditioned(self, residual: Tensor) -> Tensor:
        gradient = self._point.subgradient
        residual = residual.masked_fill(gradient == 0, 0)
        if self._roots is None:
            return self._by_values(residual)
        roots = self._roots.fmax(gradient.abs() / math.sqrt(MOST_SUSPECTED * self._least))
        return (normalised((residual / roots).nan_to_num_(0)) / roots).nan_to_num_(0)

    def _add(self, evidence: Evidence, direction: Tensor) -> None:
        objective = self._objective
        if (pair := self._conjugate_pair(direction)) is None:
            evidence.gain = math.inf
            return
        s, y = pair
        fall, curvature = -objective.dot(self._point.subgradient, s), objective.dot(s, y)
        if has_curvature(objective, fall, curvature):
            length = fall / curvature
            gain = fall * length / 2
            self._keep(evidence, Difference(s / math.sqrt(curvature), y / math.sqrt(curvature)))
        elif fall or curvature:  # there is no minimum on this line, so only the move's own gain is known
            length = min(abs(fall / curvature) if curvature else math.inf, reach(objective, self._point.x, s))
            length = math.copysign(max(length, 1), fall)
            gain = abs(fall) - min(curvature, 0) / 2
        else:
            return
        evidence.gain += gain
        if gain > NEGLIGIBLE * self._least:
            evidence.step.add_(s, alpha=length)

    def _conjugate_pair(self, direction: Tensor) -> Difference | None:
        objective = self._objective
        guess = 0.0 if self._roots is None else objective.dot(direction * self._roots, direction * self._roots)
        s = direction - (self._y @ direction) @ self._s
        for _ in range(REFINEMENTS):
            s = objective.ranks.broadcast_(s)
            if not s.any():
                return Difference(s, s)
            found = difference_along(objective, self._point, s, self._least, guess)
            if found is None:
                return None
            overlaps = self._s @ found.y
            s, y = found.s - overlaps @ self._s, found.y - overlaps @ self._y
            guess = abs(objective.dot(s, y))
            if guess >= KEPT * abs(objective.dot(found.s, found.y)):
                break
        return Difference(s, y)

    def _keep(self, evidence: Evidence, pair: Difference) -> None:
        evidence.pairs.append(pair)
        self._s, self._y = torch.cat([self._s, pair.s[None]]), torch.cat([self._y, pair.y[None]])
        self._roots = pair.y.abs() if self._roots is None else self._roots.fmax(pair.y.abs())


def normalised(vector: Tensor) -> Tensor:
    return (vector / vector.abs().max()).nan_to_num_(0)

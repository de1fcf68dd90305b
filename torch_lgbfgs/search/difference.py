"""One finite difference of the gradient along a direction, at a length that the closure itself sets.

The move grows until the slope has turned up, or the loss is seen to fall, by a few times the least gain that counts.
That length depends on no unit. Independent fits each get their own length, and share the calls.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..objective.objective import Objective, Point
from ..objective.rounding import grain

# In least gains: the change of the loss to aim for, and the least and the most to accept. More is surer beside the
# gradient's rounding, and less beside the change of the curvature.
AIM, LEAST, MOST = 30.0, 2.0, 1e3
NARROWEST = math.sqrt(MOST / LEAST)  # a parabola's accepted lengths span this ratio, so a narrower gap holds a wall
TRIALS = 12  # more reach a parameter whose unit lies further from its value
STRAIGHT = 0.01  # a line counts as a success at the bound if its slope changes by less; more follows rounding further


class Difference(NamedTuple):
    s: Tensor  # the move, which is 0 where no trial was finite
    y: Tensor  # the change of the gradient
    is_felt: Tensor  # the move has changed the slope or the loss by the amount that was aimed for
    is_unfinished: Tensor  # no trial was finite, or the trials ran out before the move was felt or met a bound

    def where(self, condition: Tensor, other: "Difference") -> "Difference":
        """Return this one for the fits that meet the condition, and the other one for the rest."""
        return Difference(*(chosen(condition, *both) for both in zip(self, other, strict=True)))


def chosen(condition: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Act as `torch.where` with a condition for each fit. For a single fit, this makes no pass over the vectors."""
    return torch.where(condition, a, b) if len(condition) > 1 else a if condition else b


def sizes_of(x: Tensor) -> Tensor:
    """Return each coordinate's absolute value as a stand-in for its unit, unless that value is 0."""
    return x.abs().masked_fill_(x == 0, 1)


def largest(vectors: Tensor) -> Tensor:
    """Return each fit's largest absolute entry. On a CPU, this is several times faster than `any` or `isfinite`."""
    return torch.maximum(vectors.amax(1, keepdim=True), vectors.amin(1, keepdim=True).neg_())


class Differences:
    """Differences at one point. A vector has a row for each fit, and a number is a column with an entry for each.

    `index` holds the fits' positions in the flat vector. None stands for one fit that has all coordinates.
    """

    def __init__(self, objective: Objective, point: Point, least: Tensor, index: Tensor | None = None) -> None:
        self._objective, self._point, self._index = objective, point, index
        self.x, self.gradient = self.by_fit(point.x), self.by_fit(point.subgradient)
        # A shorter move would show only its own rounding.
        self._least = least.maximum(objective.ranks.broadcast_(grain(objective.flat.eps, self.x, self.gradient)))

    def by_fit(self, vector: Tensor) -> Tensor:
        return vector[None] if self._index is None else vector[self._index]

    def joined(self, rows: Tensor) -> Tensor:
        return rows[0] if self._index is None else torch.empty_like(self._point.x).index_put_((self._index,), rows)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        """Return each fit's inner product. `a` may be a stack of vectors."""
        return self._objective.ranks.broadcast_(a @ b.T if len(b) == 1 else (a * b).sum(-1, keepdim=True))

    def longest(self, direction: Tensor, length: Tensor | float = 0.0) -> Tensor:
        """Return the longest multiple of a direction that the bound allows, once `length` has succeeded."""
        start = self.joined(self.x + length * direction)
        steps = self._objective.bound.steps(start, self.joined(direction), None)
        return length + self.by_fit(steps).amin(1, keepdim=True)

    def along(self, direction: Tensor, curvature: Tensor) -> Difference:
        """Measure downhill along a direction, whose `curvature` is a guess or 0. Where it is level, try both ways."""
        slope = self.dot(self.gradient, direction)
        if (slope < 0).all():
            return self._one_way(direction, -slope, curvature)
        found = self._one_way(direction * torch.where(slope > 0, -1, 1), slope.abs(), curvature)
        is_level = (slope == 0) & (self.dot(found.s, found.y) >= 0) & (largest(direction) > 0)
        if not is_level.any():
            return found
        back = self._one_way(-direction * is_level, slope.abs(), curvature)
        falls_back = self.dot(back.s, back.y) < 0
        is_better = is_level & (falls_back | (back.is_felt & ~found.is_felt))
        return back.where(is_better, found)

    def _one_way(self, direction: Tensor, fall: Tensor, curvature: Tensor) -> Difference:
        objective, least = self._objective, self._least
        shortest = objective.eps**0.75 * self._own_size(direction, self.x)  # well above the rounding of x
        length, reach = self._aimed(fall, curvature), largest(direction)
        if not (curvature > 0).all():
            unguessed = objective.eps**0.375 * self._own_size(direction, sizes_of(self.x))
            length = torch.where(curvature > 0, length, length.minimum(unguessed))
        # The radius alone allows most moves, and is far cheaper to apply than the whole bound.
        longest, is_whole_bound = objective.bound.radius / reach, False
        too_short, too_long = torch.zeros_like(length), torch.full_like(length, math.inf)
        is_open = reach != 0
        s = y = direction.new_zeros(()).expand_as(direction)
        is_felt = torch.zeros_like(is_open)
        for _ in range(min(TRIALS, objective.calls_left)):
            length = length.maximum(shortest)
            if not is_whole_bound and (length >= longest).any():
                longest, is_whole_bound = self.longest(direction), True
            length = length.minimum(longest)
            x = self._within_face(self.x.addcmul(direction, length))
            change_of_move = largest(x.sub(self.x).sub_(s))
            is_finite = change_of_move < math.inf
            too_long = too_long.masked_fill(is_open & ~is_finite, 0)
            is_open &= is_finite & (change_of_move > 0)  # a box may stop the move
            if not is_open.any():
                break
            move, rise, end_slope, loss_change = self._evaluate(chosen(is_open, x, self.x))
            fall, curvature = -self.dot(self.gradient, move), self.dot(move, rise)
            change = torch.where(end_slope < 0, -end_slope, curvature.abs()).clamp_min_(loss_change)
            # Next to a pole, the slope collapses and yet stays negative. The move then grows until the slope turns.
            is_steep = (end_slope < 0) & (2 * curvature > fall) & (fall > least)
            is_short, is_long = is_steep | (change < LEAST * least), ~(is_steep | (change <= MOST * least))
            is_kept = is_open & change.isfinite() & ~(is_long & (too_short > 0))
            s, y = chosen(is_kept, move, s), chosen(is_kept, rise, y)
            is_felt = chosen(is_kept, is_steep | ~is_short, is_felt)
            if (is_kept & ~(is_short | is_long)).all():
                return Difference(s, y, is_felt, ~is_felt)
            is_unsettled = (length > shortest) & ~(is_felt & (too_short > 0))
            is_straight = curvature.abs() < STRAIGHT * fall
            is_open &= (is_short & ((length < longest) | is_straight)) | (is_long & is_unsettled)
            too_short, too_long = torch.where(is_short, length, too_short), torch.where(is_long, length, too_long)
            is_open &= is_steep | (too_long > NARROWEST * too_short)
            if not is_open.any():
                break
            if not is_whole_bound:
                longest, is_whole_bound = self.longest(direction), True
            if (is_at_bound := is_short & (length >= longest)).any():
                longest = torch.where(is_at_bound, self.longest(direction, length), longest)
            factor = self._aimed(fall, curvature)
            factor = torch.where(is_short, factor.clamp_min(LEAST), factor.clamp_max(1 / AIM).nan_to_num_(1 / MOST))
            length = length * torch.where(is_steep, (longest.sqrt() / length.sqrt()).clamp_min_(LEAST), factor)
            is_bracketed = (too_short > 0) & too_long.isfinite()
            length = torch.where(is_bracketed, too_short.sqrt() * too_long.sqrt(), length)
        was_never_finite = too_long.isfinite() & (largest(s) == 0)
        return Difference(s, y, is_felt, (is_open & ~is_felt) | was_never_finite)

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, float]:
        """Return the move, the change of the gradient, the slope at its end, and one fit's change of loss beyond noise.

        Next to a pole, the first slope plus the change would lose all digits of the last slope.
        """
        objective, point = self._objective, self._point
        trial = objective.evaluate(self.joined(x))
        move, rise = trial.x - point.x, trial.gradient - point.gradient
        # A user who masks a gradient expects that coordinate to stay. So too along a direction that gains nothing.
        is_masked = lambda: ((move != 0) & (trial.gradient == 0) & (point.gradient == 0)).any()
        if point.loss - trial.loss < self._least.sum() or is_masked():
            objective.disregard(trial)
        change = abs(trial.loss - point.loss) - objective.rounding.generous(point.loss) if self._index is None else 0.0
        at_end = (
            trial.gradient if objective.constraints is None else trial.gradient + (point.subgradient - point.gradient)
        )
        end_slope = self.dot(self.by_fit(move), self.by_fit(at_end))
        return self.by_fit(move), self.by_fit(rise), end_slope, change if math.isfinite(change) else math.inf

    def _aimed(self, fall: Tensor, curvature: Tensor) -> Tensor:
        """Return the multiple of a move at which the larger of its two terms is `AIM` times the least gain."""
        aim = AIM * self._least
        return (aim / fall.abs()).minimum(aim.sqrt() / curvature.abs().sqrt())

    @staticmethod
    def _own_size(direction: Tensor, sizes: Tensor) -> Tensor:
        """Return the length at which the first coordinate has moved by its size."""
        return (sizes / direction).abs_().nan_to_num_(math.inf, math.inf).amin(1, keepdim=True)

    def _within_face(self, x: Tensor) -> Tensor:
        if (constraints := self._objective.constraints) is None:
            return x
        lower, upper, _ = constraints.face(self._point.x, self._point.subgradient)
        return x.clamp(self.by_fit(lower), self.by_fit(upper))

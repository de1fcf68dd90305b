"""The gain that is still to be had, gᵀH⁻¹g / 2, from differences of the gradient along conjugate directions.

With pairs (s, y) that are conjugate, and scaled so that s·y = 1, the gain on their span is Σ (g·s)² / 2. That number
depends on no parameter's unit, and on no constant in the loss.

    for each coordinate, if they are few; otherwise for the solver's directions, and a few of the residual gradient:
        make the direction conjugate to the pairs so far
        measure a pair along it, and make that conjugate too
        if it curves up, add its gain; otherwise it is a direction to search
    look for a coordinate that has neither slope nor curvature
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.secant import SecantMemory
from ..objective.objective import Objective, Point
from ..objective.rounding import ROUNDING
from .difference import Difference, Differences, chosen, largest, sizes_of

# A pair that keeps less than this share of its curvature when it is made conjugate is measured again, so many times at
# most. Stricter values resolve narrower valleys, in more calls.
KEPT, REFINEMENTS = 0.1, 3
RESOLVED = 100.0  # last digits of a slope by which it must change, to show curvature and not rounding
# A move along a valley is long, so its y may hold terms of second order. A pair counts as such if its curvature is
# under this share of what the diagonal alone gives. Less can hide a saddle, and more measures more directions twice.
VALLEY = 1e-3
LANCZOS_STEPS = 3  # more find a weaker negative curvature among many coordinates, at a call or two each
NEGLIGIBLE = 1e-3  # of the least gain; a direction with less stays out of the step, since it may be all rounding

Guess = Callable[[Tensor], Tensor]  # of the curvature along a direction


class FitClaims(NamedTuple):
    """Independent fits in one closure. Each tensor has a row for each fit."""

    positions: Tensor  # of its coordinates in the flat vector
    least: Tensor  # the least gain that refutes its claim
    is_proposed: Tensor  # the solver takes it to have converged
    has_vanished: Tensor  # its loss is as good as 0


class Proposal(NamedTuple):
    """A solver's estimate of the curvature. It only chooses directions to measure, and proves nothing."""

    step: Tensor | None = None  # its next one
    suspects: Sequence[Tensor] = ()  # directions in which its matrix has lost the curvature to rounding
    times: Callable[[Tensor], Tensor] | None = None  # the product of its matrix with a vector
    pairs: SecantMemory | None = None
    diagonal: Tensor | None = None  # the estimate that those give, which stands in for a matrix
    is_convex: bool = False  # then a point with no slope is a minimum, even if it has no curvature
    keeps_to_path: bool = False  # it is a convex head whose minimiser is not unique, so its iterates pick the answer
    is_complete: bool = False  # its matrix spans all coordinates and expects no gain, so few directions are enough
    may_hide_gain: bool = True  # its matrix may be far too steep somewhere, which the gradient then shows
    batch: FitClaims | None = None


class Evidence(NamedTuple):
    step: Tensor  # Newton's on the span of the directions, and downhill along those that do not curve up
    gain: float  # infinite if a direction could not be measured
    is_refuted: Tensor  # for each fit: more than the least gain is left
    is_proved: Tensor  # for each fit: less is left, and every coordinate has shown curvature or needs none
    is_whole: bool  # the directions span all coordinates that are free to move
    pairs: list[tuple[Tensor, Tensor]]


class Measurement:
    """The curvature at one point, measured along conjugate directions. A gain under `least` supports a claim.

    A loss that `has_vanished` is taken to have no negative values, until a call shows one.
    """

    def __init__(
        self, objective: Objective, point: Point, least: float, proposal: Proposal, movable: Tensor, has_vanished: bool
    ) -> None:
        self._objective, self._point, self._proposal = objective, point, proposal
        self._has_vanished = has_vanished and proposal.batch is None
        batch = proposal.batch
        floor = torch.finfo(point.x.dtype).tiny / objective.flat.eps
        self._least = (point.x.new_full((1, 1), least) if batch is None else batch.least.to(point.x)).clamp_min(floor)
        self._differences = Differences(objective, point, self._least, batch and batch.positions)
        self._gradient = self._differences.gradient
        self._movable = movable
        # The coordinates to examine. Unless the loss is convex, those with no slope join once they respond to a move.
        self._free = self._differences.by_fit(movable if proposal.is_convex else movable & (point.subgradient != 0))
        self._is_unproved = torch.zeros_like(self._least, dtype=torch.bool)
        self._gain, self._step = torch.zeros_like(self._least), torch.zeros_like(self._gradient)
        self._diagonal: Tensor | None = None  # of the Hessian, as far as it was measured
        self._s = self._y = self._gradient.new_zeros(0, *self._gradient.shape)
        self._is_short = self._gain.new_zeros(0, *self._gain.shape)  # 1 for each pair that lies along no valley
        self._silent = torch.zeros_like(self._free)  # coordinates whose gradient stays exactly 0 as they move
        self._is_whole = False

    def examine_zero_slopes(self) -> bool:
        """Move the coordinates whose gradient is exactly 0, which may lie on a saddle or on a plateau.

        If they change the loss and their gradient stays 0 while others have one, the user has masked it, and they are
        no part of the fit.
        Returns whether any have shown no effect at all.
        """
        objective, point = self._objective, self._point
        silent = self._movable & (point.subgradient == 0)
        together = Differences(objective, point, self._least.sum().view(1, 1))
        for _ in range(REFINEMENTS):
            if not silent.any():
                break
            found = together.along(drawn_direction(point.x * silent).mul_(silent)[None], point.x.new_zeros(1, 1))
            responds = silent & (found.y[0] != 0)
            self._free |= self._differences.by_fit(responds)
            silent &= ~responds
            if not responds.any():
                silent &= ~(found.is_felt[0] & self._free.any())
                break
        self._silent = self._differences.by_fit(silent)
        return bool(silent.any())

    def leave_out(self, unread: Tensor) -> None:
        """Ask no curvature of these coordinates, which the closure does not read."""
        self._silent &= ~self._differences.by_fit(unread)

    def on_coordinates(self) -> None:
        self._is_whole, self._diagonal = True, torch.zeros_like(self._gradient)
        free = self._free if self._proposal.batch is None else self._free & self._proposal.batch.is_proposed
        for coordinate in free.any(0).nonzero()[:, 0].tolist():
            direction = torch.zeros_like(self._gradient)
            direction[:, coordinate] = free[:, coordinate]
            self._add(direction, self._guessed_curvature)

    def on_directions(self, count: int, is_at_kink: bool) -> None:
        """Measure along the solver's directions and so many others, until the claim is refuted.

        At a kink, a search along the first directions alone would fail. So all are measured there.
        """
        free = int(self._free.count_nonzero())
        for direction, guess in self._directions(count):
            self._add(direction if free == direction.numel() else direction.masked_fill(~self._free, 0), guess)
            if (self._gain > self._least and not is_at_kink) or len(self._s) >= free:
                break

    def evidence(self, negligible: float) -> Evidence:
        """Return what was measured.

        A coordinate has no curvature if moving it by its own size changes the loss by a `negligible` amount.
        """
        batch, x = self._proposal.batch, self._differences.x
        is_refuted = ~(self._gain <= self._least)
        is_proved = ~(is_refuted | self._is_unproved)
        if not (self._proposal.is_convex or self._has_vanished):
            sizes = x.abs().clamp_min(1)
            change = (self._gradient.abs() + (0 if self._diagonal is None else self._diagonal) * sizes) * sizes
            threshold = self._least if batch else negligible / (1 if self._is_whole else x.numel())
            is_flat = (self._silent | (self._free & (change <= threshold))).any(1, keepdim=True)
            is_proved &= ~is_flat if batch is None else ~is_flat | batch.has_vanished
        is_counted = is_refuted if batch else torch.ones_like(is_refuted)
        step = self._differences.joined(self._step.masked_fill(~is_counted, 0) if batch else self._step)
        gain = self._gain.masked_fill(~is_counted, 0).sum().item()
        pairs = [] if batch else list(zip(self._s[:, 0], self._y[:, 0], strict=True))
        return Evidence(step, gain, is_refuted[:, 0], is_proved[:, 0], self._is_whole, pairs)

    def _directions(self, count: int) -> Iterator[tuple[Tensor, Guess]]:
        """Yield the solver's directions, and then others that use a diagonal estimated from a random direction."""
        gradient, pairs = self._gradient, self._proposal.pairs
        if self._has_vanished and self._proposal.is_convex and not self._proposal.suspects:
            return  # a convex loss has no saddle, and the run has searched every direction that its matrix knows
        if self._proposal.step is not None:
            yield self._proposal.step[None], self._newtons_curvature
        steepest = [gradient[0]] if self._proposal.may_hide_gain or count else []
        for direction in (*self._proposal.suspects, *steepest):
            yield (direction[None] / -largest(direction[None])).nan_to_num_(0), self._guessed_curvature
        if not count:
            return
        of_pairs = self._proposal.diagonal if pairs is None or self._proposal.diagonal is not None else pairs.diagonal()
        if of_pairs is not None:  # unlike the drawn diagonal, this one needs no value to stand in for its unit
            yield (gradient / of_pairs).nan_to_num_(0, 0, 0), self._newtons_curvature
        drawn = self._differences.along(drawn_direction(self._differences.x) * self._free, self._least * 0)
        self._diagonal = (drawn.y / drawn.s).abs_().nan_to_num_(0, math.inf)
        diagonal = self._diagonal if of_pairs is None else self._diagonal.fmax(of_pairs)

        def preconditioned(vector: Tensor) -> Tensor:
            return (vector / diagonal).nan_to_num_(0, 0, 0).view_as(vector)

        if pairs is not None:
            yield pairs.conjugate_direction(gradient[0], preconditioned)[None], self._newtons_curvature
        for _ in range(count):
            residual = less(gradient, self._differences.dot(self._s, gradient), self._y)
            yield preconditioned(residual), self._newtons_curvature
        # The gradient has no part in the directions that leave a symmetric saddle, so Lanczos steps look for those.
        y = drawn.y
        for _ in range(0 if self._proposal.is_convex else LANCZOS_STEPS):
            yield preconditioned(y), lambda direction: self._differences.dot(direction * diagonal, direction)
            y = self._y[-1] if len(self._y) else y

    def _guessed_curvature(self, direction: Tensor) -> Tensor:
        """Without a matrix, y·y of the last pair stands in for any direction's curvature, as in L-BFGS."""
        differences = self._differences
        if (times := self._proposal.times) is not None:
            return differences.dot(direction, differences.by_fit(times(differences.joined(direction))))
        if (diagonal := self._proposal.diagonal) is not None:
            return differences.dot(direction, direction * diagonal)
        if self._is_whole or not len(self._y):
            return torch.zeros_like(self._least)
        return differences.dot(direction, direction) * differences.dot(self._y[-1], self._y[-1])

    def _newtons_curvature(self, direction: Tensor) -> Tensor:
        return self._differences.dot(direction, self._gradient).abs_()

    def _add(self, direction: Tensor, guess: Guess) -> None:
        differences = self._differences
        s, y, _, is_unfinished = self._conjugate_pair(direction, guess)
        fall, curvature = -differences.dot(self._gradient, s), differences.dot(s, y)
        is_level = fall.abs().maximum(curvature.abs()) < self._slope_rounding(s)
        fall, curvature = fall.masked_fill_(is_level, 0), curvature.masked_fill_(is_level, 0)
        curves_up = curvature > RESOLVED * self._objective.eps * fall.abs()
        newtons = (fall / curvature).nan_to_num_(0, math.inf, -math.inf)
        # Where the line has no minimum, only the move's own gain is known, and the search finds how far to go.
        length = newtons
        if not curves_up.all():
            downhill = newtons.abs().minimum(differences.longest(s)).clamp_min_(1).nan_to_num_(1, 1).copysign_(fall)
            length = chosen(curves_up, newtons, downhill)
        gain = torch.where(curves_up, fall * newtons, 2 * fall.abs() - curvature.clamp_max(0)) / 2
        self._gain += gain.masked_fill(is_unfinished & (largest(s) == 0), math.inf)
        if self._has_vanished and (self._objective.lowest or self._point).loss >= 0:
            self._gain.clamp_max_(self._point.loss)
        self._is_unproved |= is_unfinished
        self._step.addcmul_(s, length.masked_fill(gain <= NEGLIGIBLE * self._least, 0))
        if curves_up.any():
            scale = curvature.rsqrt().masked_fill_(~curves_up, 0)
            self._keep(s.mul_(scale), y.mul_(scale))

    def _slope_rounding(self, s: Tensor) -> Tensor:
        """Return the error of a slope along s, which is all that a move along a symmetry of the loss shows.

        Entry i of the gradient of squares f has an error near ε √(f Hᵢᵢ). For one of many fits, the least gain
        stands in for ε f.
        """
        objective = self._objective
        of_loss = self._least.clamp_min(0 if self._proposal.batch else objective.rounding.last_digit(self._point.loss))
        return (objective.eps * self._by_diagonal(s)).sqrt_() * (ROUNDING * of_loss).sqrt_()

    def _by_diagonal(self, s: Tensor) -> Tensor:
        return torch.zeros_like(self._least) if self._diagonal is None else self._differences.dot(s * self._diagonal, s)

    def _keep(self, s: Tensor, y: Tensor) -> None:
        appended = lambda stack, new: torch.cat([stack, new[None]]) if len(stack) else new[None]
        self._s, self._y = appended(self._s, s), appended(self._y, y)
        is_short = VALLEY * self._by_diagonal(s) < 1
        self._is_short = appended(self._is_short, is_short)
        if self._is_whole and self._diagonal is not None:
            self._diagonal += y.square()

    def _conjugate_pair(self, direction: Tensor, guess: Guess) -> Difference:
        """Measure a direction that is conjugate to the earlier ones.

        Negative curvature counts only if a call has shown it, since a subtraction may leave only second-order terms.
        """
        dot = self._differences.dot
        direction = less(direction, self._is_short * dot(self._y, direction), self._s)
        curvature, pair = guess(direction).nan_to_num_(0, 0), None
        is_open = torch.ones_like(self._is_unproved)
        for _ in range(REFINEMENTS):
            found = self._differences.along(self._objective.ranks.broadcast_(direction), curvature)
            measured = dot(found.s, found.y)
            overlaps = dot(self._s, found.y).mul_(measured > 0)
            s, y = less(found.s, overlaps, self._s), less(found.y, overlaps, self._y)
            curvature = dot(s, y)
            is_second_order = (curvature < 0) & (measured > 0)
            new = found._replace(s=s, y=chosen(is_second_order, y.new_zeros(()).expand_as(y), y))
            pair = new if pair is None else new.where(is_open, pair)
            is_open &= (curvature < KEPT * measured) & (measured > 0)
            if not is_open.any():
                break
            direction, curvature = s * is_open, curvature.abs_()
        assert pair is not None
        return pair


def less(vector: Tensor, coefficients: Tensor, stack: Tensor) -> Tensor:
    """Return a vector less a combination of a stack of them."""
    if len(vector) == 1:
        return vector.addmm(coefficients[:, 0].T, stack[:, 0], alpha=-1) if len(stack) else vector
    return vector - (coefficients * stack).sum(0)


def movable(objective: Objective, point: Point) -> Tensor:
    """Return which coordinates are part of the loss, and are held by no bound or kink."""
    is_movable = ~objective.unused()
    if (constraints := objective.constraints) is None:  # an unused one has no slope, and no decay
        return is_movable
    is_movable &= ~constraints.pinned(point.x, point.gradient, point.subgradient)
    is_movable &= constraints.lower < constraints.upper
    return is_movable | (point.subgradient != 0)


def drawn_direction(x: Tensor) -> Tensor:
    """Return a direction that no symmetry of the loss preserves, in which each value stands in for its unit."""
    shares = torch.rand(x.shape, generator=torch.Generator().manual_seed(0), device="cpu") - 0.5
    return (shares + shares.sign() / 2).to(x) * sizes_of(x)

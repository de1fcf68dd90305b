"""The quadratic model of each fit at one point. Its vectors are in the layout's order, and in float64."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....memory.blocks import Blocks, Inverse
from ....objective.constraints import Constraints
from ....objective.objective import Point
from ....objective.rounding import ROUNDING
from ....trace.graph import GraphTracer
from ....trace.rows.fits import FitReader
from ....trace.rows.form import Form
from ....trace.rows.jacobian import CHECK_TOLERANCE
from ....trace.rows.layout import SHARED, Layout, Ownership, side_of
from ....trace.rows.shares import Shares, summands_of
from ....work import Work
from ..bounds import Reach
from ..scaling import own_metric, side_curvature
from .coupling import Coupling, conjugate_gradients

LEAST_RIDGE = 1e-13  # of the diagonal, so that a fit with a flat direction can converge; more hides narrow valleys
ROUNDS = 3  # solves for one step; more meet several bounds at once better


class Proof(NamedTuple):
    """What the graph has shown of the fits."""

    layout: Layout
    rows: list[Ownership | None]  # of each term, unless it couples the fits
    shapes: list[torch.Size]  # of the terms
    is_coupled: bool  # by a term, or by a side path

    def rows_of(self, entries: Tensor) -> Ownership | None:
        if entries.shape in self.shapes:
            return self.rows[self.shapes.index(entries.shape)]
        side = side_of(entries.shape, self.layout.fits, self.layout.side)
        return None if side == SHARED else Ownership(self.layout.fits, side)


class Model:
    """Fits are `pooled` if they share parameters, are coupled, or have no shares. They then move as one problem."""

    def __init__(
        self,
        start: Point,
        tracer: GraphTracer,
        reader: FitReader,
        form: Form,
        proof: Proof,
        wants_hessian: Tensor | None,
    ) -> None:
        """The Hessian serves the fits that want it, if it is definite there."""
        objective, layout = tracer.objective, proof.layout
        self.objective, self.start, self.layout, self._budget = objective, start, layout, reader.passes.budget
        self.x, self.gradient = layout.arranged(start.x), layout.arranged(start.gradient)
        self.held = (self.gradient if objective.constraints is None else layout.arranged(start.subgradient)) == 0
        self._decay = None if objective.decay is None else layout.arranged(torch.zeros_like(start.x) + objective.decay)
        box = objective.constraints
        self._box = box and Constraints(layout.arranged(box.lower), layout.arranged(box.upper), None)
        coupled = [term for term, rows in zip(reader.terms, proof.rows, strict=True) if rows is None]
        self.is_coupled, self.is_quadratic = proof.is_coupled, form.is_quadratic
        self._coupling = Coupling(reader, coupled, layout, start.x) if coupled else None
        self.blocks, self.squares = self._checked(tracer, reader, form, proof)
        summands = None if self.is_coupled or layout.shared else summands_of(tracer, reader.passes, form, proof.rows_of)
        self._shares = Shares(tracer, summands) if summands else None
        self.is_pooled = self._shares is None
        self._hessian: Blocks | None = None
        hessian = None
        if not self.is_coupled and (form.has_sides or wants_hessian is not None):
            objective.products += layout.own + layout.shared
            hessian = self._scaled(reader.hessian(layout, tracer.losses, start.x), objective.sign)
        if hessian is not None and form.has_sides:
            self.blocks = self.blocks.plus(
                side_curvature(hessian.diagonal(), self.blocks.diagonal(), self.gradient, self.x)
            )
        self._coupled = None if self._coupling is None else self._factor * self._coupling.diagonal()
        self._norms = self.blocks.diagonal() if self._coupled is None else self.blocks.diagonal() + self._coupled
        self.gain = self._gain(self.blocks)
        self._gauss_newton, self.uses_hessian = self.blocks, torch.zeros_like(self.gain, dtype=torch.bool)
        if hessian is not None:
            self._offer(hessian, None if form.has_sides else wants_hessian)

    def _scaled(self, blocks: Blocks, factor: float) -> Blocks:
        """Turn the traced loss's matrix into the objective's."""
        factor *= self._factor
        blocks = blocks if factor == 1 else Blocks(*(factor * part for part in blocks))
        return blocks if self._decay is None else blocks.plus(self._decay)

    def _checked(self, tracer: GraphTracer, reader: FitReader, form: Form, proof: Proof) -> tuple[Blocks, Tensor]:
        """Return the blocks, and each fit's sum of squares. Raises unless the terms explain the gradient."""
        columns = reader.columns(self.layout, self.start.x)
        blocks, found, squares = reader.read(self.layout, proof.rows, columns, self.start.x)
        if self._coupling is not None:
            found = found + self._coupling.gradient()
        sizes = (blocks.by_fit(blocks.diagonal()) * squares).sum().sqrt()
        unchecked = (self.start.gradient == 0) | form.has_sides
        self._factor = tracer.factor_of(self.layout.restored(found), self.start, sizes, CHECK_TOLERANCE, unchecked)
        penalty = 0 if self._decay is None else blocks.by_fit(self._decay * self.x.square()) / 2
        return self._scaled(blocks, 1), self._factor * squares + penalty

    def _offer(self, hessian: Blocks, wanted: Tensor | None) -> None:
        gain = self._gain(hessian)
        is_definite = self.pooled(gain).isfinite()
        self.uses_hessian = is_definite if wanted is None else is_definite & wanted
        self.gain = torch.where(self.uses_hessian, gain.maximum(self.gain), self.gain)
        self._hessian = hessian
        self.drop_hessian(~self.uses_hessian)

    def drop_hessian(self, fits: Tensor) -> None:
        """Go back to Gauss-Newton's matrix for these."""
        if self._hessian is not None:
            uses = self.uses_hessian = self.uses_hessian & ~fits
            parts = zip((uses, uses, uses[0]), self._hessian, self._gauss_newton, strict=True)
            self.blocks = Blocks(*(torch.where(*each) for each in parts))

    def pooled(self, values: Tensor) -> Tensor:
        """Give each fit the mean of all, if they move as one."""
        return values.mean().expand_as(values) if self.is_pooled else values

    def _times(self, vector: Tensor) -> Tensor:
        product = self.blocks.times(vector)
        return product if self._coupling is None else product + self._factor * self._coupling.times(vector)

    def _solve(self, blocks: Blocks, diagonal: Tensor, held: Tensor, target: Tensor) -> tuple[Tensor, bool]:
        """Return the solution, and whether it is exact."""
        self._budget.charge(Work(30 + 8 * len(blocks.own), (8 + len(blocks.own)) * blocks.own.numel()), in_float64=True)
        if self._coupled is None:
            return Inverse(blocks.plus(diagonal), held).times(target), True
        inverse = Inverse(blocks.plus(diagonal + self._coupled), held)
        return conjugate_gradients(lambda vector: self._times(vector) + diagonal * vector, inverse.times, target)

    def _gain(self, blocks: Blocks, gradient: Tensor | None = None, held: Tensor | None = None) -> Tensor:
        """Return each fit's part of gᵀB⁻¹g / 2. It is infinite where that is not known."""
        gradient, held = (self.gradient, self.held) if gradient is None or held is None else (gradient, held)
        ridge = max(self.objective.flat.eps, LEAST_RIDGE) * self._norms
        step, is_exact = self._solve(blocks, ridge, held, gradient)
        gain = blocks.by_fit(gradient * step).abs_().div_(2).nan_to_num_(math.inf, math.inf)
        return gain if is_exact else gain.fill_(math.inf)

    def gain_at(self, point: Point) -> Tensor:
        """By this model's matrix, for a point near its start."""
        return self._gain(
            self.blocks, self.layout.arranged(point.gradient), self.layout.arranged(point.subgradient) == 0
        )

    def rounding(self) -> tuple[Tensor, Tensor]:
        """Return for each fit the gain that its parameters' last digits hide, and the rounding of its share."""
        eps = ROUNDING * self.objective.eps
        size = self.blocks.by_fit(self._norms * self.x.square())
        of_share = abs(self.start.loss) / len(size) if self._shares is None else self._factor * self._shares.sizes()
        return eps**2 * (size + self.squares), eps * (of_share + (size * self.squares).sqrt()) + eps**2 * size

    def step(self, damping: Tensor, least_sizes: Tensor, may_land: Tensor) -> tuple[Tensor, Tensor]:
        """Return the damped step within the bounds, and the coordinates that stopped at a bound or short of 0."""
        spread = self.blocks.spread
        diagonal = spread(damping) * own_metric(self._norms, self.x.abs().maximum(least_sizes), spread(self.squares))
        step = self._solve(self.blocks, diagonal, self.held, -self.gradient)[0]
        stopped = torch.zeros_like(self.held)
        reach = Reach.short_of_zero(self.x, may_pass=may_land | (self.x.abs() < least_sizes))
        if self._box is not None:
            box = Reach.of(self._box, self.x, may_land)
            reach = Reach(reach.lower.maximum(box.lower), reach.upper.minimum(box.upper))
        for rounds_left in reversed(range(ROUNDS)):
            within = step.clamp(*reach)
            crossing = (within != step) & step.isfinite()
            stopped |= crossing
            if not (rounds_left and crossing.any()):
                break
            moves = within.masked_fill(~stopped, 0)
            step = (
                moves + self._solve(self.blocks, diagonal, self.held | stopped, -self.gradient - self._times(moves))[0]
            )
        return within, stopped

    def predicted_decrease(self, step: Tensor) -> Tensor:
        return self.pooled(-self.blocks.by_fit(step * (self.gradient + self._times(step) / 2)))

    def falls(self, trial: Point, tracer: GraphTracer, rounding: Tensor) -> Tensor:
        """Return each fit's, or NaN for one whose trial is not finite. Within the rounding, the slopes tell."""
        x, gradient = self.layout.arranged(trial.x), self.layout.arranged(trial.gradient)
        by_slopes = self.pooled(self.blocks.by_fit((self.x - x) * (self.gradient + gradient)) / 2)
        if self._shares is None:
            falls = torch.full_like(by_slopes, (self.start.loss - trial.loss) / len(by_slopes))
        elif (found := self._shares.falls(tracer)) is None:
            return torch.full_like(by_slopes, math.nan)
        else:
            falls = self._factor * found.to(by_slopes)
            if self._decay is not None:
                falls += self.blocks.by_fit(self._decay * (self.x - x) * (self.x + x)) / 2
        falls = torch.where(falls.abs().maximum(by_slopes.abs()) <= self.pooled(rounding), by_slopes, falls)
        # Under a root of the whole sum, one fit's NaN spreads to all gradients. Then those say nothing.
        is_sound = by_slopes.isfinite() if math.isfinite(trial.loss) or self.is_pooled else True
        return falls.masked_fill_(~(falls.isfinite() & is_sound), math.nan)

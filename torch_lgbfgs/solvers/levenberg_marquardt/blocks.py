"""The model of many fits side by side: a block for each, and a border for the parameters that they share."""

import torch
from torch import Tensor

from ...memory.blocks import Blocks, Inverse
from ...objective.objective import Point
from ...objective.rounding import ROUNDING
from ...search.evidence import Proposal
from ...trace.graph import GraphTracer
from ...trace.rows.jacobian import CHECK_TOLERANCE
from ...trace.rows.proof import ProvedFits
from ...work import Work
from .coupling import Coupling, conjugate_gradients
from .model import Model, Solve, side_curvature

LEAST_RIDGE = 1e-13  # of the diagonal, so that a fit with a flat direction can converge; more hides narrow valleys


class BlockModel(Model):
    """The models of many fits, in the layout's order. The fits count as one unless each has its own loss."""

    def __init__(self, start: Point, tracer: GraphTracer, fits: ProvedFits, wants_hessian: Tensor | None) -> None:
        proof, reader, form = fits.proof, fits.reader, fits.form
        self.layout, self._shares = proof.layout, fits.shares
        super().__init__(objective := tracer.objective, start, reader.passes.budget)
        self.least_damping, self.is_quadratic = max(objective.flat.eps, LEAST_RIDGE), form.is_quadratic
        self.eps, self.keeps_sums = max(self.eps, proof.eps), not form.is_quadratic
        coupled = [term for term, owners in zip(reader.terms, proof.terms, strict=True) if owners is None]
        self._coupling = Coupling(reader, coupled, self.layout, start.x) if coupled else None
        self.blocks, found, squares = reader.read(
            self.layout, proof.terms, reader.columns(self.layout, start.x), start.x
        )
        found = found if self._coupling is None else found + self._coupling.gradient()
        size = (self.blocks.by_fit(self.blocks.diagonal()) * squares).sum().sqrt()
        unchecked = (start.gradient == 0) | form.has_sides
        self._factor = tracer.factor_of(self.restored(found), start, size, CHECK_TOLERANCE, unchecked)
        self._decay = None if objective.decay is None else self.arranged(torch.zeros_like(start.x) + objective.decay)
        self.blocks = self._of_objective(self.blocks, self._factor)
        self.squares = self._factor * (squares if self._shares else squares.sum(0, True))
        if self._decay is not None:
            self.squares += self.by_fit(self._decay * self.x.square()) / 2
        hessian = None
        if not proof.is_coupled and (form.has_sides or wants_hessian is not None):
            objective.products += self.layout.own + self.layout.shared
            hessian = self._of_objective(
                reader.hessian(self.layout, tracer.losses, start.x), objective.sign * self._factor
            )
        if hessian is not None and form.has_sides:
            self.blocks = self.blocks.plus(
                side_curvature(hessian.diagonal(), self.blocks.diagonal(), self.gradient, self.x)
            )
        self._coupled = 0 if self._coupling is None else self._factor * self._coupling.diagonal()
        self.norms = self.blocks.diagonal() + self._coupled
        if hessian is not None:  # it serves the fits for which it is definite
            probe = Inverse(hessian.plus(self.least_damping * self.norms), self.held).times(self.x)
            uses = self.by_fit(probe).isfinite() & (True if form.has_sides or wants_hessian is None else wants_hessian)
            self.uses_hessian = uses
            self.blocks = Blocks(*map(torch.where, (uses, uses, uses[0]), hessian, self.blocks))

    def _of_objective(self, blocks: Blocks, factor: float) -> Blocks:
        """Turn a matrix of the traced loss into the objective's."""
        blocks = blocks if factor == 1 else Blocks(*(factor * part for part in blocks))
        return blocks if self._decay is None else blocks.plus(self._decay)

    def arranged(self, flat: Tensor) -> Tensor:
        return self.layout.arranged(flat)

    def restored(self, vector: Tensor) -> Tensor:
        return self.layout.restored(vector)

    def by_fit(self, vector: Tensor) -> Tensor:
        return vector.view(-1, self.layout.fits).sum(0) if self._shares else super().by_fit(vector)

    def spread(self, numbers: Tensor) -> Tensor:
        return numbers.repeat(self.layout.own) if self._shares else numbers

    def times(self, vector: Tensor) -> Tensor:
        product = self.blocks.times(vector)
        return product if self._coupling is None else product + self._factor * self._coupling.times(vector)

    def inverse(self, diagonal: Tensor, held: Tensor) -> Solve:
        own = self.blocks.own
        self.budget.charge(Work(30 + 8 * len(own), (8 + len(own)) * own.numel()), in_float64=True)
        solve = Inverse(self.blocks.plus(diagonal + self._coupled), held).times
        if self._coupling is None:
            return solve
        return lambda target: conjugate_gradients(lambda vector: self.times(vector) + diagonal * vector, solve, target)

    def proposal(self) -> Proposal:
        layout, blocks = self.layout, self.blocks
        return Proposal(times=lambda vector: layout.restored(blocks.times(layout.arranged(vector))).to(vector))

    def _loss_rounding(self) -> Tensor | float:
        return ROUNDING * self.eps * self._factor * self._shares.sizes() if self._shares else super()._loss_rounding()

    def _falls(self, point: Point, tracer: GraphTracer) -> Tensor:
        if not self._shares:
            return super()._falls(point, tracer)
        falls, x = self._factor * self._shares.falls(tracer).to(self.x), self.arranged(point.x)
        return falls if self._decay is None else falls + self.by_fit(self._decay * (self.x - x) * (self.x + x)) / 2

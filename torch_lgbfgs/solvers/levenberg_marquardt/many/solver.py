"""Levenberg and Marquardt's method for many fits, side by side. One call of the closure serves all.

each fit's block of JᵀJ ← a traced call
for the fits that have not converged:
    d ← −(JᵀJ + λD)⁻¹ g within the bounds, each with its own λ
    a fit whose share of the loss falls keeps its step, and lowers its λ
    the others raise theirs, and try again or stay
"""

from contextlib import suppress
from dataclasses import fields
from functools import partial

import torch
from torch import Tensor

from ....budget import Budget
from ....compat.batches import Change
from ....memory.linalg import has_float64
from ....memory.state import State
from ....objective.attempts import Failure, NoCurvature, attempt
from ....objective.flat import FlatParameters
from ....objective.objective import Objective, Point
from ....objective.structure import Structure
from ....options import Options
from ....result import StopReason
from ....search.evidence import Proposal
from ....trace.graph import GraphTracer
from ....trace.passes import Passes
from ....trace.rows.fits import FitReader
from ....trace.rows.jacobian import MOST_COLUMNS
from ....trace.rows.layout import Layout, suggested
from ....trace.rows.residuals import form_in
from ....work import cost_of_call, rates_for
from ...solver import Move, Solver, Status
from .iteration import NOT_INDEPENDENT, PATIENCE, Fits, Iteration
from .model import Model, Proof


class ManyFits(Solver):
    def __init__(self, flat: FlatParameters, options: Options) -> None:
        self.flat, self._options = flat, options
        self.rates = rates_for(flat.device, flat.dtype)
        self.is_ruled_out = False
        self.fits: Fits | None = None
        self.shape: tuple[int, ...] = ()  # of the fits
        self.budget = Budget()  # of the last iteration
        self._proof: Proof | None = None  # as this step has proved it
        self._is_done = False  # all fits have converged, by this step's tolerance
        self.proposal: Proposal | None = None  # once an iteration of this step has found that no fit gains more

    def open(self, objective: Objective, point: Point, options: Options, change: Change | None) -> None:
        """Fits that have stalled get another chance, once no others are left."""
        self._proof, self._is_done, self.proposal = None, False, None
        self._options = options
        if change or objective.has_l1_penalty:
            self.fits = None
        elif (fits := self.fits) is not None:
            have_stalled = (fits.converged | (fits.idle >= PATIENCE)).all()
            fits.idle = fits.idle.masked_fill(have_stalled, 0)
            fits.damping = torch.where(have_stalled, fits.damping.clamp_max(1), fits.damping)

    def _layouts(self, structure: Structure) -> list[Layout]:
        return suggested(self.flat.params, structure.outputs, structure.is_network and structure.graph.products > 0)

    def applies(self, objective: Objective) -> bool:
        structure = objective.structure
        if self.is_ruled_out or not structure.outputs or objective.has_l1_penalty or objective.ranks.size > 1:
            return False
        if self.fits is None:
            is_readable = structure.is_traceable and structure.may_be_kept and has_float64(self.flat.device)
            self.is_ruled_out = not (is_readable and self._layouts(structure))
        return not self.is_ruled_out

    def tracer(self, objective: Objective) -> GraphTracer:
        return GraphTracer(objective, keeps_sums=True)

    def propose(self, objective: Objective, point: Point, least: float) -> Proposal | None:
        return self.proposal

    def reopen(self, is_refuted: Tensor) -> None:
        """Let the fits go on whose claims the closure has refuted."""
        if (fits := self.fits) is not None:
            self._is_done, self.proposal = False, None
            fits.converged = fits.converged & ~is_refuted
            fits.idle = fits.idle.masked_fill(is_refuted, 0)
            fits.damping = torch.where(is_refuted, fits.damping.clamp_max(1), fits.damping)

    def status(self) -> Status:
        return Status("gauss-newton", "", None if self.fits is None else self.fits.converged.view(self.shape).clone())

    def iterate(self, objective: Objective, point: Point, is_last: bool) -> Move:
        """A failure rules this solver out."""
        self.budget = Budget(self.rates, cost_of_call(self.rates, objective.structure.call, self.flat.size))
        if self._is_done:
            return Move(point, StopReason.TOLERANCE_CHANGE)
        if (tracer := objective.last_trace.take(point, GraphTracer)) is None or not tracer.keeps_sums:
            objective.last_trace.drop()
            objective.evaluate(point.x, tracer := self.tracer(objective))
        found = attempt("gauss-newton", objective, partial(self._iterate, point, tracer))
        if not isinstance(found, Failure):
            tracer.let_go()
            return Move(found) if isinstance(found, Point) else Move(point, found)
        self.is_ruled_out, self.fits = True, None
        if tracer.losses:  # it may serve a single fit
            objective.last_trace.keep(point, tracer)
        return Move(point, StopReason.LINE_SEARCH_FAILED)

    def _iterate(self, point: Point, tracer: GraphTracer) -> Point | StopReason:
        with tracer.probing():
            model = self._model(point, tracer)
            if self.fits is None or self.shape != model.layout.shape:
                self.fits, self.shape = Fits.fresh(model), model.layout.shape
            if not model.is_coupled:
                tracer.let_go()
        iteration = Iteration(model, self.fits, self._options)
        found = iteration.run()
        self._is_done = iteration.is_done
        has_ended = self._is_done or found is StopReason.SOME_FITS_STALLED
        self.proposal = iteration.proposal() if has_ended else None
        return found

    def _model(self, point: Point, tracer: GraphTracer) -> Model:
        """The fits are proved once in a step, and again if that no longer explains the gradient."""
        structure, inputs = tracer.objective.structure, tracer.inputs()
        form = form_in(tracer, passes := Passes(self.budget, structure))
        reader = FitReader(passes, list(form.terms.values()), inputs)
        shapes = [term.residual.shape for term in reader.terms]
        if self._proof is not None and self._proof.shapes == shapes:
            with suppress(NoCurvature):
                return Model(point, tracer, reader, form, self._proof, self._wanting_hessian())
        self._proof = self._proved(reader, point, structure, tracer.losses if form.has_sides else [])
        return Model(point, tracer, reader, form, self._proof, self._wanting_hessian())

    def _wanting_hessian(self) -> Tensor | None:
        """It is computed once that is so of most fits that are left."""
        if (fits := self.fits) is None or self._proof is None or self._proof.layout.shape != self.shape:
            return None
        left = ~fits.converged
        return fits.wants_hessian if 2 * (fits.wants_hessian & left).sum() > left.sum() else None

    def _proved(self, reader: FitReader, point: Point, structure: Structure, with_sides: list[Tensor]) -> Proof:
        """Coupled fits are served if their blocks hold more than a diagonal, and are too many for a single fit."""
        shapes = [term.residual.shape for term in reader.terms]
        for layout in self._layouts(structure):
            rows = reader.rows(layout, x := layout.arranged(point.x))
            independent = sum(shape.numel() for shape, each in zip(shapes, rows, strict=True) if each)
            has_blocks = layout.own > 1 and independent > self.flat.size > MOST_COLUMNS
            separates = all(rows) and (not with_sides or reader.separates(layout, with_sides, x))
            if separates or has_blocks:
                return Proof(layout, rows, shapes, is_coupled=not separates)
        raise NoCurvature(NOT_INDEPENDENT)

    def state(self) -> State:
        fits = self.fits and {each.name: getattr(self.fits, each.name).clone() for each in fields(Fits)}
        return {"is_ruled_out": self.is_ruled_out, "shape": self.shape, "fits": fits}

    def load(self, state: State) -> None:
        self.is_ruled_out, self.shape = state["is_ruled_out"], tuple(state["shape"])
        self.fits = state["fits"] and Fits(**{name: each.to(self.flat.device) for name, each in state["fits"].items()})

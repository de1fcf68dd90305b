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
from typing import TypeGuard

import torch
from torch import Tensor

from ....budget import Budget
from ....memory.linalg import has_float64
from ....memory.state import State
from ....objective.flat import FlatParameters
from ....objective.objective import Objective, Point
from ....options import Options
from ....result import StopReason
from ....search.evidence import Proposal
from ....structure.attempts import Failure, attempt
from ....structure.calls import NoCurvature
from ....structure.fits import FitReader
from ....structure.jacobian import MOST_COLUMNS
from ....structure.layout import Layout, suggested
from ....structure.passes import Passes
from ....structure.shares import SumTracer
from ....structure.tracer import Profile
from ....work import cost_of_call, rates_for
from .iteration import NOT_INDEPENDENT, PATIENCE, Fits, Iteration
from .model import Model, Structure


class ManyFits:
    def __init__(self, flat: FlatParameters) -> None:
        self.flat = flat
        self.rates = rates_for(flat.device, flat.dtype)
        self.is_ruled_out = False
        self.fits: Fits | None = None
        self.shape: tuple[int, ...] = ()  # of the fits
        self.budget = Budget()  # of the last iteration
        self._structure: Structure | None = None  # as this step has proved it
        self._has_l1_penalty = False  # in this step
        self._is_done = False  # all fits have converged, by this step's tolerance
        self.proposal: Proposal | None = None  # once an iteration of this step has found that no fit gains more

    def open(self, objective: Objective, has_changed: bool) -> None:
        """Begin a step. Fits that have stalled get another chance, once no others are left."""
        self._structure, self._is_done, self.proposal = None, False, None
        self._has_l1_penalty = objective.constraints is not None and objective.constraints.l1 is not None
        if has_changed or self._has_l1_penalty:
            self.fits = None
        elif (fits := self.fits) is not None:
            have_stalled = (fits.converged | (fits.idle >= PATIENCE)).all()
            fits.idle = fits.idle.masked_fill(have_stalled, 0)
            fits.damping = torch.where(have_stalled, fits.damping.clamp_max(1), fits.damping)

    def _layouts(self, profile: Profile) -> list[Layout]:
        return suggested(self.flat.params, profile.shape, self.flat.is_network and profile.graph.products > 0)

    def applies(self, profile: Profile | None) -> TypeGuard[Profile]:
        if self.is_ruled_out or profile is None or not profile.shape or self._has_l1_penalty or profile.ranks > 1:
            return False
        if self.fits is None:
            is_readable = profile.traceable and profile.may_be_kept and has_float64(self.flat.device)
            self.is_ruled_out = not (is_readable and self._layouts(profile))
        return not self.is_ruled_out

    def reopen(self, is_refuted: Tensor) -> None:
        """Let the fits go on whose claims the closure has refuted."""
        if (fits := self.fits) is not None:
            self._is_done, self.proposal = False, None
            fits.converged = fits.converged & ~is_refuted
            fits.idle = fits.idle.masked_fill(is_refuted, 0)
            fits.damping = torch.where(is_refuted, fits.damping.clamp_max(1), fits.damping)

    def converged_rows(self) -> Tensor | None:
        return None if self.fits is None else self.fits.converged.view(self.shape).clone()

    def iterate(
        self, objective: Objective, point: Point, profile: Profile, options: Options
    ) -> Point | StopReason | Failure:
        self.budget = Budget(self.rates, cost_of_call(self.rates, profile.call, self.flat.size))
        if self._is_done:
            return StopReason.TOLERANCE_CHANGE
        if (tracer := objective.last_trace.take(point, SumTracer)) is None:
            objective.last_trace.drop()
            objective.evaluate(point.x, tracer := SumTracer(objective))
        found = attempt("gauss-newton", objective, partial(self._iterate, point, tracer, profile, options))
        if isinstance(found, Failure):
            self.is_ruled_out, self.fits = True, None
        if isinstance(found, Failure) and tracer.losses:  # it may serve a single fit
            objective.last_trace.keep(point, tracer)
        else:
            tracer.let_go()
        return found

    def _iterate(self, point: Point, tracer: SumTracer, profile: Profile, options: Options) -> Point | StopReason:
        with tracer.probing():
            model = self._model(point, tracer, profile)
            if self.fits is None or self.shape != model.layout.shape:
                self.fits, self.shape = Fits.fresh(model), model.layout.shape
            if not model.is_coupled:
                tracer.let_go()
        iteration = Iteration(model, self.fits, options)
        found = iteration.run()
        self._is_done = iteration.is_done
        has_ended = self._is_done or found is StopReason.SOME_FITS_STALLED
        self.proposal = iteration.proposal() if has_ended else None
        return found

    def _model(self, point: Point, tracer: SumTracer, profile: Profile) -> Model:
        """The structure is proved once in a step, and again if it no longer explains the gradient."""
        passes, stand_ins = Passes(self.budget, profile.graph, profile.held), tracer.stand_ins()
        form = tracer.form(passes)
        reader = FitReader(passes, list(form.terms.values()), [stand_ins.get(id(p)) for p in self.flat.params])
        shapes = [term.residual.shape for term in reader.terms]
        if self._structure is not None and self._structure.shapes == shapes:
            with suppress(NoCurvature):
                return Model(point, tracer, reader, form, self._structure, self._wanting_hessian())
        self._structure = self._proved(reader, point, profile, tracer.losses if form.has_sides else [])
        return Model(point, tracer, reader, form, self._structure, self._wanting_hessian())

    def _wanting_hessian(self) -> Tensor | None:
        """It is computed once that is so of most fits that are left."""
        if (fits := self.fits) is None or self._structure is None or self._structure.layout.shape != self.shape:
            return None
        left = ~fits.converged
        return fits.wants_hessian if 2 * (fits.wants_hessian & left).sum() > left.sum() else None

    def _proved(self, reader: FitReader, point: Point, profile: Profile, losses_with_sides: list[Tensor]) -> Structure:
        """Coupled fits are served if their blocks hold more than a diagonal, and are too many for a single fit."""
        shapes = [term.residual.shape for term in reader.terms]
        for layout in self._layouts(profile):
            rows = reader.rows(layout, x := layout.arranged(point.x))
            independent = sum(shape.numel() for shape, each in zip(shapes, rows, strict=True) if each)
            has_blocks = layout.own > 1 and independent > self.flat.size > MOST_COLUMNS
            separates = all(rows) and (not losses_with_sides or reader.separates(layout, losses_with_sides, x))
            if separates or has_blocks:
                return Structure(layout, rows, shapes, is_coupled=not separates)
        raise NoCurvature(NOT_INDEPENDENT)

    def state(self) -> State:
        fits = self.fits and {each.name: getattr(self.fits, each.name).clone() for each in fields(Fits)}
        return {"is_ruled_out": self.is_ruled_out, "shape": self.shape, "fits": fits}

    def load(self, state: State) -> None:
        self.is_ruled_out, self.shape = state["is_ruled_out"], tuple(state["shape"])
        self.fits = state["fits"] and Fits(**{name: each.to(self.flat.device) for name, each in state["fits"].items()})

"""One iteration of many fits: the trials of one Jacobian, and each fit's verdict on itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....objective.attempts import NoCurvature, evaluate_in_attempt
from ....objective.objective import Point
from ....options import Options
from ....result import StopReason
from ....search.evidence import FitClaims, Proposal
from ....search.tolerances import RELATIVE, REMAINING, VANISHED
from ....trace.graph import GraphTracer
from ..scaling import least_sizes
from ..solver import FIRST_DAMPING, LEAST_DAMPING, NEAR
from .model import Model

NOT_INDEPENDENT = "the rows are not independent fits"
MARGIN = 10.0  # times its own tolerance, the gain that refutes a fit; less makes all wait for more borderline fits
TRIES = 2  # values of λ for one Jacobian; more cost all fits a call, to save a few an iteration
# An iteration is slow for a fit if its gain left does not halve, and it gains less than the first share of its sum of
# squares. The fewer fits are left, the more each must gain, up to the second share: all pay for the iteration. After so
# many slow ones it has stalled, though it goes on while others do. More patience makes all wait for hopeless fits.
SLOW, MOST_SLOW, PATIENCE = 1e-4, 5e-3, 5
MISFIT = 0.25  # of the predicted decrease: a fit near its minimum that misses by more wants the Hessian, which is dear
SHORT = 1e-2  # of the sum of squares: after a smaller fall, the last matrix still judges a fit; less takes one more
FALL, RISE = 0.1, 8.0  # of λ, after a good step and a refused one; bolder factors swing between the two
LEAST_RAISED, MOST_DAMPING = 1e-7, 1e12  # a smaller λ would repeat a refused step, and a larger one moves nothing


@dataclass
class Fits:
    """Each tensor has an entry for each fit."""

    damping: Tensor
    first_squares: Tensor
    least_gain: Tensor  # that was estimated to be left
    idle: Tensor  # the slow iterations in a row
    wants_hessian: Tensor
    converged: Tensor
    met_bound: Tensor  # this and the next have one for each coordinate
    least_sizes: Tensor

    @classmethod
    def fresh(cls, model: Model) -> "Fits":
        squares = model.squares
        no = torch.zeros_like(squares, dtype=torch.bool)
        damping, least_gain = torch.full_like(squares, FIRST_DAMPING), torch.full_like(squares, math.inf)
        return cls(damping, squares, least_gain, no.long(), no, no, torch.zeros_like(model.held), least_sizes(model.x))


class Iteration:
    """It updates the fits' record. A fit's step is 0 unless it is on trial, or has lowered that fit's loss."""

    def __init__(self, model: Model, fits: Fits, options: Options) -> None:
        self._model, self._fits, self._objective = model, fits, model.objective
        hidden, self._rounding = model.rounding()
        if not model.is_quadratic:  # beside a pole, a last digit hides a gain that is only the first of many
            hidden = hidden.minimum(RELATIVE * fits.first_squares)
        self._hidden = model.pooled(hidden)
        # A fit whose loss vanishes is done once that is nothing beside its start, and beside the others' noise.
        noise = model.squares.masked_fill(~fits.converged | (model.squares == 0), math.nan).nanmedian().nan_to_num(0)
        self._scale = model.pooled(model.squares.maximum(VANISHED * fits.first_squares.minimum(noise)))
        usual, given = RELATIVE * self._scale, REMAINING * max(options.tolerance_change, 0) / len(hidden)
        self._wanted = self._hidden + (usual if options.default_tolerance_change else given)
        self._enough = self._wanted.maximum(usual)  # a fit that can gain no more has converged within this
        self._step = torch.zeros_like(model.x)
        self._falls = self._ratios = torch.zeros_like(hidden)  # of the steps that are kept
        self.is_done = False  # all fits have converged

    def run(self) -> Point | StopReason:
        model, fits, objective = self._model, self._fits, self._objective
        is_open = self._judge(model.gain)
        has_halved = model.pooled(model.gain) < fits.least_gain / 2
        fits.least_gain = torch.where(has_halved, model.pooled(model.gain), fits.least_gain)
        fits.idle = fits.idle * ~has_halved
        if not (is_open & (fits.idle < PATIENCE)).any():
            return self._stop()
        reserved = 0 if model.is_pooled else 1  # a call, to take refused steps back
        tries = 0
        while objective.calls_left > (0 if tries else reserved):
            waiting = is_open & (self._falls == 0) & (fits.damping < MOST_DAMPING)
            may_try = objective.calls_left > reserved and (tries < TRIES or not self._falls.any())
            predicted = self._propose(waiting) if may_try else torch.zeros_like(self._falls)
            if not (predicted + self._falls).any():
                return self._stop() if may_try else StopReason.MAX_EVAL
            tries += 1
            if (point := self._try(predicted, tries)) is not None:
                self._note(point, is_open)
                return point
        return StopReason.MAX_EVAL

    def proposal(self) -> Proposal:
        """Return what the test of convergence needs. Fits that move as one problem are also verified as one."""
        model, least = self._model, MARGIN * self._enough
        layout, blocks = model.layout, model.blocks
        if layout.shared or model.is_coupled:
            return Proposal(least=least.sum().item())

        def times(vector: Tensor) -> Tensor:
            return layout.restored(blocks.times(layout.arranged(vector))).to(vector)

        positions = layout.arranged(torch.arange(len(model.x), device=model.x.device))
        index = positions.long().view(layout.own, layout.fits).T
        # A lone parameter on a plateau owns no residual, so it would pass for a fit whose loss is 0.
        has_vanished = (model.squares <= self._enough) & (layout.own > 1)
        columns = least, self._fits.converged, has_vanished
        return Proposal(times=times, batch=FitClaims(index, *(each[:, None] for each in columns)))

    def _judge(self, gain: Tensor) -> Tensor:
        """Note which fits have converged, and return those that have more to gain."""
        is_open = ~(gain <= self._wanted)
        self._fits.converged = gain <= self._enough
        return is_open.any().expand_as(is_open) if self._model.is_pooled else is_open

    def _stop(self) -> StopReason:
        self._fits.idle = torch.full_like(self._fits.idle, PATIENCE)
        self.is_done = bool(self._fits.converged.all())
        if not self.is_done and (self._model.is_coupled or self._model.layout.own == 1):  # L-BFGS may yet finish those
            raise NoCurvature(NOT_INDEPENDENT)
        return StopReason.TOLERANCE_CHANGE if self.is_done else StopReason.SOME_FITS_STALLED

    def _propose(self, waiting: Tensor) -> Tensor:
        """Put these fits' steps on trial. Returns their predicted decreases, and 0 for the fits that stay."""
        model, fits = self._model, self._fits
        while True:
            step, stopped = model.step(fits.damping, fits.least_sizes, fits.met_bound)
            predicted = model.predicted_decrease(step)
            is_uphill = waiting & ~(predicted >= 0) & (fits.damping < MOST_DAMPING)  # by rounding, or by the bounds
            is_sent = waiting & (predicted > 0)
            is_sent &= (predicted > self._hidden / 100) | (model.pooled(model.blocks.by_fit(stopped.double())) > 0)
            self._raise_damping(is_uphill, 1)
            if is_sent.any() or not is_uphill.any():
                break
        moving = model.blocks.spread(is_sent)
        self._step = torch.where(moving, step, self._step)
        fits.met_bound = torch.where(moving, stopped, fits.met_bound)
        return torch.where(is_sent, predicted, 0)

    def _try(self, predicted: Tensor, tries: int) -> Point | None:
        """Return the trial, unless a fit has refused its step."""
        model, fits = self._model, self._fits
        tracer = GraphTracer(self._objective, keeps_sums=True)
        x = model.layout.restored(model.x + self._step).to(model.start.x)
        trial = evaluate_in_attempt(self._objective, x, tracer)
        falls = model.falls(trial, tracer, self._rounding)
        is_lower = (predicted > 0) & (falls > 0)
        is_refused = torch.where(predicted > 0, ~is_lower, (self._falls > 0) & falls.isnan())
        self._falls = torch.where(is_lower, falls, self._falls * ~is_refused)
        self._ratios = torch.where(is_lower, falls / predicted, self._ratios)
        factors = torch.where(self._ratios > 0.75, FALL, torch.where(self._ratios > 0.25, 0.7, 2.0))
        fits.damping = torch.where(is_lower, (fits.damping * factors).clamp_min(LEAST_DAMPING), fits.damping)
        if not is_refused.any():
            self._objective.last_trace.keep(trial, tracer)
            return trial
        tracer.let_go()
        self._raise_damping(is_refused, tries)
        back = model.blocks.spread(is_refused)
        self._step = self._step.masked_fill(back, 0)
        fits.met_bound = fits.met_bound & ~back
        return None

    def _raise_damping(self, failed: Tensor, tries: int) -> None:
        """A fit that has failed with the Hessian first goes back to Gauss-Newton's matrix."""
        raised = (self._fits.damping * RISE**tries).clamp(LEAST_RAISED, MOST_DAMPING)
        self._fits.damping = torch.where(failed & ~self._model.uses_hessian, raised, self._fits.damping)
        self._model.drop_hessian(failed)

    def _note(self, point: Point, was_open: Tensor) -> None:
        model, fits, falls = self._model, self._fits, self._falls
        rise = point.loss - model.start.loss
        if not (rise <= 0 or rise <= self._objective.rounding.generous(model.start.loss) + self._rounding.sum().item()):
            raise NoCurvature(NOT_INDEPENDENT)
        slow = SLOW / len(falls) if model.is_pooled else (SLOW / was_open.double().mean()).clamp_max(MOST_SLOW)
        fits.idle = (fits.idle + 1) * (was_open & (falls <= slow * self._scale))
        has_missed = (self._ratios - 1).abs() > MISFIT
        fits.wants_hessian = (falls < NEAR * self._scale) & (has_missed | model.uses_hessian)
        gain = torch.where(falls > 0, math.inf, model.gain)
        is_short = (falls < SHORT * self._scale) & ~has_missed
        if not model.is_coupled and (is_short | ~was_open).all():  # then this may save the next Jacobian
            gain = torch.where(falls > 0, model.gain_at(point), model.gain)
        self.is_done = not self._judge(gain).any()

"""One iteration, for one fit or many: the trials of one Jacobian, and each fit's verdict on itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...objective.attempts import NoCurvature
from ...options import Options
from ...search.tolerances import RELATIVE, REMAINING, VANISHED
from ...search.wolfe import DECREASE
from ...trace.rows.proof import NOT_INDEPENDENT
from .gram import MOST_TRIALS
from .model import Model, Trial
from .region import Region, RegionStep

# Radii for one Jacobian: once any fit has found a step, and before that. More cost all fits a call, to save a few an
# iteration; and waste more calls where the model is wrong.
TRIES, MOST_TRIES = 2, 10
FIRST_RADIUS = 0.5  # over ‖D x‖; more sends values across 0 and onto plateaus, and less takes more iterations
# The next radius over a step's length: where it gave over 3/4 of the predicted fall, under 1/4 of it, and none.
GROWTH, SHRINKAGE, RETREAT = 2.0, 0.6, 0.3
# An iteration is slow for a fit if its gain left does not halve, and it gains less than the first share of its sum of
# squares. The fewer fits are left, the more each must gain, up to the second share: all pay for the iteration. After so
# many slow ones it has stalled, though it goes on while others do. More patience makes all wait for hopeless fits.
SLOW, MOST_SLOW, PATIENCE = 1e-4, 5e-3, 5
NEAR = 0.2  # of the sum of squares: after a smaller fall, the last matrix still holds; more trusts it sooner
MISFIT = 0.25  # of the predicted fall: a fit near its minimum that misses by more wants the Hessian, which is dear


@dataclass
class Fits:
    """What carries over between iterations. Each tensor has an entry for each fit."""

    radius: Tensor  # infinite until the next iteration sets it
    first_squares: Tensor
    least_gain: Tensor  # that was estimated to be left
    idle: Tensor  # the slow iterations in a row
    wants_hessian: Tensor
    converged: Tensor
    met_bound: Tensor  # this and the next have an entry for each coordinate
    largest_norms: Tensor  # of the columns, squared

    @classmethod
    def fresh(cls, model: Model) -> "Fits":
        unknown, no = torch.full_like(model.squares, math.inf), torch.zeros_like(model.squares, dtype=torch.bool)
        return cls(unknown, model.squares, unknown, no.long(), no, no, torch.zeros_like(model.held), model.norms)

    def reopen(self, which: Tensor) -> None:
        """Reset the radii and the patience of these fits, so that they are tried again."""
        self.radius, self.idle = self.radius.masked_fill(which, math.inf), self.idle.masked_fill(which, 0)


class Iteration:
    """One iteration, which updates `Fits`, and λ if the model is expensive to factor.

    A fit's step is 0 unless it is being tried, or has lowered the fit's loss.
    """

    def __init__(self, model: Model, fits: Fits, options: Options, damping: float) -> None:
        self._model, self._fits, self.damping = model, fits, damping
        fits.largest_norms = fits.largest_norms.maximum(model.norms)
        # A parameter that the loss hardly sees would run off to where it sees it no more. So it counts as if moving it
        # by its size, or by 1, could explain all residuals.
        floor = model.spread(2 * model.squares) / model.x.square().clamp_min(1)
        # A column that was far longer beside a pole must not let the least damping outweigh the present matrix.
        ceiling = model.norms.maximum(floor) / model.least_damping**0.5
        metric = fits.largest_norms.clamp(floor, ceiling).clamp_min_(torch.finfo(floor.dtype).tiny ** 0.5)
        self._region = Region(model, metric)
        first_radius = FIRST_RADIUS * self._region.length(model.x).maximum((2 * model.squares).sqrt())
        fits.radius = torch.where(fits.radius.isinf(), first_radius, fits.radius)
        self._hidden, self._rounding = model.rounding()
        self._set_tolerances(options)
        self._step = torch.zeros_like(model.x)
        self.falls = self._ratios = torch.zeros_like(model.squares)  # of the steps that are kept
        self.first_gain = self.gain = self._region.gain  # that is left, at the start and at the end
        self.is_done = False  # no fit has more to gain
        self.cost = 0.0  # in calls, up to the first trial
        self.has_stalled = False  # some have, and they find no more

    def _set_tolerances(self, options: Options) -> None:
        """Set the gain at which each fit is done: by the step's tolerance, or for many fits by their own squares."""
        model, fits, rounding = self._model, self._fits, self._model.objective.rounding
        if not model.is_quadratic:  # beside a pole, a last digit hides a gain that is only the first of many
            self._hidden = self._hidden.minimum(RELATIVE * fits.first_squares)
        # A fit whose loss vanishes is done once that is nothing beside its start, and beside the others' noise.
        noise = model.squares.masked_fill(~fits.converged | (model.squares == 0), math.nan).nanmedian().nan_to_num(0)
        self._scale = model.squares.maximum(VANISHED * fits.first_squares.minimum(noise))
        usual, given, count = RELATIVE * self._scale, max(options.tolerance_change, 0), len(self._scale)
        if count > 1:
            wanted = usual if options.default_tolerance_change else REMAINING * given / count
        else:
            wanted = usual.clamp_max(given) if options.default_tolerance_change else given
            wanted = wanted + (given > 0 or not rounding.is_double) * rounding.last_digit(1) * model.squares
        self._wanted = self._hidden + wanted
        self.enough = self._wanted.maximum(usual) if count > 1 else self._wanted  # for a fit that can gain no more

    def run(self) -> Trial | None:
        """Return None if no fit has moved: all have converged or stalled, or the calls have run out."""
        fits, objective = self._fits, self._model.objective
        is_open = self._judge()
        has_halved = self.gain < fits.least_gain / 2
        fits.least_gain, fits.idle = torch.where(has_halved, self.gain, fits.least_gain), fits.idle * ~has_halved
        reserved = int(len(is_open) > 1)  # a call, to take refused steps back
        for tries in range(MOST_TRIES + 1 if (is_open & (fits.idle < PATIENCE)).any() else 0):
            has_moved = bool(self.falls.any())
            if objective.calls_left <= (0 if has_moved else reserved):
                return None
            may_try = objective.calls_left > reserved and tries < (TRIES if has_moved else MOST_TRIES)
            found, predicted = self._propose(is_open & (self.falls == 0) & may_try)
            self.cost = self.cost or self._model.budget.spent
            if not (has_moved or predicted.any()):
                break
            if (trial := self._try(found, predicted)) is not None:
                self._note(trial, is_open)
                return trial
        fits.idle, self.has_stalled = torch.full_like(fits.idle, PATIENCE), not self.is_done
        return None

    def _judge(self) -> Tensor:
        """Note which fits have converged, and return those that have more to gain.

        A fit that has lost a column, as on a plateau or on a tiny bound, has no gain to show and has not converged.
        """
        model, fits = self._model, self._fits
        is_flat = model.by_fit(model.norms < model.eps**2 * fits.largest_norms) > 0
        fits.converged = (self.gain <= self.enough) & (~is_flat | (model.squares <= self.enough))
        is_open = ~(self.gain <= self._wanted)
        self.is_done = not is_open.any()
        return is_open

    def _propose(self, waiting: Tensor) -> tuple[RegionStep, Tensor]:
        """Choose a step for each waiting fit. Return the predicted falls, which are 0 for the fits that stay."""
        model, fits = self._model, self._fits
        for _ in range(MOST_TRIES):
            found = self._region.step(fits.radius, self.damping, waiting, fits.met_bound)
            predicted = model.predicted_falls(found.step)
            is_uphill = waiting & ~(predicted >= 0)  # by rounding, or by the bounds
            if not is_uphill.any():
                break
            self._resize(is_uphill, found.length.fmin(fits.radius), torch.full_like(predicted, math.nan), 1)
        is_sent = waiting & (predicted > 0) & ((predicted > self._hidden / 100) | (model.by_fit(found.stopped) > 0))
        moving = model.spread(is_sent)
        self._step = torch.where(moving, found.step, self._step)
        fits.met_bound = torch.where(moving, found.stopped, fits.met_bound)
        return found, torch.where(is_sent, predicted, 0)

    def _try(self, found: RegionStep, predicted: Tensor) -> Trial | None:
        """Return the trial, unless a fit has refused its step."""
        model, fits, is_sent = self._model, self._fits, predicted > 0
        trial = model.trial(self._step, self._rounding, predicted, found.reach)
        ratios = trial.falls / predicted
        is_lower = is_sent & (ratios > DECREASE)
        is_refused = torch.where(is_sent, ~is_lower, (self.falls > 0) & trial.falls.isnan())
        self.falls = torch.where(is_lower, trial.falls, self.falls * ~is_refused)
        self._ratios = torch.where(is_lower, ratios, self._ratios)
        self._resize(is_sent, found.length, ratios, trial.calls)
        if not is_refused.any():
            return trial
        trial.tracer.let_go()
        back = model.spread(is_refused)
        self._step, fits.met_bound = self._step.masked_fill(back, 0), fits.met_bound & ~back
        return None

    def _resize(self, which: Tensor, length: Tensor, ratios: Tensor, calls: int) -> None:
        """Set these fits' radii by the ratio of the actual to the predicted fall.

        A dear model's λ follows, as if the length were 1 / √λ. Its radius grows less, the more corrections it took.
        """
        fits, growth = self._fits, min(GROWTH, (MOST_TRIALS / calls) ** 0.75)
        factors = torch.where(ratios > 0.25, 1, torch.where(ratios > DECREASE, SHRINKAGE, RETREAT))
        factors = factors.masked_fill(ratios > 0.75, growth)
        radius = torch.where(factors < 1, factors * length, fits.radius.maximum(factors * length))
        fits.radius = torch.where(which, radius, fits.radius)
        if not self._model.is_cheap:
            self.damping = max(self.damping / factors.item() ** 2, self._model.least_damping)

    def _note(self, trial: Trial, was_open: Tensor) -> None:
        model, fits, falls = self._model, self._fits, self.falls
        rise = trial.point.loss - model.start.loss
        if not (rise <= 0 or rise <= model.objective.rounding.generous(model.start.loss) + self._rounding.sum().item()):
            raise NoCurvature(NOT_INDEPENDENT)
        slow = (SLOW / was_open.double().mean()).clamp_max(MOST_SLOW)
        fits.idle = (fits.idle + 1) * (was_open & (falls <= slow * self._scale))
        is_near, has_missed = falls < NEAR * self._scale, (self._ratios - 1).abs() > MISFIT
        fits.wants_hessian = is_near & (has_missed | model.uses_hessian)
        _, left = self._region.newton(model.arranged(trial.point.subgradient))  # this may save the next Jacobian
        self.gain = torch.where(falls > 0, left.masked_fill_(~is_near | has_missed, math.inf), self.gain)
        self._judge()

"""The model of a network, or of a fit on several ranks. The Gram matrix of J's smaller side is factored.

With p and c the gradient and the curvature of the penalties, and Λ = c + λD², the least of
|r + J d|² / 2 + p·d + dᵀΛ d / 2 is at

    d = −(JᵀJ + Λ)⁻¹ (Jᵀr + p)   =   −z − Λ⁻¹Jᵀ (J Λ⁻¹Jᵀ + I)⁻¹ (r − J z),   where z = Λ⁻¹ p.

A factor is dear, so corrections reuse it to follow a curved valley, at one call each and with Anderson's acceleration:

    dₖ₊₁ = the same step for the residuals r(x + dₖ) − J dₖ.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...memory.anderson import mixture
from ...objective.constraints import Box
from ...objective.flat import max_abs
from ...work import Work, batch_for
from .model import Trial
from .single import SingleFit

IMMOVABLE = 1e60  # times D²: a step is then 0 to the last digit, under any λ
PANEL = 512  # columns that are factored together; more are a little faster, and take more memory
MOST_TRIALS = 16  # for one factor; more suit a dearer one
ENOUGH = 0.8  # of the predicted fall; more spends calls on what the next Jacobian would get at once
TRACING = 0.6  # operations for each of the graph's, that it takes to trace a trial
MISSES = 1  # trials that may fail to lower the loss; the acceleration learns from those too


class GramModel(SingleFit):
    least_damping, is_cheap = 1e-18, False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._jacobian, self._ranks = self.linear.jacobian, self.objective.ranks
        self.is_wide = self._ranks.size == 1 and self._jacobian.rows < self._jacobian.size
        self._has_penalty = bool((self.decay + self.pull.abs()).any())
        self._gram: Tensor | None = None  # above the diagonal; the rest holds the factor
        self._held, self._own = self.held, self.x[:0]  # as the Gram matrix has them, and its diagonal

    def times(self, vector: Tensor) -> Tensor:
        return self._ranks.mean_(self._jacobian.transposed_times(self._jacobian.times(vector))) + self.decay * vector

    def step(self, damping: Tensor, metric: Tensor, held: Tensor, moves: Tensor | None = None) -> Tensor:
        self._diagonal = self.decay + damping * torch.where(held, IMMOVABLE * metric, metric)
        if self.is_wide and (self._gram is None or self._has_penalty or held is not self._held):
            self._gram = None  # first, so that two are never held. With no penalty, it is the same for every λ.
            self._scale = damping / self._diagonal
            self._gram = self._jacobian.gram_of_rows(self._scale.sqrt())
        elif self._gram is None:
            self._gram = self._ranks.mean_(self._jacobian.gram_of_columns())
        else:
            self._gram.diagonal().copy_(self._own)
        self.budget.charge(factor_work(len(self._gram)), in_float64=True)
        self._held, self._moves, self._own = held, moves, self._gram.diagonal().clone()
        self._gram.diagonal().add_(damping if self.is_wide else self._diagonal)
        is_indefinite = self._ranks.any(not factor_below(self._gram))
        return torch.full_like(self.x, math.nan) if is_indefinite else self._step_for(self.linear.residuals)

    def _step_for(self, residuals: Tensor) -> Tensor:
        jacobian, moves = self._jacobian, self._moves
        residuals = residuals if moves is None else residuals + jacobian.times(moves)
        if not self.is_wide:
            gradient = self._ranks.mean_(jacobian.transposed_times(residuals)) + self.pull
            step = self._ranks.broadcast_(self._solve(gradient).neg_())
        elif self._has_penalty:
            z = self.pull / self._diagonal
            step = -z - self._scale * jacobian.transposed_times(self._solve(residuals - jacobian.times(z)))
        else:
            step = -self._scale * jacobian.transposed_times(self._solve(residuals))
        return torch.where(self._held, 0 if moves is None else moves, step)

    def _solve(self, vector: Tensor) -> Tensor:
        assert self._gram is not None
        self.budget.charge(Work(0, self._gram.numel() / 2), in_float64=True)
        half = torch.linalg.solve_triangular(self._gram, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._gram.T, half, upper=True)[:, 0].contiguous()

    def trial(self, step: Tensor, rounding: Tensor, predicted: Tensor, reach: Box | None) -> Trial:
        """Return the lowest of the step and its corrections. No more than two graphs are held."""
        objective, jacobian = self.objective, self._jacobian
        tracing = Work(TRACING * objective.structure.graph.operations)
        correction = tracing + jacobian.product * 3 + Work(0, len(self._own) ** 2)
        best: Trial | None = None
        targets, errors, misses, calls = [], [], 0, 0
        while calls < MOST_TRIALS:
            calls += 1
            self.budget.charge(tracing)
            trial = super().trial(step, rounding, predicted, reach)
            residuals = None if trial.falls.isnan() else self.linear.residuals_in(trial.tracer)
            if best is None or trial.falls > best.falls:
                best, higher = trial, best
            else:
                higher, misses = trial, misses + 1
            if higher is not None:
                higher.tracer.let_go()
            is_done = best.falls > ENOUGH * predicted or misses > MISSES or self.has_sides or objective.calls_left <= 0
            cannot_go_on = residuals is None or not self.budget.has_room(correction, in_float64=True)
            if self._ranks.any(bool(is_done or cannot_go_on)) or residuals is None:
                break
            taken = (trial.point.x - self.start.x).double()
            targets.append(step := self._step_for(residuals - jacobian.times(taken)))
            error = (step - taken).masked_fill_(self._held, 0)
            errors.append(torch.cat([jacobian.times(error), error * self._diagonal.sqrt()]))  # in the damped metric
            if len(targets) > 1:
                step = self._ranks.broadcast_(mixture(torch.stack(errors)) @ torch.stack(targets))
            if not math.isfinite(max_abs(step)) or objective.bound.steps(self.x, step, self.box).min() < 1:
                break
            step = step if reach is None else step.clamp(*reach)
        assert best is not None
        return best._replace(calls=calls)


def factor_work(side: int) -> Work:
    return Work(15, 4 * side**2, decompositions=side**3 / 3)


def factor_below(matrix: Tensor) -> bool:
    """Put the Cholesky factor of the upper triangle in the lower one, if it is definite. Only the diagonal is lost."""
    span, failures = batch_for(matrix.device, PANEL), []
    for start in range(0, len(matrix), span):
        some, rest = slice(start, start + span), slice(start + span, None)
        rows = matrix[some, start:].addmm(matrix[some, :start], matrix[start:, :start].T, alpha=-1)
        upper, failed = torch.linalg.cholesky_ex(rows[:, :span], upper=True)
        matrix[some, some].triu_(1).add_(upper.T)
        matrix[rest, some] = torch.linalg.solve_triangular(upper, rows[:, span:].T, upper=True, left=False)
        failures.append(failed)
    return bool(~torch.stack(failures).any() & matrix.diagonal().sum().isfinite())

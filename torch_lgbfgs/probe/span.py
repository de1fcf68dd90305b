"""Logistic regression with an L2 penalty on fewer rows than features, by Newton's method in the span of the rows.

One Gram matrix serves every penalty. The features are read again only to turn the answer into weights.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..memory.linalg import has_float64
from ..preconditioners.head.logistic import LEAST_PENALTY, MOST_STEPS, Logistic, minimise
from ..preconditioners.head.span import cost_in_span, entries_in_span
from ..work import Work, cost_of_call, rates_for
from .head import Coefficients
from .loss import sigmoid_terms, softmax_terms
from .outputs import Outputs
from .rows import Labelled
from .setup import Setup

MOST_CALLS = 100  # of L-BFGS on all features, that a fit may cost; more serves more rows, at a cost of their cube
LEAST_PRECISION = 1e-24  # float64 resolves no smaller share of the loss, even by its slopes
# At a minimiser the duals cancel the slopes of the head's own logits, up to this share. Under a tiny penalty, rounding
# can part those logits from the solver's. A smaller share hands more rough fits on to L-BFGS.
MOST_RESIDUAL = 0.01


class SpanFit(NamedTuple):
    head: Coefficients
    loss: float
    iterations: int
    converged: bool


def suits_span(rows: Labelled, setup: Setup) -> bool:
    (count, width), outputs = rows.features.shape, rows.outputs
    if rows.features.is_sparse or count >= width or not has_float64(setup.device):
        return False
    rates = rates_for(setup.device, torch.float32)
    call = cost_of_call(rates, Work(entries=count * width, products=4 * count * width * outputs), outputs * width)
    is_cheap = cost_in_span(rates, 1, count, width, outputs, is_logistic=True) <= MOST_CALLS * call
    return is_cheap and 4 * entries_in_span(1, count, width) <= setup.memory


class SpanRegression:
    """Fits with the objective of `Regression`. Vectors are shaped (outputs, rows), and are in float64."""

    def __init__(self, rows: Labelled, setup: Setup) -> None:
        self._setup, self._outputs = setup, Outputs(rows, setup.fit_intercept)
        rows = self._outputs.rows
        x = rows.features.read(torch.float64, setup.device)
        self._centre = x.mean(0) * setup.fit_intercept
        self._x = x.sub_(self._centre)
        self._gram = x @ x.T
        self._chunk = chunk = rows.chunk(x, x)
        assert chunk.weights is not None
        self._loss = Logistic(chunk.weights.reshape(len(x), -1).T[None] / rows.weights.sum(), not chunk.has_sigmoids)

    def fit(self, l2: float, start: Coefficients | None, is_rough: bool) -> SpanFit | None:
        """Return None if rounding has kept the fit from its tolerance.

        A long step loses digits to cancellation. So a first solve comes near, and a second one starts from there.
        """
        if not len(self._outputs):
            return None
        weight, bias = (part.to(self._x) for part in self._outputs.taken_from(start))
        scores, bias = weight @ self._x.T, bias[:, None] + (weight @ self._centre)[:, None]
        of_bias = self._setup.fit_intercept / (LEAST_PENALTY * self._loss.multiples.sum(2).mean())
        gram, precision = (self._gram / l2 + of_bias)[None], max((self._setup.tol / 10) ** 2, LEAST_PRECISION)
        iterations, left = 0, self._setup.max_iter
        for share in [precision**0.5] if is_rough else [precision**0.5, precision]:
            logits, slopes = scores + bias, self._terms(scores + bias)[1]
            drift = slopes @ gram + scores
            try:
                solution = minimise(self._loss, gram, logits[None], drift, share, min(left - iterations, MOST_STEPS))
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                return None
            duals = solution.coefficients[0] - slopes
            scores, bias = duals @ self._gram / l2, bias + of_bias * duals.sum(1, keepdim=True)
            if (iterations := iterations + solution.iterations) >= left:
                break
        mean_loss, slopes = self._terms(scores + bias)
        is_stationary = bool((duals + slopes).abs().sum() <= MOST_RESIDUAL * slopes.abs().sum())
        converged = solution.is_solved and is_stationary and (is_rough or share == precision)
        loss = (mean_loss + (duals * scores).sum() / 2).item()
        if not (converged or iterations >= left) or not math.isfinite(loss):
            return None
        weight = duals @ self._x / l2
        head = self._outputs.whole(weight.cpu(), (bias[:, 0] - weight @ self._centre).cpu(), is_ridge=True)
        return SpanFit(head, loss, iterations, converged)

    def _terms(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean loss, and its slopes in the logits."""
        y, multiples = self._chunk.y, self._loss.multiples[0]
        logs, slopes = softmax_terms(logits, y[None]) if self._loss.is_softmax else sigmoid_terms(logits, y.T)
        return -(logs * multiples).sum(), slopes * multiples

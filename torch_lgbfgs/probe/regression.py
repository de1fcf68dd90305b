"""Logistic regression on some rows, at one penalty after another.

It minimises the weighted mean loss + l2 / 2 · ‖W‖² + l1 · ‖W‖₁. Two classes have one output, and more have a softmax.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from ..memory.linalg import has_float64
from ..optimizer import LGBFGS
from ..result import Result, StopReason
from .convergence import Convergence
from .head import Coefficients, logits_of
from .matrix import CPU
from .rows import Chunks, Labelled, RowChunk
from .setup import Setup
from .sparse import SparsePair

ABSENT = -1e4  # the intercept of a class with no rows, under the others' mean; its probability is then 0
CONVERGED = (StopReason.CALLBACK, StopReason.TOLERANCE_GRAD, StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)
STALLED = (StopReason.PRECISION_LIMIT, StopReason.LINE_SEARCH_FAILED, StopReason.NON_FINITE)


class Fit(NamedTuple):
    loss: float
    iterations: int
    calls: int
    stop_reason: StopReason | None

    @property
    def converged(self) -> bool:
        return self.stop_reason in CONVERGED


class Regression:
    """Each fit starts from the last one's weights and curvature."""

    def __init__(
        self,
        rows: Labelled,
        setup: Setup,
        start: Coefficients | None = None,
        report: Callable[[Result], None] | None = None,
    ) -> None:
        shares = rows.class_weights()
        present = shares > 0
        if present.sum() < 2:
            raise ValueError("a fit needs rows of at least 2 classes with a weight above 0, but has only one class")
        # With an intercept, an absent class has no minimiser: its probability goes to 0. So it is left out.
        fitted = present | (not setup.fit_intercept)
        self._outputs = torch.from_numpy(np.flatnonzero(fitted if rows.classes > 2 else [True]))
        self._all_outputs = rows.classes if rows.classes > 2 else 1
        rows = rows[rows.weights > 0]
        self._rows = replace(rows, labels=(fitted.cumsum() - 1)[rows.labels])
        self._report, self.total_weight = report, float(shares.sum())
        self._sampled, self._centre = self._rows.sample(), None
        if setup.fit_intercept and not rows.features.is_sparse:
            self._centre = self._sampled.features.read(torch.float64, CPU).mean(0).to(rows.features.dtype).double()
        self._penalties = (0.0, 0.0)
        self._prepare(setup, start)

    def _prepare(self, setup: Setup, start: Coefficients | None) -> None:
        self.setup, group = setup, setup.process_group
        rank, self._ranks = (dist.get_rank(group), dist.get_world_size(group)) if group else (0, 1)
        weight = torch.zeros(len(self._outputs), self._rows.features.shape[1], dtype=torch.float64, device=CPU)
        bias = weight.new_zeros(len(weight))
        if start is not None:
            weight = start.weight[self._outputs]
            bias = start.bias[self._outputs] + self._shift(weight) if setup.fit_intercept else bias
            bias = bias.where(start.bias[self._outputs] != ABSENT, 0)
        self.weight, self.bias = (p.to(setup.device, setup.dtype) for p in (weight, bias))
        self.params = [p.requires_grad_() for p in (self.weight, self.bias)[: 1 + setup.fit_intercept]]
        self._chunks: Chunks | tuple[()] = ()  # so that the old ones are freed first
        self._chunks = Chunks(self._rows[rank :: self._ranks], self.weight.detach(), self._centre, setup.memory)
        labels = torch.from_numpy(self._sampled.labels).to(setup.device, torch.long)
        shares = torch.from_numpy(self._sampled.weights / self.total_weight).to(self.weight)
        self._sample = RowChunk(self._sampled.features.read(setup.dtype, setup.device, self._centre), labels, shares)
        self._optimizer = LGBFGS(
            [{"params": [p]} for p in self.params],
            tolerance_grad=setup.tolerance_grad,
            tolerance_change=setup.tolerance_change,
            callback=self._has_settled,
            process_group=group,
        )

    def fit(self, l2: float, l1: float = 0.0) -> Fit:
        self._penalties = (l2, l1)
        # One for both precisions: a long fit's first steps in float64 gain little too.
        self._convergence = Convergence(self.weight, self.bias, l2 > 0 or l1 > 0)
        fit = self._step(l2, l1, self.setup.max_iter)
        is_cut_short = self.setup.tol > 0 and fit.stop_reason in STALLED and self.setup.dtype != torch.float64
        if not (is_cut_short and has_float64(self.setup.device)):
            return fit
        self._prepare(replace(self.setup, dtype=torch.float64), self.head())
        rest = self._step(l2, l1, self.setup.max_iter - fit.iterations)
        return rest._replace(iterations=fit.iterations + rest.iterations, calls=fit.calls + rest.calls)

    def _step(self, l2: float, l1: float, max_iter: int) -> Fit:
        optimizer = self._optimizer
        for group in optimizer.param_groups:
            group.update(max_iter=max_iter, max_eval=25 * (max_iter + 1))
        optimizer.param_groups[0].update(weight_decay=l2, l1_penalty=l1)
        optimizer.step(self.closure)
        result = optimizer.result
        assert result is not None
        counts = (result.iterations, result.closure_calls)
        return Fit(result.loss, *counts, result.stop_reason)

    def _has_settled(self, result: Result) -> bool:
        if self._report:
            self._report(result)
        self._convergence.record(self.weight, self.bias)
        return self.is_within(self.setup.tol)

    def is_within(self, tol: float) -> bool:
        """Whether the last iterations have moved the head by less than this, on this rank's rows."""
        others = self._chunks if len(self._sampled) < len(self._rows) else ()
        with torch.no_grad():
            return tol > 0 and self._convergence.is_within(tol, self._sample, others, self._still_to_go)

    def _still_to_go(self) -> Tensor:
        """Where rows are saturated, a weight or the whole head's scale may creep, far from its end.

        This is Newton's step for either alone. The sample's curvature is a lower bound.
        """
        (l2, l1), weight, (x, _, weights) = self._penalties, self.weight, self._sample
        assert isinstance(x, Tensor) and weights is not None
        if not l2 or weight.grad is None:
            return weight.new_zeros(1)
        gradient, logits = weight.grad + l2 * weight, self._logits(x)
        gradient = gradient + torch.where(weight == 0, -gradient.clamp(-l1, l1), l1 * weight.sign())
        p = logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)
        curvature = (x * x).t() @ (p * (1 - p) * weights[:, None])
        variance = p * (1 - p) * logits**2 if p.shape[1] == 1 else p * (logits - (p * logits).sum(1, True)) ** 2
        slope = (gradient * weight).sum() + (0 if self.bias.grad is None else self.bias.grad @ self.bias)
        shrinkage = (slope / (weights @ variance.sum(1) + l2 * weight.square().sum())).nan_to_num_(0)
        return torch.maximum(gradient.abs_() / (curvature.T + l2), (shrinkage * weight).abs_())

    def closure(self) -> float:
        """This rank's loss, without the penalties. The mean over the ranks is the mean over all rows."""
        total = 0.0
        for chunk in self._chunks:
            loss = self._summed_loss(chunk) * (self._ranks / self.total_weight)
            loss.backward()
            total += loss.item()
        return total

    def _summed_loss(self, chunk: RowChunk) -> Tensor:
        logits, (_, y, weights) = self._logits(chunk.x), chunk
        if logits.shape[1] == 1:
            return F.binary_cross_entropy_with_logits(logits[:, 0], y.to(logits), weights, reduction="sum")
        if weights is None:
            return F.cross_entropy(logits, y, reduction="sum")
        return F.cross_entropy(logits, y, reduction="none") @ weights

    def _logits(self, x: Tensor | SparsePair) -> Tensor:
        return logits_of(x, self.weight, self.bias)

    def _shift(self, weight: Tensor) -> Tensor | float:
        return 0.0 if self._centre is None else weight @ self._centre

    def head(self) -> Coefficients:
        """A softmax's intercepts sum to 0, as in scikit-learn. So do its weights, where an L2 penalty is least."""
        weight, bias = (p.detach().to(CPU).double() for p in (self.weight, self.bias))
        if len(weight) > 1 and self._penalties[0] and not self._penalties[1]:
            weight = weight - weight.mean(0)
        bias = bias - self._shift(weight)
        bias = bias - bias.mean() if len(bias) > 1 else bias
        return Coefficients(
            weight.new_zeros(self._all_outputs, weight.shape[1]).index_copy_(0, self._outputs, weight),
            bias.new_full((self._all_outputs,), ABSENT).index_copy_(0, self._outputs, bias),
        )

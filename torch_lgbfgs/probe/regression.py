"""Logistic regression on some rows, at one penalty after another.

It minimises the weighted mean loss + l2 / 2 · ‖W‖² + l1 · ‖W‖₁. More than two classes have a softmax.
Two have one sigmoid, and many labels to a row have one each.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..memory.linalg import has_float64
from ..optimizer import LGBFGS
from ..result import Result, StopReason
from ..trace.modes import IS_TRACED
from .convergence import Convergence
from .head import Coefficients, logits_of
from .outputs import Outputs
from .rows import Chunks, Labelled
from .setup import Setup

# A rough fit ends once two iterations lower the loss by less than this share. Ten times more saves a fifth of a fine
# grid's calls, and lets its accuracies stray by half a point.
ROUGH = 1e-4
# Under this loss, a traced call takes its values from the closed form. Less saves that second pass, and lets traced
# calls differ from the others by more than rounding, which a line search cannot tell from a wrong gradient.
SMALL_LOSS = 0.01
CONVERGED = (StopReason.CALLBACK, StopReason.TOLERANCE_GRAD, StopReason.TOLERANCE_CHANGE, StopReason.PRECISION_LIMIT)
STALLED = (StopReason.PRECISION_LIMIT, StopReason.NO_EVIDENCE, StopReason.LINE_SEARCH_FAILED, StopReason.NON_FINITE)


class Fit(NamedTuple):
    loss: float
    iterations: int
    calls: int
    stop_reason: StopReason | None

    @property
    def converged(self) -> bool:
        return self.stop_reason in CONVERGED


class Regression:
    """Fits on one set of rows, each of which starts from the last one's weights and curvature."""

    def __init__(
        self,
        rows: Labelled,
        setup: Setup,
        start: Coefficients | None = None,
        report: Callable[[Result], None] | None = None,
    ) -> None:
        self._outputs = Outputs(rows, setup.fit_intercept)
        self._rows = self._outputs.rows
        self._report, self.total_weight = report, float(rows.weights.sum())
        self._sampled, self._centre = self._rows.sample(), None
        if setup.fit_intercept and not (features := self._sampled.features).is_sparse:
            self._centre = features.read(features.widest, features.device).mean(0).cpu().to(features.dtype).double()
        self._penalties, self._losses, self._is_rough = (0.0, 0.0), [math.inf], False
        self._prepare(setup, start)

    def _prepare(self, setup: Setup, start: Coefficients | None) -> None:
        self.setup, group = setup, setup.process_group
        rank, self._ranks = (dist.get_rank(group), dist.get_world_size(group)) if group else (0, 1)
        self.weight = torch.zeros(
            len(self._outputs), self._rows.features.shape[1], dtype=setup.dtype, device=setup.device
        )
        self.bias = self.weight.new_zeros(len(self.weight))
        if start is not None:
            self.place(start)
        self.params = [p.requires_grad_() for p in (self.weight, self.bias)[: 1 + setup.fit_intercept]]
        self._chunks: Chunks | tuple[()] = ()  # so that the old ones are freed first
        self._chunks = Chunks(self._rows[rank :: self._ranks], self.weight.detach(), self._centre, setup.memory)
        self._sample = self._sampled.chunk(
            self._sampled.features.read(setup.dtype, setup.device, self._centre), self.weight
        )
        self._optimizer = LGBFGS(
            [{"params": [p]} for p in self.params],
            tolerance_grad=setup.tolerance_grad,
            tolerance_change=setup.tolerance_change,
            callback=self._has_settled,
            process_group=group,
        )

    def place(self, head: Coefficients) -> None:
        """Start the next fit here."""
        weight, bias = self._outputs.taken_from(head)
        for p, value in ((self.weight, weight), (self.bias, bias + self._shift(weight))):
            p.detach().copy_(value.to(p.dtype))

    def fit(self, l2: float, l1: float = 0.0, is_rough: bool = False) -> Fit:
        """Fit at these penalties. A rough fit stops once it is close enough to be scored, and needs a good start."""
        self._penalties, self._losses, self._is_rough = (l2, l1), [math.inf], is_rough
        if not len(self._outputs):
            return Fit(0.0, 0, 0, StopReason.TOLERANCE_GRAD)
        # One for both precisions: a long fit's first steps in float64 gain little too.
        self._convergence = Convergence(self.weight, self.bias, l2 > 0 or l1 > 0)
        fit = self._step(l2, l1, self.setup.max_iter)
        is_cut_short = self.setup.tol > 0 and fit.stop_reason in STALLED and self.setup.dtype != torch.float64
        if not (is_cut_short and has_float64(self.setup.device)):
            return fit
        curvature = self._optimizer.state_dict()
        self._prepare(replace(self.setup, dtype=torch.float64), self.head())
        self._optimizer.load_state_dict(curvature)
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
        if self._is_rough:
            self._losses.append(result.loss)
            return len(self._losses) > 2 and self._losses[-3] - result.loss < ROUGH * result.loss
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
        gradient, logits = weight.grad + l2 * weight, logits_of(x, weight, self.bias)
        gradient = gradient + torch.where(weight == 0, -gradient.clamp(-l1, l1), l1 * weight.sign())
        p, shares = self._sample.probabilities(logits), weights.reshape(len(weights), -1) / self.total_weight
        curvature = (x * x).t() @ (p * (1 - p) * shares)
        has_sigmoids = self._sample.has_sigmoids
        variance = p * (1 - p) * logits**2 if has_sigmoids else p * (logits - (p * logits).sum(1, True)) ** 2
        slope = (gradient * weight).sum(1) + (0 if self.bias.grad is None else self.bias.grad * self.bias)
        along = (shares * variance).sum(0) + l2 * weight.square().sum(1)
        shrinkage = (slope / along if has_sigmoids else slope.sum() / along.sum()).nan_to_num_(0).reshape(-1, 1)
        return torch.maximum(gradient.abs_() / (curvature.T + l2), (shrinkage * weight).abs_())

    def closure(self) -> float:
        """This rank's loss, without the penalties. The mean over the ranks is the mean over all rows.

        Its gradient is added to `.grad`, as by `backward`. Autograd's softmax loses digits as the loss
        shrinks, so there the closed form gives the values even in a traced call.
        """
        scale = self._ranks / self.total_weight
        if IS_TRACED.get():
            if (loss := self._traced_loss(scale)) > SMALL_LOSS:
                return loss
            self._optimizer.zero_grad()
        return self._fused_loss(scale)

    def _traced_loss(self, scale: float) -> float:
        """Compute the loss through autograd, so that the optimizer can read the head's curvature from the graph."""
        total = 0.0
        for chunk in self._chunks:
            loss = chunk.summed_loss(logits_of(chunk.x, self.weight, self.bias)) * scale
            loss.backward()
            total += loss.item()
        return total

    @torch.no_grad()
    def _fused_loss(self, scale: float) -> float:
        """Take the loss and its gradient in one pass over the features."""
        gradients = torch.zeros_like(self.weight), torch.zeros_like(self.bias)
        pieces = (piece for chunk in self._chunks for piece in chunk.pieces(len(self.weight)))
        losses = [piece.add_gradients(self.weight, self.bias, gradients) for piece in pieces]
        for p, gradient in zip(self.params, gradients, strict=False):
            p.grad = gradient.mul_(scale) if p.grad is None else p.grad.add_(gradient, alpha=scale)
        return scale * sum(torch.stack(losses).tolist()) if losses else 0.0

    def _shift(self, weight: Tensor) -> Tensor | float:
        return 0.0 if self._centre is None else weight @ self._centre

    def head(self) -> Coefficients:
        weight, bias = (p.detach().cpu().double() for p in (self.weight, self.bias))
        l2, l1 = self._penalties
        return self._outputs.whole(weight, bias - self._shift(weight), is_ridge=l2 > 0 and not l1)

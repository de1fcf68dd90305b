"""Recognising a logistic loss: Σ m · log-sum-exp(u) plus linear terms, of inputs u = slope · logits + constants.

The loss's gradient G and curvature w at one point suggest this form. It proposes a point, and the closure judges that.
"""

import math
from typing import NamedTuple

from torch import Tensor

from .chunk import Chunk
from .probes import RowCurvature

# Of the curvature. More takes other losses for logistic, and less refuses rows that rounding has reached.
MISMATCH = 1e-3


class LogisticForm(NamedTuple):
    inputs: Tensor  # (rows, outputs): u
    multiples: Tensor  # m, for each row of a softmax and for each entry of sigmoids
    slope: float
    is_softmax: bool

    def is_like(self, other: "LogisticForm") -> bool:
        return self.is_softmax == other.is_softmax and math.isclose(self.slope, other.slope, rel_tol=MISMATCH)


def logistic_form(chunk: Chunk, curvature: RowCurvature) -> LogisticForm | None:
    """A wrong class of probability p has G = slope · m p, and w = slope² · m p (1 − p)."""
    weights, gradient, multiples = curvature.weights, curvature.gradient, curvature.softmax_multiples
    assert gradient is not None
    if multiples is None or chunk.softmax_input is None:
        inputs = chunk.as_rows(chunk.logits.detach()).to(weights, copy=True)
        wrong = (inputs * gradient.sign()).sigmoid_()
        multiples = (gradient.abs() / wrong).nan_to_num_(0, 0, 0)
        return LogisticForm(inputs, multiples, 1.0, False) if agree(gradient.abs() * (1 - wrong), weights) else None
    inputs, slope = chunk.as_rows(chunk.softmax_input).to(weights, copy=True), 1.0
    if chunk.coefficients is None:  # more than a cross-entropy may lie between the logits and the loss
        unscaled, of_wrong = gradient.clamp_min(0) * (1 - inputs.softmax(1)), weights * (gradient > 0)
        slope = (of_wrong.sum() / unscaled.sum()).item()
        if not agree(slope * unscaled, of_wrong):
            return None
    return LogisticForm(inputs, (multiples / slope**2).clamp_min_(0), slope, True)


def agree(predicted: Tensor, weights: Tensor) -> bool:
    return bool((predicted - weights).abs_().sum() < MISMATCH * weights.sum())

"""The outputs that are fitted. With an intercept, one that no row is for, or none against, has no minimiser."""

import numpy as np
import torch
from torch import Tensor

from .head import Coefficients
from .rows import Labelled

ABSENT = -1e4  # the intercept of a class with no rows, under the others' mean; its probability is then 0


class Outputs:
    def __init__(self, rows: Labelled, fit_intercept: bool) -> None:
        sides = rows.sides()
        fitted = (sides[0] & sides[1]) | (not fit_intercept)
        self.rows = rows.for_outputs(fitted)
        self._index, self._fit_intercept = torch.from_numpy(np.flatnonzero(fitted)), fit_intercept
        self._certain = torch.from_numpy(np.where(sides[1], -ABSENT, ABSENT))

    def __len__(self) -> int:
        return len(self._index)

    def taken_from(self, head: Coefficients | None) -> Coefficients:
        """Return a start for the fitted outputs. None stands for zeros."""
        if head is None:
            zeros = self._certain.new_zeros
            return Coefficients(zeros(len(self), self.rows.features.shape[1]), zeros(len(self)))
        weight, bias = (part[self._index] for part in head)
        return Coefficients(weight, bias.where((bias.abs() != -ABSENT) & self._fit_intercept, 0))

    def whole(self, weight: Tensor, bias: Tensor, is_ridge: bool) -> Coefficients:
        """Return the head for all outputs.

        A softmax's intercepts sum to 0, as in scikit-learn. Under an L2 penalty, so do its weights.
        """
        if not self.rows.is_multilabel:
            weight, bias = weight - weight.mean(0) * is_ridge, bias - bias.mean()
        return Coefficients(
            weight.new_zeros(len(self._certain), weight.shape[1]).index_copy_(0, self._index, weight),
            self._certain.index_copy(0, self._index, bias),
        )

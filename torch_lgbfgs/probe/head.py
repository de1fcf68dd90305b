"""A fitted head, and its logits."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .matrix import CPU, FeatureMatrix
from .sparse import SparsePair


class Coefficients(NamedTuple):
    """In float64 on the CPU, for the features as they came."""

    weight: Tensor
    bias: Tensor

    def logits(self, features: FeatureMatrix, dtype: np.dtype | type = np.float64) -> np.ndarray:
        """They are computed in float64, since a column with a large mean cancels against the intercept."""
        logits = np.empty((len(features), len(self.bias)), dtype)
        for some in features.slices(len(self.bias)):
            logits[some] = logits_of(features[some].read(torch.float64, CPU), *self).numpy()
            if not np.isfinite(logits[some]).all():
                features[some].largest()  # names the cause, if that is in the features
        return logits


def logits_of(x: Tensor | SparsePair, weight: Tensor, bias: Tensor) -> Tensor:
    if isinstance(x, SparsePair):
        return x.times(weight.T) + bias
    return F.linear(x, weight, bias) if x.layout == torch.strided else x @ weight.T.contiguous() + bias

"""A fitted head, and its logits."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .matrix import FeatureMatrix, moved
from .sparse import SparsePair


class Coefficients(NamedTuple):
    """A head's weight and bias for the uncentred features, in float64 on the CPU."""

    weight: Tensor
    bias: Tensor

    def logits(self, features: FeatureMatrix, dtype: np.dtype | type = np.float64) -> np.ndarray:
        """Compute the logits on the features' device, in float64, since a large mean cancels against the intercept."""
        logits, device, widest = np.empty((len(features), len(self.bias)), dtype), features.device, features.widest
        weight, bias = (moved(part, device, widest) for part in self)
        for some in features.slices(len(bias)):
            logits[some] = logits_of(features[some].read(widest, device), weight, bias).cpu().numpy()
            if not np.isfinite(logits[some]).all():
                features[some].largest()  # names the cause, if that is in the features
        return logits

    def layer(self, dtype: torch.dtype, device: torch.device) -> torch.nn.Linear:
        layer = torch.nn.Linear(self.weight.shape[1], len(self.weight), device="meta")  # which draws no random numbers
        with torch.inference_mode(False):
            layer.weight, layer.bias = (torch.nn.Parameter(moved(part, device, dtype).clone()) for part in self)
        return layer


def logits_of(x: Tensor | SparsePair, weight: Tensor, bias: Tensor) -> Tensor:
    if isinstance(x, SparsePair):
        return x.times(weight.T) + bias
    return F.linear(x, weight, bias) if x.layout == torch.strided else x @ weight.T.contiguous() + bias

"""The curvature that a parameter is given beyond its column of J."""

import math

import torch
from torch import Tensor

# D is at least so many times loss / size², so that a first step changes no parameter by much more than its size. With
# less, one that the loss hardly sees runs off to where it sees it no more. A value may also be small by chance, so this
# raises D by a limited factor; more takes more iterations to leave a start near 0.
LEAST_METRIC, MOST_FACTOR = 1e2, 1e12
NEAR_ZERO = 0.01  # of a start; less slows a parameter that must pass 0, and more lets one that shrinks run off
# Of its curvature: a parameter whose column shows less lies on a side path. More also slows those in a curved valley.
SIDE_SHARE = 0.25


def least_sizes(x: Tensor) -> Tensor:
    """A parameter's size is its value, unless that comes far nearer to 0 than its start. A start at 0 sets no limit."""
    return (NEAR_ZERO * x.abs()).masked_fill_(x == 0, math.inf)


def own_metric(norms: Tensor, sizes: Tensor, loss: Tensor | float) -> Tensor:
    """Return D, from the squared norms of the columns."""
    floor = (LEAST_METRIC * loss / sizes.square()).nan_to_num_(0, 0)
    return norms.maximum(floor.minimum(MOST_FACTOR * norms))


def side_curvature(second: Tensor, norms: Tensor, gradient: Tensor, x: Tensor) -> Tensor:
    """Return what to add for a parameter such as a noise level, from the Hessian's diagonal.

    Where that is negative, as it is for log σ, the step goes half of the way to the pole. None exceeds the value, or 1.
    """
    curvature = torch.where(second < 0, -2 * second, second).maximum(gradient.abs() / x.abs().clamp_min(1))
    return torch.where(norms < SIDE_SHARE * curvature, curvature - norms, 0)

"""Leaving a start at which the logits are saturated, so that hardly a row has curvature."""

import math

import torch
from torch import Tensor

from ...objective.objective import Objective, Point
from ...trace.head.tracer import Heads

SATURATED_LOGIT = 5.0  # a sigmoid's curvature is 3% of its peak here; a lower value risks a call more often
PROPORTIONAL = 0.6  # the least g·x / loss; a convex loss cannot fall by more than g·x on the way to 0


def unsaturated(heads: Heads, objective: Objective, point: Point) -> Tensor | None:
    """Return the point with its heads scaled down to logits of size 1, if the logits are saturated.

    Without its penalty, the loss is then in proportion to the weights, and equals g·x.
    """
    if not SATURATED_LOGIT < heads.logit_size < math.inf:
        return None
    index = torch.cat([some.flatten() for some in heads.stacks.values()])
    weights = point.x[index]
    slope, of_penalty = (
        objective.dot(each, weights) for each in (point.gradient[index], heads.penalty[index] * weights)
    )
    is_proportional = slope - of_penalty > PROPORTIONAL * (point.loss - of_penalty / 2) > 0
    return point.x.scatter(0, index, weights / heads.logit_size) if is_proportional else None

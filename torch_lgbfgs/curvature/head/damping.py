"""Damping: how far a head's rows can be trusted to determine its weights.

Newton's step is long wherever curvature is small. With a penalty, or many rows for each weight, that
leads to the one minimiser. Otherwise there are many points with a low loss, and the path picks one:
torch.optim.LBFGS stays near the start, which generalises, and Newton's steps do not. So B gets a term
λI, which keeps torch's metric in all but the few directions that the rows determine well.

Their number is the effective degrees of freedom, tr A (A + λI)⁻¹ for the data's curvature A. The same
sum over A's diagonal bounds it from above.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Of the median feature's curvature. Under a weaker penalty, no usual budget reaches the minimiser.
NEGLIGIBLE_PENALTY = 1e-3
SATURATION = 30  # a fit that separates its rows loses about this factor of curvature, which makes no penalty strong
ROWS_PER_WEIGHT = 10  # with this many, the minimiser hardly overfits: the usual "events per variable"
ROWS_PER_FREEDOM = 20  # fewer converge sooner, and generalise worse where max_iter ends the fit
LEAST_FREEDOM = 3  # any rows determine the features' mean, which has the most curvature by far


class Damping(NamedTuple):
    amount: float  # λ
    freedom: float  # the degrees of freedom that it leaves


def is_penalised(curvature: Tensor, penalty: Tensor, was_damped: bool) -> bool:
    """Whether the penalty determines the minimiser, given an output's two parts of the Hessian's diagonal."""
    curvature = curvature[curvature > 0]
    negligible = NEGLIGIBLE_PENALTY * (SATURATION if was_damped else 1)
    return len(curvature) == 0 or bool(penalty.mean() > negligible * curvature.median())


def damping_for(curvature: Tensor, rows: float, renewals: int) -> Damping | None:
    """None if an output's share of the `rows` determines the minimiser. Each earlier renewal doubles the freedom."""
    curvature = curvature[curvature > 0]
    amounts = curvature.median() * torch.logspace(-2, 6, 33, dtype=curvature.dtype, device=curvature.device)
    freedoms = (curvature / (curvature + amounts[:, None])).sum(1).tolist()
    allowed = max(rows / ROWS_PER_FREEDOM, LEAST_FREEDOM) * 2 ** min(renewals, 30)
    if rows >= ROWS_PER_WEIGHT * freedoms[0] or allowed >= freedoms[0]:
        return None
    return Damping(amounts[sum(freedom > allowed for freedom in freedoms[:-1])].item(), allowed)

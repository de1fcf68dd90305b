"""Does the objective determine a head's answer?

Newton's step is long wherever curvature is small. With a penalty, or many rows for each weight, that leads to the one
minimiser. Otherwise there are many points with a low loss, and the path picks one: torch.optim.LBFGS stays near the
start, which generalises, and Newton's steps do not.
"""

import math

from torch import Tensor

# Of the median feature's curvature. Under a weaker penalty, a usual budget may end far from the minimiser.
NEGLIGIBLE_PENALTY = 1e-3
# Rows for each weight. With the first, the minimiser hardly overfits: the usual "events per variable". The second
# will do once the loss has settled above 0, which shows that the rows can be neither separated nor interpolated.
MANY_ROWS, ENOUGH_ROWS = 10, 2


def penalty_strength(curvature: Tensor, penalty: Tensor) -> float:
    """Above 1, the penalty determines the answer. `curvature` is the data's, for each feature about its mean."""
    curvature = curvature[curvature > 0]
    return (penalty.mean() / curvature.median()).item() / NEGLIGIBLE_PENALTY if len(curvature) else math.inf


def rows_determine(curvature: Tensor, rows: int, rivals: int, has_settled: bool) -> bool:
    """A row of a softmax tells of one class against so many `rivals`."""
    weights = int((curvature > 0).sum())
    return rows >= MANY_ROWS * weights * rivals or (has_settled and rows >= ENOUGH_ROWS * weights)

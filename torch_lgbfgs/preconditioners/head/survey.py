"""What the diagonal of a head's Hessian says about the blocks to build."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..factor import jitter
from .sums import RowSums

# The survey reads at least this share of the rows, and all of them once so many calls pass between two builds. Fewer
# rows miss rare features, whose steps are then far too long.
LEAST_SHARE, WHOLE_SURVEY = 0.1, 6
NEGLIGIBLE = 0.2  # a feature with less curvature than this share of its penalty stays outside the blocks
ALL_NEGLIGIBLE = 3.0  # unless the shares of all such features add up to more than this
MOST_SPARSE = 1024  # of sparse features, the commonest go into the blocks; more cost more, and the rest seldom meet
EQUAL_PENALTIES = 4.0  # outputs whose penalties are within this factor may share a block


class Survey(NamedTuple):
    diagonal: Tensor  # (outputs, width): the data's part
    spread: float  # how differently the outputs weigh the rows
    penalty: Tensor  # (outputs, width): the rest of the diagonal
    features: Tensor  # those that go into the blocks
    penalties_differ: bool  # between the outputs, so that they cannot share a block

    def data_share(self) -> Tensor:
        return (self.diagonal / (self.diagonal + self.penalty)).nanmean()


def survey_of(sums: RowSums, others: Tensor, calls: float) -> Survey:
    diagonal, spread = sums.diagonal_and_spread(min(max(LEAST_SHARE, (calls / WHOLE_SURVEY) ** 2), 1))
    typical, penalty = diagonal.mean(0), others[sums.positions]
    coupled = diagonal if sums.penalty_row is None else diagonal + sums.penalty_row.square()
    ratios = (coupled / penalty).nan_to_num_(0).amax(0)
    chosen = ratios != 0 if sums.is_wide else ~negligible(ratios)
    if sums.shape.nonzeros and len(typical) > MOST_SPARSE:
        chosen &= torch.zeros_like(chosen).index_fill_(0, typical.topk(MOST_SPARSE).indices, True)
    features = sums.agreed(chosen)
    return Survey(diagonal, spread, penalty, features, penalties_differ(penalty))


def is_resolved(sums: RowSums, survey: Survey) -> bool:
    """Return whether no direction's curvature is small enough to be lost in the rounding of float32.

    The penalty bounds it from below. The bias of centred features has its own curvature too.
    """
    diagonal, least = survey.diagonal.mean(0), survey.penalty.amin(0)
    least[-1] += diagonal[-1] * (sums.means is not None)
    return not sums.ranks.any(not least.min() > jitter(torch.float32) * diagonal.sum())


def penalties_differ(penalty: Tensor) -> bool:
    """`penalty` is (any…, outputs, width)."""
    least, most = penalty.mean(-1).aminmax(dim=-1)
    return bool((most > EQUAL_PENALTIES * least).any())


def negligible(ratios: Tensor) -> Tensor:
    """The features that, even together, add little to what the penalty curves."""
    ordered, order = ratios.sort(stable=True)
    mask = (ordered < NEGLIGIBLE) & (ordered.cumsum(0) < ALL_NEGLIGIBLE)
    return torch.empty_like(mask).scatter_(0, order, mask)

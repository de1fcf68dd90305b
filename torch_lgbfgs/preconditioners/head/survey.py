"""The one summary of a head: what the diagonal of its Hessian says about the matrix to build."""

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
    penalty: Tensor  # (outputs, width): the rest of the diagonal
    features: Tensor  # those that go into the blocks
    penalties_differ: bool  # between the outputs, so that they cannot share a block
    weights_differ: bool = False  # the outputs weigh the rows differently
    sums: RowSums | None = None  # over the rows, unless those are fewer than the features

    def data_share(self) -> Tensor:
        return (self.diagonal / (self.diagonal + self.penalty)).nanmean()

    def is_resolved(self) -> bool:
        """Return whether no direction's curvature is small enough to be lost in the rounding of float32.

        The penalty bounds it from below. The bias of centred features has its own curvature too.
        """
        assert self.sums is not None
        diagonal, least = self.diagonal.mean(0), self.penalty.amin(0)
        least[-1] += diagonal[-1] * (self.sums.means is not None)
        return not self.sums.ranks.any(not least.min() > jitter(torch.float32) * diagonal.sum())


def survey_of(sums: RowSums, others: Tensor, calls: float) -> Survey:
    diagonal, weights_differ = sums.surveyed(min(max(LEAST_SHARE, (calls / WHOLE_SURVEY) ** 2), 1))
    typical, penalty = diagonal.mean(0), others[sums.positions]
    coupled = diagonal if sums.penalty_row is None else diagonal + sums.penalty_row.square()
    ratios = (coupled / penalty).nan_to_num_(0).amax(0)
    chosen = ratios != 0 if sums.is_wide else ~negligible(ratios)
    if sums.shape.nonzeros and len(typical) > MOST_SPARSE:
        chosen &= torch.zeros_like(chosen).index_fill_(0, typical.topk(MOST_SPARSE).indices, True)
    features = sums.agreed(chosen)
    return Survey(diagonal, penalty, features, penalties_differ(penalty), weights_differ, sums)


def penalties_differ(penalty: Tensor) -> bool:
    """Return whether the outputs have different penalties. `penalty` is (any…, outputs, width)."""
    least, most = penalty.mean(-1).aminmax(dim=-1)
    return bool((most > EQUAL_PENALTIES * least).any())


def negligible(ratios: Tensor) -> Tensor:
    """The features that, even together, add little to what the penalty curves."""
    ordered, order = ratios.sort(stable=True)
    mask = (ordered < NEGLIGIBLE) & (ordered.cumsum(0) < ALL_NEGLIGIBLE)
    return torch.empty_like(mask).scatter_(0, order, mask)

"""Building a head's blocks on its working set."""

import torch
from torch import Tensor

from ...memory.linalg import cholesky, inverse_of_lower
from ...memory.working_set import WorkingBlocks
from ...objective.attempts import NoCurvature
from ..factor import NOT_CONVEX, jitter
from .sums import RowSums

# ρ as a share of the diagonal. A small one lets a coordinate move sooner, and a large one settles it on a kink sooner.
RHO = 0.05
# A feature's least curvature in a block. As a share of its surveyed one, since the sample may have missed a rare
# feature; and of its penalty, so that rounding does not hide it. Higher shares slow the features that are absent.
MISSED_SHARE, LEAST_SHARE = 0.5, 1e-3


def working_blocks(
    sums: RowSums,
    features: Tensor,
    common: int,
    rows: int,
    dtype: torch.dtype,
    diagonal: Tensor,
    penalty: Tensor,
) -> WorkingBlocks:
    """`features` are (blocks, width). `diagonal` and `penalty` are on the flat vector."""
    index = sums.positions.gather(1, features.expand(len(sums.positions), -1))
    per_block = lambda values: values if len(features) > 1 else values.mean(0, keepdim=True)
    own_penalty, surveyed = per_block(penalty[index]).to(dtype), per_block((diagonal - penalty)[index]).to(dtype)
    least = torch.maximum(MISSED_SHARE * surveyed, LEAST_SHARE * own_penalty)
    matrices = gram_matrices(sums, features, rows, least)
    own = matrices.diagonal(dim1=1, dim2=2)
    rho = RHO * (own + own_penalty)
    corner, copies = (slice(None), slice(common), slice(common)), len(index) / len(features)
    q = (own_penalty + rho)[:, :common]
    for attempt in range(3):
        own *= 1 + 3 * jitter(dtype) * 30**attempt
        inverse, failed = inverted(matrices + torch.diag_embed(own_penalty + rho))
        woodbury = q.sum(0).diag() - (q[:, None] * inverse[corner] * q[..., None]).sum(0)
        shifts, shift_failed = inverted(copies * torch.stack([matrices[corner].sum(0), woodbury]))
        if not sums.ranks.any(failed or shift_failed):
            return WorkingBlocks(index, matrices, inverse, own_penalty, rho, *shifts)
    raise NoCurvature(NOT_CONVEX)


def gram_matrices(sums: RowSums, features: Tensor, rows: int, least: Tensor) -> Tensor:
    """Return matrices shaped (blocks, width, width), whose diagonal is at least `diagonal` and has its dtype."""
    blocks, width = features.shape
    matrices, weights = least.new_empty(blocks, width, width), sums.row_weights(blocks)
    space = least.new_empty(1, width, width)
    for block, matrix in enumerate(matrices):
        read = sums.reader(features[block], least.dtype)
        columns, diagonal = sums.columns(read, weights[block, None], rows, space)
        upper = columns[0].triu_(1)
        torch.add(upper, upper.T, out=matrix).diagonal().copy_(torch.maximum(diagonal[0], least[block]))
    return matrices


def inverted(matrices: Tensor) -> tuple[Tensor, bool]:
    """The inverses, and whether any matrix is not positive definite."""
    lower, failed = cholesky(matrices)
    if failed.any() or not matrices.numel():
        return matrices, bool(failed.any())
    root = inverse_of_lower(lower)  # MPS has no `cholesky_inverse`
    return root.mT @ root, False

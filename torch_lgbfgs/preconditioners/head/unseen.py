"""The directions that a head's loss does not see, though its rows determine all others."""

import torch

from ...memory.coordinates import Unseen
from ...memory.linalg import null_space, orthonormal
from . import gram
from .sums import RowSums
from .survey import Survey

WIDEST = 2048  # features; finding the directions takes their number cubed


def unseen_directions(sums: RowSums, survey: Survey) -> Unseen | None:
    """Return the combinations of features that are 0 in every row. A sample proposes them, and all rows confirm."""
    if sums.shape.width > WIDEST or sums.is_wide:
        return None
    ranks, diagonal, means = sums.ranks, survey.diagonal.mean(0), sums.means
    every = torch.arange(sums.shape.width, device=diagonal.device)
    sampled = sums.sampled_gram(every)
    proposed = null_space(sampled, slack=100)
    if means is not None:  # a constant feature is one with the bias
        constant = sums.agreed((diagonal[:-1] == 0) & (means != 0))
        proposed = torch.cat([proposed, (constant[:, None] == every).to(proposed)])
    weights = sums.row_weights(1)
    every_row = torch.arange(weights.shape[1], device=every.device)
    if ranks.any(bool((is_missed := sampled.diagonal() == 0).any())):  # a rare dummy column belongs to one all the same
        sizes = ranks.mean_(gram.weighted_squares(sums.rows, every_row, weights.T))[0, : len(every)]
        rare = sums.agreed(is_missed & (sizes > 0))
        proposed = torch.cat([proposed, (rare[:, None] == every) * sizes[rare, None].rsqrt()])
    if not ranks.agree([len(proposed)]) or not len(proposed):
        return None
    proposed, read = ranks.broadcast_(proposed.contiguous()), sums.reader(every, sampled.dtype)
    root = weights.mean().sqrt()  # a row with no curvature still sees a direction, by its slope
    images = (read(some) @ proposed.T * root for some in every_row.split(gram.batch(sampled) // len(every)))
    square = ranks.mean_(sum((image.T @ image for image in images), sampled.new_zeros(())))
    null = null_space(square, slack=len(square), is_scaled=True) @ proposed
    if means is not None:
        null[:, -1] -= null[:, :-1] @ means
    return Unseen(sums.positions, orthonormal(null), 1 / diagonal.mean()) if len(null) else None

"""Changes of coordinates, inside which an initial matrix is applied."""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor


class Centre(NamedTuple):
    """The coordinates of a head with centred features, in which b + w·means takes the place of the bias b."""

    positions: Tensor  # (outputs, width): in the flat vector, with the bias last
    means: Tensor  # (width − 1,)

    def of_gradients(self, vectors: Tensor) -> None:
        """Convert gradients into the centred coordinates, in place."""
        shares = vectors.index_select(1, self.positions[:, -1])[..., None] * F.pad(self.means, (0, 1)).neg_()
        for vector, share in zip(vectors, shares, strict=True):  # along one axis, this is several times faster
            vector.index_add_(0, self.positions.flatten(), share.flatten())

    def of_move(self, vector: Tensor) -> None:
        """Convert a move back from the centred coordinates, in place."""
        weights = vector.index_select(0, self.positions.flatten()).view(self.positions.shape)[:, :-1]
        vector.index_add_(0, self.positions[:, -1], weights @ self.means, alpha=-1)


class Unseen(NamedTuple):
    """Directions that the loss does not see, such as a common shift of ratings of which only differences count.

    The gradient has no part in them, so L-BFGS leaves them as they began. Any matrix but a multiple of the identity
    would move them, unless it is applied to the other directions alone.
    """

    positions: Tensor  # (outputs, width): in the flat vector
    basis: Tensor  # (count, width): orthonormal rows, the same for each output
    reciprocal: Tensor  # (): of the curvature that they get, so that one which is seen after all still moves

    def take_from(self, vectors: Tensor) -> Tensor:
        """Remove each row's part along these directions, in place, and return it as (rows, outputs, count)."""
        coefficients = vectors[:, self.positions] @ self.basis.T
        self.add_to(vectors, -coefficients)
        return coefficients

    def add_to(self, vectors: Tensor, coefficients: Tensor) -> None:
        vectors.index_add_(1, self.positions.flatten(), (coefficients @ self.basis).flatten(1))

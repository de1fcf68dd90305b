"""Greedy pairs (eᵢ, y), aggregated so that there is at most one for each coordinate.

After any number of BFGS updates with such pairs, a diagonal B₀ has become

    B = F Fᵀ + diag(δ),

where F has one column for each stored coordinate, newest first, δ is zero on those coordinates,
and their rows of F form a lower triangle. `docs/paper.md` derives this.
"""

import torch
from torch import Tensor

from .linalg import cholesky
from .state import State, copies, placed


def solve_rows(triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
    # With few right-hand sides, BLAS is several times faster from the left than from the right.
    return torch.linalg.solve_triangular(triangle, rows.mT, upper=upper).mT


def dots(vectors: Tensor, rows: Tensor) -> Tensor:
    """vectors @ rows.mT, for a batch. BLAS is twice as fast with one vector if that stands on the right."""
    return (rows @ vectors.mT).mT if vectors.shape[1] == 1 else vectors @ rows.mT


class GreedyMemory:
    """One or several BFGS matrices, called blocks, whose greedy pairs have the same coordinates.

    Everything is kept in `order`: the stored coordinates, newest first, and then the others.
    """

    def __init__(self, diagonal: Tensor, capacity: int) -> None:
        self.blocks, self.size = diagonal.shape
        self.capacity = capacity
        self.order = torch.arange(self.size, device=diagonal.device)
        self.delta = diagonal.clone(memory_format=torch.contiguous_format)  # (blocks, d)
        self._storage = diagonal.new_empty(self.blocks * capacity * self.size)
        self._use(0)

    def _use(self, count: int) -> None:
        # Fᵀ in two contiguous parts, so that a triangular solve copies nothing.
        self.count = count
        split, end = self.blocks * count * count, self.blocks * count * self.size
        self._triangle = self._storage[:split].view(self.blocks, count, count)
        self._rest = self._storage[split:end].view(self.blocks, count, self.size - count)

    @property
    def coordinates(self) -> Tensor:
        return self.order[: self.count]

    def update(self, coordinate: int, y: Tensor) -> None:
        """The BFGS update with the pair (e_coordinate, y[block]), in O(τd). y[:, coordinate] must be > 0."""
        position = int((self.order == coordinate).nonzero())
        rows = torch.cat([self._triangle, self._rest], 2)
        if position >= self.count:  # C1: move δᵢ into a column of its own, to be eliminated like any other
            if self.count == self.capacity:
                raise ValueError(f"coordinate {coordinate} is new, and all {self.capacity} places are taken")
            rows = torch.cat([rows, rows.new_zeros(self.blocks, 1, self.size)], 1)
            rows[:, -1, position] = self.delta[:, position].sqrt()
        depth = min(position, self.count)
        if depth > 0:  # C3: rotate until column 0 alone has an entry for this coordinate. C2 is depth 0.
            top = rows[:, : depth + 1]
            a = top[:, :, position, None]
            u = (a * top).flip(1).cumsum(1).flip(1)
            r = a.square().flip(1).cumsum(1).flip(1).sqrt()
            top[:, 1:] = (r[:, 1:] * top[:, :-1] - a[:, :-1] / r[:, 1:] * u[:, 1:]) / r[:, :-1]
        rows[:, 0] = y[:, self.order] / y[:, coordinate, None].sqrt()

        shuffle = torch.arange(self.size, device=y.device)
        shuffle[: position + 1] = shuffle[: position + 1].roll(1)
        rows = rows.index_select(2, shuffle)
        self.order, self.delta = self.order[shuffle], self.delta[:, shuffle]
        self.delta[:, 0] = 0
        self._use(rows.shape[1])
        self._triangle.copy_(rows[:, :, : self.count].triu())
        self._rest.copy_(rows[:, :, self.count :])

    def set_block(self, blocks: slice, columns: Tensor, diagonal: Tensor) -> bool:
        """Take the pairs of the first `capacity` coordinates at once: a partial Cholesky factor.

        `columns` (blocks, capacity, d) holds those columns of the Hessian as rows; entries left of the
        diagonal are not read. δ becomes the part of `diagonal` that they leave unexplained.
        Returns False if a block is not positive definite.
        """
        if self.count != self.capacity:
            self._use(self.capacity)
        count = self.count
        lower, failed = cholesky(columns[:, :, :count].mT)  # LAPACK's own layout, so that nothing is transposed
        self._triangle[blocks] = lower.mT
        self.delta[blocks, :count] = 0
        if count < self.size:
            rest = self._rest[blocks]
            torch.linalg.solve_triangular(lower, columns[:, :, count:], upper=False, out=rest)
            unexplained = diagonal[:, count:] - rest.square().sum(1)
            rounding = diagonal[:, count:] * torch.finfo(diagonal.dtype).eps ** 0.5
            self.delta[blocks, count:] = torch.maximum(unexplained, rounding)
        return not failed.any()

    def scale(self, factor: float) -> None:
        """B ← factor · B."""
        self._storage[: self.blocks * self.count * self.size] *= factor**0.5
        self.delta *= factor

    def diagonal(self) -> Tensor:
        """diag(B), as (blocks, d)."""
        explained = torch.cat([self._triangle.square().sum(1), self._rest.square().sum(1)], 1)
        return self._restore(explained + self.delta)

    def whiten(self, vectors: Tensor) -> Tensor:
        """G⁻¹v for each v in `vectors` (blocks, any, d), where B = G Gᵀ. Both sides are in `order`."""
        if self.count == self.size:
            return solve_rows(self._triangle.mT, vectors, upper=False)
        stored, others = vectors.tensor_split([self.count], 2)
        stored = solve_rows(self._triangle.mT, stored, upper=False)
        others = (others - stored @ self._rest) * self.delta[:, None, self.count :].rsqrt()
        return torch.cat([stored, others], 2)

    def unwhiten(self, vectors: Tensor) -> Tensor:
        """G⁻ᵀv, as in `whiten`."""
        if self.count == self.size:
            return solve_rows(self._triangle, vectors, upper=True)
        stored, others = vectors.tensor_split([self.count], 2)
        others = others * self.delta[:, None, self.count :].rsqrt()
        stored = solve_rows(self._triangle, stored - dots(others, self._rest), upper=True)
        return torch.cat([stored, others], 2)

    def pivots(self) -> Tensor:
        """Return the curvature of each stored coordinate that the newer ones do not explain, as (blocks, count)."""
        return self._triangle.diagonal(dim1=1, dim2=2).square()

    def solve(self, vectors: Tensor) -> Tensor:
        """B⁻¹v for each v in `vectors` (blocks, any, d)."""
        return self._restore(self.unwhiten(self.whiten(vectors[..., self.order])))

    def factor(self) -> tuple[Tensor, Tensor]:
        """Fᵀ as (blocks, count, d), and δ."""
        return self._restore(torch.cat([self._triangle, self._rest], 2)), self._restore(self.delta)

    def pairs(self) -> tuple[Tensor, Tensor]:
        """The aggregated pairs, oldest first: their coordinates, and their y as (blocks, count, d)."""
        y = self.factor()[0] * self._triangle.diagonal(dim1=1, dim2=2)[..., None]
        return self.coordinates.flip(0), y.flip(1)

    def _restore(self, ordered: Tensor) -> Tensor:
        return torch.empty_like(ordered).scatter_(-1, self.order.expand_as(ordered), ordered)

    @property
    def entries(self) -> int:
        return self._storage.numel()

    def state(self) -> State:
        tensors = copies(order=self.order, delta=self.delta, triangle=self._triangle, rest=self._rest)
        return {"capacity": self.capacity} | tensors

    @classmethod
    def load(cls, state: State, like: Tensor) -> "GreedyMemory":
        memory = cls(placed(state["delta"], like), state["capacity"])
        memory._use(state["triangle"].shape[1])
        for own, key in ((memory.order, "order"), (memory._triangle, "triangle"), (memory._rest, "rest")):
            own.copy_(state[key])
        return memory

"""The newest secant pairs (s, y), and the inverse BFGS matrix that they define.

Pairs are scaled so that s·y = 1. With the pairs as the rows of S and Y, oldest first, and R the
upper triangle of S Yᵀ, the two-loop recursion is a few matrix-vector products:

    a = R⁻¹ S g,    r = H₀ (g − Yᵀ a),    H g = r + Sᵀ R⁻ᵀ (a − Y r).

R⁻¹ is kept instead of R. A new pair adds a column to it and the oldest pair takes its row away,
so the pairs can stay in their slots of the ring, in any order.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .growing import GrowingRows
from .state import State

FEW = 5  # pairs; a point on a wall spoils two, and more would reach further into the past
InitialSolve = Callable[[Tensor], tuple[Tensor, Tensor]]


class Slot(NamedTuple):
    """Views of one pair, and of its entries in R⁻¹."""

    s: Tensor
    y: Tensor
    row: Tensor
    column: Tensor
    corner: Tensor


class SecantMemory:
    def __init__(self, capacity: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.capacity, self.size = capacity, size
        self._s, self._y = (GrowingRows(capacity, size, dtype, device) for _ in range(2))
        self._inverse = torch.zeros(capacity, capacity, dtype=dtype, device=device)  # R⁻¹, by slot
        self._newest = -1
        self._use(0)

    def _use(self, count: int) -> None:
        # On a small problem, making a view costs as much as the arithmetic, so views are kept.
        self.count = count
        self._s.use(count)
        self._y.use(count)
        self._r = self._inverse[:count, :count]
        self._r_transposed = self._r.T
        self._slots: dict[int, Slot] = {}

    def _slot(self, slot: int) -> Slot:
        if slot not in self._slots:
            row = self._r[slot]
            self._slots[slot] = Slot(self._s[slot], self._y[slot], row, self._r_transposed[slot], row[slot])
        return self._slots[slot]

    def add(self, s: Tensor, y: Tensor) -> float:
        """Store a pair in place of the oldest, and return s·y; or return 0, if that is not positive."""
        curvature = torch.dot(s, y).item()
        if not 0 < curvature < math.inf:
            return 0.0
        if self.count < self.capacity:
            self._grow()
        self._newest = (self._newest + 1) % self.capacity
        slot = self._slot(self._newest)
        torch.mul(s, curvature**-0.5, out=slot.s)
        torch.mul(y, curvature**-0.5, out=slot.y)
        slot.row.zero_()
        torch.neg(torch.mv(self._r, self._s.times(slot.y)), out=slot.column)
        slot.corner.fill_(1)
        return curvature

    def _grow(self) -> None:
        """Make room for more pairs. If memory runs out, the number of pairs held becomes the limit."""
        count = self.count
        try:
            self._use(count + 1)
        except torch.OutOfMemoryError:
            if not count:
                raise
            self.capacity = count
            self._use(count)

    def pair(self, slot: int) -> tuple[Tensor, Tensor]:
        return self._slot(slot)[:2]

    def slots(self) -> list[int]:
        """Return the slots of the pairs, from the oldest to the newest."""
        return [(self._newest - age) % self.capacity for age in reversed(range(self.count))]

    def gather(self, slots: Sequence[int], index: Tensor) -> Tensor:
        """Return some entries of some pairs, as (2, pairs, entries). Entries that lie close together are fastest."""
        start, stop = (0, self.size) if index.device.type != "cpu" else (int(index.min()), int(index.max()) + 1)
        spans = torch.stack([rows[slot][start:stop] for rows in (self._s, self._y) for slot in slots])
        return spans.index_select(1, index - start).view(2, len(slots), -1)

    def diagonal(self) -> Tensor:
        """Estimate the Hessian's diagonal by a median over the newest pairs of yᵢ² / s·y, which is about Hᵢᵢ / d."""
        return torch.stack([self._y[slot] for slot in self.slots()[-FEW:]]).square_().median(0).values * self.size

    def solve(self, gradient: Tensor, initial: InitialSolve | None = None, factor: float = 1) -> Tensor:
        """Return H·gradient, from H₀ = γ B⁻¹ with γ = factor · s·y / y·B⁻¹y for the newest pair.

        `initial` maps the rows (r, y) to B⁻¹r and y·B⁻¹y. None stands for B = I.
        """
        if self.count == 0:
            return gradient.clone() if initial is None else initial(gradient[None])[0]
        y = self._slot(self._newest).y
        a = torch.mv(self._r, self._s.times(gradient))
        r = self._y.add_combination(gradient, a, -1)
        r, square = (r, torch.dot(y, y)) if initial is None else initial(torch.stack((r, y)))
        r /= square if factor == 1 else square / factor
        return self._s.add_combination(r, torch.mv(self._r_transposed, a.sub_(self._y.times(r))), 1)

    def conjugate_direction(self, gradient: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """The part of H·gradient whose length rests on H₀ = `initial` alone, and on no pair's curvature."""
        r = initial(self._y.add_combination(gradient, torch.mv(self._r, self._s.times(gradient)), -1))
        return self._s.add_combination(r, torch.mv(self._r_transposed, self._y.times(r)), -1)

    def keep(self, count: int, capacity: int | None = None) -> "SecantMemory":
        """Return a memory that holds only the newest `count` pairs."""
        capacity = capacity or self.capacity
        count = min(count, self.count, capacity)
        if capacity == self.capacity and count == self.count:
            return self
        slots = self.slots()[self.count - count :]
        index = torch.tensor(slots, dtype=torch.long, device=self._inverse.device)
        kept = SecantMemory(capacity, self.size, self._inverse.dtype, self._inverse.device)
        pairs = [self.pair(slot) for slot in slots]
        kept.fill(pairs, self._inverse.index_select(0, index).index_select(1, index), count - 1)
        return kept

    def fill(self, pairs: Tensor | Sequence[Sequence[Tensor]], inverse: Tensor, newest: int) -> None:
        self._use(len(pairs))
        for slot, (s, y) in enumerate(pairs):
            self._s[slot].copy_(s)
            self._y[slot].copy_(y)
        self._r.copy_(inverse)
        self._newest = newest

    def state(self) -> State:
        """The pairs by slot as (count, 2, d), R⁻¹, and the newest slot."""
        pairs = self._inverse.new_empty(self.count, 2, self.size)
        for slot in range(self.count):
            pairs[slot, 0], pairs[slot, 1] = self._s[slot], self._y[slot]
        return {"capacity": self.capacity, "newest": self._newest, "pairs": pairs, "inverse": self._r.clone()}

    def loaded(self, state: State) -> "SecantMemory":
        """Return the saved memory, on the device and in the dtype of this one."""
        memory = SecantMemory(state["capacity"], self.size, self._inverse.dtype, self._inverse.device)
        memory.fill(state["pairs"], state["inverse"], state["newest"])
        return memory

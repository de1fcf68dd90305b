"""The hybrid's inverse Hessian H: secant pairs on top of an initial matrix, within the memory rule."""

from torch import Tensor

from ..curvature.source import Built, Matrix
from ..memory.budget import Budget
from ..memory.initial import InitialMatrix
from ..memory.secant import SecantMemory
from ..memory.working_set import WorkingSet
from ..objective.flat import FlatParameters

PAIRS_AFTER_RENEWAL = 2  # older pairs describe curvature that B now knows better


class Model:
    def __init__(self, flat: FlatParameters, budget: Budget) -> None:
        self.budget = budget
        self.pairs = SecantMemory(budget.pairs_alone, flat.size, flat.dtype, flat.device)
        self.initial: Matrix | None = None
        self.inherited = False  # some of it was learned on another objective, or far away

    @property
    def is_empty(self) -> bool:
        return self.pairs.count == 0 and self.initial is None

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        """H·gradient and 1 / γ."""
        assert not isinstance(self.initial, WorkingSet)
        return self.pairs.solve(gradient, self.initial.solve if self.initial else None)

    def keep_pairs(self, count: int) -> None:
        self.pairs = self.pairs.keep(count)

    def install(self, built: Built) -> None:
        kept, capacity = 0 if self.inherited else PAIRS_AFTER_RENEWAL, self.budget.pairs_beside_greedy
        if built.needs_pairs:
            capacity = self.budget.pairs_beside(built.matrix.entries)
            # Inherited pairs would contradict fresh greedy ones. A Kronecker fit is made of them.
            kept = 0 if self.inherited and isinstance(built.matrix, InitialMatrix) else capacity
        self.pairs = self.pairs.keep(kept, capacity)
        self.initial, self.inherited = built.matrix, False

    def drop_initial(self) -> None:
        """Give its room to the secant pairs."""
        self.initial = None
        self.pairs = self.pairs.keep(self.pairs.count, self.budget.pairs_alone)

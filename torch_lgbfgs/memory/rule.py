"""The memory rule: the state takes at most 128 MiB, or what torch.optim.LBFGS would hold if that is more."""

from dataclasses import dataclass

FLOOR_BYTES = 128 * 2**20
PAIRS_BESIDE_GREEDY = 30  # more do not help on top of greedy pairs


@dataclass(frozen=True)
class Room:
    pairs_alone: int  # secant pairs, where there are no greedy ones
    pairs_beside_greedy: int
    greedy_entries: int  # numbers left for the greedy memory
    size: int

    def pairs_beside(self, entries: int) -> int:
        """The most secant pairs that fit beside a greedy memory of this many numbers."""
        spare = (self.greedy_entries - entries) // (2 * self.size + 2 * self.pairs_alone)
        return min(self.pairs_alone, self.pairs_beside_greedy + max(spare, 0))


def divide_memory(size: int, history_size: int, itemsize: int, parameter_itemsize: int) -> Room:
    entries = max(FLOOR_BYTES, (2 * history_size + 2) * size * parameter_itemsize) // itemsize
    entries -= 2 * size  # the last point and its gradient

    def pairs_within(room: float, most: int) -> int:
        most = min(most, int(max(room, 0) ** 0.5))
        return max(1, min(most, int(room // (2 * size + most))))

    beside = pairs_within(entries / 3, min(history_size, PAIRS_BESIDE_GREEDY))
    bookkeeping = 7 * size  # two diagonals, the shift's, and two int64 indices
    left = entries - beside * (2 * size + beside) - bookkeeping
    return Room(pairs_within(entries, history_size), beside, max(left, 0), size)

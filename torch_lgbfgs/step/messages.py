"""What the user is told where the loss is finite and its gradient is not."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..objective.flat import FlatParameters

CAUSE = (
    "A power, root, logarithm or norm has no finite derivative at 0, as in (0 / k) ** h, even in a branch that "
    "torch.where leaves out. Keep its argument away from 0, or leave such rows out before it"
)


def describe_fault(gradient: Tensor, flat: FlatParameters, active: Sequence[int], names: Sequence[str]) -> str:
    """Name the first entry that is not finite. `names` has one for each of the optimizer's parameters, or ""."""
    pieces = zip(active, flat.split(gradient), strict=True)
    number, piece = next((number, piece) for number, piece in pieces if not piece.isfinite().all())
    name = f"parameter {names[number]!r}" if names[number] else f"parameter {number} (in the optimizer's order, from 0)"
    entry = torch.nonzero(~piece.isfinite())[0].tolist()
    where = f"entry {entry} of {name}" if piece.numel() > 1 else name
    return f"the loss is finite, but its gradient is {piece[tuple(entry)].item()} for {where}. {CAUSE}"

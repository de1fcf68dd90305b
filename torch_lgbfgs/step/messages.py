"""What the user is told where the loss or its gradient is not finite."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..objective.flat import FlatParameters, max_abs
from ..objective.objective import Point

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


def describe_start(point: Point, flat: FlatParameters, active: Sequence[int], names: Sequence[str]) -> str:
    """Say why a step cannot begin at this point."""
    message = "the first loss or gradient of this step is not finite"
    if math.isfinite(point.loss):
        return f"{message}: {describe_fault(point.gradient, flat, active, names)}. The parameters were left untouched"
    found = f"loss {point.loss}, largest gradient {max_abs(point.gradient)}"
    return f"{message} ({found}): look for NaN or inf in the data and in the parameters, which were left untouched"

"""What the user is told where the loss or its gradient is not finite."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..objective.flat import FlatParameters, max_abs
from ..objective.objective import Point

CAUSE = (
    "A power, root, logarithm or norm has no finite derivative at 0, as in (0 / k) ** h, even in a branch that "
    "torch.where leaves out. Keep its argument away from 0, or leave such rows out before it"
)


def first_fault(gradient: Tensor, flat: FlatParameters, active: Sequence[int], names: Sequence[str]) -> tuple[str, Any]:
    """Name the first entry that is not finite, and return its value.

    `names` has one for each of the optimizer's parameters, or "".
    """
    pieces = zip(active, flat.split(gradient), strict=True)
    number, piece = next((number, piece) for number, piece in pieces if not piece.isfinite().all())
    name = f"parameter {names[number]!r}" if names[number] else f"parameter {number} (in the optimizer's order, from 0)"
    entry = torch.nonzero(~piece.isfinite())[0].tolist()
    return f"entry {entry} of {name}" if piece.numel() > 1 else name, piece[tuple(entry)].item()


def describe_fault(gradient: Tensor, flat: FlatParameters, active: Sequence[int], names: Sequence[str]) -> str:
    where, value = first_fault(gradient, flat, active, names)
    return f"the loss is finite, but its gradient is {value} for {where}. {CAUSE}"


def describe_start(point: Point, flat: FlatParameters, active: Sequence[int], names: Sequence[str]) -> str:
    """Say why a step cannot begin at this point."""
    message = "the first loss or gradient of this step is not finite"
    if math.isfinite(point.loss):
        return f"{message}: {describe_fault(point.gradient, flat, active, names)}. The parameters were left untouched"
    found = f"loss {point.loss}, largest gradient {max_abs(point.gradient)}"
    if point.gradient.isfinite().any() and not point.gradient.isfinite().all():  # as for one of many fits
        found += f", first for {first_fault(point.gradient, flat, active, names)[0]}"
    return f"{message} ({found}): look for NaN or inf in the data and in the parameters, which were left untouched"

"""The table of values, standard errors and 95% intervals."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor

from ..trace.rows.layout import SHARED, Layout

MOST_LINES = 100  # for one tensor; a larger one gets its medians
NORMAL = 1.959964  # the quantile of 97.5%


def students_quantile(freedom: float) -> float:
    """Return that of 97.5%. With t = √ν tan θ, the density of θ is proportional to cos θ to the power ν − 1."""
    if not 1 <= freedom < math.inf:
        return NORMAL
    angles = torch.linspace(0, min(math.pi / 2, 8 / freedom**0.5), 100_000, dtype=torch.float64, device="cpu")
    shares = angles.cos().clamp_min(0).pow(freedom - 1).cumsum(0)
    return freedom**0.5 * math.tan(angles[torch.searchsorted(shares, 0.95 * shares[-1])])


def lines_of(
    name: str, values: Tensor, errors: Tensor, layout: Layout, number: int | None
) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Yield a label and the entries that it stands for. `number` is the tensor's place in the layout, if it has one."""
    if number is not None and layout.shape and layout.sides[number] != SHARED:
        columns = list(zip(*(layout.columns_of(number, each) for each in (values, errors)), strict=True))
        for place, (some, theirs) in enumerate(columns):
            yield f"{name}, entry {place} of each fit" if len(columns) > 1 else name, some, theirs
    elif values.numel() > MOST_LINES:
        yield name, values, errors
    else:
        for index in product(*map(range, values.shape)):
            yield f"{name}{list(index)}" if values.numel() > 1 else name, values[index], errors[index]


def table(lines: Sequence[tuple[str, Tensor, Tensor]], freedom: float) -> str:
    """A line of many entries has their medians, and counts those that have no finite error."""
    cells, quantile = [("parameter", "value", "std. error", "95% interval", "")], students_quantile(freedom)
    for label, values, errors in lines:
        value, error = values.median().item(), errors.nanmedian().item()
        note = f"medians of {values.numel():,}" if values.numel() > 1 else ""
        if note and (unknown := int((~errors.isfinite()).sum())):
            note += f"; {unknown:,} with no finite error"
        # The value shows at least the first two digits of its error.
        digits = min(max(6, 3 + int(math.log10(abs(value) / error))), 16) if value and 0 < error < math.inf else 6
        interval = f"[{value - quantile * error:.{digits}g}, {value + quantile * error:.{digits}g}]"
        cells.append((label, f"{value:.{digits}g}", f"{error:.4g}", interval, note))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{side}{width}" for side, width in zip("<>><<", widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells)

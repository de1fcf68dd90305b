"""What each column of a table is for, and which one stands for each of the training rows' columns."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .cells import is_number, value_of
from .errors import DataError, DataWarning
from .layout import FileLayout, Table

# pandas and R leave these names above row numbers, when a table is saved and read again.
ROW_NUMBERS = re.compile(r"|id|idx|index|level_0|unnamed: 0.*|\.\.\.\d+|row\.?names?|__index_level_\d__", re.IGNORECASE)


def plain(name: str) -> str:
    """Return a name without its case and its spaces. A number is the same name however it is spelt."""
    return str(value_of(name)) if re.fullmatch(r"(0|[1-9]\d*)([.,]0*)?", name) else "".join(name.casefold().split())


def without_row_names(table: Table, layout: FileLayout, wanted: Sequence[str] = ()) -> pd.DataFrame:
    frame, kept = table.frame, {layout.labels, *wanted}

    def names_rows(place: int, name: str) -> bool:
        if re.fullmatch(r"X(\.\d+)?", name):  # R's name for a column that had none, which a feature may have too
            return not wanted and frame.iloc[:, place].tolist() == [*range(1, len(frame) + 1)]
        return name.lower() == layout.id.lower() or bool(ROW_NUMBERS.fullmatch(name))

    return frame.loc[:, [name in kept or not names_rows(place, name) for place, name in enumerate(frame.columns)]]


def label_columns(names: Sequence[str], layout: FileLayout, wanted: Sequence[str] = ()) -> list[str]:
    """Return the names of the columns that may hold the labels."""
    if layout.labels in names:
        return [name for name in names if name == layout.labels]
    features = set(map(plain, wanted))
    return [name for name in names if name.lower() in layout.label_names and plain(name) not in features]


def the_label_column(found: list[str], table: Table, layout: FileLayout, hint: str = "") -> str:
    if len(found) > 1:
        choices = " or ".join(map(repr, found))
        raise DataError(f"{table.path}: the labels may be in {choices}; choose with --keys X COLUMN")
    if not found:
        has = listed([*table.frame.columns])
        if not table.has_header:
            has += f" and no header above {' '.join(map(str, table.frame.iloc[0]))[:50]!r}"
        problem = f"no column is named {layout.labels or 'y'!r}; it has {has}"
        raise DataError(f"{table.path}: {problem}. Name that of the labels with --keys X COLUMN{hint}")
    return found[0]


def are_places(names: Sequence[str]) -> bool:
    """Return whether the names only count the columns, from 0 or 1. One place may have held the labels."""
    numbers = [int(name) for name in names if name.isdecimal()]
    return len(numbers) == len(names) and numbers == sorted({*numbers}) and max(numbers, default=0) <= len(names) + 1


def places_of(wanted: Sequence[str], names: Sequence[str], path: Path) -> list[int]:
    """Return where each wanted column is, whatever its case and spaces. Raises unless that is plain."""
    in_order = list(range(len(names)))
    if list(wanted) == list(names):
        return in_order
    exact, loose = defaultdict(list), defaultdict(list)
    for place, name in enumerate(names):
        exact[name].append(place)
        loose[plain(name)].append(place)
    matches = [exact[name] or loose[plain(name)] for name in wanted]
    taken: set[int] = set()
    for name, found in zip(wanted, matches, strict=True):
        if len(found) > 1 or taken & {*found}:
            raise DataError(f"{path}: it is ambiguous which column is {name!r}, as two have that name; rename one")
        taken.update(found)
    others = [name for place, name in enumerate(names) if place not in taken]
    if all(matches):
        if others:
            warnings.warn(f"{path}: {listed(others)} will be left out, as no training column", DataWarning, 2)
        return [found[0] for found in matches]
    missing = [name for name, found in zip(wanted, matches, strict=True) if not found]
    are_counted = are_places(wanted) or are_places(names)
    are_measures = all(map(is_number, [*wanted, *names])) and not are_counted  # such as other years
    if taken or are_measures or len(wanted) != len(names):
        instead = f"; it has {listed(others)} instead" if others else ""
        raise DataError(f"{path}: it lacks the training rows' {listed(missing)}{instead}")
    if not are_counted:
        warnings.warn(f"{path}: no column has a training column's name, so they are taken in order", DataWarning, 2)
    return in_order


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return f"column{'s' * (len(names) > 1)} {shown}"

"""Finding the training table's columns in another table."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from .errors import DataError, DataWarning


def plain(name: str) -> str:
    return "".join(name.casefold().split())


def are_numbered(names: Sequence[str]) -> bool:
    """A table with no header has such names, which say nothing."""
    return all(map(str.isdecimal, names)) and list(names) == sorted(set(names), key=int)


def places_of(wanted: Sequence[str], names: Sequence[str], path: Path) -> list[int]:
    """Return where each wanted column is, whatever its case and spaces. Raises unless that is plain."""
    in_order = list(range(len(names)))
    if list(wanted) == list(names) or ((are_numbered(wanted) or are_numbered(names)) and {*wanted} != {*names}):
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
    if taken or len(wanted) != len(names):
        instead = f"; it has {listed(others)} instead" if others else ""
        raise DataError(f"{path}: it lacks the training rows' {listed(missing)}{instead}")
    warnings.warn(f"{path}: no column has a training column's name, so they are taken in order", DataWarning, 2)
    return in_order


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:4])) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return f"column{'s' * (len(names) > 1)} {shown}"

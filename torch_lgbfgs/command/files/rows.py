"""A row's identity: its id, and which label from a second file belongs to it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import cleaned
from .errors import DataError
from .layout import Table


class FileRows(NamedTuple):
    """The features or the labels of one file, with all that tells its rows apart."""

    path: Path
    values: np.ndarray
    ids: pd.Series | None = None
    table: Table | None = None  # as it was read, with all of its columns

    @property
    def gaps(self) -> dict[int, int]:
        return self.table.gaps if self.table else {}


def ids_in(table: Table, name: str) -> pd.Series | None:
    """Text stays text, unless the ids are integers that would be written back exactly as they came."""
    column = next((column for title, column in table.frame.items() if title.lower() == name.lower()), None)
    if column is None:
        return None
    is_plain = table.separator and column.str.fullmatch("0|-?[1-9][0-9]{0,17}").all()
    return (column.astype("int64") if is_plain else column).reset_index(drop=True)


def as_keys(column: pd.Series) -> pd.Index:
    """One file may have an id as a number, and the other as text."""
    spelt = lambda cell: str(int(cell)) if isinstance(cell, float) and cell.is_integer() else cleaned(str(cell))
    return pd.Index([spelt(cell) for cell in column.tolist()])


def labels_for(features: FileRows, labels: FileRows) -> np.ndarray:
    """Return the labels in the order of the features: by their ids if both have ids, and otherwise by place."""
    if features.ids is None or labels.ids is None:
        require_same_order(features, labels)
        return labels.values
    ours, theirs = as_keys(features.ids), as_keys(labels.ids)
    if ours.equals(theirs):
        return labels.values
    if not theirs.is_unique:
        twice = theirs[theirs.duplicated()][0]
        raise DataError(f"{labels.path}: it has the id {twice!r} twice; name a column of distinct ids with --id")
    places = theirs.get_indexer(ours)
    if len(lost := ours[places < 0]):
        cause = f"it lacks {len(lost):,} of the ids in {features.path}, such as {lost[0]!r}"
        raise DataError(f"{labels.path}: {cause}; if another column holds the ids, name it with --id")
    return labels.values[places]


def require_same_order(features: FileRows, labels: FileRows) -> None:
    """Refuse to pair two tables by place if their empty rows, or a column that both have, speak against it."""
    if features.gaps and labels.gaps and features.gaps.keys() != labels.gaps.keys():
        require_no_gaps(features if features.ids is None else labels)
    if not (features.table and labels.table and features.table.has_header and labels.table.has_header):
        return
    columns = {name.lower(): column for name, column in features.table.frame.items()}
    for name, column in labels.table.frame.items():
        if name.lower() in columns:
            ours, theirs = as_keys(columns[name.lower()]), as_keys(column)
            if ours.is_unique and {*ours} == {*theirs} and not ours.equals(theirs):
                cause = f"its column {name!r} has the rows of {features.path} in another order"
                raise DataError(f"{labels.path}: {cause}; join them by it with --id {name!r}, or remove it")


def require_no_gaps(rows: FileRows) -> None:
    """Where only its place identifies a row, an empty row may either count or not."""
    if rows.gaps and rows.ids is None:
        cause = f"line {min(rows.gaps.values())} is an empty row, which leaves the places of the later rows open"
        raise DataError(f"{rows.path}: {cause}; remove it, or name a column of ids with --id")

"""Features and labels from the columns of a table: Parquet, CSV or other text."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from . import text
from .cells import is_number
from .columns import label_columns, places_of, the_label_column, without_row_names
from .errors import DataError
from .features import holds_lists, numbers_in, stacked
from .headers import MOST_TITLES
from .labels import labels_in
from .layout import FileLayout, Table
from .rows import FileRows, ids_in

PARQUET = (".parquet", ".pq")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz", ".zst")


def read_parquet(path: Path, layout: FileLayout) -> Table:
    """An index that pandas saved becomes a column, which has a name only if it holds the ids."""
    frame = pd.read_parquet(path, dtype_backend="pyarrow").rename(columns=str)
    name = str(frame.index.name)
    is_id = name.lower() == layout.id.lower() and name not in frame
    if is_id or not isinstance(frame.index, pd.RangeIndex):
        index = pd.Series(frame.index.to_flat_index(), name=name if is_id else "")
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    return Table(path, frame.set_axis(pd.RangeIndex(len(frame), name="row")), None, True, {})


def read_table(path: Path, layout: FileLayout, wanted: Sequence[str]) -> Table:
    if path.suffix.lower() in PARQUET:
        return read_parquet(path, layout)
    if path.suffix.lower() not in TEXT:
        raise DataError(f"{path}: expected an .npz, .npy, .pt, .safetensors, .parquet, .csv, .tsv or .txt file")
    lines = text.without_comments(text.read_lines(path, layout.encoding))
    return text.read_table(path, lines, text.separator_of(lines), layout, wanted)


def features_in(table: Table, layout: FileLayout, wanted: Sequence[str]) -> tuple[FileRows, list[str]]:
    """Return the features, which are a column of lists or else all other columns, and their names."""
    frame = without_row_names(table, layout, wanted)
    frame = frame.drop(columns=label_columns([*frame.columns], layout, wanted))
    lists = [name for name, column in frame.items() if holds_lists(column)]
    if len(lists) > 1 and layout.features not in lists:
        raise DataError(f"{table.path}: the features may be in {' or '.join(map(repr, lists))}; choose with --keys")
    if lists:
        values = stacked(frame[layout.features if layout.features in lists else lists[0]], table)
    else:
        if wanted and table.has_header:
            frame = frame.iloc[:, places_of(wanted, [*frame.columns], table.path)]
        values = numbers_in(table._replace(frame=frame), layout.decimal)
    names = [*frame.columns] if table.has_header and not lists else []
    return FileRows(table.path, values, ids_in(table, layout.id), table), names


def own_labels(table: Table, layout: FileLayout, wanted: Sequence[str], hint: str) -> np.ndarray:
    found = label_columns([*table.frame.columns], layout, wanted)
    return labels_in(table.frame[the_label_column(found, table, layout, f", or {hint}")], table)


def require_y_is_no_feature(table: Table, layout: FileLayout, wanted: Sequence[str], y: np.ndarray) -> None:
    """Where a second file gives the labels, a column y that differs from them may be a coordinate."""
    for name in label_columns([*table.frame.columns], layout, wanted) if layout.labels is None and not wanted else ():
        if name.lower() == "y" and not np.array_equal(labels_in(table.frame[name], table), y):
            flags = f"--keys X {name} leaves it out, and --keys X label keeps it"
            raise DataError(f"{table.path}: its column {name!r} may be a feature, or other labels; {flags}")


def read_label_table(path: Path, layout: FileLayout) -> Table:
    """In other text than CSV, a line that is not all numbers is one label."""
    if path.suffix.lower() in PARQUET:
        return read_parquet(path, layout)
    lines = text.without_comments(text.read_lines(path, layout.encoding))
    separator = text.separator_of(lines)
    rows = [row.cells for row in text.first_rows(lines, separator)] or [[]]
    known = {*layout.label_names, layout.id.lower()}
    has_names = any(known & {*map(str.lower, row)} and row != rows[-1] for row in rows[:MOST_TITLES])
    is_csv = separator != " " and {".csv", ".tsv"} & {*path.suffixes}
    is_table = has_names or is_csv or all(map(is_number, rows[-1])) or str(layout.labels).isdigit()
    return text.read_table(path, lines, separator if is_table else text.WHOLE_LINE, layout, are_labels=True)


def labels_alone(path: Path, layout: FileLayout, features: FileRows) -> FileRows:
    """Read a file that holds a column of labels, one line of them, or one-hot rows."""
    table = read_label_table(path, layout._replace(header=None))
    frame, rows = without_row_names(table, layout), len(features.values)
    found = label_columns([*frame.columns], layout)
    if not table.has_header and len(frame) == rows + 1 and not features.gaps:
        if (frame.iloc[1:] == frame.iloc[0]).all(axis=1).any():
            raise DataError(f"{path}: it has {rows + 1} labels for {rows} rows; if its first line is a header, drop it")
        frame = frame.iloc[1:]
    if not found and frame.shape[1] == 1:
        values = labels_in(frame.iloc[:, 0], table)
    elif not found and len(frame) == 1:
        return FileRows(path, labels_in(frame.iloc[0].rename_axis("column"), table))
    elif not found and frame.size and frame.apply(pd.to_numeric, errors="coerce").notna().all(axis=None):
        values = frame.to_numpy(float)
    else:
        values = labels_in(frame[the_label_column(found, table, layout)], table)
    return FileRows(path, values, ids_in(table, layout.id), table)

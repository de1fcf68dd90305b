"""Features and labels from the columns of a table: Parquet, CSV or other text."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from . import cells, text
from .columns import places_of, plain
from .errors import DataError
from .headers import MOST_TITLES

PARQUET = (".parquet", ".pq")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz")
USUAL_LABELS = ("y", "label", "labels", "target", "class")
ID = "id"
ROW_NAMES = ("", "unnamed: 0", ID, "idx", "index")  # such a column is no feature


def label_names(key: str) -> tuple[str, ...]:
    return USUAL_LABELS if key == USUAL_LABELS[0] else (key.lower(),)


def label_column(table: pd.DataFrame, key: str, path: Path) -> str | None:
    found = [name for name in table.columns if name == key]
    found = found or [name for name in table.columns if name.lower() in label_names(key)]
    if len(found) > 1:
        raise DataError(f"{path}: the labels may be in {' or '.join(map(repr, found))}; choose with --keys X COLUMN")
    return found[0] if found else None


def no_labels(table: pd.DataFrame, key: str, path: Path) -> str:
    names = [repr(name) for name in table.columns]
    shown = ", ".join(names if len(names) < 7 else [*names[:3], "…", *names[-2:]])
    return f"{path}: no column is named {key!r}; it has {shown}. Name that of the labels with --keys X COLUMN"


def read_parquet(path: Path) -> pd.DataFrame:
    table = pd.read_parquet(path).rename(columns=str)
    if str(table.index.name).lower() == ID and table.index.name not in table:
        table = table.reset_index()
    return table.set_axis(pd.RangeIndex(len(table), name="row"))


def read_text_table(path: Path, key: str, encoding: str | None) -> pd.DataFrame:
    """Beside a comma, a point may part thousands. So pandas' floats stand only in a table that has none."""
    lines, names = text.read_lines(path, encoding), label_names(key)
    read = partial(text.read_table, path, lines, text.separator_of([*lines.values()]), (*names, ID))
    table = read()
    others = (column for name, column in table.items() if name.lower() not in (*names, *ROW_NAMES))
    if any(not is_numeric_dtype(column) and column.str.contains(",").any() for column in others):
        for place, (_, column) in enumerate(read(as_text=True).items()):
            table.isetitem(place, column if table.dtypes.iloc[place].kind == "f" else table.iloc[:, place])
    return table


def without_row_names(table: pd.DataFrame, key: str) -> pd.DataFrame:
    return table.loc[:, [name == key or name.lower() not in ROW_NAMES for name in table.columns]]


class Columns(NamedTuple):
    x: np.ndarray
    y: np.ndarray | None
    names: list[str]  # of the features, unless they are one column of lists
    ids: np.ndarray | None


def features_and_labels(
    path: Path, keys: tuple[str, str], encoding: str | None, hint: str | None, wanted: Sequence[str] = ()
) -> Columns:
    """Labels are needed if there is a `hint` on where else they may be. A `wanted` column is a feature."""
    if path.suffix.lower() in PARQUET:
        table = read_parquet(path)
    elif path.suffix.lower() in TEXT:
        table = read_text_table(path, keys[1], encoding)
    else:
        raise DataError(f"{path}: expected an .npz, .npy, .pt, .safetensors, .parquet, .csv, .tsv or .txt file")
    ids = ids_in(table, path)
    table = without_row_names(table, keys[1])
    features = {plain(name) for name in wanted if not name.isdecimal()}
    name = label_column(table.loc[:, [each == keys[1] or plain(each) not in features for each in table]], keys[1], path)
    if hint and name is None:
        raise DataError(f"{no_labels(table, keys[1], path)}, or {hint}")
    y = labels_in(table[name], path) if hint else None
    table = table if name is None else table.drop(columns=name)
    if any(holds_lists(column) for _, column in table.items()):
        return Columns(features_in(table, keys[0], path), y, [], ids)
    table = table.iloc[:, places_of(wanted, [*table.columns], path)] if wanted else table
    return Columns(features_in(table, keys[0], path), y, [*table.columns], ids)


def ids_in(table: pd.DataFrame, path: Path) -> np.ndarray | None:
    """In text they stay as written, unless all are plainly whole numbers."""
    column = next((column for name, column in table.items() if name.lower() == ID), None)
    if column is None or path.suffix.lower() in PARQUET:
        return None if column is None else column.to_numpy()
    return cells.as_labels(column.astype(str).str.strip())


def labels_alone(path: Path, key: str, encoding: str | None, rows: int) -> np.ndarray:
    """The labels for so many rows. In other text than CSV, a line that is not all numbers is one label."""
    if path.suffix.lower() in PARQUET:
        table = read_parquet(path)
    else:
        lines, names = text.read_lines(path, encoding), label_names(key)
        separator = text.separator_of([*lines.values()])
        *top, last = (text.cells_of(line, separator) for line in [*lines.values()][:MOST_TITLES] + [lines[max(lines)]])
        has_names = any({*names} & {cell.lower() for cell in row} and row != last for row in top)
        is_table = has_names or all(map(cells.is_number, last))
        if not (is_table or key.isdigit() or (separator != " " and {".csv", ".tsv"} & {*path.suffixes})):
            separator = text.WHOLE_LINE
        table = text.read_table(path, lines, separator, names, as_text=True)
    table = without_row_names(table, key)
    name = label_column(table, key, path)
    if name is None and table.shape[1] > 1:
        if len(table) == 1:
            return labels_in(table.iloc[0].rename_axis("column"), path)
        try:
            return table.to_numpy(float)  # one-hot
        except (TypeError, ValueError):
            raise DataError(no_labels(table, key, path)) from None
    column = table.iloc[:, 0] if name is None else table[name]
    if len(column) == rows + 1 and table.columns[0] == "1":
        if column.iloc[0] in set(column.iloc[1:]):
            raise DataError(f"{path}: it has {rows + 1} labels for {rows} rows; if its first line is a header, drop it")
        column = column.iloc[1:]
    return labels_in(column, path)


def place_of(column: pd.Series, wrong: pd.Series) -> str:
    return f"{column.index.name or 'line'} {wrong.idxmax()}"


def holds_lists(column: pd.Series) -> bool:
    return len(column) > 0 and isinstance(column.iloc[0], np.ndarray)


def stacked(column: pd.Series, path: Path) -> np.ndarray:
    if (odd := column.map(np.shape) != column.iloc[:1].map(np.shape).repeat(len(column)).to_numpy()).any():
        raise DataError(f"{path}: in {place_of(column, odd)}, {column.name!r} is not as long as in the first")
    return np.stack(column.to_list())


def labels_in(column: pd.Series, path: Path) -> np.ndarray:
    """A Parquet column keeps its type."""
    if holds_lists(column):
        return stacked(column, path)
    written = column.astype(str).str.strip()
    if (missing := column.isna() | (written == "")).any():
        raise DataError(f"{path}: {place_of(column, missing)} has no label")
    if path.suffix.lower() in PARQUET:
        values = np.array(column.to_list())
        return values if values.dtype.kind in "buifUS" else written.to_numpy(str)
    numbers = cells.as_numbers(written, ".").fillna(cells.as_numbers(written, ","))
    if (words := numbers.isna()).any() and (words.mean() < 0.5 and written[words].nunique() == words.sum()):
        raise DataError(f"{path}: {place_of(column, words)} has the label {written[words].iloc[0]!r} among numbers")
    is_measured = not words.any() and (numbers % 1 != 0).any() and 2 * written.nunique() > len(written)
    return numbers.to_numpy() if is_measured else cells.as_labels(written)


def features_in(table: pd.DataFrame, key: str, path: Path) -> np.ndarray:
    """A column of lists, or else all columns."""
    lists = [name for name, column in table.items() if holds_lists(column)]
    if len(lists) > 1 and key not in lists:
        raise DataError(f"{path}: the features may be in {' or '.join(map(repr, lists))}; choose with --keys")
    if lists:
        return stacked(table[key if key in lists else lists[0]], path)
    columns = [column if is_numeric_dtype(column) else column.astype(str).str.strip() for _, column in table.items()]
    marks = cells.decimal_marks([column for column in columns if not is_numeric_dtype(column)])
    return np.stack([numbers_in(column, marks, path) for column in columns], 1) if columns else np.empty(0)


def numbers_in(column: pd.Series, decimal_marks: str, path: Path) -> np.ndarray:
    """A cell must mean the same under each of the marks that the table may have."""
    numbers, *others = [column] if is_numeric_dtype(column) else [cells.as_numbers(column, m) for m in decimal_marks]
    if (wrong := numbers.isna() | (numbers != (others or [numbers])[0])).any():
        value = str(column[wrong].iloc[0])
        hint = "; remove the column, or name it with --keys if it holds the labels" if wrong.all() else ""
        if re.fullmatch(r"[-+\d]+[.,][\d.,]+", value):
            cause = (
                "it is ambiguous whether that mark parts thousands or decimals" if others else "others are unlike it"
            )
            hint = f"; write it with a decimal point and no other separator, since {cause}"
        place = f"{place_of(column, wrong)}, column {column.name!r}"
        raise DataError(f"{path}: features must be numbers, but {place} holds {value[:40]!r}{hint}")
    return numbers.to_numpy()

"""Features and labels from the columns of a table: Parquet, CSV or other text."""

from pathlib import Path

import numpy as np
import pandas as pd
import text_files
from data_errors import DataError

PARQUET = (".parquet", ".pq")
TEXT = (".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz")
USUAL_LABELS = ("y", "label", "labels", "target", "class")
ROW_NAMES = ("", "unnamed: 0", "id", "idx", "index")  # such a column is no feature
THOUSANDS = r"[-+]?[1-9]\d{0,2}(,\d{3})+"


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
    return table.set_axis(pd.RangeIndex(len(table), name="row"))


def without_row_names(table: pd.DataFrame, key: str) -> pd.DataFrame:
    return table.loc[:, [name == key or name.lower() not in ROW_NAMES for name in table.columns]]


def features_and_labels(
    path: Path, keys: tuple[str, str], encoding: str | None, hint: str | None
) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """Also the names of the features. Labels are needed if there is a `hint` on where else they may be."""
    if path.suffix.lower() in PARQUET:
        table = read_parquet(path)
    elif path.suffix.lower() in TEXT:
        lines = text_files.read_lines(path, encoding)
        table = text_files.read_table(path, lines, text_files.separator_of([*lines.values()]), label_names(keys[1]))
    else:
        raise DataError(f"{path}: expected an .npz, .npy, .pt, .safetensors, .parquet, .csv, .tsv or .txt file")
    table = without_row_names(table, keys[1])
    name = label_column(table, keys[1], path)
    if hint and name is None:
        raise DataError(f"{no_labels(table, keys[1], path)}, or {hint}")
    y = labels_in(table[name], path) if hint else None
    table = table if name is None else table.drop(columns=name)
    return features_in(table, keys[0], path), y, [*table.columns]


def labels_alone(path: Path, key: str, encoding: str | None, rows: int) -> np.ndarray:
    """The labels for so many rows. In other text than CSV, a line that is not all numbers is one label."""
    if path.suffix.lower() in PARQUET:
        table = read_parquet(path)
    else:
        lines, names = text_files.read_lines(path, encoding), label_names(key)
        separator = text_files.separator_of([*lines.values()])
        first, last = (text_files.cells_of(lines[number], separator) for number in (min(lines), max(lines)))
        is_table = {*names} & {cell.lower() for cell in first} and first != last or all(map(text_files.is_number, last))
        if not (is_table or key.isdigit() or (separator != " " and {".csv", ".tsv"} & {*path.suffixes})):
            separator = text_files.WHOLE_LINE
        table = text_files.read_table(path, lines, separator, (*names, *["1"] * (separator == text_files.WHOLE_LINE)))
    table = without_row_names(table, key)
    name = label_column(table, key, path)
    if name is None and table.shape[1] > 1:
        if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes):
            raise DataError(no_labels(table, key, path))
        return table.to_numpy()  # one-hot, or all on one line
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
    """Text becomes numbers if all of it can."""
    if holds_lists(column):
        return stacked(column, path)
    text = column.astype(str).str.strip()
    if (missing := column.isna() | (text == "")).any():
        raise DataError(f"{path}: {place_of(column, missing)} has no label")
    if pd.api.types.is_bool_dtype(column):
        return column.to_numpy(bool)
    numbers = pd.to_numeric(text.str.replace("\u2212", "-").str.replace(r",0+$", "", regex=True), errors="coerce")
    if (words := numbers.isna()).any() and (words.mean() < 0.5 and text[words].nunique() == words.sum()):
        raise DataError(f"{path}: {place_of(column, words)} has the label {text[words].iloc[0]!r} among numbers")
    return text.to_numpy(str) if words.any() else numbers.to_numpy()


def features_in(table: pd.DataFrame, key: str, path: Path) -> np.ndarray:
    """A column of lists, or else all columns."""
    lists = [name for name, column in table.items() if holds_lists(column)]
    if len(lists) > 1 and key not in lists:
        raise DataError(f"{path}: the features may be in {' or '.join(map(repr, lists))}; choose with --keys")
    if lists:
        return stacked(table[key if key in lists else lists[0]], path)
    columns = [column for _, column in table.items()]
    text = [column.astype(str).str.strip() for column in columns if not pd.api.types.is_numeric_dtype(column)]
    has_points = any(column.dtype.kind == "f" for column in columns)
    commas = pd.concat([pd.Series([], dtype=str), *(cells[cells.str.contains(",")] for cells in text)])
    has_points = has_points or any(cells.str.contains(".", regex=False).any() for cells in text)
    decimal = "." if has_points or commas.str.fullmatch(THOUSANDS).all() else ","
    return np.stack([numbers_in(column, decimal, path) for column in columns], 1) if columns else np.empty(0)


def numbers_in(column: pd.Series, decimal: str, path: Path) -> np.ndarray:
    numbers = column
    if not pd.api.types.is_numeric_dtype(column):
        text = column.astype(str).str.strip().str.replace("\u2212", "-").str.replace(decimal, ".")
        numbers = text.where(pd.to_numeric(text, errors="coerce").notna()).astype(float)
    if (wrong := numbers.isna()).any():
        value = str(column[wrong].iloc[0])
        hint = "; write it with a decimal point and no other separator" if "," in value else ""
        hint = hint or ("; remove the column, or name it with --keys if it holds the labels" if wrong.all() else "")
        place = f"{place_of(column, wrong)}, column {column.name!r}"
        raise DataError(f"{path}: features must be numbers, but {place} holds {value[:40]!r}{hint}")
    return numbers.to_numpy()

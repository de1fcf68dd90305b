"""From a table's columns to a matrix of numbers."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from ...probe.inputs import stacked_cells
from .cells import as_numbers, is_number
from .errors import DataError
from .layout import Table

# A number such as 1,234 takes its decimal mark from other cells only if they are at least two, and this share of the
# rows. A smaller share reads more files without --decimal, and lets a few mistyped cells scale a column by 1,000.
LEAST_SHARE = 0.1


def holds_lists(column: pd.Series) -> bool:
    return len(column) > 0 and isinstance(column.iloc[0], list)


def stacked(column: pd.Series, table: Table) -> np.ndarray:
    try:
        return stacked_cells(column.to_numpy())
    except ValueError as error:
        raise DataError(f"{table.path}: in {column.name!r}, {error}") from None


def numbers_in(table: Table, decimal: str | None) -> np.ndarray:
    frame = table.frame
    is_text = np.array([not is_numeric_dtype(kind) for kind in frame.dtypes], bool)
    typed = frame.loc[:, ~is_text]
    dtype = np.float32 if all(kind.kind == "f" and kind.itemsize <= 4 for kind in frame.dtypes) else np.float64
    numbers = np.empty(frame.shape, dtype)
    numbers[:, ~is_text] = typed.to_numpy(dtype, na_value=np.nan)
    if is_text.any():
        numbers[:, is_text] = text_as_numbers(table._replace(frame=frame.loc[:, is_text]), decimal)
    if (wrong := np.isnan(numbers)).any():
        place, value = first_cell(table, wrong)
        column = wrong[:, wrong.argmax() % frame.shape[1]]
        hint = "; remove the column, or name it with --keys or --id" if column.all() else ""
        if is_number(value) and {*value} & {*".,"}:
            hint = "; its decimal mark is not that of the other cells, or of --decimal"
        raise DataError(f"{table.path}: features must be numbers, but {place} holds {value[:40]!r}{hint}")
    return numbers


def text_as_numbers(table: Table, decimal: str | None) -> np.ndarray:
    """Read all cells with one decimal mark. Raises if a cell has two meanings and the table does not settle which."""
    text, shape = pd.Series(table.frame.to_numpy(object).ravel()).astype(str), table.frame.shape
    if decimal or not text.str.contains(",", regex=False).any():
        return as_numbers(text, decimal or ".").reshape(shape)
    point, comma = (as_numbers(text, mark).reshape(shape) for mark in ".,")
    lead = np.isnan(comma).sum() - np.isnan(point).sum()  # how many more cells are numbers with a decimal point
    is_ambiguous = abs(point - comma) > 0
    if abs(lead) >= max(2, LEAST_SHARE * shape[0]):
        # A table that is separated by commas seldom has decimal commas, so it never shows that 1.125 is 1,125.
        is_ambiguous &= (lead < 0) & (table.separator == ",") & (abs(comma) > abs(point))
    if is_ambiguous.any():
        place, value = first_cell(table, is_ambiguous)
        cause = "it is ambiguous whether that mark parts thousands or decimals"
        raise DataError(f"{table.path}: {place} holds {value!r}, and {cause}; pass --decimal . or --decimal ,")
    return point if lead >= 0 else comma


def first_cell(table: Table, mask: np.ndarray) -> tuple[str, str]:
    """Return the place and the text of the first cell at which the mask is set."""
    row, column = np.unravel_index(mask.argmax(), mask.shape)
    frame = table.frame
    place = f"{frame.index.name or 'line'} {frame.index[row]}, column {frame.columns[column]!r}"
    return place, str(frame.iloc[row, column]).strip()

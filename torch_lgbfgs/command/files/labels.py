"""Labels: reading them from a column or a file of their own, and checking that they are classes."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from .cells import MINUS, as_numbers, cleaned, is_number
from .errors import DataError, DataWarning
from .features import holds_lists, stacked
from .layout import Table, place_of

# A whole number, as people and programs write one. "007" and "1e3" may be codes, and "1,000" may be a thousand.
WHOLE = r"[-+]?(?:(?:0|[1-9]\d*)(?:,0{1,2}|,0{4,}|\.0*)?|\d+[.,]\d*[eE][-+]?\d+|\d[eE][-+]\d+)"
REGRESSION = "fit an amount with a regression, such as scikit-learn's Ridge"
# Numbers are taken for an amount if they have more than FEW values, of which more than the share RARE occur once.
# Lower limits catch more amounts, and ask more users whose classes have numeric codes to pass --classes.
FEW, RARE = 20, 0.1
DENSE = 0.75  # numbers that start at 0 or 1 and fill this share of their range count as a numbering of classes


def labels_in(column: pd.Series, table: Table) -> np.ndarray:
    """A Parquet column keeps its type."""
    if holds_lists(column):
        return stacked(column, table)
    written = column.astype(object).map(str).map(cleaned)
    if (missing := column.isna() | (written == "")).any():
        raise DataError(f"{table.path}: {place_of(missing)} has no label")
    if table.separator is None:
        values = np.array(column.to_list())
        return values if values.dtype.kind in "buifUS" else written.to_numpy(str)
    words = pd.Series(np.isnan(values_of(written)), written.index)
    if 0 < words.mean() < 0.5 and written[words].is_unique:
        raise DataError(f"{table.path}: {place_of(words)} has the label {written[words].iloc[0]!r} among numbers")
    return as_whole_numbers(written)


def values_of(text: pd.Series) -> np.ndarray:
    return np.fmin(as_numbers(text, "."), as_numbers(text, ","))


def as_whole_numbers(text: pd.Series) -> np.ndarray:
    """Return whole numbers, if each text is plainly one and no two are the same one. Otherwise return the texts."""
    signed = text.str.replace(MINUS, "-")
    if signed.str.fullmatch(WHOLE).all():
        numbers = pd.to_numeric(signed.str.replace(",", "."), errors="coerce")
        if numbers.nunique() == text.nunique() and ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all():
            return numbers.to_numpy()
    return text.to_numpy(str)


def require_classes(y: np.ndarray, path: Path) -> None:
    """Refuse labels that measure something, such as a price."""
    classes, counts = np.unique(y, return_counts=True)
    text = pd.Series(classes.astype(str))
    values = values_of(text)
    if np.isnan(values).any() or text.str.match(r"0\d").any():  # words, or codes such as 007
        return
    is_measured = (values % 1 != 0).any() and 2 * len(classes) > len(y)
    is_numbering = values.min() in (0, 1) and (values % 1 == 0).all() and len(classes) > DENSE * values.max()
    if is_measured or (len(classes) > FEW and (counts == 1).mean() > RARE and not is_numbering):
        found = f"{len(classes):,} numbers in {len(y):,} rows look like an amount, and not like classes"
        raise DataError(f"{path}: the labels' {found}; {REGRESSION}, or pass --classes if they are classes")


def warn_of_similar(classes: np.ndarray, path: Path) -> None:
    spellings = defaultdict(list)
    for label in classes.tolist():
        if isinstance(label, str) and not is_number(label):
            spellings["".join(filter(str.isalnum, label.casefold())) or label].append(label)
    if groups := [" and ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        message = f"{path}: these labels differ only in case or punctuation, and are fitted as different classes"
        warnings.warn(f"{message}: {'; '.join(groups)}", DataWarning, 2)

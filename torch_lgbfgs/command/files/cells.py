"""What the text of a cell stands for: a number in any usual notation, or a label."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

SPACES = " '\u2019\u2009\u202f"  # between thousands, whatever the decimal mark is
# A whole number, as people and programs write one. "007" and "1e3" may be codes, and "1,000" may be a thousand.
WHOLE = r"[-+]?(?:(?:0|[1-9]\d*)(?:,0{1,2}|,0{4,}|\.0*)?|\d+[.,]\d*[eE][-+]?\d+|\d[eE][-+]\d+)"


def notation(decimal: str) -> str:
    """The pattern of a number with this decimal mark. The other mark may part thousands, or India's lakhs."""
    mark = f"[{'.,'.replace(decimal, '')}{SPACES}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{mark}\d{{2,3}})*{mark}\d{{3}}|\d+)"
    return rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?".replace(
        r"\u2212", "\u2212"
    )


NOTATIONS = {decimal: notation(decimal) for decimal in ".,"}


def is_number(cell: str) -> bool:
    return any(re.fullmatch(pattern, cell) for pattern in NOTATIONS.values()) or cell.lower() in ("nan", "inf", "-inf")


def decimal_marks(columns: Sequence[pd.Series]) -> str:
    """The marks under which most of these texts are numbers. With no comma in any, that is the point."""
    if not any(column.str.contains(",", regex=False).any() for column in columns):
        return "."
    fits = {mark: sum(column.str.fullmatch(pattern).sum() for column in columns) for mark, pattern in NOTATIONS.items()}
    return "".join(mark for mark in fits if fits[mark] == max(fits.values()))


def as_numbers(text: pd.Series, decimal: str) -> pd.Series:
    """NaN where a cell is no number."""
    plain = text.where(text.str.fullmatch(NOTATIONS[decimal])).str.replace(rf"[^-+\deE{decimal}−]", "", regex=True)
    return plain.str.replace(decimal, ".").str.replace("\u2212", "-").astype(float)


def as_labels(text: pd.Series) -> np.ndarray:
    """Whole numbers, if each text is plainly one and no two texts are the same one. Otherwise the texts as written."""
    signed = text.str.replace("\u2212", "-")
    if signed.str.fullmatch(WHOLE).all():
        numbers = pd.to_numeric(signed.str.replace(",", "."), errors="coerce")
        if numbers.nunique() == text.nunique() and ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all():
            return numbers.to_numpy()
    return text.to_numpy(str)

"""What the text of a cell stands for: a number in any usual notation, or a word."""

import math
import re
import unicodedata

import numpy as np
import pandas as pd

SPACES = " '\xa0\u2019\u2009\u202f"  # these part thousands, whatever the decimal mark is
INVISIBLE = "\ufeff\u200b"
MINUS = "\u2212"
THOUSANDS = {".": f"[,{SPACES}]", ",": f"[.{SPACES}]"}  # the pattern of what parts thousands, by the decimal mark


def notation(decimal: str) -> str:
    """The pattern of a number with this decimal mark. The other mark may part thousands, or India's lakhs."""
    mark = THOUSANDS[decimal]
    whole = rf"(?:[1-9]\d{{0,2}}(?:{mark}\d{{2,3}})*{mark}\d{{3}}|\d+)"
    return rf"[-+{MINUS}]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+{MINUS}]?\d+)?"


NOTATIONS = {decimal: notation(decimal) for decimal in ".,"}
NUMBER = re.compile("|".join([*NOTATIONS.values(), "(?i:nan|-?inf)"]))


def cleaned(cell: str) -> str:
    """Texts that look alike on a screen become equal."""
    visible = re.sub(f"[{INVISIBLE}]", "", cell).replace("\xa0", " ")
    return unicodedata.normalize("NFC", visible).strip()


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def value_of(cell: str) -> float:
    """The value of a number that has no thousands separators, or NaN."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def as_numbers(text: pd.Series, decimal: str) -> np.ndarray:
    """The result is NaN where a cell is no number with this decimal mark."""
    text = text.str.strip(f" \t\xa0{INVISIBLE}")
    plain = text.where(text.str.fullmatch(NOTATIONS[decimal]), "nan")
    plain = plain.str.replace(THOUSANDS[decimal], "", regex=True)
    return plain.str.replace(decimal, ".").str.replace(MINUS, "-").astype(float).to_numpy()

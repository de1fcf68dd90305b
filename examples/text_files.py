"""Text files as people save them: compressed or not, in any encoding, with any separator, with or without a header.

What a file does not mark is not guessed. It is an error that names the line.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import pandas as pd
from data_errors import DataError

DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8",
}  # fmt: skip
SEPARATORS, WHOLE_LINE = "\t;|, ", "\x1f"  # where several fit, the first counts: "1,5;2,5" has two cells
SAMPLE = 100  # lines that show the separator and the header
Lines = dict[int, str]  # by their numbers in the file


def read_text(path: Path, encoding: str | None = None, errors: str = "strict") -> str:
    raw = path.read_bytes()
    raw = next((unpack(raw) for magic, unpack in DECOMPRESSORS.items() if raw.startswith(magic)), raw)
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), encoding or "utf-8")
    try:
        text = raw.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}: line {line} is not {encoding}; name its encoding, as in --encoding cp1252") from None
    if errors == "strict" and "\0" in text:
        raise DataError(f"{path}: it is no {encoding} text; if it is text at all, try --encoding utf-16-le")
    text = re.sub("\r+\n?", "\n", text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " "))
    return unicodedata.normalize("NFC", text.rstrip("\x1a"))


def read_lines(path: Path, encoding: str | None) -> Lines:
    """Those that hold a cell. Of the comments at the top the last is kept, since NumPy writes a header so."""
    lines = {n: line for n, line in enumerate(read_text(path, encoding).split("\n"), 1) if line.strip(SEPARATORS + '"')}
    numbers = list(lines)
    for number, following in zip(numbers, numbers[1:], strict=False):
        line = lines[number]
        if not (line.startswith("# ") or re.fullmatch("sep=.", line)):
            break
        del lines[number]
        separator = separator_of([lines[following]])
        if line[0] == "#" and separator != WHOLE_LINE and fits([line[2:], lines[following]], separator):
            lines[number] = line[2:]
    if not lines:
        raise DataError(f"{path}: it is empty")
    return dict(sorted(lines.items()))


def cells_of(line: str, separator: str) -> list[str]:
    cells = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(cells)]


def fits(lines: list[str], separator: str) -> bool:
    """Whether most lines split into as many cells, and more than one."""
    count, lines_with_it = Counter(len(cells_of(line, separator)) for line in lines).most_common(1)[0]
    return count > 1 and lines_with_it > len(lines) / 2


def separator_of(lines: list[str]) -> str:
    return next((separator for separator in SEPARATORS if fits(lines[:SAMPLE], separator)), WHOLE_LINE)


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return False
    return True


def has_header(rows: list[list[str]], names: Collection[str]) -> bool:
    """A header holds one of `names`, or text above numbers, or the 0, 1, 2… that pandas writes."""
    first, rest = rows[0], rows[1:]
    counted = [cell for cell in first if is_number(cell)]
    stands_out = len(counted) > 2 or (rest and all("." in row[0] for row in rest))
    if counted and stands_out and counted == [str(number) for number in range(len(counted))]:
        return True
    for place, cell in enumerate(first):
        below = [row[place] for row in rest]
        is_above_numbers = not is_number(cell) and below and all(map(is_number, below))
        if (cell.lower() in names and cell not in below) or (is_above_numbers and (cell or place == 0)):
            return True
    return False


def is_late_header(rows: list[list[str]], place: int, names: Collection[str]) -> bool:
    """Whether this row, unlike those below, has one of `names` and no number."""
    row, below = rows[place], rows[place + 1]
    return any(cell.lower() in names for cell in row) and not any(map(is_number, row)) and any(map(is_number, below))


def read_table(path: Path, lines: Lines, separator: str, names: Collection[str]) -> pd.DataFrame:
    """Its index is the line numbers. Without a header, the columns are named 1, 2, 3…

    A column that has one of `names`, in lower case, is left as text.
    """
    numbers = list(lines)
    rows = [cells_of(lines[number], separator) for number in numbers[:SAMPLE]]
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for number, line in lines.items():
        is_plain = separator != " " and '"' not in line
        if (count := line.count(separator) + 1 if is_plain else len(cells_of(line, separator))) != width:
            raise DataError(f"{path}: line {number} has {count} cells, but most have {width}: {line[:60]!r}")
    header = [str(place + 1) for place in range(width)]
    is_named = [False] * width
    if has_header(rows, names):
        header, numbers, is_named = rows[0], numbers[1:], [*map(bool, rows[0])]
    elif late := next((k for k in range(1, min(len(rows) - 1, 6)) if is_late_header(rows, k, names)), 0):
        raise DataError(f"{path}: the header seems to be line {numbers[late]}; remove the lines above it")
    if not numbers:
        raise DataError(f"{path}: it has a header and no rows")
    table = pd.read_csv(
        io.StringIO("\n".join(lines[number].strip(" ") for number in numbers)),
        sep=separator,
        header=None,
        dtype={place: str for place, name in enumerate(header) if name.lower() in names},
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
    )
    table = table.set_axis(header, axis=1).set_axis(numbers)
    return table.loc[:, (table != "").any().to_numpy() | is_named]  # a trailing separator makes no column

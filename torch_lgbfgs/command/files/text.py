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

from .cells import is_number
from .errors import DataError
from .headers import top_of

DECOMPRESSORS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8",
}  # fmt: skip
MARKS, WHOLE_LINE = ";|,", "\x1f"
SEPARATORS = f"\t{MARKS} "  # where several fit as well, the first counts
SAMPLE = 100  # lines that show the separator and the header
# A line goes on past a break inside a quoted cell.
LINE = re.compile(r"""(?:[^"\n]+|(?<![^\n\t;|, ])"[^"]*(?:""[^"]*)*"(?![^\n\t;|, ])|")*\n""")
Lines = dict[int, str]  # by the numbers in the file at which they start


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
    lines, number = {}, 1
    for line in LINE.findall(read_text(path, encoding) + "\n"):
        if line.strip(SEPARATORS + '"\n'):
            lines[number] = line[:-1]
        number += line.count("\n")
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
    cells = csv.reader(io.StringIO(line.strip(" ")), delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(cells)]


def commonest_width(lines: list[str], separator: str) -> tuple[int, int]:
    """The commonest number of cells, and how many lines have it."""
    return Counter(len(cells_of(line, separator)) for line in lines).most_common(1)[0]


def fits(lines: list[str], separator: str) -> bool:
    """Whether most lines split into as many cells, and more than one."""
    width, lines_with_it = commonest_width(lines, separator)
    return width > 1 and lines_with_it > len(lines) / 2


def separator_of(lines: list[str]) -> str:
    """A label may hold a mark too, as in "1.5,a|b". So the mark that leaves the fewest cells of text counts."""
    lines = lines[:SAMPLE]
    fitting = [separator for separator in SEPARATORS if fits(lines, separator)]
    if len(fitting) < 2 or fitting[0] not in MARKS:
        return fitting[0] if fitting else WHOLE_LINE

    def misfit(mark: str) -> tuple[int, int]:
        texts = sum(bool(cell) and not is_number(cell) for cell in cells_of(lines[-1], mark))
        return texts, -commonest_width(lines, mark)[1]

    return min((mark for mark in fitting if mark in MARKS), key=misfit)


def read_table(path: Path, lines: Lines, separator: str, names: Collection[str], as_text: bool = False) -> pd.DataFrame:
    """Its index is the line numbers. Without a header, the columns are named 1, 2, 3…

    A column that has one of `names`, in lower case, is left as text.
    """
    rows = [cells_of(line, separator) for line in [*lines.values()][:SAMPLE]]
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    titles, has_header = top_of(rows, width, names)
    numbers = [*lines][titles:]
    for number in numbers:
        is_plain = separator != " " and '"' not in (line := lines[number])
        if (count := line.count(separator) + 1 if is_plain else len(cells_of(lines[number], separator))) != width:
            raise DataError(f"{path}: line {number} has {count} cells, but most have {width}: {lines[number][:60]!r}")
    header = rows[titles] if has_header else [str(place + 1) for place in range(width)]
    if not (numbers := numbers[has_header:]):
        raise DataError(f"{path}: it has a header and no rows")
    table = pd.read_csv(
        io.StringIO("\n".join(lines[number].strip(" ") for number in numbers)),
        sep=separator,
        header=None,
        dtype={place: str for place, name in enumerate(header) if as_text or name.lower() in names},
        na_filter=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if len(table) != len(numbers):
        raise DataError(f"{path}: a quotation mark is opened and not closed")
    table = table.set_axis(header, axis=1).set_axis(numbers)
    is_named = [has_header and bool(name) for name in header]
    return table.loc[:, (table != "").any().to_numpy() | is_named]  # a trailing separator makes no column

"""Text tables as people save them: compressed or not, in any encoding, with any separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import webencodings
from pandas.api.types import is_numeric_dtype
from xopen import xopen

from .cells import cleaned, is_number
from .errors import DataError
from .headers import is_header, top_of, usual_width
from .layout import FileLayout, Table

MARKS, WHOLE_LINE = ";|,", "\x1f"
SEPARATORS = f"\t{MARKS} "  # where several fit equally well, the first counts
SAMPLE = 100  # rows that show the separator and the header; more take longer on wide tables


class Record(NamedTuple):
    line: int
    text: str  # it spans several lines if a quoted cell does
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not self.text.strip(SEPARATORS + '"\n\xa0\u200b\ufeff')


def read_lines(path: Path, encoding: str | None = None, errors: str = "strict") -> list[str]:
    """A byte-order mark overrules the `encoding`."""
    raw = xopen(io.BytesIO(path.read_bytes()), "rb", threads=0).read()
    codec = webencodings.Encoding(encoding or "utf-8", codecs.lookup(encoding or "utf-8"))
    try:
        # The mark of UTF-32 begins like that of UTF-16, and webencodings knows only the latter.
        text = raw.decode(codec.name, errors) if encoding == "utf-32" else webencodings.decode(raw, codec, errors)[0]
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path}: line {line} is not {codec.name}; name its encoding, as in --encoding cp1252"
        ) from None
    if "\0" in text:
        raise DataError(f"{path}: it is no {codec.name} text; try --encoding utf-16-le, or --encoding utf-32")
    return io.StringIO(text.rstrip("\x1a"), newline=None).readlines()


def records(lines: list[str], separator: str) -> Iterator[Record]:
    csv.field_size_limit(2**31 - 1)  # with the wrong separator, a wide table's whole line is one cell
    trimmed = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    start = 0
    for cells in reader:
        yield Record(start + 1, "".join(lines[start : reader.line_num]).strip(" \n"), cells)
        start = reader.line_num


def first_rows(lines: list[str], separator: str) -> list[Record]:
    filled = (record for record in records(lines, separator) if not record.is_empty)
    return [record._replace(cells=[*map(cleaned, record.cells)]) for record in islice(filled, SAMPLE)]


def separator_of(lines: list[str]) -> str:
    """A label may hold a mark too, as in "1.5,a|b". So the mark that leaves the fewest cells of text counts."""
    misfits = {}
    for separator in SEPARATORS:
        rows = [row.cells for row in first_rows(lines, separator)] or [[]]
        width = usual_width(rows)
        if width > 1 and sum(len(row) == width for row in rows) > len(rows) / 2:
            misfits[separator] = sum(bool(cell) and not is_number(cell) for cell in rows[-1]), -width
    first = next(iter(misfits), WHOLE_LINE)
    return min((mark for mark in misfits if mark in MARKS), key=misfits.__getitem__) if first in MARKS else first


def without_comments(lines: list[str]) -> list[str]:
    """Blank the comments at the top. The last one stays if it fits the table, since NumPy writes a header so."""
    top = [*takewhile(lambda line: line.startswith("# ") or re.fullmatch(r"(sep=.)?\s*", line), lines[:-1])]
    body = ["\n"] * len(top) + lines[len(top) :]
    last = max((number for number, line in enumerate(top) if line.startswith("#")), default=None)
    if last is not None and (separator := separator_of(body)) != WHOLE_LINE:
        header, row = (next(records([line], separator)).cells for line in (top[last][2:], lines[len(top)]))
        body[last] = top[last][2:] if len(header) == len(row) else "\n"
    return body


def read_table(
    path: Path,
    lines: list[str],
    separator: str,
    layout: FileLayout,
    wanted: Sequence[str] = (),
    are_labels: bool = False,
) -> Table:
    """The labels and the ids are left as text. `wanted` holds the names of the training rows' features."""
    if not (sample := first_rows(lines, separator)):
        raise DataError(f"{path}: it is empty")
    cells = [row.cells for row in sample]
    start, header = top_of(cells, layout, wanted, separator != "," or sample[-1].text.startswith('"'))
    if header is None and not are_labels and is_header(cells[start:], layout, wanted, path):
        start, header = start + 1, cells[start]
    if start == len(sample):
        raise DataError(f"{path}: it has a header and no rows")
    width = len(header) if header else usual_width(cells)
    rows, gaps = body_of(path, lines, separator, sample[start - 1].line if start else 0, width)
    names = header or [str(place + 1) for place in range(width)]
    kept = (*layout.label_names, layout.id.lower())

    def parse(texts: set[int]) -> pd.DataFrame:
        file, kinds = io.BytesIO("\n".join(rows.values()).encode()), dict.fromkeys(texts, str)
        options = {"header": None, "na_filter": False, "skipinitialspace": True, "low_memory": False}
        return pd.read_csv(file, sep=separator, dtype=kinds, **options)

    texts = {place for place, name in enumerate(names) if are_labels or name.lower() in kept}
    frame = parse(texts)
    others = (frame[place] for place, kind in frame.dtypes.items() if not (place in texts or is_numeric_dtype(kind)))
    if layout.decimal == "," or any(column.str.contains(",", regex=False).any() for column in others):
        # Beside a decimal comma a point parts thousands, so pandas' floats may be wrong.
        frame = parse(texts | {place for place, kind in frame.dtypes.items() if kind.kind == "f"})
    is_column = [bool(header and name) or (frame[place] != "").any() for place, name in enumerate(names)]
    frame = frame.set_axis(names, axis=1).set_axis([*rows]).loc[:, is_column]  # a trailing separator makes no column
    return Table(path, frame, separator, bool(header), gaps)


def body_of(
    path: Path, lines: list[str], separator: str, top: int, width: int
) -> tuple[dict[int, str], dict[int, int]]:
    """Return the text of each row that starts below line `top`, by its line, and the table's gaps."""
    rows: dict[int, str] = {}
    gaps: dict[int, int] = {}
    for record in records(lines, separator):
        line, text, cells = record
        if line <= top:
            continue
        if record.is_empty:
            if max(len(cells), 1) >= width:  # a blank line is no row of a table with several columns
                gaps.setdefault(len(rows), line)
            continue
        if "\n" in text and not is_closed(text, separator):
            raise DataError(f"{path}: line {line} opens a quotation mark that is not closed")
        if len(cells) != width:
            raise DataError(f"{path}: line {line} has {len(cells)} cells, but the table has {width}: {text[:60]!r}")
        rows[line] = text
    gaps.pop(len(rows), None)
    return rows, gaps


def is_closed(text: str, separator: str) -> bool:
    """A stray quotation mark would join all rows up to the next one into one cell."""
    try:
        next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True

"""Where a table's header is, and which lines above it are titles."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from .cells import is_number, value_of
from .columns import plain
from .errors import DataError
from .layout import FileLayout

MOST_TITLES = 20  # lines; more let a header be found further down, and take longer on wide tables
MISSING = ("NA", "N/A", "#N/A", "NULL", "null", "?")  # these stand for a number, and are no names
LONG = 8  # numbers; so many are in order by chance in one row of 20,000, and fewer far more often
Row = list[str]


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells. Titles stand at the top, so a tie goes to the later rows."""
    return Counter(map(len, reversed(rows))).most_common(1)[0][0]


def kinds(row: Row) -> tuple[str, ...]:
    return tuple("number" if is_number(cell) or cell in MISSING else cell and "text" for cell in row)


def is_lone(row: Row) -> bool:
    """A spreadsheet pads a title with empty cells."""
    return not any(row[1:])


def holds_a_name(first: Row, rest: list[Row], names: Collection[str]) -> bool:
    found = (place for place, cell in enumerate(first) if cell.lower() in names)
    return any(all(row[place] != first[place] for row in rest) for place in found)


def has_text_above_numbers(first: Row, rest: list[Row]) -> bool:
    """An empty first cell counts as text, since it is what pandas writes above the row numbers."""
    found = (place for place, kind in enumerate(kinds(first)) if kind == "text" or (place, kind) == (0, ""))
    return bool(rest) and any(all(is_number(row[place]) for row in rest) for place in found)


def is_header(rows: list[Row], layout: FileLayout, wanted: Sequence[str], path: Path) -> bool:
    """Return whether a first row that holds numbers is a header. Raises DataError if the table leaves that open.

    Wavelengths, years and pandas' 0, 1, 2… are in order, and unlike the rows below. A row of data may differ from the
    others in one way by chance, so a header must differ in two.
    """
    first, rest = rows[0], [row for row in rows[1:] if len(row) == len(rows[0])]
    places = [place for place, cell in enumerate(first) if is_number(cell)]
    if layout.header is not None or not (places and rest):
        return bool(layout.header)

    def is_only_first(has_trait: Callable[[Row], object]) -> bool:
        return bool(has_trait(first)) and not any(map(has_trait, rest))

    values = lambda row: np.array([value_of(row[place]) for place in places])
    is_ordered = lambda row: (np.diff(values(row)) > 0).all() or (np.diff(values(row)) < 0).all()
    is_even = lambda row: is_ordered(row) and np.allclose(np.diff(values(row), 2), 0)
    is_whole = lambda row: all(row[place].isdecimal() for place in places)
    counts_from_zero = lambda row: [row[place] for place in places] == [*map(str, range(len(places)))]
    training_names = {*map(plain, wanted)}
    if wanted and is_only_first(lambda row: 2 * len({*map(plain, row)} & training_names) > len(wanted)):
        return True
    if not is_ordered(first):
        return False
    is_counted = is_only_first(counts_from_zero) or (len(places) > 2 and counts_from_zero(first))
    signs = [
        is_counted,
        is_only_first(is_whole),
        len(places) > 2 and is_only_first(is_even),
        len(places) >= LONG and is_only_first(is_ordered),
        len(places) > 1 and all((abs(values(first)) > 10 * abs(values(row))).all() for row in rest),
    ]
    names_a_place = str(layout.labels) in [*map(str, range(1, len(first) + 1))]  # which says that there is no header
    if sum(signs) == 1 and (is_counted or not names_a_place):
        shown = ", ".join(first[:4]) + ", …" * (len(first) > 4)
        raise DataError(f"{path}: its first row ({shown}) may be names or data; pass --header or --no-header")
    return sum(signs) > 1


def completed(short: Row, rest: list[Row], may_be_numbered: bool) -> Row:
    """Add the cell that a header lacks above a trailing separator, or above the row names that R writes."""
    names = [row[0] for row in rest]
    are_numbers = may_be_numbered and all(map(str.isdecimal, names))
    if not any(row[-1] for row in rest):
        return [*short, ""]
    if len({*names}) == len(names) and (are_numbers or not any(map(is_number, names))):
        return ["", *short]
    return short


def top_of(rows: list[Row], layout: FileLayout, wanted: Sequence[str], may_be_numbered: bool) -> tuple[int, Row | None]:
    """Return how many rows stand above the data, and a header of words. A row like most others is never a title.

    Unless the rows `may_be_numbered`, a cell too many may come from a comma inside a number, and is no row name.
    """
    width = usual_width(rows)
    full = [place for place, row in enumerate(rows) if len(row) == width]
    below = lambda place: [rows[other] for other in full if other > place]
    usual = Counter(kinds(rows[place]) for place in reversed(full)).most_common(1)[0][0]
    known = (*layout.label_names, layout.id.lower(), *map(str.lower, wanted))
    names = {name for name in known if not is_number(name) or (name == layout.labels and value_of(name) > width)}

    is_padded = lambda place: width > 1 and is_lone(rows[place]) and not all(map(is_lone, below(place)))
    end = next(place for place in full if kinds(rows[place]) == usual)
    candidates = [place for place in full if place <= min(end, MOST_TITLES) and not is_padded(place)]
    if layout.header is not False:
        named = [place for place in candidates if holds_a_name(rows[place], below(place), names)]
        for place in named or (place for place in candidates if has_text_above_numbers(rows[place], below(place))):
            return place + 1, rows[place]
        short = full[0] - 1
        if short >= 0 and len(rows[short]) == width - 1:
            header = completed(rows[short], below(short), may_be_numbered)
            is_title = is_lone(rows[short]) and not holds_a_name(rows[short], [], names)
            if len(header) == width and not is_title:
                return short + 1, header

    first = candidates[0] if candidates else end
    are_titles = all(is_lone(row) and not is_number(row[0]) for row in rows[:first])
    return first if are_titles and "number" in usual else 0, None

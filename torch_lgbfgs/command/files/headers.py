"""Where a table's header is, and which lines above it are titles."""

from collections import Counter
from collections.abc import Collection

from .cells import is_number

MOST_TITLES = 20  # lines
Row = list[str]


def kinds(row: Row) -> tuple[str, ...]:
    return tuple("number" if is_number(cell) else cell and "text" for cell in row)


def is_lone(row: Row, width: int) -> bool:
    """A spreadsheet pads a title with empty cells."""
    return width > 1 and not any(row[1:])


def is_header(first: Row, rest: list[Row], names: Collection[str]) -> bool:
    """A header holds one of `names`, or text above numbers, or the 0, 1, 2… that pandas writes."""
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


def top_of(rows: list[Row], width: int, names: Collection[str]) -> tuple[int, bool]:
    """The number of titles, and whether a header follows them. A row that looks like most others is never a title."""
    usual = Counter(kinds(row) for row in reversed(rows) if len(row) == width).most_common(1)[0][0]
    headers, titles = [], 0
    for place, row in enumerate(rows[:MOST_TITLES]):
        rest = [other for other in rows[place + 1 :] if len(other) == width]
        is_titled = is_lone(row, width) and not (rest and is_lone(rest[0], width))  # or all rows end in a separator
        if len(row) == width and not is_titled and is_header(row, rest, names):
            headers.append(place)
        if kinds(row) == usual:
            are_titles = all(is_lone(above, width) and not is_number(above[0]) for above in rows[:place])
            titles = place * (are_titles and "number" in usual)
            break
    named = [place for place in headers if any(cell.lower() in names for cell in rows[place])]
    return ((named or headers)[0], True) if headers else (titles, False)

"""What the user's flags say about the files, and what a table is once it has been read."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

USUAL_LABELS = ("y", "label", "labels", "target", "class")


class FileLayout(NamedTuple):
    """A field that is None is left to the file to settle."""

    features: str = "X"
    labels: str | None = None
    id: str = "id"
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None

    @property
    def label_names(self) -> tuple[str, ...]:
        """The names that a column of labels may have, in lower case."""
        return USUAL_LABELS if self.labels in (None, "y") else (str(self.labels).lower(),)


class Table(NamedTuple):
    path: Path
    frame: pd.DataFrame  # its index holds the numbers of the lines, or of a Parquet file's rows
    separator: str | None  # None for Parquet
    has_header: bool  # without one, the columns are named 1, 2, 3…
    gaps: dict[int, int]  # for each empty row that other rows follow, the count of rows above it and its line


def place_of(wrong: pd.Series) -> str:
    """Name the first row at which a mask over a table's rows is set."""
    return f"{wrong.index.name or 'line'} {wrong.idxmax()}"

"""Labelling new rows with a saved head."""

import argparse
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..probe import LinearProbe
from ..probe.head_file import HeadFile
from ..probe.matrix import FeatureMatrix
from .files.data import Data
from .files.errors import DataError
from .files.output import write_whole
from .inputs import is_leading, load

FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # what a spreadsheet would compute
PLAIN_NUMBER = re.compile(r"[-+]\d+(\.\d*)?")


def table_of(probe: LinearProbe, data: Data, is_multilabel: bool) -> pd.DataFrame:
    """With many labels to a row, `label` has the numbers of those that are likely, with spaces between."""
    probabilities = probe.predict_proba(FeatureMatrix.of(data.x))
    if is_multilabel:
        labels: Any = [" ".join(map(str, np.flatnonzero(row > 0.5))) for row in probabilities]
    else:
        labels = probe.classes_[probabilities.argmax(1)]
    ids = {} if data.ids is None else {"id": data.ids}
    each = pd.DataFrame(probabilities, columns=[f"p_{label}" for label in probe.classes_])
    return pd.concat([pd.DataFrame(ids | {"label": labels}), each], axis=1)


def as_text(cell: Any) -> Any:
    """A spreadsheet takes a cell that begins with an apostrophe for text."""
    is_formula = isinstance(cell, str) and FORMULA.match(cell) and not PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def write(table: pd.DataFrame, path: Path) -> None:
    file = io.BytesIO()
    if path.suffix.lower() == ".parquet":
        table.to_parquet(file, index=False)
    else:
        texts = {name: table[name].map(as_text) for name in ("id", "label") if name in table}
        table.assign(**texts).to_csv(file, index=False, lineterminator="\r\n")  # which quotes a cell with either
    write_whole(path, file.getvalue())


def predict(args: argparse.Namespace) -> None:
    if not is_leading():
        return
    try:
        probe, saved = LinearProbe.load(args.head), HeadFile.load(args.head)
    except ValueError as error:
        raise DataError(str(error)) from None
    if args.source.is_dir() and saved.backbone not in (None, args.backbone):
        raise DataError(f"{args.head}: it was fitted with --backbone {saved.backbone}; give that here too")
    data = load(args, args.source, None, None, saved.columns or ())
    if data.x.shape[1] != saved.weight.shape[1]:
        raise DataError(f"{args.source}: it has {data.x.shape[1]} features, but the head takes {saved.weight.shape[1]}")
    write(table_of(probe, data, saved.multilabel), args.predictions)
    print(f"Labelled {len(data.x):,} rows. Saved {args.predictions}.")

"""From the files that the flags name to labelled rows."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch.distributed as dist

from ..probe.matrix import FeatureMatrix
from ..probe.rows import Labelled
from .files import images
from .files.data import Data, bundled_digits, load_labelled, load_unlabelled
from .files.errors import DataError
from .files.layout import FileLayout


def is_leading() -> bool:
    return not dist.is_initialized() or dist.get_rank() == 0


def load(
    args: argparse.Namespace,
    source: Path | None,
    labels: Path | None,
    labels_flag: str | None,
    wanted: Sequence[str] = (),
) -> Data:
    """With no `labels_flag`, the rows need no labels."""
    if source is None:
        return bundled_digits()
    if not source.is_dir():
        features, key = args.keys or ("X", None)
        layout = FileLayout(features, key, args.id, args.encoding, args.decimal, args.header)
        if labels_flag is None:
            return load_unlabelled(source, layout, wanted)
        return load_labelled(source, labels, layout, wanted, labels_flag)
    if args.weights is None and not args.download:
        raise DataError(f"{source}: an image folder needs --weights FILE or --download")
    return images.extract(source, args.backbone, args.weights, args.out / "features", args.device, bool(labels_flag))


def load_in_turn(args: argparse.Namespace) -> tuple[Data, Data | None]:
    """The first rank goes first, so that the others find its cache."""
    if not is_leading():
        dist.barrier()
    try:
        data = load(args, args.source, args.labels, "--labels")
        return data, args.test and load(args, args.test, args.test_labels, "--test-labels", data.columns)
    finally:
        if dist.is_initialized() and is_leading():
            dist.barrier()


def split(y: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the training and the validation rows. Every class keeps at least one row for training."""
    order = np.random.default_rng(0).permutation(len(y))
    groups = np.split(order[y[order].argsort(kind="stable")], np.bincount(y).cumsum()[:-1])
    held = np.concatenate([rows[: min(round(share * len(rows)), len(rows) - 1)] for rows in groups])
    return np.setdiff1d(order, held), held


def labelled(data: Data, classes: np.ndarray) -> Labelled:
    """A label that is not among the `classes` gets the number −1, and so counts as an error."""
    spelt = lambda label: label if isinstance(label, str) else str(int(label))  # two files may differ in their type
    numbers = {spelt(label): number for number, label in enumerate(classes.tolist())}
    labels = np.array([numbers.get(spelt(label), -1) for label in data.y.tolist()])
    return Labelled(FeatureMatrix.of(data.x), labels, np.ones(len(labels)), len(classes))


def with_many_labels(x: np.ndarray, y: np.ndarray) -> Labelled:
    return Labelled(FeatureMatrix.of(x), y, np.ones(len(y)), y.shape[1])


def checked_test(args: argparse.Namespace, test: Data, data: Data, classes: np.ndarray) -> Labelled:
    if test.x.shape[1] != (width := data.x.shape[1]):
        raise DataError(f"--test {args.test}: it has {test.x.shape[1]} features, but the training rows have {width}")
    y = test.y
    if data.y.ndim > y.ndim and np.isin(y, classes).all():  # its rows happen to be one-hot
        y = y[:, None] == classes
    if y.shape[1:] != data.y.shape[1:]:
        theirs, ours = (f"a matrix of {each.shape[1]}" if each.ndim > 1 else "one a row" for each in (y, data.y))
        raise DataError(f"--test {args.test}: its labels are {theirs}, but the training labels are {ours}")
    if y.ndim > 1:
        return with_many_labels(test.x, y)
    rows = labelled(test, classes)
    if unknown := test.y[rows.labels < 0].tolist():
        problem = f"{len(unknown)} rows have a label that no training row has, such as {unknown[0]!r}"
        if len(unknown) == len(rows):
            raise DataError(f"--test {args.test}: all {problem}; the first class is {classes.tolist()[0]!r}")
        warn(f"--test {args.test}: {problem}. They count as errors.")
    return rows


def warn(message: object, *_: object) -> None:
    if is_leading():
        print(f"warning: {message}", file=sys.stderr)

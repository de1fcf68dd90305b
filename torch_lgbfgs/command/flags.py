"""Types for flags, so that a bad value is refused by its flag's name before any work starts."""

import codecs
import math
import os
import tempfile
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

import torch

from .. import options
from ..probe.arguments import usable_device


def number(kind: type, allowed: str, accepts: Callable[[float], bool]) -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            if math.isfinite(value := kind(text)) and accepts(value):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"must be {allowed}, not {text!r}")

    return read


count = number(int, "a whole number above 0", lambda value: value > 0)
positive = number(float, "a number above 0", lambda value: value > 0)
share = number(float, "between 0 and 1", lambda value: 0 < value < 1)


def tolerance(text: str) -> float:
    """Read a tolerance. A negative value turns its test off, as it does for the optimizer."""
    try:
        return options.tolerance("", float(text))
    except ValueError:
        raise ArgumentTypeError(f"must be a number, not {text!r}") from None


def device(text: str) -> torch.device:
    try:
        return usable_device(text)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from None


def encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ArgumentTypeError(f"there is no encoding {text!r}; try cp1252 or utf-16-le") from None


def table(text: str) -> Path:
    """Read the path of a table to write, in a folder that exists or can be made."""
    path = Path(text)
    if path.suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise ArgumentTypeError(f"must be a .csv or a .parquet file, not {text!r}")
    folder(str(path.parent))
    return path


def folder(text: str) -> Path:
    """Read the path of a folder that exists or can be made, without making it yet."""
    try:
        nearest = next(path for path in (Path(text), *Path(text).absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ArgumentTypeError(f"{nearest} is no folder")
        with tempfile.TemporaryFile(dir=nearest):
            return Path(text)
    except OSError as error:
        raise ArgumentTypeError(f"{text} cannot be written to: {error.strerror}") from None

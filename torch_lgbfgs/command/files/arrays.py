"""Arrays from the files of NumPy, torch and safetensors. Nothing is loaded with pickle."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .errors import DataError
from .layout import FileLayout
from .rows import FileRows

ARRAYS = (".npz", ".npy", ".pt", ".pth", ".safetensors")


def open_arrays(path: Path) -> Mapping[str, Any]:
    """Return a file's entries by name. A pair is features and labels, and a longer tuple is named by place."""
    suffix = path.suffix.lower()
    if suffix == ".safetensors":
        from safetensors.torch import load_file

        return load_file(path)
    if suffix in (".npy", ".npz"):
        found = np.load(path, mmap_mode="r", allow_pickle=False)
    else:
        found = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    if isinstance(found, tuple | list) and any(isinstance(part, tuple | dict) for part in found):
        raise DataError(f"{path}: it holds a list of records; save one tensor of features and one of labels")
    if isinstance(found, tuple | list) and 0 < len(found) <= 8 and getattr(found[0], "ndim", 0) > 1:
        return dict(zip("Xy" if len(found) == 2 else map(str, range(len(found))), found, strict=True))
    return found if isinstance(found, Mapping) else {"": found}


def entry(entries: Mapping[str, Any], key: str, path: Path) -> np.ndarray:
    if key not in entries and len(entries) != 1:
        names = ", ".join(map(repr, entries)) or "none"
        raise DataError(f"{path}: there is no key {key!r}; it has {names}. Name the features and labels with --keys")
    value = entries[key if key in entries else next(iter(entries))]
    if isinstance(value, tuple | list) and value and all(isinstance(part, torch.Tensor) for part in value):
        value = torch.cat(value) if value[0].dim() > 1 else torch.stack(value)  # batches, or rows
    if not isinstance(value, torch.Tensor):
        return np.asanyarray(value)
    is_foreign = value.is_floating_point() and value.element_size() < 4 and value.dtype != torch.float16
    return (value.float() if is_foreign else value).detach().to_dense().numpy()


def rows_of(entries: Mapping[str, Any], key: str, layout: FileLayout, path: Path) -> FileRows:
    """Return one entry, with the file's ids if it has one for each row."""
    values = entry(entries, key, path)
    ids = entry(entries, layout.id, path) if layout.id in entries else None
    if ids is None or ids.size != len(values):
        return FileRows(path, values)
    return FileRows(path, values, pd.Series(ids.ravel().astype(str) if ids.dtype.kind == "S" else ids.ravel()))

"""The error for a user's file, which names the file and the cause."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

POINTER = b"version https://git-lfs"


class DataError(Exception):
    pass


class DataWarning(UserWarning):
    """A file was read in a way that its user should know of."""


def is_pointer(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(POINTER)) == POINTER


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        if is_pointer(path):
            raise DataError(f"{path}: it is a Git LFS pointer, and not the data; fetch those with git lfs pull")
        yield
    except pickle.UnpicklingError:
        raise DataError(f"{path}: it holds more than tensors and plain values, and pickle is not used") from None
    except DataError:
        raise
    except ImportError as error:
        raise DataError(
            f'{path}: reading it needs a library ({error}); it is in the extra "probe" of torch-lgbfgs'
        ) from None
    except Exception as error:  # each format's reader has its own kinds for a damaged file
        cause = str(getattr(error, "strerror", None) or error).strip()
        if isinstance(error, LookupError) or not cause:
            cause = "the file is damaged, or is not what its name says"
        elif "pickle" in cause or "Python objects" in cause:
            cause = "it is no plain array, and pickle is not used; save text labels with .astype(str)"
        raise DataError(f"{path}: {cause}") from None

"""The error for a user's file, which names the file and the cause."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class DataError(Exception):
    pass


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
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

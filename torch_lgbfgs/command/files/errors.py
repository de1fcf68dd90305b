"""The error for a user's file, which names the file and the cause."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

DAMAGED = "it is truncated or damaged, or is another kind of file, such as a Git LFS pointer"


class DataError(Exception):
    pass


class DataWarning(UserWarning):
    """A file was read in a way that its user should know of."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except ImportError as error:
        raise DataError(f'{path}: reading it needs the extra "probe" of torch-lgbfgs ({error})') from None
    except Exception as error:  # each format's reader has its own kinds for a damaged file
        cause = str(error).strip()
        if isinstance(error, pickle.UnpicklingError) or "pickle" in cause or "Python objects" in cause:
            plain = "it holds more than plain arrays, and pickle is not used; save text with .astype(str)"
            raise DataError(f"{path}: {plain}. Otherwise {DAMAGED}") from None
        raise DataError(f"{path}: {getattr(error, 'strerror', None) or f'{DAMAGED} ({cause})'}") from None

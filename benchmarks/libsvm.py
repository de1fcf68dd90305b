"""A reader for LIBSVM's text files."""

import io
from pathlib import Path

from sklearn.datasets import load_svmlight_file

from torch_lgbfgs.command.files.data import Data, checked
from torch_lgbfgs.command.files.errors import DataError, reading
from torch_lgbfgs.command.files.text import read_lines


def load_libsvm(path: Path) -> Data:
    """A LIBSVM file, plain or compressed with gzip, bzip2 or xz."""
    with reading(path):
        # Only comments may hold other characters than ASCII, so a wrong guess cannot change a number.
        lines = [
            line.replace("\u2212", "-").replace("\xa0", " ").encode() for line in read_lines(path, errors="replace")
        ]
    try:
        x, y = load_svmlight_file(io.BytesIO(b"".join(lines)))
    except (ValueError, OverflowError):
        for number, line in enumerate(lines, 1):
            try:
                load_svmlight_file(io.BytesIO(line))
            except (ValueError, OverflowError) as error:
                raise DataError(f"{path}: line {number} is not 'label index:value ...' ({error})") from None
        raise
    return checked(Data(x.toarray(), y), path, path)

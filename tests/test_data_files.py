import bz2
import gzip
import lzma
import re
import struct
from pathlib import Path

import data_files
import numpy as np
import pytest
import torch
from data_files import DataError

TEXT = "+1 1:0.5 3:-2e1  # café\n-1 2:4\n"
X, Y = np.arange(8.0).reshape(4, 2), np.array([3, 7, 7, 3])


@pytest.mark.parametrize(
    "content",
    [
        *(pack(TEXT.encode()) for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(
            TEXT.replace(*change).encode()
            for change in [("\n", "\r\n"), ("\n", "\r"), (" ", "\t"), (" ", "\xa0"), ("-", "−")]
        ),
    ],
    ids=range(13),
)
def test_a_libsvm_file_reads_alike_however_it_was_saved(content, tmp_path):
    (tmp_path / "set").write_bytes(content)
    x, y = data_files.load_libsvm(tmp_path / "set")
    assert (x.tolist(), y.tolist()) == ([[0.5, 0, -20], [0, 4, 0]], [1, -1])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1 1:2\n-1 1:0,5\n", "line 2"),
        (b"1 1:nan\n", "row 0, column 0"),
        (b"", "no features"),
        (b"\x1f\x8b\x08", "ended"),
    ],
)
def test_a_bad_libsvm_file_is_named_with_the_cause(content, cause, tmp_path):
    (tmp_path / "set").write_bytes(content)
    with pytest.raises(DataError, match=f"set: .*{cause}"):
        data_files.load_libsvm(tmp_path / "set")


def test_each_array_format_gives_the_same_data(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", X=X.astype("f2"), y=Y[:, None])
    np.save(tmp_path / "x.npy", np.asfortranarray(X.astype(">f4")))
    np.save(tmp_path / "y.npy", Y.astype("f8"))
    torch.save({"X": torch.tensor(X).bfloat16().requires_grad_(), "y": Y.tolist()}, tmp_path / "a.pt")
    torch.save(torch.tensor(X), tmp_path / "x.pt")
    for source, labels in [("a.npz", None), ("a.pt", None), ("x.npy", "y.npy"), ("x.pt", "a.npz")]:
        x, y = data_files.load_arrays(tmp_path / source, labels and tmp_path / labels)
        assert (x.tolist(), y.tolist()) == (X.tolist(), Y.tolist())


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.npz", {"X": X, "y": Y[:3]}, "4 rows of features, but .* has 3 labels"),
        ("a.npz", {"X": np.where(X == 5, np.nan, X), "y": Y}, "row 2, column 1 is NaN"),
        ("a.npz", {"features": X, "y": Y}, "no key 'X'; it has 'features', 'y'"),
        ("a.npz", {"X": X, "y": Y.astype(object)}, "pickle is not used"),
        ("a.npz", {"X": X, "y": Y / 2}, "row 0 is 1.5, which is no class"),
        ("a.npz", {"X": X[0], "y": Y}, "shaped"),
        ("a.npz", {"X": X, "y": X}, "one number or string per row"),
        ("a.pt", {"X": torch.tensor(X), "y": Path()}, "pickle is not used"),
        ("a.pt", torch.tensor(X), "no labels"),
        ("a.npy", b"", "no labels"),
        ("a.npz", b"PK\x03\x04 cut short", "zip"),
        ("a.pt", b"", "damaged"),
        ("a.pt", b"hello", "damaged"),
        ("a.csv", b"1,2", "expected an .npz"),
        ("a.npz", None, "No such file"),
    ],
)
def test_a_bad_array_file_is_named_with_the_cause(name, content, cause, tmp_path):
    path = tmp_path / name
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content is not None:
        torch.save(content, path) if name.endswith(".pt") else np.savez(path, **content)
    with pytest.raises(DataError, match=f"^{re.escape(str(path))}: .*{cause}"):
        data_files.load_arrays(path)


def test_packed_mnist_is_read_and_left_as_it_is(tmp_path):
    pytest.importorskip("torchvision")
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte.gz").write_bytes(
            gzip.compress(struct.pack(">4i", 2051, 2, 28, 28) + b"\xff" * 1568)
        )
        (raw / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(struct.pack(">2i", 2049, 2) + b"\x04\x09"))
    x, y = data_files.load_mnist(tmp_path)
    assert (x.shape, x.min(), y.tolist(), len(list(raw.iterdir()))) == ((2, 784), 1, [4, 9], 4)
    with pytest.raises(DataError, match="not found"):
        data_files.load_mnist(raw)

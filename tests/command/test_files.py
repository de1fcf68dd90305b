import bz2
import gzip
import itertools
import lzma
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from libsvm import load_libsvm

from torch_lgbfgs.command.files.data import load_labelled
from torch_lgbfgs.command.files.errors import DataError
from torch_lgbfgs.command.files.layout import FileLayout

TEXT = "+1 1:0.5 3:-2e1  # café\n-1 2:4\n"
X, Y = np.arange(8.0).reshape(4, 2), np.array([3, 7, 7, 3])


def read(path, labels=None, wanted=(), keys=("X", None), **flags):
    return load_labelled(path, labels, FileLayout(*keys, **flags), wanted)


@pytest.mark.parametrize(
    "content",
    [
        *(pack(TEXT.encode()) for pack in (bytes, gzip.compress, bz2.compress, lzma.compress)),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        *(
            TEXT.replace(*change).encode()
            for change in [("\n", "\r\n"), ("\n", "\r"), (" ", "\t"), (" ", "\xa0"), ("-", "−")]
        ),
    ],
    ids=range(12),
)
def test_a_libsvm_file_reads_alike_however_it_was_saved(content, tmp_path):
    (tmp_path / "set").write_bytes(content)
    x, y, *_ = load_libsvm(tmp_path / "set")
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
        load_libsvm(tmp_path / "set")


def test_each_array_format_gives_the_same_data(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", X=X.astype("f2"), y=Y[:, None])
    np.save(tmp_path / "x.npy", np.asfortranarray(X.astype(">f4")))
    np.save(tmp_path / "y.npy", Y.astype("f8"))
    torch.save({"X": torch.tensor(X).bfloat16().requires_grad_(), "y": Y.tolist()}, tmp_path / "a.pt")
    torch.save(torch.tensor(X), tmp_path / "x.pt")
    torch.save((torch.tensor(X)[:, :, None, None], torch.tensor(Y)), tmp_path / "pair.pt")
    safetensors.torch.save_file({"X": torch.tensor(X).bfloat16(), "y": torch.tensor(Y)}, tmp_path / "a.safetensors")
    safetensors.torch.save_file({"embeddings": torch.tensor(X)}, tmp_path / "x.safetensors")
    pd.DataFrame(X, index=[9, 5, 6, 1]).add_prefix("x").assign(label=Y).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"text": list("abcd"), "embedding": list(X), "y": Y}).to_parquet(tmp_path / "lists.parquet")
    np.savetxt(tmp_path / "x.txt.gz", X)
    np.savetxt(tmp_path / "a.csv", np.c_[X, Y], delimiter=",", header="a,b,y")
    whole = ["a.npz", "a.pt", "pair.pt", "a.safetensors", "a.parquet", "lists.parquet", "a.csv"]
    apart = [(name, "y.npy") for name in ("x.npy", "x.safetensors", "x.txt.gz", "a.csv")]
    for source, labels in [*((name, None) for name in whole), *apart, *(("x.pt", name) for name in whole)]:
        x, y, *_ = read(tmp_path / source, labels and tmp_path / labels)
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
        ("a.pt", torch.tensor(X), "no labels.*--labels"),
        ("a.npy", b"", "no labels.*--labels"),
        ("a.npz", b"PK\x03\x04 cut short", "zip"),
        ("a.pt", b"", "damaged"),
        ("a.pt", b"hello", "damaged"),
        ("a.xlsx", b"1,2", "expected an .npz"),
        ("a.npz", {"X": np.ones((4, 2, 2)), "y": Y}, "pool or flatten"),
        ("a.npz", {"X": X, "y": 2 * np.eye(4)}, "0s and 1s, but row 0 is"),
        ("a.pt", (torch.tensor(X),) * 3, "it has '0', '1', '2'.*--keys"),
        ("a.pt", [(torch.ones(2), 1), (torch.ones(2), 0)], "list of records"),
        ("a.safetensors", b"cut", "header"),
        ("a.parquet", b"cut", "Parquet"),
        ("a.csv", b"\n,,\n", "empty"),
        ("a.csv", b"a,y\n", "no rows"),
        ("a.csv", b"Report,\n\na,y\nx,0\n1,0\n", "line 4, column 'a' holds 'x'"),
        ("a.csv", b'a,y\n1,"red\napple"\n,"pear"\n', "line 4, column 'a' holds ''"),
        ("a.csv", b'a,y\n1,"pear\n2,plum\n', "line 2 opens a quotation mark"),
        ("a.csv", b"a,y\n1,234,0\n2,345,1\n3,456,1\n", "line 1 has 2 cells, but the table has 3"),
        ("a.csv", b"a,y\n1,\n2,\n", "line 2 has no label"),
        ("a.csv", b"a,file,y\n1,cat.png,0\n", "column 'file' holds 'cat.png'; remove the column"),
        ("a.csv", b"1.5,2\n2.5,3\n", "it has columns '1', '2'.*--keys X COLUMN.*--labels"),
        ("a.csv", b"class,label,a\n1,2,3\n", "'class' or 'label'"),
        ("a.csv", "a,y\n1,été\n".encode("cp1252"), "line 2 is not utf-8.*--encoding"),
        ("a.csv", "a,y\n1,0\n".encode("utf-16-le"), "--encoding utf-16-le"),
        ("a.csv", b"a,b,y\n\n1,2,0\n1,0\n1,2,0\n", "line 4 has 2 cells"),
        ("a.csv", b"a,b,y\n1,2,0\n\n1,,0\n", "line 4, column 'b' holds ''"),
        ("a.csv", b"a,b,y\n1,2,0\n1,2,\n", "line 3 has no label"),
        ("a.csv", b"a,y\n1,0\n1,NA\n1,1\n", "line 3 has the label 'NA' among numbers"),
        ("a.csv", b"a;y\n1,234;0\n2;1\n", "line 2, column 'a' holds '1,234'.*--decimal"),
        ("a.csv", b"a;b;y\n1,5;1.25;0\n", "line 2, column 'a' holds '1,5'.*decimal mark"),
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
        read(path)


TABLE = "a,b,label\n0.5,-20,été\n1,4,NA\n0.25,0,big cat\n"


@pytest.mark.parametrize(
    ("content", "options"),
    [
        *((TABLE.encode(encoding), {}) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
        *((TABLE.encode(encoding), {"encoding": encoding}) for encoding in ("cp1252", "utf-32", "utf-16-le")),
        (TABLE.encode("utf-8-sig"), {"encoding": "cp1252"}),
        *(
            (TABLE.replace(*change).encode(), {})
            for change in [(",", ";"), (",", "\t"), (",", " | "), ("\n", "\r"), ("\n", ",\r\n,,,\n\n"), ("-", "−")]
        ),
        (("sep=;\n" + TABLE.replace(",", ";").replace(".", ",")).encode(), {}),
        (TABLE.replace("big cat", '"big cat"').replace(",", "  ").encode(), {}),
        (TABLE.replace("label", "kind").encode(), {"keys": ("X", "kind")}),
        (TABLE.split("\n", 1)[1].encode(), {"keys": ("X", "3")}),
        (",0,1,y\n7,0.5,-20,été\n8,1,4,NA\n9,0.25,0,big cat".encode(), {}),
    ],
    ids=lambda value: "",
)
def test_a_table_reads_alike_however_it_was_saved(content, options, tmp_path):
    (tmp_path / "a.csv").write_bytes(content)
    x, y, *_ = read(tmp_path / "a.csv", **options)
    assert (x.tolist(), y.tolist()) == ([[0.5, -20], [1, 4], [0.25, 0]], ["été", "NA", "big cat"])


@pytest.mark.parametrize("width", [1, 2, 5])
@pytest.mark.parametrize("options", [{}, {"index": False}, {"index": False, "header": False}])
def test_what_pandas_writes_by_default_is_read(width, options, tmp_path):
    x = np.arange(4 * width).reshape(4, -1) / 8
    pd.DataFrame(x).to_csv(tmp_path / "x.csv", **options)
    pd.Series(Y).to_csv(tmp_path / "y.csv", **options)
    found = read(tmp_path / "x.csv", tmp_path / "y.csv")
    assert (found.x.tolist(), found.y.tolist()) == (x.tolist(), Y.tolist())


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("y.txt", "3\n7\n\n7\n3", [3, 7, 7, 3]),
        ("y.txt", "digit\n3.0e+00\n7\n7\n3.0e+00\n", [3, 7, 7, 3]),
        ("y.txt", "0101\n101\n101\n0101\n", ["0101", "101", "101", "0101"]),
        ("y.txt", "01 02 02 01\n", ["01", "02", "02", "01"]),
        ("y.csv", "Answers\nfile,label\na,x\nb,z\nc,z\nd,x\n", ["x", "z", "z", "x"]),
        ("y.txt", "3 7 7 3\n", [3, 7, 7, 3]),
        ("y.txt", "1 0\n0 1\n0 1\n1 0\n", [0, 1, 1, 0]),
        ("y.txt", "big cat\nsmall dog \nsmall dog\nbig cat\n", ["big cat", "small dog", "small dog", "big cat"]),
        ("y.txt", "tench, fish\nowl, bird\n" * 2, ["tench, fish", "owl, bird"] * 2),
        ("y.txt", "animal\ncat\ndog\ndog\ncat\n", ["cat", "dog", "dog", "cat"]),
        ("y.txt", "y\nn\nn\ny\n", ["y", "n", "n", "y"]),
        ("y.txt", "cat\n1\n2\ncat\n", ["cat", "1", "2", "cat"]),
        ("y.csv", "file;Label\na;x\nb;z\nc;z\nd;x\n", ["x", "z", "z", "x"]),
    ],
)
def test_labels_are_read_from_text(name, content, expected, tmp_path):
    np.save(tmp_path / "x.npy", X)
    (tmp_path / name).write_text(content)
    assert read(tmp_path / "x.npy", tmp_path / name).y.tolist() == expected


def test_a_second_tables_columns_are_matched_by_name(tmp_path):
    (tmp_path / "a.csv").write_text("a,b,c,y\n1,2,3,0\n")
    (tmp_path / "b.csv").write_text("y,c,a,b\n0,30,10,20\n")
    wanted = read(tmp_path / "a.csv").columns
    assert read(tmp_path / "b.csv", wanted=wanted).x.tolist() == [[10, 20, 30]]


def test_one_hot_labels_become_their_columns_numbers(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=np.eye(8, dtype=bool)[Y])
    assert read(tmp_path / "a.npz").y.tolist() == Y.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        ("0101", "101"),
        ("07", "08"),
        ("1.1", "1.10"),
        ("25.0", "25.00"),
        ("1e3", "2e3"),
        ("+1", "1"),
        ("9" * 20, "8"),
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_text_labels_stay_as_written(labels, name, tmp_path):
    table = pd.DataFrame({"a": [0.5] * 4, "y": labels * 2})
    (table.to_csv if name == "a.csv" else table.to_parquet)(tmp_path / name)
    assert read(tmp_path / name).y.tolist() == [*labels * 2]


@pytest.mark.parametrize("form", ["{}.", "{:.3f}", "{:.3E}", "{:.0e}", "{:.18e}", "{:+}", "{},0", "{},000E+00"])
def test_whole_numbers_stay_numbers_however_they_are_spelt(form, tmp_path):
    (tmp_path / "a.csv").write_text("a;y\n" + "".join(f"5;{form.format(label)}\n" for label in Y))
    assert read(tmp_path / "a.csv").y.tolist() == Y.tolist()


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("width", [1, 3])
@pytest.mark.parametrize("words", [2, 4])
@pytest.mark.parametrize(("separator", "mark"), [*itertools.permutations(",;|", 2), ("\t", ";")])
def test_a_label_may_hold_another_separator(separator, mark, words, width, header, tmp_path):
    labels = [mark.join(letters[:words]) for letters in ("abcd", "efgh") * 2]
    table = pd.DataFrame(np.arange(4 * width).reshape(4, -1) / 8).add_prefix("x").assign(y=labels)
    table.to_csv(tmp_path / "a.csv", sep=separator, index=False, header=header)
    x, y, *_ = read(tmp_path / "a.csv", keys=("X", "y" if header else str(width + 1)))
    assert (x.tolist(), y.tolist()) == (table.iloc[:, :-1].to_numpy().tolist(), labels)


def test_parquet_labels_keep_their_type(tmp_path):
    for labels in (["1", "2"], [1, 2], [True, False], pd.Categorical([4, 2]), pd.Categorical(["4", "2"])):
        pd.DataFrame({"a": [0.5, 1], "y": labels}).to_parquet(tmp_path / "a.parquet")
        assert repr(read(tmp_path / "a.parquet").y.tolist()) == repr(np.array(labels).tolist())


@pytest.mark.parametrize("title", ["", "Survey\n\n", "Survey,,\nSaved on,2024-05-01,\n,,\n", "Orchard, north, 2024\n"])
@pytest.mark.parametrize("header", ["a,b,y", '"length\n(cm)",b,y', "0,1,y"])
def test_titles_and_line_breaks_in_quotes_give_the_clean_table(title, header, tmp_path):
    rows = '0.5,2,"red\r\n\r\napple"\r\n1.5,3,5" nail\r\n2.5,4,"a ""b"",\nc"\r\n3.5,5,pear\r\n4.5,6,pear'
    (tmp_path / "a.csv").write_bytes(f"{title}{header}\n{rows}".encode())
    x, y, *_ = read(tmp_path / "a.csv")
    assert x.tolist() == [[k + 0.5, k + 2] for k in range(5)]
    assert y.tolist() == ["red\n\napple", '5" nail', 'a "b",\nc', "pear", "pear"]


@pytest.mark.parametrize(
    "rows",
    [
        '"1,234","2,345.5",0\n"1,000,000",0.25,1',
        '1234,"2,345.5",0\n"10,00,000",.25,1',
        "1.234;2.345,5;0\n1000000;0,25;1",
        "1 234;2\u202f345,5;0\n1\xa0000\xa0000;0,25;1",
        "1'234,2'345.5,0\n1e6,0.25,1",
    ],
)
def test_thousands_are_read_where_the_table_shows_its_decimal_mark(rows, tmp_path):
    (tmp_path / "a.csv").write_text("Title\n" + rows, encoding="utf-8")
    assert read(tmp_path / "a.csv", keys=("X", "3")).x.tolist() == [[1234, 2345.5], [1e6, 0.25]]

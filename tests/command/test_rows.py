"""A row keeps its identity from the file to the prediction, and what a file does not settle is an error."""

import gzip
import os

import numpy as np
import pandas as pd
import pytest
import torch

from torch_lgbfgs import command
from torch_lgbfgs.command.files.data import load_labelled, load_unlabelled
from torch_lgbfgs.command.files.errors import DataError, DataWarning
from torch_lgbfgs.command.files.labels import require_classes, warn_of_similar
from torch_lgbfgs.command.files.layout import FileLayout
from torch_lgbfgs.probe import LinearProbe

HEADERS = {
    "words": lambda width: [f"f{place}" for place in range(width)],
    "years": lambda width: [str(2001 + place) for place in range(width)],
    "wavelengths": lambda width: [f"{400 + 7.31 * place**1.5:.2f}" for place in range(width)],
    "wavenumbers": lambda width: [str(4000 - 4 * place) for place in range(width)],
    "places": lambda width: [str(place) for place in range(width)],
}
PREDICT = ["--head", "results/head.pt", "--predictions", "p.csv"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(tmp_path, **texts):
    for name, text in texts.items():
        (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
    return [tmp_path / f"{name}.csv" for name in texts]


def save_as_drawn(rng, table, path, header=True):
    separator = rng.choice([",", ";", "\t", "|", " "])
    decimal = "," if separator == ";" and rng.random() < 0.5 else "."
    text = table.to_csv(sep=separator, decimal=decimal, index=False, header=header, lineterminator="\n")
    lines = text.splitlines()
    lines.insert(rng.integers(1, len(lines)), "")
    lines += [separator * (table.shape[1] - 1)] * rng.integers(3)
    title = [[], ["Survey"], ["# by a script", ""]][rng.integers(3)]
    raw = rng.choice(["\n", "\r\n", "\r", "\r\r\n"]).join(title + lines).encode(rng.choice(["utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(raw) if rng.random() < 0.2 else raw)


@pytest.mark.parametrize("header", [*HEADERS, None])
def test_drawn_tables_give_their_own_rows_or_ask_about_the_header(header, tmp_path):
    loaded = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        shape = rng.integers(10, 60), rng.choice([3, 5, 12])
        x = rng.integers(0, 200, shape) if seed % 3 == 0 else rng.normal(size=shape).round(5)
        names = HEADERS[header](shape[1]) if header else []
        save_as_drawn(rng, pd.DataFrame(x, columns=names or None), tmp_path / "x.csv", bool(header))
        try:
            found = load_unlabelled(tmp_path / "x.csv", FileLayout())
            loaded += 1
        except DataError as error:
            assert "--header or --no-header" in str(error)
            found = load_unlabelled(tmp_path / "x.csv", FileLayout(header=bool(header)))
        if header == "wavelengths" and seed % 3 == 0 and shape[1] < 8:
            continue  # the next test has these, which nothing but the training names can tell from data
        assert np.allclose(found.x, x) and found.columns == names, seed
    assert loaded >= {"wavelengths": 10, "years": 20, "wavenumbers": 20}.get(header, 29)


@pytest.mark.parametrize("header", HEADERS)
def test_the_training_names_are_a_header_in_any_order(header, tmp_path):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x = rng.integers(10, 200, (rng.integers(1, 30), rng.integers(2, 9)))
        table = pd.DataFrame(x, columns=HEADERS[header](x.shape[1]))
        table.sample(frac=1, axis=1, random_state=seed).to_csv("x.csv", index=False)
        assert load_unlabelled(tmp_path / "x.csv", FileLayout(), [*table.columns]).x.tolist() == x.tolist()


@pytest.mark.parametrize("names", ["2020,2021,2022", "1990,1991,1992"])
def test_other_years_do_not_stand_in_for_the_training_years(names, tmp_path):
    (path,) = write(tmp_path, x=f"{names}\n0.5,0.1,0.7\n0.2,0.9,0.3\n")
    with pytest.raises(DataError, match="lacks the training rows' columns? '2019'"):
        load_unlabelled(path, FileLayout(), ["2019", "2020", "2021"])


@pytest.mark.parametrize("first", ["3,17,0", "1,2,3", "3,3,3"])
def test_a_columns_number_names_it_whatever_the_cells_say(first, tmp_path):
    (path,) = write(tmp_path, x=first + "\n" + "".join(f"{10 + n},{40 + n % 7},{n % 2}\n" for n in range(20)))
    assert load_labelled(path, None, FileLayout(labels="3")).y.tolist() == [int(first[-1]), *[0, 1] * 10]


def test_a_missing_value_in_the_first_row_is_no_name(tmp_path):
    (path,) = write(tmp_path, x="NA,0.5\n0.1,0.2\n0.4,0.3\n")
    with pytest.raises(DataError, match="line 1, column '1' holds 'NA'"):
        load_unlabelled(path, FileLayout(), ["a", "b"])


@pytest.mark.parametrize("kinds", ["csv csv", "csv parquet", "parquet csv", "npz csv", "npz npz"])
@pytest.mark.parametrize("spelt", [int, "s{}".format, "{:04}".format])
def test_labels_are_joined_by_id(kinds, spelt, tmp_path):
    rng = np.random.default_rng(0)
    ours, theirs = rng.permutation(40)[:30], rng.permutation(40)
    paths = [tmp_path / f"{name}.{kind}" for name, kind in zip("xy", kinds.split(), strict=True)]
    for path, rows, name in zip(paths, (ours, theirs), ("X", "y"), strict=True):
        ids, values = [spelt(row) for row in rows], rows if name == "y" else rows[:, None] + 0.5
        table = pd.DataFrame({"id": ids, name: values.ravel()})
        if path.suffix == ".npz":
            np.savez(path, id=ids, **{name: values})
        else:
            table.set_index("id").to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    found = load_labelled(*paths)
    assert found.y.tolist() == ours.tolist() == (found.x[:, 0] - 0.5).tolist()


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ("id,a\n1,.5\n2,.7\n", "id,y\n0,u\n1,v\n", "lacks 1 of the ids in .* such as '2'.*--id"),
        ("id,a\n1,.5\n2,.7\n", "id,y\n2,u\n1,v\n1,u\n", "the id '1' twice"),
        ("n,a\n1,.5\n2,.7\n", "n,y\n2,u\n1,v\n", "another order.*--id 'n'"),
        (",a\n0,.5\n1,.7\n", ",y\n1,u\n0,v\n", "another order.*--id ''"),
        ("a,b\n1,.5\n,\n2,.7\n3,.2\n", "y\nu\nv\n\nu\n", "line 3 is an empty row"),
        ("id,b\n1,.5\n,\n2,.7\n3,.2\n", "y\nu\nv\n\nu\n", "line 4 is an empty row"),
        ("a,b\n1,.5\n,\n2,.7\n3,.2\n", "id,y\n1,u\n2,v\n,\n3,u\n", "line 3 is an empty row"),
        ("x,y\n1,5\n2,7\n", "label\nu\nv\n", "'y' may be a feature.*--keys X label keeps it"),
    ],
)
def test_rows_that_cannot_be_paired_are_refused(x, y, cause, tmp_path):
    with pytest.raises(DataError, match=cause):
        load_labelled(*write(tmp_path, x=x, y=y))


@pytest.mark.parametrize(
    ("x", "y", "layout", "columns"),
    [
        ("n,a\n1,.5\n2,.7\n", "n,y\n2,v\n1,u\n", FileLayout(id="n"), ["a"]),
        (",a\n0,.5\n1,.7\n", ",y\n1,v\n0,u\n", FileLayout(id=""), ["a"]),
        ("id,a\n1,.5\n1,.7\n", "id,y\n1,u\n1,v\n", FileLayout(), ["a"]),
        ("x,y\n1,5\n2,7\n", "u\nv\n", FileLayout(labels="label"), ["x", "y"]),
        ("x,y\n1,5\n2,7\n", "u\nv\n", FileLayout(labels="y"), ["x"]),
    ],
)
def test_the_named_flag_settles_the_pairing(x, y, layout, columns, tmp_path):
    found = load_labelled(*write(tmp_path, x=x, y=y), layout)
    assert (found.y.tolist(), found.columns) == (["u", "v"], columns)


@pytest.mark.parametrize("text", ["a,b\n1,2\n,\n3,4\n", 'a\n1\n""\n3\n', "a\n1\n\n3\n"])
def test_an_empty_row_among_rows_without_ids_is_refused(text, tmp_path):
    with pytest.raises(DataError, match="line 3 is an empty row.*--id"):
        load_unlabelled(*write(tmp_path, x=text), FileLayout())


@pytest.mark.parametrize(
    "ids", [["+4412", "+4413"], ["1.0", "2.0"], ["1e3", "007"], ["e\u0301", "a\xa0b"], ["7", "-8"]]
)
def test_each_row_has_one_prediction_with_its_id_as_it_was_written(ids, run, tmp_path):
    write(tmp_path, t="a,y\n" + "-1,u\n1,v\n" * 5, n=f"key,a\n{ids[0]},1\n,\n{ids[1]},-1\n")
    run(command, "t.csv", "--penalties", 0.1)
    run(command, "n.csv", "--id", "key", *PREDICT)
    assert pd.read_csv("p.csv", dtype=str)[["id", "label"]].to_numpy().tolist() == [[ids[0], "v"], [ids[1], "u"]]


@pytest.mark.parametrize(
    "text",
    [
        "Unnamed: 0.1,Unnamed: 0,a,b,label\n0,0,.5,2,u\n1,1,.7,3,v\n",
        '"","X","a","b","label"\n"1",1,.5,2,"u"\n"2",2,.7,3,"v"\n',
        "...1,a,b,label\n4,.5,2,u\n9,.7,3,v\n",
        '"a" "b" "label"\n"1" .5 2 "u"\n"2" .7 3 "v"\n',
        '"a","b","label"\n"7",.5,2,"u"\n"2",.7,3,"v"\n',
        "a\tb\tlabel\n1\t.5\t2\tu\n2\t.7\t3\tv\n",
        "# Survey\na,b,label\nfirst,.5,2,u\nsecond,.7,3,v\n",
        "a,b,label\n.5,2,u,\n.7,3,v,\n",
    ],
)
def test_the_row_names_of_pandas_and_r_are_no_features(text, tmp_path):
    x, y, columns, _ = load_labelled(*write(tmp_path, x=text))
    assert (x.tolist(), y.tolist(), columns) == ([[0.5, 2], [0.7, 3]], ["u", "v"], ["a", "b"])


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize("form", ["{:.3f}", "{:.2f}", "{:.0f}"])
@pytest.mark.parametrize("cell", ["1,2", "1,234", "1.234,5", "1,234.5", "1 234"])
def test_one_cell_never_changes_how_another_column_is_read(separator, form, cell, tmp_path):
    f = [form.format(value) for value in np.linspace(1.125, 3.875, 12)]
    pd.DataFrame({"f": f, "g": [cell, *"12345678901"]}).to_csv("x.csv", sep=separator, index=False)
    try:
        found = load_unlabelled(tmp_path / "x.csv", FileLayout())
    except DataError as error:
        assert "," in cell and "--decimal" in str(error)
    else:
        assert found.x[:, 0].tolist() == [*map(float, f)]


@pytest.mark.parametrize(("decimal", "expected"), [(".", [1234, 1.5]), (",", [1.234, 1500])])
def test_the_decimal_mark_can_be_given(decimal, expected, tmp_path):
    (path,) = write(tmp_path, x="a;b\n1,234;1.500\n")
    assert load_unlabelled(path, FileLayout(decimal=decimal)).x.tolist() == [expected]


def test_a_table_of_thousands_of_columns_loads(tmp_path):
    x = np.random.default_rng(0).normal(size=(3, 8192))
    pd.DataFrame(x).assign(label=[0, 1, 0]).to_csv("x.csv", index=False)
    assert np.allclose(load_labelled(tmp_path / "x.csv").x, x)


def test_a_stray_quotation_mark_joins_no_rows(tmp_path):
    with pytest.raises(DataError, match="line 2 opens a quotation mark"):
        load_labelled(*write(tmp_path, x='a,y\n1,"pear\n2,plum\n3,"pear\n4,plum\n5,plum\n'))


def test_amounts_are_refused_and_many_classes_are_not():
    rng = np.random.default_rng(0)
    prices = rng.lognormal(6, 1, 400)
    for amounts in (
        np.array(["0.25", "0.5", "0.75"]),
        prices.astype(int),
        prices.round(2).astype(str),
        rng.normal(50, 15, 300).round(),
    ):
        with pytest.raises(DataError, match="Ridge, or pass --classes"):
            require_classes(amounts, "y.csv")
    codes = rng.choice(10**6, 300, replace=False)
    for classes in (np.repeat(codes, 2), rng.integers(0, 500, 1200), np.char.add("n", codes.astype(str))):
        require_classes(classes, "y.csv")


def test_the_command_fits_an_amount_as_classes_only_if_told_to(run, capsys):
    np.savez("t.npz", X=np.arange(60.0)[:, None], y=np.r_[np.arange(100, 130), [7] * 30])
    with pytest.raises(SystemExit):
        run(command, "t.npz")
    assert "Ridge" in capsys.readouterr().err
    assert "31 classes" in run(command, "t.npz", "--classes", "--penalties", 1)


def test_labels_that_differ_in_case_or_punctuation_are_named():
    with pytest.warns(DataWarning, match="classes: 'Cat' and 'cat'; 'sea lion' and 'sea-lion'$"):
        warn_of_similar(np.array(["+", "-", "-1", "1", "Cat", "cat", "dog", "sea lion", "sea-lion"]), "y.csv")


def rare_class(rows=300):
    y = (np.arange(rows) % 10 == 0).astype(int)
    return np.random.default_rng(0).normal(size=(rows, 3)) + np.c_[3 * y, y, 0 * y], y


def test_a_change_of_units_gives_the_same_predictions(run):
    (x, y), found = rare_class(), []
    for unit in (1, 1e-9, 1e-3, 255, 1e9):
        np.savez("t.npz", X=unit * x, y=y)
        run(command, "t.npz")
        found.append(LinearProbe.load("results/head.pt").predict_proba(unit * x))
    assert (found[0].argmax(1) == y).mean() > 0.95 and abs(np.array(found) - found[0]).max() < 1e-3


def test_a_column_in_far_smaller_units_than_the_others_is_used(run):
    x, y = rare_class()
    np.savez("t.npz", X=x * [1e-3, 1e3, 1e3], y=y)
    run(command, "t.npz")
    assert LinearProbe.load("results/head.pt").score(x * [1e-3, 1e3, 1e3], y) > 0.95


@pytest.mark.parametrize(("origin", "dtype"), [(2000, torch.float32), (1.7e9, torch.float64)])
@pytest.mark.parametrize("more", [[], ["--refit"]])
@pytest.mark.thinned(2)
def test_the_head_that_is_scored_is_the_one_that_is_saved(origin, dtype, more, run):
    x, y = rare_class()
    np.savez("t.npz", X=x + origin, y=y)
    printed = run(command, "t.npz", "--test", "t.npz", "--penalties", 0.01, *more)
    run(command, "t.npz", *PREDICT)
    accuracy = (pd.read_csv("p.csv")["label"] == y).mean()
    assert accuracy > 0.95 and f"Test accuracy: {accuracy:.2%}" in printed
    assert torch.load("results/head.pt")["weight"].dtype == dtype


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_file_that_is_written_again_keeps_its_permissions(mode, run, tmp_path):
    write(tmp_path, t="a,y\n" + "-1,u\n1,v\n" * 5, p="")
    run(command, "t.csv", "--penalties", 0.1)
    os.chmod("p.csv", mode)
    run(command, "t.csv", *PREDICT)
    assert os.stat("p.csv").st_mode & 0o777 == mode and len(pd.read_csv("p.csv")) == 10


@pytest.mark.parametrize("is_arrow", [True, False])
def test_columns_of_lists_are_read_by_the_probe_and_from_parquet(is_arrow, tmp_path):
    import pyarrow as pa

    x, y = rare_class()
    many = (x[:, :2] > 0).astype(int)
    column = lambda values: pd.Series(values.tolist(), dtype=pd.ArrowDtype(pa.list_(pa.from_numpy_dtype(values.dtype))))
    table = pd.DataFrame({"X": column(x), "y": column(many)}) if is_arrow else pd.DataFrame({"X": [*x], "y": [*many]})
    expected = LinearProbe().fit(x, many).predict_proba(x)
    for features in (table["X"], table[["X"]]):
        assert np.allclose(LinearProbe().fit(features, table["y"]).predict_proba(features), expected)
    table.to_parquet("t.parquet")
    found = load_labelled(tmp_path / "t.parquet")
    assert np.array_equal(found.x, x) and np.array_equal(found.y, many)
    with pytest.raises(ValueError, match="row 1 is shaped"):
        LinearProbe().fit(pd.Series([[1.0, 2.0], [3.0]]), [0, 1])

"""The command's way from a saved head to predictions, its refit and its grid, and what a failure leaves behind."""

import errno
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import classification
from sklearn.linear_model import LogisticRegression

from torch_lgbfgs import command
from torch_lgbfgs.command import penalties
from torch_lgbfgs.probe import LinearProbe

NAMES = ["age", "body mass", "size", "class"]
HEAD = ["--head", "results/head.pt"]
KEYS = ["--keys", "X", "y"]  # since a feature is named class


def table(classes=3, labels=("=1+1", "0101", "-2")):
    x, y = classification(300, 4, classes)
    return pd.DataFrame(x.numpy(), columns=NAMES).assign(y=np.array(labels)[y])


def error_of(run, capsys, *arguments):
    with pytest.raises(SystemExit):
        run(command, *arguments)
    return capsys.readouterr().err.splitlines()[-1]


@pytest.fixture
def fitted(run, tmp_path):
    table().to_csv(tmp_path / "a.csv", index=False)
    run(command, "a.csv", *KEYS, "--penalties", 0.01)
    return LinearProbe.load(tmp_path / "results" / "head.pt")


@pytest.mark.parametrize("classes", [2, 3])
def test_a_refitted_head_loads_as_sklearns_fit_to_all_rows(run, tmp_path, classes):
    (rows := table(classes)).to_csv(tmp_path / "a.csv", index=False)
    assert "all 300 rows" in run(command, "a.csv", *KEYS, "--penalties", 0.01, "--refit")
    probe = LinearProbe.load(tmp_path / "results" / "head.pt")
    expected = LogisticRegression(C=probe.C_, tol=1e-10, max_iter=1000).fit(rows[NAMES], rows["y"])
    assert probe.coef_.shape == expected.coef_.shape and list(probe.classes_) == list(expected.classes_)
    assert abs(probe.predict_proba(rows[NAMES]) - expected.predict_proba(rows[NAMES])).max() < 1e-3


def test_a_head_file_of_the_first_releases_loads(tmp_path):
    torch.save({"weight": torch.eye(3), "bias": torch.zeros(3), "classes": ["a", "b", "c"], "l2": 0.1}, tmp_path / "h")
    assert LinearProbe.load(tmp_path / "h").predict(np.eye(3)[::-1]).tolist() == ["c", "b", "a"]


@pytest.mark.parametrize("content", [b"", b"text", torch.zeros(3), {"weight": torch.eye(2)}])
def test_another_file_is_no_head(tmp_path, content):
    path = tmp_path / "h.pt"
    path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
    with pytest.raises(ValueError, match="h.pt: it is no head file"):
        LinearProbe.load(path)


def test_new_rows_are_labelled_by_their_columns_names_and_no_cell_is_a_formula(run, fitted, tmp_path):
    rows, ids = table(), ["007", "@sum(1)", *map(str, range(298))]
    new = rows[NAMES[::-1]].rename(columns={"body mass": " BodyMass"}).assign(note="text", ID=ids)
    new.to_csv(tmp_path / "new.csv", index=False)
    for out in ("p.parquet", "deep/p.csv"):
        assert "column 'note' will be left out" in run(command, "new.csv", *HEAD, "--predictions", out)
    exact, safe = pd.read_parquet(tmp_path / "p.parquet"), pd.read_csv(tmp_path / "deep/p.csv", dtype=str)
    assert [*exact] == [*safe] == ["id", "label", "p_-2", "p_0101", "p_=1+1"]
    assert exact["id"].tolist() == ids and exact["label"].tolist() == fitted.predict(rows[NAMES]).tolist()
    assert np.allclose(exact.iloc[:, 2:], fitted.predict_proba(rows[NAMES]))
    assert set(safe["label"]) == {"'=1+1", "0101", "-2"} and safe["id"][:2].tolist() == ["007", "'@sum(1)"]


def test_an_array_is_labelled_by_place(run, fitted, tmp_path):
    np.save(tmp_path / "x.npy", (x := table()[NAMES]).to_numpy())
    run(command, "x.npy", *HEAD, "--predictions", "p.parquet")
    found = pd.read_parquet(tmp_path / "p.parquet")
    assert "id" not in found and found["label"].tolist() == fitted.predict(x).tolist()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["age", "weight", "size", "class"], "lacks the training rows' column 'body mass'; it has column 'weight'"),
        (["Age", "AGE", "size", "body mass"], "ambiguous which column is 'age'"),
    ],
)
def test_a_test_table_whose_names_do_not_match_is_refused(run, fitted, capsys, tmp_path, names, message):
    table().set_axis([*names, "y"], axis=1).to_csv(tmp_path / "b.csv", index=False)
    assert message in error_of(run, capsys, "a.csv", *KEYS, "--test", "b.csv")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (HEAD, "all of SOURCE, --head and --predictions"),
        ([*HEAD, "--predictions", "p.xlsx"], ".csv or a .parquet"),
        ([*HEAD, "--predictions", "a.csv"], "would overwrite an input"),
        ([*HEAD, "--predictions", "p.csv", "--refit"], "--refit is for a fit"),
        (["--head", "a.csv", "--predictions", "p.csv"], "a.csv: it is no head file"),
    ],
)
def test_flags_that_cannot_label_are_named(run, fitted, capsys, flags, message):
    assert message in error_of(run, capsys, "a.csv", *flags)


def test_a_matrix_of_labels_is_fitted_as_the_probe_fits_it(run, tmp_path):
    x = classification(300, 4)[0].numpy()
    y = x[:, :2] + np.random.default_rng(0).normal(size=(300, 2)) > 1
    np.savez(tmp_path / "a.npz", X=x, y=y.astype(int))
    printed = run(command, "a.npz", "--test", "a.npz", "--refit", "--penalties", 0.01)
    probe, expected = LinearProbe.load(tmp_path / "results" / "head.pt"), LinearProbe(C=1 / 3).fit(x, y)
    assert abs(probe.predict_proba(x) - expected.predict_proba(x)).max() < 1e-3
    assert f"Test accuracy: {probe.score(x, y):.2%}" in printed
    run(command, "a.npz", *HEAD, "--predictions", "p.parquet")
    labels = pd.read_parquet(tmp_path / "p.parquet")["label"]
    assert [[str(n) in row.split() for n in range(2)] for row in labels] == probe.predict(x).astype(bool).tolist()


@pytest.mark.parametrize(
    ("best", "ends"), [(1e-3, (1, 1e-5)), (1e-7, (1, 1e-8)), (10, (100, 1e-5)), (1e9, (1e4, 1e-5))]
)
def test_the_default_grid_grows_while_its_best_lies_at_an_end(run, tmp_path, monkeypatch, best, ends):
    def trial_of(*arguments, real=penalties.trial_of):
        trial = real(*arguments)
        return trial._replace(accuracy=penalties.Accuracy(1 / (1 + abs(np.log10(trial.l2 / best))), 0))

    monkeypatch.setattr(penalties, "trial_of", trial_of)
    (tmp_path / "a.csv").write_text("a,y\n" + "-1,0\n1,1\n" * 20)  # the feature's variance is 1
    printed = run(command, "a.csv")
    tried = [float(l2) for l2 in re.findall(r"^ *(1\.0e\S+) ", printed, re.MULTILINE)]
    assert (tried[0], tried[-1]) == ends and ("at an end" in printed) == (best == 1e9)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_write_that_fails_leaves_the_earlier_files_and_says_so_in_a_line(
    run, fitted, capsys, tmp_path, monkeypatch, error
):
    def fail(path, content):
        with path.open("wb") as file:
            file.write(content[:10])
        raise error

    files = lambda: {path.name: path.read_bytes() for path in (tmp_path / "results").iterdir()}
    before = files()
    monkeypatch.setattr(Path, "write_bytes", fail)
    line = error_of(run, capsys, "a.csv", *KEYS, "--penalties", 1)
    assert files() == before and ("No space left" in line if isinstance(error, OSError) else "interrupted" in line)


@pytest.mark.parametrize("name", ["x.npy", "x.npz"])
@pytest.mark.parametrize("kept", [0, 4, 40, 900])
def test_a_truncated_file_is_named_as_such(run, capsys, tmp_path, name, kept):
    path = tmp_path / name
    np.save(path, np.ones((50, 9))) if name == "x.npy" else np.savez(path, X=np.ones((50, 9)))
    path.write_bytes(path.read_bytes()[:kept])
    np.save(tmp_path / "y.npy", np.arange(50) % 2)
    assert re.search(f"{name}: .*it is truncated", error_of(run, capsys, name, "--labels", "y.npy"))


@pytest.mark.parametrize("name", ["a.npz", "a.csv", "a.parquet", "a.safetensors"])
def test_a_git_lfs_pointer_is_named_as_such(run, capsys, tmp_path, name):
    (tmp_path / name).write_text("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n")
    assert re.search("Git LFS pointer|git-lfs", error_of(run, capsys, name))

"""The command, from files to a saved head."""

import os
import re
import socket
import subprocess
import sys
from importlib.metadata import entry_points

import numpy as np
import pytest
import torch
from cases import classification
from ranks import LOOPBACK
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

from torch_lgbfgs import command
from torch_lgbfgs.command.files import images
from torch_lgbfgs.command.files.errors import DataError
from torch_lgbfgs.command.inputs import split


@pytest.fixture
def probe_data(tmp_path):
    x, y = classification(400, 6, 3)
    np.save(tmp_path / "x.npy", x.numpy())
    np.save(tmp_path / "y.npy", np.array(["shoe", "bag", "été"])[y])
    return [tmp_path / "x.npy", "--labels", tmp_path / "y.npy", "--penalties", 1e-2, 10]


def assert_head_equals_sklearns(folder):
    saved, x, y = (
        torch.load(folder / "results" / "head.pt"),
        np.load(folder / "x.npy"),
        np.load(folder / "y.npy"),
    )
    train, held = split(np.unique(y, return_inverse=True)[1], 0.2)
    assert abs(len(held) - 80) <= 1 and sorted([*train, *held]) == list(range(400))
    expected = LogisticRegression(C=1 / (saved["l2"] * len(train)), tol=1e-10, max_iter=1000).fit(x[train], y[train])
    assert (saved["l2"], saved["classes"]) == (1e-2, expected.classes_.tolist())
    assert_close(saved["weight"].numpy(), expected.coef_, atol=1e-3, rtol=0, check_dtype=False)


@pytest.mark.parametrize("more", [["--compare"], ["--memory", 0.002]])
def test_the_probe_picks_and_saves_the_head_that_sklearn_fits(run, probe_data, more, tmp_path):
    assert ("torch.optim.LBFGS" in run(command, *probe_data, *more)) == ("--compare" in more)
    assert_head_equals_sklearns(tmp_path)
    assert (tmp_path / "results" / "sweep.png").exists()


def test_the_probes_two_classes_are_a_softmax_and_its_printed_code_gives_its_test_accuracy(run, tmp_path):
    x, y = classification(500, 6, 2)
    torch.save((x[:400], y[:400] + 5), tmp_path / "train.pt")
    torch.save((x[400:], torch.cat([y[400:-1] + 5, torch.tensor([9])])), tmp_path / "test.pt")
    printed = run(command, "train.pt", "--test", "test.pt", "--penalties", 0.1)
    scope = {"torch": torch, "features": x[400:-1]}
    exec("\n".join(re.findall(r"^    ([a-z]+ = .*)", printed, re.MULTILINE)), scope)
    right = (torch.tensor(scope["labels"]) == y[400:-1] + 5).sum().item()
    assert f"Test accuracy: {right:.2f}%" in printed and "1 rows have a label that no training row has" in printed
    weight, bias = (scope["saved"][name].double().requires_grad_() for name in ("weight", "bias"))
    train = split(y[:400].numpy(), 0.2)[0]
    (torch.nn.functional.cross_entropy(x[train] @ weight.T + bias, y[train]) + 0.05 * weight.square().sum()).backward()
    assert weight.shape == (2, 6) and weight.grad.abs().max() < 1e-4


def test_a_negative_tolerance_turns_the_gradients_test_off(run, probe_data, tmp_path):
    run(command, *probe_data, "--tolerance", -1)
    assert_head_equals_sklearns(tmp_path)


@pytest.mark.parametrize("max_iter", [2, 1000])
def test_the_probe_says_when_it_did_not_converge(run, probe_data, max_iter):
    printed = run(command, *probe_data, "--max-iter", max_iter)
    assert ("the saved head is among them. Raise --max-iter" in printed) == (max_iter == 2)


@pytest.mark.parametrize(
    "flag",
    [
        *((name, "nan") for name in ("--penalties", "--validation", "--tolerance", "--memory", "--max-iter")),
        *[("--device", "gpu"), ("--device", "cuda:99"), ("--device", "meta"), ("--encoding", "ansi-1")],
        *[
            ("--out", "x.npy"),
            ("--out", "x.npy/below"),
            ("--test-labels", "y.npy"),
            ("--test", "x.npy"),
            ("--labels", "z"),
        ],
    ],
    ids=" ".join,
)
def test_the_probe_names_a_bad_flag_before_it_starts(run, probe_data, flag, capsys, tmp_path):
    with pytest.raises(SystemExit):
        run(command, *probe_data, *flag)
    assert flag[0] in capsys.readouterr().err.splitlines()[-1] and not (tmp_path / "results").exists()


def test_the_probe_runs_under_torchrun(probe_data, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    line = [*launcher, f"--master-port={port}", "-m", "torch_lgbfgs.probe", *probe_data, "--compare"]
    subprocess.run(list(map(str, line)), cwd=tmp_path, env=LOOPBACK, check=True, timeout=120)
    assert_head_equals_sklearns(tmp_path)


def test_the_probe_reports_a_bad_file_without_a_traceback(run, capsys, tmp_path):
    np.savez(tmp_path / "one.npz", X=np.ones((9, 2)), y=np.ones(9))
    with pytest.raises(SystemExit):
        run(command, "one.npz")
    assert "one.npz: the labels have one class only" in capsys.readouterr().err


def test_image_features_are_the_backbones_and_are_cached_until_an_image_changes(tmp_path):
    torchvision = pytest.importorskip("torchvision")
    for name in ("cat/a", "cat/b", "dog/a"):
        (tmp_path / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        torchvision.utils.save_image(torch.rand(3, 20, 30), tmp_path / "images" / f"{name}.png")
    model = torchvision.models.resnet18().eval()
    torch.save(model.state_dict(), tmp_path / "weights.pt")
    extract = lambda backbone="resnet18": images.extract(
        tmp_path / "images", backbone, tmp_path / "weights.pt", tmp_path / "cache", torch.device("cpu")
    )
    x, y, *_ = extract()
    image = torchvision.datasets.folder.default_loader(tmp_path / "images/dog/a.png")
    assert_close(
        model.fc(torch.tensor(x[2:])),
        model(torchvision.models.ResNet18_Weights.DEFAULT.transforms()(image)[None]),
        atol=1e-4,
        rtol=1e-4,
    )
    assert y.tolist() == ["cat", "cat", "dog"]
    (cached,) = (tmp_path / "cache").iterdir()
    os.utime(cached, (0, 0))
    assert np.array_equal(extract().x, x) and cached.stat().st_mtime == 0
    with pytest.raises(DataError, match="weights.pt: this is no state_dict of resnet34"):
        extract("resnet34")
    (tmp_path / "images/dog/a.png").write_bytes(b"not an image")
    with pytest.raises(DataError, match="a.png"):
        extract()
    assert list((tmp_path / "cache").iterdir()) == [cached]


@pytest.mark.parametrize("missing", ["sklearn", "pandas"])
def test_each_missing_library_is_named(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(SystemExit, match='the extra "probe"'):
        command.main()


def test_a_missing_extra_is_named_without_a_traceback(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['sklearn'] = None")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-m", "torch_lgbfgs.probe"], env=environment, capture_output=True, text=True)
    assert done.returncode and 'the extra "probe"' in done.stderr and "Traceback" not in done.stderr


def test_the_installed_command_is_the_packages():
    (entry,) = entry_points(group="console_scripts", name="lgbfgs-probe")
    assert entry.load() is command.main


def test_a_test_files_numbers_match_the_same_labels_as_text(run, tmp_path):
    (tmp_path / "train.csv").write_text("a,y\n" + "-1,0101\n1,101\n" * 5)
    (tmp_path / "test.csv").write_text("a,y\n1,101\n2,101\n")
    assert "Test accuracy: 100.00%" in run(command, "train.csv", "--test", "test.csv")
    assert torch.load(tmp_path / "results" / "head.pt")["classes"] == ["0101", "101"]

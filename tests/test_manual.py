"""The manual's code runs and prints what it says, and what it points to exists."""

import ast
import configparser
import inspect
import re
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from cases import Softmax, closure_for, fit, randn
from ranks import LOOPBACK

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.probe import LinearProbe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_page(name, **names):
    """Run a page whose examples take the reader's own model and data for granted."""
    exec("".join(blocks(ROOT / "docs" / name, "python")), scope := {"torch": torch, "F": F, "LGBFGS": LGBFGS} | names)
    return scope


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        "README.md",
        "docs/constraints.md",
        "docs/linear-probe.md",
        "docs/few-shot.md",
        "docs/fitting.md",
        "docs/many-fits.md",
        "docs/migration.md",
        "docs/stopping.md",
        "docs/standard-errors.md",
    ],
)
def test_a_page_runs_and_prints_what_it_says(name, capsys):
    code = "".join(blocks(ROOT / name, "python"))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code) != []


def test_the_checkpoint_example_restores_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = Softmax()
    optimizer = fit(problem.params, problem.loss, max_iter=3)
    scope = run_page("checkpoints.md", head=problem.head, optimizer=optimizer)
    assert scope["saved"]["optimizer"]["state"][0]["n_iter"] == optimizer.state[problem.params[0]]["n_iter"] > 0


def test_the_papers_examples_store_pairs_above_the_hessian():
    w, x = torch.ones(12, dtype=torch.float64, requires_grad=True), F.normalize(randn(50, 12))
    f = lambda w: F.softplus(x @ w).mean() + 0.005 * w.dot(w)
    construction, diagnosis = blocks(ROOT / "docs/paper.md", "python")
    exec(construction, scope := {"torch": torch, "LGBFGS": LGBFGS, "w": w, "f": f, "mu": 0.01})
    scope["optimizer"].step(closure_for(scope["optimizer"], lambda: f(w)))
    exec(diagnosis, scope)
    assert scope["sigma"] > 0 and scope["s"].shape == (10, 12)


def test_the_distributed_example_fits_on_one_rank(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK["GLOO_SOCKET_IFNAME"])
    monkeypatch.setattr(
        dist, "init_process_group", partial(dist.init_process_group, store=dist.HashStore(), rank=0, world_size=1)
    )
    problem = Softmax(l2=1e-2)
    data = {"my_x": problem.x, "my_y": problem.y, "all_rows": len(problem.x), "l2": 1e-2}
    try:
        assert run_page("distributed.md", head=problem.head, **data)["optimizer"].result.converged
    finally:
        dist.destroy_process_group()
    assert problem.gap() < 1e-6


def test_the_commands_example_labels_features_as_the_probe_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").mkdir()
    path, features = shutil.copy(ROOT / "tests/data/head_4.pt", "results/head.pt"), 2 * randn(20, 4)
    assert (
        run_page("probe-command.md", features=features)["labels"] == LinearProbe.load(path).predict(features).tolist()
    )


@pytest.mark.parametrize("kind", [LGBFGS, LinearProbe])
def test_the_reference_lists_every_argument_in_order_with_its_default(kind):
    section = (ROOT / "docs/reference.md").read_text(encoding="utf-8").split(f"## {kind.__name__}\n")[1].split("## ")[0]
    rows = re.findall(r"^\| `(\w+)` \| (?:`(.*?)` )?\|", section, re.MULTILINE)
    listed = [(name, ast.literal_eval(default) if default else inspect.Parameter.empty) for name, default in rows]
    assert listed == [(name, p.default) for name, p in inspect.signature(kind).parameters.items()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_scripts_and_extras_exist(page):
    text, setup = page.read_text(encoding="utf-8"), configparser.ConfigParser()
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
        assert target.exists() and anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert [name for name in re.findall(r"(?:examples|benchmarks)/\w+\.py", text) if not (ROOT / name).exists()] == []
    setup.read(ROOT / "setup.cfg")
    extras = {extra for some in re.findall(r'"\.\[([\w,]+)\]"', text) for extra in some.split(",")}
    assert extras <= set(setup["options.extras_require"])

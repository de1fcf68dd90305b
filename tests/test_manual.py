"""The manual's code runs and prints what it says, and what it points to exists."""

import ast
import configparser
import inspect
import re
from pathlib import Path

import pytest

from torch_lgbfgs import LGBFGS
from torch_lgbfgs.probe import LinearProbe

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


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
        "docs/standard-errors.md",
    ],
)
def test_a_page_runs_and_prints_what_it_says(name, capsys):
    code = "".join(blocks(ROOT / name, "python"))
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code) != []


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

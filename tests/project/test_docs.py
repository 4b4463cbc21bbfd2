"""The README and the manual stay true: their code runs, and they name all that is public."""

import re
import shlex
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from made_up_draws import with_draws
from made_up_maps import random_maps

import xcfstm
from xcfstm.cli import main

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def blocks(page, language):
    return [code for kind, code in FENCE.findall(read(page)) if kind == language]


def runnable(page):
    """A page's Python blocks as code, and its `xcfstm` lines as arguments, in their order."""
    text = read(page)
    for match in FENCE.finditer(text):
        if match[1] == "python":
            above = "\n" * text.count("\n", 0, match.start(2))  # Tracebacks give the page's lines.
            yield compile(above + match[2], page, "exec")
        elif match[1] == "sh":
            lines = match[2].replace("\\\n", " ").splitlines()
            yield from (shlex.split(line)[1:] for line in lines if line.startswith("xcfstm "))


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run_page(page):
        namespace = {"__name__": "__main__"}
        for step in runnable(page):
            if isinstance(step, list):
                assert main(step) == 0, step
            else:
                exec(step, namespace)

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield run_page
    plt.close("all")


# The tutorial runs as the example that it is made from.
WITH_CODE = [page for page in PAGES[1:] if any(runnable(page)) and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_page_runs(page, run):
    run(page)


def test_readme_example_prints_the_lines_shown_and_writes_its_files(run, capsys, tmp_path):
    def labels(summary):
        return [line.split()[0] for line in summary.splitlines() if line[:1].strip()]

    run(README)
    (shown,) = blocks(README, "text")
    assert labels(capsys.readouterr().out) == labels(shown)
    written = {path.name for path in tmp_path.rglob("*.*")}
    assert written == {"prediction.tif", "cv.tif", "prices.nc", "index.png"}


def test_api_page_has_every_public_name():
    public = {f"xcfstm.{name}" for name in xcfstm.__all__ if name != "datasets"}
    public |= {f"xcfstm.datasets.{name}" for name in xcfstm.datasets.__all__}
    documented = re.findall(r"^::: (\S+)", read(ROOT / "docs" / "api.md"), re.MULTILINE)
    assert set(documented) == public | {"xcfstm.accessor.Accessor"}


def test_readme_links_to_every_page_and_to_nothing_missing():
    linked = {ROOT / target for target in re.findall(r"\]\(([^):#]+)[)#]", read(README))}
    assert linked >= set(PAGES[1:])
    assert [path for path in linked if not path.exists()] == []


def test_ci_runs_the_readmes_command():
    (command,) = [code.strip() for code in blocks(README, "sh") if "pytest" in code]
    assert f"{command} || exit" in read(ROOT / ".ci" / "run").splitlines()


def test_conda_environment_has_the_packages_dependencies():
    needed = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["dependencies"]
    environment = read(ROOT / "environment.yml").replace("-base", "").replace("python-isal", "isal")
    listed = re.findall(r"- (\S+)", environment)
    assert {re.sub(r"\[.*\]", "", each).lower() for each in needed} <= set(listed)


def test_the_recipes_give_no_chance_for_a_year_without_a_map():
    maps = with_draws(random_maps(2), n_draws=4)
    maps = maps.where(maps.time == maps.time[0]).drop_vars("time")
    maps["observation_draw"] = maps["prediction_draw"]
    names = {"maps": maps.assign_coords(time=[1993, 1998])}
    recipes = blocks(ROOT / "docs" / "indices.md", "python")
    exec(next(code for code in recipes if "chance_of_a_rise" in code), names)
    assert names["chance_of_a_rise"].isnull().all()
    assert names["chance_of_three"].isnull().all()

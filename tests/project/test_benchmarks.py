"""The benchmarks run, measure what they say, and print whole tables. No test is of speed."""

import importlib
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("psutil")

EXAMPLES = Path(__file__).resolve().parents[2] / "examples" / "benchmarks"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return lambda name: importlib.import_module(f"benchmark_{name}")


def run(*arguments):
    command = [sys.executable, EXAMPLES / "benchmark.py", *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=False)


def tables(text):
    """Each Markdown table as a list of rows by column name."""
    found = []
    for block in text.split("\n\n"):
        if "|" in block:
            lines = [line.split("|")[1:-1] for line in block.splitlines()]
            header, rule, *rows = ([cell.strip() for cell in line] for line in lines)
            assert len(rule) == len(header)
            assert set(rule) <= {"---", "--:"}
            found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found


def test_a_quick_run_prints_every_table():
    result = run("--quick")
    assert result.returncode == 0, result.stderr
    assert f"numpy {np.__version__}" in " ".join(result.stdout.split())
    found = tables(result.stdout)
    assert [len(rows) for rows in found] == [7, 3, 6, 2, 1, 1, 2, 1, 3]

    peers, *_, maps, _, cube = found
    plain = {row["Data"]: float(row["RMSE"]) for row in peers if row["Method"] == "Plain GLM"}
    for row in peers:
        if row["Method"] != "Plain GLM" and row["Time"] != "not installed":
            assert 0.2 < float(row["RMSE"]) < plain[row["Data"]], row
    assert [row["Masked"] for row in maps] == ["0%", "90%"]
    assert all(float(row["On disk"].split()[0]) > 0 for row in cube[1:])


@pytest.mark.parametrize(
    ("arguments", "message"), [(["speed"], "no section speed"), (["--tokyo", "none"], "no file")]
)
def test_bad_arguments_are_refused_before_any_work(arguments, message):
    result = run(*arguments)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_missing_or_capped_peer_gets_a_row(load, monkeypatch):
    peers = load("peers")
    methods = {"gone": ("not_a_package", None), "capped": peers.METHODS["xcfstm"]}
    monkeypatch.setattr(peers, "METHODS", methods)
    rows = peers.compare("sales", partial(peers.lucas, 1), cap=0)
    assert [str(row[2]) for row in rows] == ["not installed", "over 0 s"]


def test_added_memory_is_a_peak_and_leaves_out_the_input(load):
    # The median sorts a copy of its input, which is 160 MB, and lets go of it.
    values = np.random.default_rng(0).random(20_000_000)
    measured = load("tools").measure(partial, np.median, values)
    assert 150e6 < measured.added < 200e6
    assert measured.value == np.median(values)


def test_a_job_that_fails_is_an_error(load):
    with pytest.raises(ChildProcessError):
        load("tools").measure(partial, time.sleep, -1)


def test_no_site_is_on_both_sides_of_the_split(load):
    peers = load("peers")
    train, test = peers.split(peers.simulated("panel", 50, 3))
    assert (len(train), len(test)) == (120, 30)
    assert set(train.geometry).isdisjoint(test.geometry)


def test_panels_and_one_off_rows_read_one_field_of_variance_one(load, monkeypatch):
    data = load("data")
    monkeypatch.setattr(data, "NOISE_SD", 0)
    monkeypatch.setattr(data, "N_DAYS", 1)
    xy = data.places(3000)
    in_panel, alone = (
        rows.value - 2 * rows.x1 for rows in (data.panel(xy, np.arange(1)), data.one_off(xy))
    )
    assert_allclose(in_panel, alone, atol=1e-3)
    assert 0.7 < alone.std() < 1.3

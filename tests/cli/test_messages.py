"""A message carries its arguments as data, so the command shows flags and leaves the rest alone."""

import ast
import pickle
import re
import shlex
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest

import xcfstm
from xcfstm import DataWarning, InputError
from xcfstm._errors import warn
from xcfstm._messages import python_only, spell
from xcfstm.cli import main
from xcfstm.cli.flags import ARGUMENTS_WITH_FLAGS
from xcfstm.cli.hints import spell_with_flags
from xcfstm.cli.parser import build_parser

PACKAGE = Path(xcfstm.__file__).parent
AWKWARD = ["time=2020", "a freq=M b", "two  spaces", "{site}", "-x", "$1 in Python: no", "it's"]
# The command shows no error or warning of these, or they name an argument of another function.
FOR_PYTHON = (
    "analysis/scales", "cli/", "datasets/", "diagnostics/", "grids/times", "plotting/",
    "readers/wide", "validation/result", "validation/comparison", "validation/ratios",
)  # fmt: skip


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main(["map", *words, "--formula=v~1", "--resolution=5000", "--out=v.nc"]) == 2
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize("text", AWKWARD)
def test_paths_columns_and_cells_are_printed_as_given(refusal, text):
    assert f"data/{text}/a.csv" in refusal(f"data/{text}/a.csv")

    table = pd.DataFrame({"lon": [7.1, 7.2], "lat": [50.1, 50.2], text: 1, "date": text})
    table.to_csv("a.csv", index=False)
    assert repr(text) in refusal("a.csv", "--time=absent")
    assert repr(text) in refusal("a.csv", "--time=date", "--date-format=%Y")


@pytest.mark.parametrize("value", [*AWKWARD, False, ["the day", "hour"]])
def test_a_printed_flag_parses_back_to_its_value(value):
    flag = spell_with_flags(spell("{time}", time=value))
    assert build_parser().parse_args(shlex.split(f"validate a --formula v~1 {flag}")).time == value


def test_both_wordings_survive_context_and_pickling():
    hint = spell("Use {freq} or {boost}", freq="M", boost=True) + python_only(", or f(x={}).")
    error = InputError("{x} " + spell("{site} is bad."), hint).with_context("Fold 1 failed.")
    with pytest.warns(DataWarning) as caught:
        warn(error.problem, error.hint)
    for sent in (error, caught[0].message):
        said = pickle.loads(pickle.dumps(sent))
        assert said.problem == "Fold 1 failed. {x} site= is bad."
        assert said.hint == "Use freq='M' or boost=True, or f(x={})."
        assert str(said) == f"{said.problem} {said.hint}"
        assert (
            spell_with_flags(said) == "Fold 1 failed. {x} --site is bad. Use --freq M or --boost."
        )


def walk_messages(node):
    """Walk a syntax tree, without docstrings and advice that is marked as Python's."""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if not is_docstring and not is_call(node, "python_only"):
        yield node
        for child in ast.iter_child_nodes(node):
            yield from walk_messages(child)


def is_call(node, name):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def test_every_message_names_its_arguments_as_data():
    names = "|".join(ARGUMENTS_WITH_FLAGS)
    as_text = re.compile(rf"(^|[^(,] )({names})=(?!xcfstm\.|\[\]|\{{)")
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        for node in walk_messages(ast.parse(path.read_text(encoding="utf-8"))):
            if is_call(node, "spell"):
                assert isinstance(node.args[0], ast.Constant), (name, node.lineno)
                fields = {field for _, field, _, _ in Formatter().parse(node.args[0].value)}
                given = {keyword.arg for keyword in node.keywords}
                assert given <= fields <= {None, *ARGUMENTS_WITH_FLAGS}, (name, node.lineno)
            elif isinstance(node, ast.Constant) and not name.startswith(FOR_PYTHON):
                assert not as_text.search(str(node.value)), (name, node.lineno)

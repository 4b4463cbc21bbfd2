"""The package's messages as the command prints them: with flags in the place of Python."""

from __future__ import annotations

import re

from xcfstm.cli.flags import ARGUMENTS_WITH_FLAGS, spell_flag

# An argument that has a flag, written as in Python. A column's name after --covariate is none, and
# an object, as in temporal=xcfstm.Seasonal(12), can be given only in Python.
_ARGUMENT = re.compile(
    r"(?<![\w.('\"-])(?<!--covariate )(?<!\(model, )"
    rf"(?P<name>{'|'.join(ARGUMENTS_WITH_FLAGS)})=(?!xcfstm\.)"
    r"(?P<value>True|False|(?=\S)(?![.,](?:\s|$)))?"  # Empty before any other value.
)
_TIME_COLUMNS = re.compile(r"\btime=\[('.*?')\]")
_DROPPED_ROWS = re.compile(r"points = points\[points\[(['\"])(.*?)\1\] != (\S+?)\]")
# A message ends with its line of Python, if it has one.
_PYTHON_LINE = re.compile(r"(?:(?:, or|\. Or) [^.,]*)? in Python: .*")
_CONVERSION = re.compile(
    r"To (?P<effects>(?:(?!To ).)*), run: .*?points\[(['\"])(?P<name>.*?)\2\].*"
)
_QUOTED = re.compile(r"(['\"])(.*?)\1")


def spell_with_flags(message: str) -> str:
    """Put a message on one line, with the arguments and the cures that it names as flags."""
    line = " ".join(message.split())
    line = _CONVERSION.sub(_spell_conversion, line)
    line = _PYTHON_LINE.sub(".", line)
    line = _TIME_COLUMNS.sub(_spell_time_columns, line)
    line = _ARGUMENT.sub(_spell_as_flag, line)
    return _DROPPED_ROWS.sub(r'--drop "\2=\3"', line)


def _spell_conversion(advice: re.Match[str]) -> str:
    cells = [cell for _, cell in _QUOTED.findall(advice["effects"])]
    if not cells:
        return "Save them as plain numbers."
    flags = " ".join(f'--drop "{advice["name"]}={cell}"' for cell in cells)
    cure = "Correct those cells in the file"
    if "half the limit" in advice["effects"]:
        cure = "Write half the limit in the file, which is better for the map"
    return f"{cure}, or leave out their rows with {flags}"


def _spell_time_columns(argument: re.Match[str]) -> str:
    return "--time-columns " + argument[1].replace("', '", "' '")


def _spell_as_flag(argument: re.Match[str]) -> str:
    flag = spell_flag(argument["name"], negated=argument["value"] == "False")
    value_follows = argument["value"] == ""
    return f"{flag} " if value_follows else flag

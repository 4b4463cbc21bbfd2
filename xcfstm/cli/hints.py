"""The package's messages as the command prints them: with flags in the place of Python.

Only the Python in a message is rewritten, so its sentences may be reworded freely.
"""

from __future__ import annotations

import re
from collections.abc import Collection

from xcfstm._errors import DataWarning, InputError
from xcfstm.cli.flags import ARGUMENTS_WITH_FLAGS, spell_flag
from xcfstm.formula.number_text import ConversionHint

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
_MOST_DROPPED = 6  # Values that a hint spells out as flags.


def spell_with_flags(message: object) -> str:
    """Put a message on one line, with the arguments and the cures that it names as flags."""
    if isinstance(message, InputError | DataWarning) and isinstance(message.hint, ConversionHint):
        return f"{spell_with_flags(message.problem)} {_spell_conversion(message.hint)}"
    line = " ".join(str(message).split())
    line = _PYTHON_LINE.sub(".", line)
    line = _TIME_COLUMNS.sub(_spell_time_columns, line)
    line = _ARGUMENT.sub(_spell_as_flag, line)
    return _DROPPED_ROWS.sub(r'--drop "\2=\3"', line)


def is_cured_by_dropping(message: object, columns: Collection[str]) -> bool:
    """Tell whether a warning is of text in a column from which rows are yet to be dropped."""
    hint = message.hint if isinstance(message, DataWarning) else None
    return isinstance(hint, ConversionHint) and hint.column in columns


def _spell_conversion(hint: ConversionHint) -> str:
    if not hint.others:
        return "Save them as plain numbers."
    flags = " ".join(f'--drop "{hint.column}={cell}"' for cell in hint.others[:_MOST_DROPPED])
    cure = "Correct those cells in the file"
    if hint.has_low_readings:
        cure = "Write half the limit in the file, which is better for the map"
    return f"{cure}, or leave out their rows with {flags}"


def _spell_time_columns(argument: re.Match[str]) -> str:
    return "--time-columns " + argument[1].replace("', '", "' '")


def _spell_as_flag(argument: re.Match[str]) -> str:
    flag = spell_flag(argument["name"], negated=argument["value"] == "False")
    value_follows = argument["value"] == ""
    return f"{flag} " if value_follows else flag

"""The package's messages as the command prints them: with flags in the place of Python."""

from __future__ import annotations

import shlex
from collections.abc import Collection
from typing import Any

from xcfstm._errors import DataWarning
from xcfstm._messages import Argument, Message, PythonOnly, format_float
from xcfstm.cli.flags import ARGUMENTS_WITH_FLAGS, spell_flag
from xcfstm.formula.number_text import ConversionHint


def spell_with_flags(message: object) -> str:
    """Spell the arguments that a message carries as flags. Plain text stays as it is."""
    match message:
        case Exception(args=[Message() as text]):
            return spell_with_flags(text)
        case Message():
            return "".join(map(spell_with_flags, message.parts))
        case PythonOnly():
            return spell_with_flags(message.instead)
        case Argument(name, value) if name in ARGUMENTS_WITH_FLAGS:
            return _spell_as_flag(name, value)
    return str(message)


def is_cured_by_dropping(message: object, columns: Collection[str]) -> bool:
    """Tell whether a warning is of text in a column from which rows are yet to be dropped."""
    hint = message.hint if isinstance(message, DataWarning) else None
    return isinstance(hint, ConversionHint) and hint.column in columns


def _spell_as_flag(name: str, value: Any) -> str:
    flag = spell_flag(name, negated=value is False)
    if value is ... or isinstance(value, bool):
        return flag
    if name == "time" and isinstance(value, list):
        return shlex.join(["--time-columns", *map(str, value)])
    if isinstance(value, slice):
        value = "..".join("" if end is None else str(end) for end in (value.start, value.stop))
    text = format_float(value) if isinstance(value, float) else str(value)
    # After a space, argparse would take a value such as -x for another flag.
    return flag + ("=" if text.startswith("-") else " ") + shlex.quote(text)

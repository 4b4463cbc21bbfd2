"""Numbers that are held as text: how they are spelt, and the line that converts a column."""

from __future__ import annotations

from typing import Any

import pandas as pd

from xcfstm._messages import Message, python_only, spell
from xcfstm._missing import MISSING_VALUE
from xcfstm._text import format_list

LIMIT = "^[<>≤≥]=?"  # As a laboratory writes <2.0.
_LIMIT_SIGNS = "<>≤≥= "
_BELOW_LIMIT = "[<≤]"
_MOST_DROPPED = 6  # Values that a hint spells out as flags.
_THOUSANDS_BY_MARK = {".": "[, '](?=(?:[0-9]{2},)*[0-9]{3})", ",": "[. '](?=[0-9]{3})"}


def _build_pattern(decimal: str, group: str) -> str:
    """Build the regular expression of a number with these marks for decimals and thousands."""
    # Not \d, which pandas may take to include the digits of other scripts.
    in_thousands = rf"[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+"
    in_lakhs = rf"[1-9][0-9]?(?:[{group}][0-9][0-9])+[{group}][0-9]{{3}}"  # As in India: 12,50,000.
    digits = rf"(?:{in_thousands}|{in_lakhs}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"


PATTERN_BY_MARK = {".": _build_pattern(".", group=","), ",": _build_pattern(",", group=".")}
NUMBER = "|".join(f"(?:{pattern})" for pattern in PATTERN_BY_MARK.values())


class ConversionHint(Message):
    """The hint for a column of text. The command keeps quiet about one that --drop names."""

    column: Any


def list_cells(values: Any) -> pd.Series:
    """List a column's cells as trimmed text, without those that hold no value."""
    text = pd.Series(values).dropna().astype(str).astype(object).str.strip()
    return text[~text.str.fullmatch(MISSING_VALUE).astype(bool)]


def find_non_numbers(cells: pd.Series) -> pd.Series:
    """Find those of `list_cells` that spell no number with either decimal mark."""
    return cells[~cells.str.fullmatch(NUMBER).astype(bool)]


def advise_conversion(name: Any, values: Any) -> ConversionHint:
    """Give the line that turns a column of text into numbers, and say what it does."""
    cells = list_cells(values).drop_duplicates()
    plain, replacements, effects = _remove_marks(cells.str.lstrip(_LIMIT_SIGNS))
    is_number = pd.to_numeric(plain, errors="coerce").notna()
    is_limit = is_number & cells.str.match(LIMIT)
    is_below = is_number & cells.str.match(_BELOW_LIMIT)
    outcomes = {
        "count {} as half the limit": is_below,  # Leaving them out would raise the whole map.
        "count {} as the limit": is_limit & ~is_below,
        "leave out {}": ~is_number,
    }
    for outcome, is_affected in outcomes.items():
        if is_affected.any():
            effects.append(outcome.format(format_list(cells[is_affected])))

    column = f"points[{name!r}]"
    text = f"{column}.astype(str).str.strip(){replacements}"
    line = f"{column} = pd.to_numeric({text if replacements else column}, errors='coerce')"
    if is_limit.any():
        numbers = f"pd.to_numeric(text.str.lstrip({_LIMIT_SIGNS!r}), errors='coerce')"
        line = f"text = {text}; {column} = {numbers} / (1 + text.str.match({_BELOW_LIMIT!r}))"
    for_python = f"To {' and '.join(effects) or 'convert it'}, run: {line}"
    for_command = _advise_dropping(name, cells[is_limit | ~is_number], is_below.any())
    hint = ConversionHint(python_only(for_python, instead=for_command))
    hint.column = name
    return hint


def _advise_dropping(name: Any, others: pd.Series, has_low_readings: bool) -> str:
    """Word the command's cure for the distinct cells that are no plain number."""
    if others.empty:
        return "Save them as plain numbers."
    cure = "Correct those cells in the file"
    if has_low_readings:
        cure = "Write half the limit in the file, which is better for the map"
    flags = [spell(" {drop}", drop=f"{name}={cell}") for cell in others.iloc[:_MOST_DROPPED]]
    return Message(f"{cure}, or leave out their rows with", *flags)


def _remove_marks(cells: pd.Series) -> tuple[pd.Series, str, list[str]]:
    """Spell numbers as pandas reads them. Also give the code that does so, and what it assumes."""
    n_read = {mark: cells.str.fullmatch(pattern).sum() for mark, pattern in PATTERN_BY_MARK.items()}
    mark = max(n_read, key=lambda each: n_read[each])
    thousands = _THOUSANDS_BY_MARK[mark]
    code, effects = "", []
    if cells[cells.str.fullmatch(PATTERN_BY_MARK[mark]).astype(bool)].str.contains(thousands).any():
        cells = cells.str.replace(thousands, "", regex=True)
        code += f".str.replace({thousands!r}, '', regex=True)"
        effects.append(f"read {'commas' if mark == '.' else 'points'} as grouping thousands")
    if cells.str.contains("[0-9],[0-9]").any():
        cells = cells.str.replace(",", ".")
        code += ".str.replace(',', '.')"
        effects.append("read decimal commas")
    return cells, code, effects

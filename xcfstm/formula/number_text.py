"""Numbers that are held as text: how they are spelt, and the line that converts a column."""

from __future__ import annotations

from typing import Any

import pandas as pd

from xcfstm._missing import MISSING_VALUE
from xcfstm._text import format_list

LIMIT = "^[<>≤≥]=?"  # As a laboratory writes <2.0.
_LIMIT_SIGNS = "<>≤≥= "
_BELOW_LIMIT = "[<≤]"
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


class ConversionHint(str):
    """The hint for a column of text, with the facts from which the command words its own."""

    column: Any
    others: list[str]  # The distinct cells that are no plain number,
    has_low_readings: bool  # and whether any lies below a detection limit.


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
    hint = ConversionHint(f"To {' and '.join(effects) or 'convert it'}, run: {line}")
    hint.column, hint.has_low_readings = name, bool(is_below.any())
    hint.others = cells[is_limit | ~is_number].tolist()
    return hint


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

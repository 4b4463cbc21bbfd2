"""Columns of text to numbers, in either convention for the decimal mark."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.column_names import listing

TEXT = pd.StringDtype("pyarrow")
_MISSING = {"", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "nil", "\\n", "k.a."}
_MISSING |= {"-", "--", "–", "—", "―", "－", "_", ".", "..", "...", "…", "?"}
_ERRORS = r"#(?:N/A|NV|NAME\?|[A-Z/0]+!)"
_PLAIN_CHARACTERS = str.maketrans(
    "０１２３４５６７８９．，＋－−–’\u00a0\u202f\u2009", "0123456789.,+---'   "
)
_CURRENCY = "[$€£¥￥₩₹]"
_UNIT_AFTER = rf"(?: ?(?:{_CURRENCY}|[%‰°円]|°[CF]|℃)| [^0-9 .,+-][^ ]{{0,7}})$"
_EXACT_DIGITS = 15  # Longer whole numbers are identifiers, which a float would round.
_PLAIN_INTEGER = rf"0|-?[1-9]\d{{0,{_EXACT_DIGITS - 1}}}"


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"[+-]?(?:(?:{digits})(?:[eE][+-]?\d+)?|(?i:inf|infinity))"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
NUMBER = "|".join(f"(?:{pattern})" for pattern in _PATTERNS.values())


@dataclass(frozen=True)
class Numerals:
    """A column in which every cell that is not missing spells a number."""

    text: pd.Series
    stored: pd.Series  # Cells that a workbook holds as numbers: their mark is a point.
    marks: tuple[str, ...]  # The decimal marks under which all the other cells make sense.

    @property
    def example(self) -> pd.Series:
        """The first cell that depends on the decimal mark, if any does."""
        return self.text[~self.stored & self.text.str.contains("[.,]")].iloc[:1]

    def values(self, mark: str) -> pd.Series:
        groups = "[, ']" if mark == "." else "[. ']"
        plain = self.text.str.replace(groups, "", regex=True).str.replace(",", ".", regex=False)
        plain = plain.mask(self.stored, self.text)
        numbers = plain.astype("float64[pyarrow]").astype(float)
        has_fraction = plain.str.contains("[.eE]").any()
        return numbers if has_fraction or not is_whole(numbers) else numbers.astype(np.int64)


def is_whole(numbers: pd.Series) -> bool:
    numbers = numbers.astype(float)
    return bool(((numbers == numbers.round()) & (numbers.abs() < 2**53)).all())


def is_missing(text: pd.Series) -> pd.Series:
    """Blanks, the usual words for no value, and spreadsheet errors."""
    return text.str.fullmatch(f"(?i:{'|'.join(map(re.escape, _MISSING))})|{_ERRORS}")


def is_spreadsheet_error(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(_ERRORS)


def find_numerals(column: pd.Series, stored: pd.Series, *, is_place: bool) -> Numerals | None:
    """The column as numerals, or None if it is text. Its index holds line numbers."""
    if column.str.fullmatch(_PLAIN_INTEGER).all():  # The commonest column, in one pass.
        return Numerals(column, stored, tuple(_PATTERNS))
    present = ~is_missing(column)
    text, stored = column[present], stored[present]
    if not is_place and (_holds_words_or_dates(text) or _holds_codes(text[~stored])):
        return None
    unit = ""
    fits = _fits(text, stored)
    if not any(fit.all() for fit in fits.values()):
        text, unit = _without_unit(_plain_signs(text))
        fits = _fits(text, stored)
    marks = tuple(mark for mark, fit in fits.items() if fit.all())
    if marks:
        if unit and not is_place:
            warn(f"Column {column.name!r} was read as numbers, without its unit {unit!r}.")
        return Numerals(text, stored, marks)

    best = max(fits.values(), key=lambda fit: fit.sum())
    is_amount = text.str.replace(f"{_CURRENCY}|%", "", regex=True).str.strip().str.fullmatch(NUMBER)
    if (best | is_amount).mean() >= 0.5 and not is_place:
        others = column[present][~best]
        warn(
            f"Column {column.name!r} stays text, and a formula would take it as a category: most "
            f"of it is numbers, but not {count(len(others), 'cell')}, such as {others.iloc[0]!r} "
            f"in line {others.index[0]}. Correct or empty those if it is a quantity."
        )
    return None


def read_numerals(
    columns: dict[str, Numerals], decimal: str | None, separator: str | None
) -> dict[str, pd.Series]:
    """Numbers by column. A column such as 1.234, 5.678 follows the file's other columns."""
    examples = {name: numerals.example for name, numerals in columns.items()}
    unsure = [name for name, each in columns.items() if each.marks[1:] and len(examples[name])]
    if unsure and decimal is None:
        shown = {each.marks[0] for each in columns.values() if len(each.marks) == 1}
        decimal = _file_mark({name: examples[name] for name in unsure}, shown, separator)
    return {
        name: each.values(decimal if decimal in each.marks else each.marks[0])
        for name, each in columns.items()
    }


def _file_mark(examples: dict[str, pd.Series], shown: set[str], separator: str | None) -> str:
    with_point = [name for name, cell in examples.items() if "." in cell.iloc[0]]
    if not shown and separator == "," and len(with_point) == len(examples):
        return "."

    def describe(name: str) -> str:
        return f"{examples[name].iloc[0]!r} (column {name!r}, line {examples[name].index[0]})"

    if len(shown) != 1:
        name = next(iter(examples))
        digits = examples[name].iloc[0]
        raise InputError(
            f"{describe(name)} could be {digits.replace('.', '').replace(',', '')} or "
            f"{digits.replace(',', '.')}, and the file's other numbers do not settle it. "
            f"Name the decimal mark: decimal='.' or decimal=','."
        )
    (mark,) = shown
    # Files from lands of the decimal comma often mix conventions, as in pasted coordinates.
    doubtful = with_point if mark == "," else list(examples) if separator == ";" else []
    if doubtful:
        warn(
            f"The decimal mark in {listing(doubtful)} was taken to be {mark!r}, as in the other "
            f"columns, though {describe(doubtful[0])} can be read both ways. "
            f"Confirm it with decimal={mark!r}, or name the other mark."
        )
    return mark


def _fits(text: pd.Series, stored: pd.Series) -> dict[str, pd.Series]:
    return {mark: text.str.fullmatch(pattern) | stored for mark, pattern in _PATTERNS.items()}


def _holds_words_or_dates(text: pd.Series) -> bool:
    """A quick look, which spares plain text the search for other spellings of numbers."""
    sample = text.iloc[:: len(text) // 500 + 1].tolist()
    numeric = [
        cell for cell in sample if re.search(r"\d", cell) and not re.search(r"\d[-/:]\d", cell)
    ]
    return len(numeric) < len(sample) / 4


def _holds_codes(text: pd.Series) -> bool:
    return bool(text.str.fullmatch(rf"0\d+|\d{{{_EXACT_DIGITS + 1},}}").any())


def _plain_signs(text: pd.Series) -> pd.Series:
    """ASCII digits, and the minus in front where accountants write (5) or 5-."""
    foreign = text.str.contains(r"[^\x00-\x7f]")
    text = text.mask(foreign, text[foreign].str.translate(_PLAIN_CHARACTERS))
    text = text.str.replace(r"^\((.*\d.*)\)$", r"-\1", regex=True)
    return text.str.replace(r"^([\d., ']*\d)-$", r"-\1", regex=True)


def _without_unit(text: pd.Series) -> tuple[pd.Series, str]:
    """Strip a unit that every cell has. Mixed units are left, and keep the column text."""
    for pattern in (_UNIT_AFTER, f"{_CURRENCY} ?"):
        if text.str.contains(pattern).all():
            units = text.str.extract(f"({pattern})", expand=False).str.strip()
            if units.nunique() == 1:
                return text.str.replace(pattern, "", n=1, regex=True), units.iloc[0]
    return text, ""

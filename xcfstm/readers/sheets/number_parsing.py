"""Columns of text to numbers, in either convention for the decimal mark.

A column such as 1.234, 5.678 makes sense in both, so reading takes two passes: `find_numeric_text`
tells which marks each column allows, and `convert_columns` settles the mark for the whole file.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from xcfstm._errors import InputError, warn
from xcfstm._messages import spell
from xcfstm._text import count, format_list
from xcfstm.formula.number_text import LIMIT, NUMBER, PATTERN_BY_MARK, advise_conversion
from xcfstm.readers.cells import all_match, is_missing, to_text
from xcfstm.readers.column_names import MOST_NAMES, is_latitude, is_longitude
from xcfstm.readers.sheets import compiled

_TO_ASCII = str.maketrans(
    "０１２３４５６７８９．，＋－−–’\u00a0\u202f\u2009", "0123456789.,+---'   "
)
_CURRENCY = "[$€£¥￥₩₹]"
_UNIT_BEFORE = f"{_CURRENCY} ?"
_UNIT_AFTER = rf"(?: ?(?:{_CURRENCY}|[%‰°円]|°[CF]|℃)| [^0-9 .,+-][^ ]{{0,7}})$"
_EXACT_DIGITS = 15  # Longer whole numbers are identifiers, which a float would round.
_CODE = rf"0\d+|\d{{{_EXACT_DIGITS + 1},}}"
_SAMPLE_CELLS = 500


@dataclass(frozen=True)
class NumericText:
    """The cells of a column that are not missing, each of which spells a number."""

    text: pd.Series
    is_number: pd.Series  # The cells that a workbook holds as numbers. Their mark is a point.
    marks: tuple[str, ...]  # The decimal marks under which all the other cells make sense.
    plain_values: pd.Series | None = None  # With a point as the mark, if they are known already.

    def find_ambiguous_cell(self) -> pd.Series:
        """Find the first cell whose value depends on the decimal mark. The result may be empty."""
        are_integers = self.plain_values is not None and self.plain_values.dtype.kind == "i"
        if len(self.marks) == 1 or are_integers:
            return self.text.iloc[:0]
        return self.text[~self.is_number & self.text.str.contains("[.,]")].iloc[:1]

    def convert(self, decimal: str | None) -> pd.Series:
        """Convert the cells to numbers, with the mark `decimal` if they allow it."""
        mark = decimal if decimal in self.marks else self.marks[0]
        if self.plain_values is not None and (mark == "." or self.plain_values.dtype.kind == "i"):
            return self.plain_values
        group_marks = "[, ']" if mark == "." else "[. ']"
        plain = self.text.str.replace(group_marks, "", regex=True)
        plain = plain.str.replace(",", ".", regex=False).mask(self.is_number, self.text)
        numbers = plain.astype("float64[pyarrow]").astype(float)
        has_fraction = plain.str.contains("[.eE]").any()
        return numbers if has_fraction or not are_whole(numbers) else numbers.astype(np.int64)


def are_whole(numbers: pd.Series) -> bool:
    """Tell whether all the numbers are integers that a float holds exactly. NaN is not."""
    numbers = numbers.astype(float)
    return bool(((numbers == numbers.round()) & (numbers.abs() < 2**53)).all())


def find_numeric_text(
    column: pd.Series, is_number: pd.Series, *, is_location: bool
) -> NumericText | None:
    """Find the numbers that a column spells, or give None if it is text.

    The index holds line numbers. A column that `is_location` may have leading zeros, and raises no
    warning here, since it is checked as coordinates later.
    """
    is_present = ~is_missing(column)
    text = column
    if not is_present.all():
        text = column[is_present]
        is_number = is_number[is_present]
        plain = find_plain_numbers(text, is_number)
        if plain is not None:
            return plain
    if not is_location and (_holds_words_or_dates(text) or _holds_codes(text[~is_number])):
        return None

    unit = ""
    matches = _match_each_mark(text, is_number)
    if not any(match.all() for match in matches.values()):
        text, unit = _strip_unit(_normalize_signs(text))
        matches = _match_each_mark(text, is_number)
    marks = tuple(mark for mark, match in matches.items() if match.all())
    if not marks:
        if not is_location:
            best_match = max(matches.values(), key=lambda match: match.sum())
            _warn_if_mostly_numbers(column[is_present], text, best_match)
        return None
    if unit and not is_location:
        problem = f"Column {column.name!r} was read as numbers, without its unit {unit!r}."
        warn(problem, columns=[column.name])
    return NumericText(text, is_number, marks)


def find_most_numbers(column: pd.Series, is_number: pd.Series) -> NumericText | None:
    """Find the numbers in a column that should hold nothing else, and leave out its other cells."""
    found = find_plain_numbers(column, is_number)
    if found is not None:
        return found
    text = _normalize_signs(column)
    text = text[text.str.contains("[0-9]")]
    is_number = is_number[text.index]
    if len(text) and (found := find_numeric_text(text, is_number, is_location=True)):
        return found
    is_read = max(_match_each_mark(text, is_number).values(), key=lambda match: match.sum())
    if not is_read.any():
        return None
    return find_numeric_text(text[is_read], is_number[is_read], is_location=True)


def convert_columns(
    columns: dict[str, NumericText], decimal: str | None, separator: str | None
) -> dict[str, pd.Series]:
    """Convert each column to numbers. One that allows both marks follows the file's others."""
    if decimal is None:
        columns = {name: _settle_angle(name, column) for name, column in columns.items()}
        cells = {name: column.find_ambiguous_cell() for name, column in columns.items()}
        ambiguous = {name: cell for name, cell in cells.items() if len(cell)}
        if ambiguous:
            certain = {column.marks[0] for column in columns.values() if len(column.marks) == 1}
            decimal = _infer_decimal_mark(ambiguous, certain, separator)
    return {name: column.convert(decimal) for name, column in columns.items()}


def parse_column(column: pd.Series, decimal: str | None) -> pd.Series | None:
    """Read one column of text as numbers, as a file's are, or give None if it is text."""
    text = to_text(column).rename_axis("row")
    is_number = pd.Series(False, index=text.index)
    numeric = find_numeric_text(text, is_number, is_location=False)
    if numeric is None:
        return None
    name = str(column.name)
    return convert_columns({name: numeric}, decimal, separator=None)[name].reindex(column.index)


def find_plain_numbers(text: pd.Series, is_number: pd.Series) -> NumericText | None:
    """Do as `find_numeric_text` does, but only for plain numbers without gaps. It never warns."""
    values = compiled.parse_plain_numbers(text, most_digits=_EXACT_DIGITS)
    if values is None:
        return None
    typed = text[~is_number] if is_number.any() else text
    allows_comma = values.dtype.kind == "i" or all_match(typed, PATTERN_BY_MARK[","])
    return NumericText(text, is_number, (".", ",") if allows_comma else (".",), values)


def _infer_decimal_mark(
    ambiguous: dict[str, pd.Series], certain_marks: set[str], separator: str | None
) -> str:
    """Infer the mark of the columns in `ambiguous`, which has one such cell of each."""
    with_point = [name for name, cell in ambiguous.items() if "." in cell.iloc[0]]
    if not certain_marks and separator == "," and len(with_point) == len(ambiguous):
        return "."
    if len(certain_marks) != 1:
        cell = next(iter(ambiguous.values()))
        as_thousands = re.sub("[.,]", "", cell.iloc[0])
        as_decimals = cell.iloc[0].replace(",", ".")
        raise InputError(
            f"{_describe_cell(cell)} could be {as_thousands} or {as_decimals}, and the file's "
            "other numbers do not settle it.",
            spell("Name the decimal mark: {decimal}", decimal=".")
            + spell(" or {decimal}.", decimal=","),
        )
    (mark,) = certain_marks
    # Files from lands of the decimal comma often mix conventions, as in pasted coordinates.
    doubtful = []
    if mark == ",":
        doubtful = with_point
    elif separator == ";":
        doubtful = list(ambiguous)
    if doubtful:
        warn(
            f"The decimal mark in {format_list(doubtful, MOST_NAMES)} was taken to be {mark!r}, "
            f"as in the other columns, though {_describe_cell(ambiguous[doubtful[0]])} can be "
            "read both ways. "
            + spell("Confirm it with {decimal}, or name the other mark.", decimal=mark),
            columns=doubtful,
        )
    return mark


def _settle_angle(name: str, column: NumericText) -> NumericText:
    """Settle the mark of a longitude or a latitude, in which 7,125 can only have a fraction."""
    if not (is_longitude(name) or is_latitude(name)):
        return column
    cell = column.find_ambiguous_cell()
    if cell.empty:
        return column
    mark = "," if "," in cell.iloc[0] else "."
    # Arc-seconds, such as 503,081, are seldom as small as this.
    is_angle = column.convert(mark).abs().max() <= (90 if is_latitude(name) else 360)
    return replace(column, marks=(mark,)) if is_angle else column


def _describe_cell(cell: pd.Series) -> str:
    return f"{cell.iloc[0]!r} (column {cell.name!r}, line {cell.index[0]})"


def _match_each_mark(text: pd.Series, is_number: pd.Series) -> dict[str, pd.Series]:
    """Flag, for each decimal mark, the cells that are numbers under it."""
    return {
        mark: text.str.fullmatch(pattern) | is_number for mark, pattern in PATTERN_BY_MARK.items()
    }


def _warn_if_mostly_numbers(cells: pd.Series, normalized: pd.Series, is_read: pd.Series) -> None:
    without_signs = normalized.str.replace(f"{_CURRENCY}|%|{LIMIT}", "", regex=True).str.strip()
    if (is_read | without_signs.str.fullmatch(NUMBER)).mean() < 0.5:
        return
    others = cells[~is_read]
    warn(
        f"Column {cells.name!r} stays text, and a formula would take it as a category: most of it "
        f"is numbers, but not {count(len(others), 'cell')}, such as {others.iloc[0]!r} in "
        f"{others.index.name or 'line'} {others.index[0]}.",
        advise_conversion(cells.name, cells),
        columns=[cells.name],
    )


def _holds_words_or_dates(text: pd.Series) -> bool:
    """Take a quick look, which spares plain text the search for other spellings of numbers."""
    sample = text.iloc[:: len(text) // _SAMPLE_CELLS + 1].tolist()
    with_digits = [cell for cell in sample if re.search(r"\d", cell)]
    n_numeric = sum(not re.search(r"\d[-/:]\d", cell) for cell in with_digits)
    return n_numeric < len(sample) / 4


def _holds_codes(text: pd.Series) -> bool:
    return bool(text.str.fullmatch(_CODE).any())


def _normalize_signs(text: pd.Series) -> pd.Series:
    """Make digits and signs ASCII, and put the minus in front where accountants write (5) or 5-."""
    is_foreign = text.str.contains(r"[^\x00-\x7f]")
    text = text.mask(is_foreign, text[is_foreign].str.translate(_TO_ASCII))
    text = text.str.replace(r"^\((.*\d.*)\)$", r"-\1", regex=True)
    return text.str.replace(r"^([\d., ']*\d)-$", r"-\1", regex=True)


def _strip_unit(text: pd.Series) -> tuple[pd.Series, str]:
    """Strip a unit that every cell has, and give it too. Mixed units keep the column text."""
    for pattern in (_UNIT_AFTER, _UNIT_BEFORE):
        if text.str.contains(pattern).all():
            units = text.str.extract(f"({pattern})", expand=False).str.strip()
            if units.nunique() == 1:
                return text.str.replace(pattern, "", n=1, regex=True), units.iloc[0]
    return text, ""

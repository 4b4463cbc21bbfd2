"""The words that people and programs write where a value is missing."""

from __future__ import annotations

import re

_WORDS = ("", "na", "n/a", "n.a.", "nan", "nat", "<na>", "null", "none", "nil", "\\n", "k.a.")
_SIGNS = ("-", "--", "–", "—", "―", "－", "_", ".", "..", "...", "…", "?")

# Both are regular expressions for a whole, trimmed cell, in a syntax that Python and Arrow share.
SPREADSHEET_ERROR = r"#(?:N/A|NV|NAME\?|[A-Z/0]+!)"
MISSING_VALUE = f"(?i:{'|'.join(map(re.escape, _WORDS + _SIGNS))}|#n/a)|{SPREADSHEET_ERROR}"

_MISSING_VALUE = re.compile(MISSING_VALUE)


def is_missing_word(text: str) -> bool:
    """Tell whether the text is blank, a usual word for no value, or a spreadsheet's error."""
    return _MISSING_VALUE.fullmatch(text.strip()) is not None

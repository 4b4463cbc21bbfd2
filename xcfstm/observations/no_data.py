"""The numbers that files and rasters commonly hold in place of a missing value."""

from __future__ import annotations

# Runs of nines, and the ends of the 16-bit integers.
_CODE_DIGITS = frozenset({"999", "9999", "99999", "999999", "32767", "32768", "65535"})


def is_no_data_code(value: float) -> bool:
    """Tell whether a number has the digits of a usual code, such as -9999, 999.9 or 32767.

    The sign and the decimal point do not matter, since arithmetic on a raster that was opened
    without masking scales its code too. A true measurement can have these digits, so callers also
    ask whether the value stands apart from the others.
    """
    mantissa = f"{abs(value):.5e}".partition("e")[0]
    return mantissa.replace(".", "").rstrip("0") in _CODE_DIGITS

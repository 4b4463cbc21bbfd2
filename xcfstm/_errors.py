"""The package's error and warning, and the wording that they share."""

from __future__ import annotations

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The input cannot be used. The message gives the cause and the cure."""

    __module__ = "xcfstm"


class DataWarning(UserWarning):
    """The work went on, but something in the data deserves a look."""

    __module__ = "xcfstm"


def warn(message: str) -> None:
    """Raise a DataWarning that points at the user's line, not at ours."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def count(number: int, noun: str) -> str:
    """Such as "1 row" or "2,500 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

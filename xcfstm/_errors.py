"""The package's error and warning."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Collection

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The input cannot be used. The message says what is wrong and what to do.

    Attributes
    ----------
    problem : str
        What is wrong, in whole sentences.
    hint : str
        What to do about it. It is empty if `problem` says that too.
    """

    __module__ = "xcfstm"  # Tracebacks then show the public name.

    def __init__(self, problem: object = "", hint: str = "") -> None:
        self.problem = problem if isinstance(problem, str) else str(problem)
        super().__init__(self.problem + " " + hint if hint else problem)
        self.hint = hint

    def with_context(self, context: str) -> InputError:
        """Return the same error, with a sentence that says where it arose put first."""
        return InputError(context + " " + self.problem, self.hint)


class DataWarning(UserWarning):
    """The work went on, but something in the data deserves a look."""

    __module__ = "xcfstm"
    problem = hint = ""  # As in InputError, where the warning gives them apart.
    _columns: Collection[object] = ()  # Of a file, if the warning matters only to their users.


def warn(problem: str, hint: str = "", columns: Collection[object] = ()) -> None:
    """Raise a DataWarning that points at the user's line, not at ours."""
    warning = DataWarning(problem + " " + hint if hint else problem)
    warning.problem, warning.hint, warning._columns = problem, hint, columns
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)

"""The package's error and warning."""

from __future__ import annotations

import inspect
import os
import warnings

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
        super().__init__(f"{problem} {hint}" if hint else problem)
        self.problem = str(problem)
        self.hint = hint

    def with_context(self, context: str) -> InputError:
        """Return the same error, with a sentence that says where it arose put first."""
        return InputError(f"{context} {self.problem}", self.hint)


class DataWarning(UserWarning):
    """The work went on, but something in the data deserves a look."""

    __module__ = "xcfstm"
    problem = hint = ""  # As in InputError, where the warning gives them apart.


def warn(problem: str, hint: str = "") -> None:
    """Raise a DataWarning that points at the user's line, not at ours."""
    warning = DataWarning(f"{problem} {hint}" if hint else problem)
    warning.problem, warning.hint = problem, hint
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)

"""Named columns of a frame of points, whether they are columns proper or index levels."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError
from xcfstm._messages import spell_argument
from xcfstm._text import format_list
from xcfstm.formula.number_text import advise_conversion

_MOST_LISTED = 12


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Tell whether the frame has a column or an index level of this name."""
    return name in frame.columns or (name is not None and name in frame.index.names)


def data_columns(frame: pd.DataFrame) -> list[str]:
    """List the names that a formula can read, index levels aside."""
    geometry = getattr(frame, "active_geometry_name", None)
    return [name for name in frame.columns if isinstance(name, str) and name != geometry]


def require_columns(frame: pd.DataFrame, names: Iterable[Any], reader: str, holder: str) -> None:
    """Raise unless the frame has all `names`.

    `reader` starts the message, as in "The formula reads", and `holder` names the frame in it, as
    in "the observations".
    """
    absent = [name for name in names if not has_column(frame, name)]
    if not absent:
        return
    present = data_columns(frame)
    by_lower_case = {name.lower(): name for name in present}
    similar = [
        by_lower_case[match]
        for name in absent
        for match in difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.75)
    ]
    suggestion = f"Did you mean {format_list(similar)}? " if similar else ""
    as_columns = "it as a column" if len(absent) == 1 else "them as columns"
    raise InputError(
        reader + f" {format_list(absent)}, which {holder} lack.",
        f"{suggestion}Add {as_columns}, or correct the name. "
        f"The columns are: {format_list(present, _MOST_LISTED) or 'none'}.",
    )


def read_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return the values without their index, and without a copy."""
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if values.ndim > 1:
        raise InputError(
            f"{values.shape[1]} columns are named {name!r}.", "Rename or drop all but one."
        )
    return pd.Series(values.array, name=name, copy=False)


def read_numbers(frame: pd.DataFrame, name: Any, argument: str) -> np.ndarray:
    """Return a column as a new array of floats, NaN where it is missing."""
    values = read_column(frame, name)
    if values.dtype.kind in "mMc":
        raise InputError(
            spell_argument(argument, name) + f" must hold real numbers, not {values.dtype}."
        )
    try:
        return values.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            spell_argument(argument, name) + " must hold numbers, but holds text.",
            advise_conversion(name, values),
        ) from error


def find_missing(values: pd.Series) -> np.ndarray | None:
    """Mark the values that are missing or infinite, or return None if the type allows neither."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub":
        return None
    if values.dtype.kind == "f":
        is_numpy = isinstance(values.dtype, np.dtype)
        return ~np.isfinite(
            values.to_numpy() if is_numpy else values.to_numpy(float, na_value=np.nan)
        )
    if values.dtype == object:
        with contextlib.suppress(TypeError):  # Lists and the like, which the formula refuses.
            return (values.isna() | values.isin([np.inf, -np.inf])).to_numpy()
    return values.isna().to_numpy()


class MissingValueMask:
    """Collects the rows that cannot be used, and counts them by cause."""

    def __init__(self, n_rows: int) -> None:
        self.usable = np.ones(n_rows, bool)
        self.causes: dict[str, int] = {}

    def add(self, cause: str, rows: np.ndarray | None) -> None:
        """Mark the rows that the mask `rows` marks, if there is one."""
        n_rows = 0 if rows is None else int(np.count_nonzero(rows))
        if rows is not None and n_rows:
            self.usable &= ~rows
            self.causes[cause] = n_rows


def describe_missing(causes: dict[str, int]) -> str:
    """Write the counts, such as "geometry in 2, 'price' in 40"."""
    return ", ".join(f"{cause} in {n_rows:,}" for cause, n_rows in causes.items())

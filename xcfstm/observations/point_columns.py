"""Named columns of a frame of points, whether they are columns proper or index levels."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from xcfstm._errors import InputError

_MOST_LISTED = 12


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    return name in frame.columns or (name is not None and name in frame.index.names)


def data_columns(frame: pd.DataFrame) -> list[str]:
    """The names that a formula can read, index levels aside."""
    geometry = getattr(frame, "active_geometry_name", None)
    return [name for name in frame.columns if isinstance(name, str) and name != geometry]


def require_columns(frame: pd.DataFrame, names: Iterable[Any], reader: str, holder: str) -> None:
    """Raise unless the frame has all `names`. `reader` and `holder` word the message."""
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
    hint = f"Did you mean {listing(similar)}? " if similar else ""
    raise InputError(
        f"{reader} {listing(absent)}, which {holder} lack. {hint}Add "
        f"{'it as a column' if len(absent) == 1 else 'them as columns'}, or correct the name. "
        f"The columns are: {listing(present, _MOST_LISTED) or 'none'}."
    )


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The values without their index, and without a copy."""
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if values.ndim > 1:
        raise InputError(
            f"{values.shape[1]} columns are named {name!r}. Rename or drop all but one."
        )
    return pd.Series(values.array, name=name, copy=False)


def numbers(frame: pd.DataFrame, name: Any, argument: str) -> np.ndarray:
    """A column as a new array of floats, NaN where it is missing."""
    values = column(frame, name)
    if values.dtype.kind in "mMc":
        raise InputError(f"{argument}={name!r} must hold real numbers, not {values.dtype}.")
    try:
        return values.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument}={name!r} must hold numbers ({error}). Convert it with pandas.to_numeric."
        ) from error


def unusable(values: pd.Series) -> np.ndarray | None:
    """Which values are missing or infinite; None if the type allows neither."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub":
        return None
    if values.dtype.kind == "f":
        plain = isinstance(values.dtype, np.dtype)
        return ~np.isfinite(values.to_numpy() if plain else values.to_numpy(float, na_value=np.nan))
    if values.dtype == object:
        with contextlib.suppress(TypeError):  # Lists and the like, which the formula refuses.
            return (values.isna() | values.isin([np.inf, -np.inf])).to_numpy()
    return values.isna().to_numpy()


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Such as "'a', 'b' and 3 more"."""
    texts = [repr(value) for value in values]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


class Gaps:
    """Collects the rows that cannot be used, and counts them by cause."""

    def __init__(self, n_rows: int) -> None:
        self.usable = np.ones(n_rows, bool)
        self.causes: dict[str, int] = {}

    def add(self, cause: str, rows: np.ndarray | None) -> None:
        if rows is not None and (n_rows := int(np.count_nonzero(rows))):
            self.usable &= ~rows
            self.causes[cause] = n_rows


def describe_gaps(causes: dict[str, int]) -> str:
    """Such as "geometry in 2, 'price' in 40"."""
    return ", ".join(f"{cause} in {n_rows:,}" for cause, n_rows in causes.items())

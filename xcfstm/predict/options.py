"""The arguments that say what to predict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._messages import spell

_MOST_DRAWS = 100_000


def read_components(components: Any) -> bool | np.ndarray:
    """Return True, False, or the bandwidths at which to group the scales."""
    if isinstance(components, bool | np.bool_):
        return bool(components)
    return read_thresholds(components, lead="components must be True, False or")


def read_thresholds(thresholds: Any, lead: str = "thresholds must be") -> np.ndarray:
    """Return distinct bandwidths in metres, largest first. `lead` begins the error's sentence."""
    edges = read_numbers(thresholds)
    if edges is None or not edges.size or not np.all((edges > 0) & np.isfinite(edges)):
        raise InputError(
            f"{lead} a list of bandwidths in metres, above zero, such as [10_000, 3_000]; not "
            f"{thresholds!r}."
        )
    return np.unique(edges)[::-1]


def read_probabilities(quantiles: Any) -> np.ndarray:
    """Return distinct probabilities, ascending."""
    values = np.empty(0) if quantiles is None else read_numbers(quantiles)
    if values is None or not np.all((values > 0) & (values < 1)):
        raise InputError(
            "quantiles must be probabilities between 0 and 1, such as [0.05, 0.95]; not "
            f"{quantiles!r}."
        )
    return np.unique(values)


def read_draws(draws: Any, least: int = 0) -> int:
    """Return the number of draws."""
    if isinstance(draws, bool) or not isinstance(draws, Integral):
        raise InputError(
            f"draws must be a whole number, not {draws!r}.", spell("Try {draws}.", draws=200)
        )
    if not least <= int(draws) <= _MOST_DRAWS:
        raise InputError(
            f"draws must lie between {least} and {_MOST_DRAWS:,}, not at {int(draws):,}.",
            "A few hundred are enough for an interval.",
        )
    return int(draws)


def read_exceedance(exceedance: Any) -> np.ndarray:
    """Return distinct thresholds, ascending."""
    values = np.empty(0) if exceedance is None else read_numbers(exceedance)
    if values is None or not np.isfinite(values).all():
        raise InputError(
            "exceedance must be finite numbers in the units of the prediction, such as [50] or "
            f"[150_000, 300_000]; not {exceedance!r}."
        )
    return np.unique(values) + 0.0  # The sum turns -0 into 0.


def read_numbers(values: Any) -> np.ndarray | None:
    """Return one number or several as a 1-D array, or None if any is not a number."""
    if isinstance(values, str):
        return None
    listed = list(values) if np.iterable(values) else [values]
    listed = [value.item() if isinstance(value, xr.DataArray) else value for value in listed]
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in listed):
        return np.array(listed, float)
    return None


@dataclass(frozen=True)
class PredictOptions:
    """The keywords of ``cfstm.predict``, of which `Model.predict` takes some.

    A new argument is a field here. Its ``read`` function checks what the user gave, and returns
    it in the one form that the rest of the package sees. A default asks for nothing.
    """

    components: Any = field(default=False, metadata={"read": read_components})
    quantiles: Any = field(default=(), metadata={"read": read_probabilities})
    draws: int = field(default=0, metadata={"read": read_draws})
    exceedance: Any = field(default=(), metadata={"read": read_exceedance})
    chunks: Any = None  # Checked once the shape of the maps is known.
    time: Any = None  # The times to map. Checked against the model's own.

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> PredictOptions:
        """Take and check the options that are among a public function's ``locals()``."""
        values = {}
        for option in fields(cls):
            value = arguments.get(option.name, option.default)
            read = option.metadata.get("read")
            values[option.name] = value if read is None else read(value)
        return cls(**values)

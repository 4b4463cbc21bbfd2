"""The bands of a raster as rioxarray opens it: separate variables, or one variable over time."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._text import format_list
from xcfstm.timeaxis.labels import format_iso_times, spell_times

# A date with its year first, to the month or finer. A name such as "pop_2020" is a variable's.
_DATE = re.compile(
    r"(?P<year>\d{4})(?:[-_./](?P<month>\d\d)(?:[-_./](?P<day>\d\d))?|(?P<packed>\d{4}))"
    r"(?P<clock>[T ]\d\d:\d\d[\d:.]*(?:Z|[+-]\d\d:?\d\d)?)?"
)
_YEAR = re.compile(r"(?:1[89]|2[01])\d\d")  # Other numbers may be wavelengths or depths.


def convert_dated_bands(dataset: xr.Dataset, time_dim: str | None) -> xr.Dataset:
    """Put each variable whose bands are described by dates on time, in place of `band`.

    `time_dim` is the grid's own time, if it has one. Dated variables must have all of its times.
    """
    for name in list(dataset.data_vars):
        times = _read_band_times(dataset[name])
        if times is None:
            continue
        raster = dataset.variables[name].to_base_variable().copy(deep=False)
        del raster.attrs["long_name"]
        if time_dim is None:
            time_dim = "time"
            dataset = dataset.assign_coords(time=times)
        grid_times = dataset.variables[time_dim]
        bands = _find_bands(str(name), times, pd.Index(np.atleast_1d(grid_times.values)), time_dim)
        if not grid_times.ndim:
            raster = raster.isel(band=bands[0])
        else:
            if not np.array_equal(bands, np.arange(len(times))):
                raster = raster.isel(band=bands)
            # By way of a Dataset, which renames a dimension without reading the file.
            raster = xr.Dataset({name: raster}).rename_dims(band=time_dim).variables[name]
        dataset = dataset.assign({name: raster})
    return dataset


def spell_band_conversion(obj: xr.Dataset | xr.DataArray, time_dim: str | None) -> str:
    """Write the calls on a user's `grid` that do as `convert_dated_bands`, if it has such bands."""
    if isinstance(obj, xr.DataArray):
        return _spell_dating(obj, "grid", time_dim)
    items = [
        f"{name!r}: grid[{name!r}]{calls}"
        for name, raster in obj.data_vars.items()
        if (calls := _spell_dating(raster, f"grid[{name!r}]", time_dim))
    ]
    return f".assign({{{', '.join(items)}}})" if items else ""


def _spell_dating(raster: xr.DataArray, spelling: str, time_dim: str | None) -> str:
    times = _read_band_times(raster)
    if times is None:
        return ""
    dates = spell_times(times)
    are_iso = format_iso_times(times.to_numpy()) == list(raster.attrs["long_name"])
    if are_iso and isinstance(times, pd.DatetimeIndex):  # This spares a long list of dates.
        dates = f"pd.to_datetime({spelling}.long_name)"
    calls = f".assign_coords(band={dates}).rename(band={time_dim!r})"
    takes_name_of_band = raster.name in (None, "band_data")
    return f"{calls}.assign_attrs(long_name=())" if takes_name_of_band else calls


def _find_bands(name: str, times: pd.Index, wanted: pd.Index, time_dim: str) -> np.ndarray:
    bands = times.get_indexer(wanted)
    if (bands < 0).any():
        raise InputError(
            f"The bands of {name!r} ({times.min()} to {times.max()}) lack some of the grid's "
            f"times: {format_list(wanted[bands < 0], format_item=str)}.",
            f"Choose times that every raster has: grid = grid.assign_coords({time_dim}=[...]).",
        )
    return bands


def _read_band_times(raster: xr.DataArray) -> pd.Index | None:
    """Return each band's time, or None unless every band is described by a time of its own."""
    stored = raster.attrs.get("long_name", ())
    # A file of one band holds at all times, even if its description says when it was made.
    if "band" not in raster.dims or isinstance(stored, str) or len(stored) < 2:
        return None
    descriptions = _read_band_descriptions(raster)
    if not all(isinstance(text, str) for text in descriptions):
        return None
    times = _parse_descriptions([str(text).strip() for text in descriptions], raster.attrs)
    return times if times is not None and times.is_unique else None


def _parse_descriptions(texts: list[str], attrs: dict[Any, Any]) -> pd.Index | None:
    matches = [_DATE.fullmatch(text) for text in texts]
    try:
        # Our own files of numeric time have a step that is a number.
        is_numeric = re.fullmatch(r"[\d.]+", str(attrs.get("time_frequency", "")))
        if is_numeric or all(map(_YEAR.fullmatch, texts)):
            return pd.Index(pd.to_numeric(texts))
        if all(matches):
            return pd.to_datetime([_format_iso(match) for match in matches], format="ISO8601")
    except ValueError:  # Such as a 13th month.
        pass
    return None


def _format_iso(match: Any) -> str:
    packed = match["packed"]
    month, day = (packed[:2], packed[2:]) if packed else (match["month"], match["day"] or "01")
    return f"{match['year']}-{month}-{day}{match['clock'] or ''}"


def split_bands(raster: xr.DataArray) -> dict[str, xr.Variable]:
    """Return each band under its description in the file, or else as band_1, band_2 and so on."""
    labels = _read_band_labels(raster)
    descriptions = _read_band_descriptions(raster)
    bands = {}
    for position, (label, description) in enumerate(zip(labels, descriptions, strict=True)):
        name = description or (label if isinstance(label, str) else f"band_{label}")
        bands[str(name)] = raster.variable.isel(band=position, missing_dims="ignore")
    return bands


def _read_band_labels(raster: xr.DataArray) -> Any:
    if "band" in raster.coords:
        return np.atleast_1d(raster["band"])
    return range(1, raster.sizes.get("band", 1) + 1)


def _read_band_descriptions(raster: xr.DataArray) -> list[str | None]:
    """Return the description of each band, where the file gives it one of its own."""
    labels = _read_band_labels(raster)
    stored = raster.attrs.get("long_name", ())
    stored = [stored] if isinstance(stored, str) else list(stored)
    if len(stored) == len(labels) == 1:
        return stored
    if len(set(stored)) < len(stored):
        return [None] * len(labels)
    # By number, because selecting bands leaves the descriptions of all of them.
    by_number = dict(enumerate(stored, start=1))
    return [by_number.get(label) for label in labels]

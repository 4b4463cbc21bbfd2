"""Tables with a column per time, and Datasets of stations by time, to a row per observation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from xcfstm._errors import InputError, count, warn
from xcfstm.inputs.column_names import listing
from xcfstm.inputs.file_places import locate, settle_crs
from xcfstm.inputs.number_parsing import TEXT, is_missing
from xcfstm.inputs.stations import split_stations
from xcfstm.inputs.time_parsing import parse_dates

_USUAL_MARKERS = (-9999, -999, -99999, -32768)


def from_wide(
    frame: pd.DataFrame | xr.Dataset | xr.DataArray,
    columns: Mapping[Any, Any] | None = None,
    *,
    name: str = "value",
    missing: float | Sequence[float] | None = None,
    crs: Any = None,
) -> gpd.GeoDataFrame:
    """Turn a row per site, with a column per time, into a row per site and time.

    Parameters
    ----------
    frame : GeoDataFrame, DataFrame, Dataset or DataArray
        A table with a row per site, and geometry or coordinate columns with usual names. Or an
        xarray object with a dimension of stations, along which it has coordinates or geometry,
        and one of time.
    columns : mapping
        For a table, the time of each column, as in ``{"p2020": 2020, "p2021": 2021}``. For
        several quantities, a mapping for each: ``{"price": {...}, "rent": {...}}``. An xarray
        object needs none.
    name : str
        The name of the new column of values, where there is one quantity and it has no name.
    missing : number or list of numbers, optional
        Values that stand for "not observed", such as 0 or -9999.
    crs : str, int or pyproj.CRS, optional
        The CRS of coordinates that state none. Longitude and latitude default to WGS 84.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each site and time that has a value, with the columns ``time``, the values, the
        site's other columns and ``geometry``. Unless `frame` has its own ``site``, that column
        holds the row's or station's label, or its position where labels repeat.

    Examples
    --------
    >>> table = pd.DataFrame({"lon": [7.1], "lat": [50.7], "p20": [310], "p21": [335]})
    >>> xcfstm.from_wide(table, {"p20": 2020, "p21": 2021}, name="price")[["time", "price"]]
       time  price
    0  2020    310
    1  2021    335
    """
    if isinstance(frame, xr.DataArray):
        frame = frame.to_dataset(name=name if frame.name is None else frame.name)
    if isinstance(frame, xr.Dataset):
        if columns is not None:
            raise InputError("A Dataset has its own times. Leave out `columns`.")
        sites, steps, values = split_stations(frame, crs)
    elif isinstance(frame, pd.DataFrame):
        sites, steps, values = _split_table(frame, columns, name, crs)
    else:
        raise InputError(f"Expected a table or an xarray Dataset, not a {type(frame).__name__}.")

    for taken in {"time", *values} & set(sites.columns):
        cure = "Drop or rename it" if taken == "time" else "Drop it, or choose another name="
        raise InputError(f"The sites already have a column {taken!r}, which is needed. {cure}.")
    if {"time", "site", "geometry"} & set(values):
        raise InputError("The values cannot be called time, site or geometry. Use another name=.")
    observed = {key: _is_observed(key, column, missing) for key, column in values.items()}
    (cells,) = np.nonzero(np.any(list(observed.values()), axis=0))
    if not cells.size:
        raise InputError(f"All of {listing(values)} is missing. Check `columns` and missing=.")

    site, step = np.divmod(cells, len(steps))
    points = _with_site(sites).iloc[site].reset_index(drop=True)
    for position, key in enumerate(steps):
        points.insert(position, key, steps[key].array[step])
    for position, (key, column) in enumerate(values.items(), 1):
        points.insert(position, key, column.iloc[cells].where(observed[key]).array)
    return points


def _with_site(sites: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    labels = sites.index
    levels = [level for level in labels.names if level not in (None, "time", *sites.columns)]
    sites = sites.reset_index(levels) if levels else sites.copy()
    if "site" not in sites:
        is_usable = labels.is_unique and labels.nlevels == 1 and not labels.hasnans
        sites.insert(0, "site", labels.to_numpy() if is_usable else np.arange(len(sites)))
    return sites


def _split_table(
    frame: pd.DataFrame, columns: Mapping[Any, Any] | None, name: str, crs: Any
) -> tuple[gpd.GeoDataFrame, pd.DataFrame, dict[Hashable, pd.Series]]:
    """A row per site, a row per time, and each quantity's values, site by site."""
    if not isinstance(columns, Mapping) or not columns:
        raise InputError(
            "`columns` must give each column's time, as in {'p2020': 2020, 'p2021': 2021}."
        )
    is_nested = all(isinstance(each, Mapping) and each for each in columns.values())
    quantities = columns if is_nested else {name: columns}
    wide = [column for mapping in quantities.values() for column in mapping]
    if absent := [column for column in wide if column not in frame.columns]:
        raise InputError(
            f"The table lacks {count(len(absent), 'column')}: {listing(absent, 5)}. "
            f"It has {listing(frame.columns, 200)}."
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"The table repeats the columns {listing(repeated)}. Rename them.")

    stated = _parse_times([time for mapping in quantities.values() for time in mapping.values()])
    times = stated.unique().sort_values()
    steps = iter(times.get_indexer(stated))
    values = {}
    for quantity, mapping in quantities.items():
        by_step: dict[int, Hashable] = {}
        for column in mapping:
            if (other := by_step.setdefault(next(steps), column)) != column:
                raise InputError(
                    f"Columns {other!r} and {column!r} have the same time. Correct one, or map "
                    f"each quantity apart, as in {{'price': {{...}}, 'rent': {{...}}}}."
                )
        block = pd.DataFrame({step: _numbers(frame[column]) for step, column in by_step.items()})
        values[quantity] = pd.Series(block.reindex(columns=range(len(times))).to_numpy().ravel())

    sites = frame.drop(columns=wide)
    sites = (
        settle_crs(sites, crs) if isinstance(sites, gpd.GeoDataFrame) else locate(sites, crs=crs)
    )
    return sites, pd.DataFrame({"time": times}), values


def _parse_times(stated: list[Any]) -> pd.Index:
    if all(isinstance(time, str) and time.strip().isdecimal() for time in stated):
        stated = [int(time) if len(time.strip()) <= 4 else time for time in stated]
    kind = types.infer_dtype(stated, skipna=False)
    if kind == "string":
        times = parse_dates(pd.Series(stated))
    elif kind in ("date", "datetime", "datetime64"):
        times = pd.to_datetime(stated)
    else:
        times = pd.Index(stated)
    if times.dtype == object or times.hasnans:
        raise InputError(
            f"The times in `columns` must be all numbers or all dates, but are "
            f"{listing(stated, 5)}. Map each column's name to its time."
        )
    return times


def _numbers(column: pd.Series) -> np.ndarray:
    if types.is_numeric_dtype(column):
        is_plain_integer = types.is_integer_dtype(column) and not column.hasnans
        return column.to_numpy(np.int64) if is_plain_integer else column.astype(float).to_numpy()
    text = column.astype(TEXT).fillna("").str.strip()
    numbers = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    unread = text[numbers.isna() & ~is_missing(text)]
    if len(unread):
        raise InputError(
            f"Column {column.name!r} is not a number in {count(len(unread), 'row')}, such as "
            f"{unread.iloc[0]!r} in row {unread.index[0]}. Correct or empty those."
        )
    return numbers.to_numpy()


def _is_observed(
    name: Hashable, values: pd.Series, missing: float | Sequence[float] | None
) -> pd.Series:
    if missing is not None:
        markers = np.atleast_1d(missing)
        if markers.dtype.kind not in "iuf":
            raise InputError(f"missing={missing!r} must be a number or a list of numbers.")
        if values.dtype.kind == "f":
            markers = markers.astype(values.dtype)  # -99.9 as a float32 is another number.
        return values.notna() & ~values.isin(markers)
    if values.dtype.kind not in "if":
        return values.notna()
    for marker in (0, *_USUAL_MARKERS):
        others = values[values != marker].dropna()
        # Real zeros come with small values; markers stand far below all the rest.
        floor = 100 if marker == 0 else marker / 2
        if (marked := int((values == marker).sum())) and len(others) and others.min() > floor:
            warn(
                f"{name!r} is {marker} in {count(marked, 'cell')}, and at least {others.min():g} "
                f"elsewhere. If that means not observed, pass missing={marker}; if it is a value, "
                f"pass missing=[]."
            )
    return values.notna()

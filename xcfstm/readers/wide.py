"""Tables with a column per time, and Datasets of stations by time, to a row per observation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from xcfstm._errors import InputError, warn
from xcfstm._text import count, format_list
from xcfstm.observations.no_data import is_no_data_code
from xcfstm.readers.cells import is_missing, to_text
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.readers.coordinates import CoordinateError, add_geometry, assign_crs
from xcfstm.readers.stations import Panel, split_stations
from xcfstm.timeaxis.labels import format_exact_number
from xcfstm.timeaxis.packed import are_packed_dates, unpack_dates
from xcfstm.timeaxis.parsing import parse_dates

_LEAST_VALUE_FAR_FROM_ZERO = 100
_MOST_WIDE_NAMES = 200  # A wide table has many columns, and the one meant may be any of them.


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
    if not isinstance(frame, xr.Dataset | pd.DataFrame):
        raise InputError(f"Expected a table or an xarray Dataset, not a {type(frame).__name__}.")
    if isinstance(frame, xr.Dataset) and columns is not None:
        raise InputError("A Dataset has its own times.", "Leave out `columns`.")
    try:
        if isinstance(frame, xr.Dataset):
            panel = split_stations(frame, crs)
        else:
            panel = _split_table(frame, columns, name, crs)
    except CoordinateError as error:
        raise InputError(
            error.problem,
            "Call the longitude and latitude, in degrees, 'lon' and 'lat'; or call other "
            "coordinates 'x' and 'y', and name their CRS with crs=.",
        ) from None
    _check_names(panel)
    return _stack(panel, missing)


def _check_names(panel: Panel) -> None:
    for name in ("time", *panel.values):
        if name in panel.sites.columns:
            raise InputError(
                f"The sites already have a column {name!r}, which is needed.", "Drop or rename it."
            )
    if {"time", "site", "geometry"} & set(panel.values):
        raise InputError(
            "The values cannot be called time, site or geometry.", "Give them another name."
        )


def _stack(panel: Panel, missing: float | Sequence[float] | None) -> gpd.GeoDataFrame:
    """Make a row of each site and time at which some quantity was observed."""
    sites, times, values = panel
    is_observed = {name: _flag_observed(name, column, missing) for name, column in values.items()}
    cells = np.flatnonzero(np.any(list(is_observed.values()), axis=0))
    if not cells.size:
        raise InputError(
            f"All of {format_list(values, MOST_NAMES)} is missing.", "Check `columns` and missing=."
        )
    site_of_row, time_of_row = np.divmod(cells, len(times))
    points = _add_site_column(sites).iloc[site_of_row].reset_index(drop=True)
    for position, name in enumerate(times):
        points.insert(position, name, times[name].array[time_of_row])
    for position, (name, column) in enumerate(values.items(), start=1):
        points.insert(position, name, column.iloc[cells].where(is_observed[name]).array)
    return points


def _add_site_column(sites: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    labels = sites.index
    levels = [level for level in labels.names if level not in (None, "time", *sites.columns)]
    sites = sites.reset_index(levels) if levels else sites.copy()
    if "site" not in sites:
        are_usable = labels.is_unique and labels.nlevels == 1 and not labels.hasnans
        sites.insert(0, "site", labels.to_numpy() if are_usable else np.arange(len(sites)))
    return sites


def _split_table(
    frame: pd.DataFrame, columns: Mapping[Any, Any] | None, name: str, crs: Any
) -> Panel:
    if not isinstance(columns, Mapping) or not columns:
        raise InputError(
            "`columns` must give each column's time, as in {'p2020': 2020, 'p2021': 2021}."
        )
    is_nested = all(isinstance(mapping, Mapping) and mapping for mapping in columns.values())
    quantities = columns if is_nested else {name: columns}
    value_columns = [column for mapping in quantities.values() for column in mapping]
    _check_columns(frame, value_columns)

    # All times are parsed together, so that any one of them can settle the order of day and month.
    stated = _parse_times([time for mapping in quantities.values() for time in mapping.values()])
    times = stated.unique().sort_values()
    positions = iter(times.get_indexer(stated))
    values = {}
    for quantity, mapping in quantities.items():
        position_by_column = {column: next(positions) for column in mapping}
        values[quantity] = _gather_values(frame, position_by_column, len(times))

    sites = frame.drop(columns=value_columns)
    if isinstance(sites, gpd.GeoDataFrame):
        sites = assign_crs(sites, crs)
    else:
        sites = add_geometry(sites, crs=crs)
    return Panel(sites, pd.DataFrame({"time": times}), values)


def _check_columns(frame: pd.DataFrame, wanted: list[Hashable]) -> None:
    absent = [column for column in wanted if column not in frame.columns]
    if absent:
        raise InputError(
            f"The table lacks {count(len(absent), 'column')}: {format_list(absent)}.",
            f"It has {format_list(frame.columns, _MOST_WIDE_NAMES)}.",
        )
    repeated = frame.columns[frame.columns.duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"The table repeats the columns {format_list(repeated, MOST_NAMES)}.", "Rename them."
        )


def _gather_values(
    frame: pd.DataFrame, position_by_column: dict[Hashable, int], n_times: int
) -> pd.Series:
    """Gather one quantity's values, site by site, with NaN at the times that have no column."""
    column_by_position: dict[int, Hashable] = {}
    for column, position in position_by_column.items():
        if position in column_by_position:
            raise InputError(
                f"Columns {column_by_position[position]!r} and {column!r} have the same time.",
                "Correct one, or map each quantity apart, as in {'price': {...}, 'rent': {...}}.",
            )
        column_by_position[position] = column
    numbers = {
        position: _parse_numbers(frame[column]) for position, column in column_by_position.items()
    }
    return pd.Series(pd.DataFrame(numbers).reindex(columns=range(n_times)).to_numpy().ravel())


def _parse_times(stated: list[Any]) -> pd.Index:
    if all(isinstance(time, str) and time.strip().isdecimal() for time in stated):
        numbers = [float(time) for time in stated]
        if are_packed_dates(numbers):
            return unpack_dates(numbers)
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
            f"{format_list(stated)}.",
            "Map each column's name to its time.",
        )
    return times


def _parse_numbers(column: pd.Series) -> np.ndarray:
    if types.is_integer_dtype(column) and not column.hasnans:
        return column.to_numpy(np.int64)
    if types.is_numeric_dtype(column):
        return column.astype(float).to_numpy()
    text = to_text(column)
    numbers = pd.to_numeric(text.astype(object), errors="coerce").astype(float)
    unread = text[numbers.isna() & ~is_missing(text)]
    if len(unread):
        raise InputError(
            f"Column {column.name!r} is not a number in {count(len(unread), 'row')}, such as "
            f"{unread.iloc[0]!r} in row {unread.index[0]}.",
            "Correct or empty those. For a value below a detection limit, such as '<2', write a "
            "number, such as half the limit.",
        )
    return numbers.to_numpy()


def _flag_observed(
    name: Hashable, values: pd.Series, missing: float | Sequence[float] | None
) -> pd.Series:
    if missing is None:
        if values.dtype.kind in "if":
            _warn_of_no_data_code(name, values.dropna())
        return values.notna()
    codes = np.atleast_1d(missing)
    if codes.dtype.kind not in "iuf":
        raise InputError(f"missing={missing!r} must be a number or a list of numbers.")
    if values.dtype.kind == "f":
        codes = codes.astype(values.dtype)  # -99.9 as a float32 is another number.
    return values.notna() & ~values.isin(codes)


def _warn_of_no_data_code(name: Hashable, values: pd.Series) -> None:
    """Warn if the lowest value is 0 or a code such as -9999, and stands far below the rest."""
    lowest = values.min()
    others = values[values != lowest]
    if others.empty:
        return
    if lowest == 0:  # Real zeros come with small values.
        is_code = others.min() > _LEAST_VALUE_FAR_FROM_ZERO
    else:
        is_code = lowest < 0 and is_no_data_code(float(lowest)) and others.min() > lowest / 2
    if is_code:
        code = format_exact_number(lowest)
        warn(
            f"{name!r} is {code} in {count(len(values) - len(others), 'cell')}, and at least "
            f"{others.min():g} elsewhere. If that means not observed, pass missing={code}; if it "
            "is a value, pass missing=[]."
        )

"""What ``xcfstm predict`` does: value a roll with a saved model, a batch of rows at a time."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import xarray as xr

from xcfstm._errors import DataWarning, InputError, warn
from xcfstm._paths import local_path
from xcfstm._progress import progress_bar
from xcfstm._text import count, format_list, make_distinct
from xcfstm.cli import covariates, models
from xcfstm.cli.output import check_output_file
from xcfstm.grids.sampling import sample
from xcfstm.model import Model
from xcfstm.predict.variables import LITTLE_SUPPORT
from xcfstm.readers.column_names import MOST_NAMES
from xcfstm.readers.date_parsing import read_times
from xcfstm.readers.formats import check_path
from xcfstm.readers.roll_points import RollReader
from xcfstm.readers.rolls import Batch, read_batches
from xcfstm.readers.sheets.sheet import parse_text
from xcfstm.writers.rolls import ValuedRows, check_format, write_roll


def value_roll(options: Namespace) -> None:
    """Write each row of a file with its value, and say how many rows have none."""
    out = local_path(options.out)
    inputs = [options.model, options.points, *covariates.list_files(options.covariate)]
    check_output_file(out, inputs, options.overwrite)
    check_format(out)
    path = check_path(options.points)
    valuer = _Valuer(models.load(options), options)
    batches = read_batches(path, options.x, options.y, options.encoding, options.layer)

    with closing(batches), progress_bar("Valuing", 1.0, progress=None) as bar:

        def value_batches() -> Iterator[ValuedRows]:
            share_done = 0.0
            for batch in batches:
                yield valuer.value(batch)
                bar.update(batch.share_read - share_done)
                share_done = batch.share_read

        write_roll(value_batches(), out)
    valuer.report()
    print(f"Wrote {out}")


class _Valuer:
    """Values the batches of one roll, and keeps count."""

    def __init__(self, model: Model, options: Namespace) -> None:
        self._model, self._options = model, options
        encoder = model._encoder
        self._time = None if encoder.axis.is_timeless else encoder.time or "time"
        self._at = self._read_at(options.at)
        self._given = models.read_given(model, options.covariate)
        kinds = models.list_columns(model)
        self._needed = [name for name in kinds if name not in (*self._given, self._time)]
        read = {name: kinds[name] for name in self._needed}
        read |= {name: kinds[name] for name in kinds if _is_raster(self._given.get(name))}
        self._reader = RollReader(
            kinds=models.list_optional_columns(model) | read,
            levels=models.list_levels(model),
            x=options.x,
            y=options.y,
            crs=options.crs,
            arc_seconds=options.arc_seconds,
            decimal=options.decimal,
            date_format=options.date_format,
        )
        self._warned: set[str] = set()
        self._n_rows = self._n_empty = self._n_far = 0
        self._first_empty = ""
        self._has_times = False

    def value(self, batch: Batch) -> ValuedRows:
        """Return the rows of a batch with the new columns after their own."""
        with self._warning_once(batch):
            points = self._read_points(batch)
            values = self._predict(points)
        is_empty = values["prediction"].isna()
        if is_empty.any() and not self._n_empty:
            self._first_empty = f"{batch.labels.name} {is_empty.idxmax()}"
        self._n_empty += is_empty.sum()
        self._n_far += (values["support"] < LITTLE_SUPPORT).sum()
        table = batch.table
        for name, (_, column) in zip(
            self._name_columns(batch, values), values.items(), strict=True
        ):
            table = table.append_column(name, pa.array(column, pa.float64()))
        self._n_rows += len(values)
        return ValuedRows(table, points.geometry, batch.geometry)

    def report(self) -> None:
        """Count the rows of the whole roll."""
        if self._n_empty:
            warn(
                f"{self._n_empty:,} of {count(self._n_rows, 'row')} could not be valued, first in "
                f"{self._first_empty}. They are kept, with empty values."
            )
        print(f"Valued {self._n_rows - self._n_empty:,} of {count(self._n_rows, 'row')}.")
        if self._n_far:
            print(f"The support is below {LITTLE_SUPPORT} in {self._n_far:,}: mostly extrapolated.")

    def _read_at(self, text: str | None) -> Any:
        if text is None:
            return None
        if self._time is None:
            raise InputError("The model was fitted without times.", "Leave out --at.")
        cells = pd.Series([text.strip()], name="--at")
        is_number = re.fullmatch(r"-?\d+(\.\d+)?", cells[0])
        try:
            times = read_times(
                pd.to_numeric(cells) if is_number else parse_text(cells), cells, None
            )
        except InputError:
            raise InputError(
                f"--at {text} is no clear time.", "Write it like 2024-01-31, or as a year or step."
            ) from None
        with warnings.catch_warnings(action="ignore"):
            self._model._encoder.axis.steps(times)
        return times.iloc[0]

    def _read_points(self, batch: Batch) -> gpd.GeoDataFrame:
        points = self._reader.read_points(batch)
        if absent := [name for name in self._needed if name not in points]:
            raise InputError(
                f"The model reads {format_list(absent, MOST_NAMES)}, but the file has only "
                f"{format_list(batch.table.column_names, MOST_NAMES)}.",
                f"Add or rename a column, or give --covariate {absent[0]}=VALUE or a raster.",
            )
        if self._time is not None:
            points[self._time] = self._read_times(batch, points) if self._at is None else self._at
        for name, source in self._given.items():
            if not _is_raster(source):
                points[name] = source
            elif name not in points:
                freq = self._model._encoder.axis.label_attrs.get("frequency")
                points = sample(source, points, name, time=self._time or False, freq=freq)
        return points

    def _read_times(self, batch: Batch, points: gpd.GeoDataFrame) -> Any:
        time = self._options.time
        if time is None and self._time != "time" and self._time in batch.table.column_names:
            time = self._time
        if points.geometry.isna().all():
            return pd.NaT
        times = self._reader.read_times(batch, points, time)
        if times is None and not self._has_times:
            raise InputError(
                f"Found no times among {format_list(batch.table.column_names, MOST_NAMES)}.",
                "Give one for all rows with --at, or name their column with --time.",
            )
        self._has_times = True
        return pd.NaT if times is None else times

    def _predict(self, points: gpd.GeoDataFrame) -> pd.DataFrame:
        options = self._options
        values = self._model.predict(points, options.quantiles, exceedance=options.exceedance)
        values = pd.DataFrame(values.drop(columns=values.geometry.name))
        if options.explain:
            values = values.join(self._model.explain(points).add_prefix("part_"))
        return values

    def _name_columns(self, batch: Batch, values: pd.DataFrame) -> list[str]:
        own = batch.table.column_names
        names = make_distinct([*own, *values], ignore_case=True)[len(own) :]
        changed = {old: new for old, new in zip(values, names, strict=True) if old != new}
        if changed and not self._n_rows:
            warn(
                f"The file has its own {format_list(changed)}, so the new values are in "
                f"{format_list(changed.values())}."
            )
        return names

    @contextmanager
    def _warning_once(self, batch: Batch) -> Iterator[None]:
        """Give each kind of warning for the first batch that has it, and say which that is."""
        is_whole = not self._n_rows and batch.share_read == 1
        rows = f"In {batch.labels.name}s {batch.labels[0]:,} to {batch.labels[-1]:,}: "
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                yield
        finally:
            for warning in caught:
                message: Any = warning.message
                kind = " ".join(re.sub(r"[\d,]+", "", str(message)).split()[:9])
                if kind not in self._warned:
                    self._warned.add(kind)
                    if isinstance(message, DataWarning) and not is_whole:
                        message = DataWarning(rows + message.args[0])
                    warnings.warn(message, stacklevel=1)


def _is_raster(source: Any) -> bool:
    return isinstance(source, xr.Dataset)

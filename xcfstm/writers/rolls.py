"""A valued roll, written a batch of rows at a time as CSV, Parquet or GeoPackage."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import pyarrow as pa
import pyarrow.parquet
import shapely

from xcfstm._errors import InputError
from xcfstm._paths import describe_failed_write, replacing
from xcfstm._text import format_list, make_distinct
from xcfstm.writers.tables import format_csv_rows


@dataclass(frozen=True)
class ValuedRows:
    """Some rows to write, with their places."""

    table: pa.Table
    shapes: gpd.GeoSeries
    geometry: str | None  # The table's own column of those shapes, as well-known binary.

    def with_geometry(self) -> tuple[pa.Table, str]:
        """Return the table with a column of the shapes, and that column's name."""
        table, position = self.table, self.table.num_columns
        if self.geometry is None:
            binary = pa.array(shapely.to_wkb(self.shapes.to_numpy()), pa.binary())
            table = table.append_column("geometry", binary)
        else:
            position = table.column_names.index(self.geometry)
        names = make_distinct(table.column_names)
        table = table.rename_columns(names).replace_schema_metadata(table.schema.metadata)
        return table, names[position]


def check_format(path: Path) -> None:
    """Refuse a name that does not say which format to write."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"{path.name!r} names no format for a table.",
            f"End it in one of {format_list(_WRITERS)}.",
        )


def write_roll(batches: Iterable[ValuedRows], path: Path) -> None:
    """Write all the rows to one file, or else leave everything as it was."""
    with replacing(path) as temporary:
        _WRITERS[path.suffix.lower()](iter(batches), temporary)


def _write_csv(batches: Iterator[ValuedRows], path: Path) -> None:
    with path.open("wb") as file:
        for number, rows in enumerate(batches):
            table = rows.table
            if number == 0:
                header = pa.table([[name] for name in table.column_names], table.column_names)
                file.write(format_csv_rows(header))
            if rows.geometry is not None:
                position = table.column_names.index(rows.geometry)
                shapes = shapely.from_wkb(table[position].to_numpy(), on_invalid="ignore")
                text = pa.array(shapely.to_wkt(shapes, rounding_precision=-1), pa.string())
                table = table.set_column(position, rows.geometry, text)
            file.write(format_csv_rows(table))


def _write_parquet(batches: Iterator[ValuedRows], path: Path) -> None:
    with ExitStack() as stack:
        writer = None
        for rows in batches:
            table, geometry = rows.with_geometry()
            if writer is None:
                metadata = {b"geo": _describe_geometry(rows, geometry)}
                schema = table.schema.with_metadata(metadata | (table.schema.metadata or {}))
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(path, schema))
            writer.write_table(table)


def _describe_geometry(rows: ValuedRows, name: str) -> str:
    """Write the metadata of GeoParquet. No list of types means that any may occur."""
    column = {"encoding": "WKB", "geometry_types": [], "crs": rows.shapes.crs.to_json_dict()}
    return json.dumps({"version": "1.0.0", "primary_column": name, "columns": {name: column}})


def _write_geopackage(batches: Iterator[ValuedRows], path: Path) -> None:
    import pyogrio

    for number, rows in enumerate(batches):
        table, geometry = rows.with_geometry()
        position = table.column_names.index(geometry)
        # SQLite ignores letter case, and a column named like the key would have to be one.
        *names, key = make_distinct([*table.column_names, "fid"], ignore_case=True)
        are_points = set(rows.shapes.geom_type.dropna()) == {"Point"}
        try:
            pyogrio.write_arrow(
                pa.table(table.columns, names), path, driver="GPKG", append=number > 0,
                geometry_name=names[position], geometry_type="Point" if are_points else "Unknown",
                crs=rows.shapes.crs.to_wkt(),
                layer_options={"FID": key, "GEOMETRY_NAME": names[position]},
            )  # fmt: skip
        except RuntimeError as error:
            raise describe_failed_write(path.name, error) from None


_WRITERS: dict[str, Callable[[Iterator[ValuedRows], Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".gpkg": _write_geopackage,
}

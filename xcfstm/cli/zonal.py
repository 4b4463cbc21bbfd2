"""What ``xcfstm zonal`` does: a table of means, totals or an index from a file of maps."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

import xarray as xr

from xcfstm._errors import InputError
from xcfstm._paths import local_path, replacing
from xcfstm._text import count
from xcfstm.cli.flags import ZONAL_FLAGS, read_arguments
from xcfstm.cli.output import check_output_file
from xcfstm.cli.rasters import open_covariate, read_polygon_file
from xcfstm.writers.tables import format_csv

_DIGITS = "%.9g"  # All that the maps' float32 holds.


def tabulate(options: Namespace) -> None:
    """Write the table of ``cfstm.zonal`` as CSV, to a file or to standard output."""
    out = None if options.out is None else local_path(options.out)
    if out is not None:
        inputs = [path for path in (options.maps, options.polygons, options.weights) if path]
        check_output_file(out, inputs, options.overwrite)
    polygons = None
    if options.polygons is not None:
        polygons = read_polygon_file(options.polygons, options.layer)
    elif options.by is not None:
        raise InputError("--by merges polygons, but none were given.", "Give --polygons too.")
    with _open_maps(local_path(options.maps)) as maps:
        arguments = read_arguments(options, ZONAL_FLAGS)
        is_file = options.weights and local_path(options.weights).is_file()
        if is_file and options.weights not in maps:
            arguments["weights"] = open_covariate(options.weights, "weights")["weights"]
        table = maps.cfstm.zonal(polygons, **arguments)
    table = table.rename_axis(options.by or "polygon")

    if out is None:
        sys.stdout.write(format_csv(table, _DIGITS))
        return
    with replacing(out) as temporary:
        temporary.write_bytes(format_csv(table, _DIGITS).encode())
    print(f"Wrote {count(len(table), 'row')} to {out}")


def _open_maps(path: Path) -> xr.Dataset:
    if not path.exists():
        raise InputError(f"There is no file {str(path)!r}.", "Check the path.")
    is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    try:
        return xr.open_dataset(path, engine="zarr" if is_zarr else "netcdf4", chunks=None)
    except ImportError:
        raise InputError(
            f"{path.name} is a Zarr store.", "To read it, pip install 'xcfstm[cluster]'."
        ) from None
    except (OSError, ValueError):
        raise InputError(
            f"{path.name} cannot be read as a NetCDF file or a Zarr store of maps.",
            "Write one with xcfstm map --out maps.nc.",
        ) from None

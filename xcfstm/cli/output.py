"""Where the command writes maps, and what it may replace there."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._paths import require_writable_folder
from xcfstm._text import count
from xcfstm.predict.variables import MAP_VARIABLES
from xcfstm.writers.geotiff.names import Pattern


def check_output(out: Path, inputs: Sequence[str], overwrite: bool) -> None:
    """Refuse, before the fit, an --out that cannot be written or would replace something."""
    if _is_netcdf(out):
        check_output_file(out, inputs, overwrite)
    else:
        require_writable_folder(Pattern.from_path(out).folder)
        _check_replacing(find_earlier_geotiffs(out), inputs, overwrite)
    if out.suffix.lower() == ".zarr":  # Scripts for 0.1 and 0.2 may rely on the GeoTIFFs.
        warn(
            f"{str(out)!r} will be a folder of GeoTIFFs, not a Zarr store.",
            "For a store, give --out maps.nc, and convert that in Python: "
            f"xarray.open_dataset('maps.nc').cfstm.to_zarr({str(out)!r})",
        )


def check_output_file(out: Path, inputs: Sequence[str], overwrite: bool) -> None:
    """Do as `check_output` does for an --out that is one file."""
    if out.is_dir():
        raise InputError(f"{str(out)!r} is a folder.", "Give --out another name.")
    require_writable_folder(out.parent)
    _check_replacing([out] if out.exists() else [], inputs, overwrite)


def _check_replacing(earlier: list[Path], inputs: Sequence[str], overwrite: bool) -> None:
    for path in earlier:
        if any(os.path.exists(each) and path.samefile(each) for each in inputs):
            raise InputError(f"{str(path)!r} is an input, and would be replaced.", "Change --out.")
    if earlier and not overwrite:
        raise InputError(
            f"{str(earlier[0])!r} exists.", "Pass --overwrite to replace it, or change --out."
        )


def write_maps(maps: xr.Dataset, out: Path) -> None:
    """Print the summary, write the maps in the format that the path asks for, and say so."""
    print(maps.cfstm.summary(), flush=True)
    if _is_netcdf(out):
        maps.cfstm.to_netcdf(out)
        print(f"\nWrote {out}")
    else:
        variables = None if Pattern.from_path(out).splits_variables else str(next(iter(maps)))
        written = count(len(maps.cfstm.to_geotiff(out, variables)), "GeoTIFF")
        print(f"\nWrote {written}{f' of {variables}' if variables else ''} to {out}")


def find_earlier_geotiffs(out: Path) -> list[Path]:
    """List the files that writing maps to this folder or pattern could replace or remove."""
    pattern = Pattern.from_path(out)
    stems = [f"{name}_*" if row.dimension else name for name, row in MAP_VARIABLES.items()]
    stems += ["filled", "filled_draw_*"]
    return sorted({path for stem in stems for path in pattern.glob(stem) if path.exists()})


def _is_netcdf(out: Path) -> bool:
    return out.suffix.lower() == ".nc"

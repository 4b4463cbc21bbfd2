"""Stream maps to GeoTIFFs: a file per variable and scale, with a band or a file per step."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import rasterio
import xarray as xr

from xcfstm._errors import InputError, warn
from xcfstm._paths import PathLike, publish, staging
from xcfstm._progress import progress_bar
from xcfstm.grids.cf import GRID_MAPPING
from xcfstm.grids.geometry import north_up
from xcfstm.grids.grid import grid_crs
from xcfstm.writers.blocks import Region, align_to_tiles
from xcfstm.writers.geotiff.file import GeotiffFile, SharedHeader, choose_tiling
from xcfstm.writers.geotiff.folder import (
    FIT_TAG,
    PATTERN_TAG,
    compare_with_earlier,
    identify_fit,
    list_sidecars,
)
from xcfstm.writers.geotiff.names import Pattern, PlannedFile, plan_files
from xcfstm.writers.metadata import map_names, prepare_for_storage, require_map
from xcfstm.writers.stream import stream

_MOST_BANDS = 65_535
_CACHE_BYTES = 64 * 2**20  # GDAL's default is 5% of the machine's memory, and a COG fills it.


def to_geotiff(
    maps: xr.Dataset | xr.DataArray,
    directory: PathLike,
    variables: str | Iterable[str] | None = None,
    cog: bool = False,
    *,
    progress: bool | None = None,
) -> list[Path]:
    """Write maps to compressed GeoTIFFs, a few blocks at a time.

    `directory` is a folder, or a GeoTIFF's name that may hold ``{variable}`` and ``{time}``.
    Earlier files are replaced only once all the new ones are whole.
    """
    pattern = Pattern.from_path(directory)
    dataset = prepare_for_storage(maps)
    names = _choose_variables(dataset, variables, pattern)
    crs = grid_crs(dataset)
    dataset, transform = north_up(dataset[names], crs, "A GeoTIFF")
    dataset = align_to_tiles(dataset)
    planned = plan_files(dataset, pattern)
    fit_id = identify_fit(dataset)
    tags = {**dataset.attrs, FIT_TAG: fit_id, PATTERN_TAG: pattern.template}
    header = SharedHeader(rasterio.CRS.from_wkt(crs.to_wkt()), transform, tags)
    selected = {str(name) for name, coordinate in dataset.coords.items() if coordinate.size == 1}

    with staging(pattern.folder) as stage, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        files = _write_files(dataset, planned, stage, header, progress)
        if cog:
            with progress_bar("Making COGs", len(files), progress) as bar:
                for file in files:
                    file.convert_to_cog()
                    bar.update(1)
        changes = compare_with_earlier(
            pattern,
            stage,
            planned,
            fit_id,
            selected=sorted(selected - {"time", GRID_MAPPING}),
            all_variables=variables is None,
        )
        written = [file.name for file in planned]
        sidecars = [name for name in list_sidecars(written) if (stage / name).exists()]
        stale = changes.superseded + list_sidecars(written + changes.superseded)
        publish(stage, written + sidecars, pattern.folder, remove=stale)
    for message in changes.warnings:
        warn(message)
    return [pattern.folder / name for name in written]


def _choose_variables(
    maps: xr.Dataset, variables: str | Iterable[str] | None, pattern: Pattern
) -> list[str]:
    if variables is None:
        names = map_names(maps)
    elif isinstance(variables, str):
        names = [variables]
    else:
        names = list(dict.fromkeys(variables))
    if not names:
        raise InputError(
            "There is nothing to write.", f"The maps to choose from: {map_names(maps)}."
        )
    for name in names:
        n_steps = require_map(maps, name).sizes.get("time", 1)
        if not n_steps or (n_steps > _MOST_BANDS and not pattern.splits_time):
            raise InputError(
                f"A GeoTIFF holds 1 to {_MOST_BANDS:,} bands, but {name!r} has {n_steps:,} steps.",
                "Select other steps with maps.sel(time=...), or use to_netcdf.",
            )
    return names


def _write_files(
    maps: xr.Dataset,
    planned: list[PlannedFile],
    stage: Path,
    header: SharedHeader,
    progress: bool | None,
) -> list[GeotiffFile]:
    tilings = {str(name): choose_tiling(maps, str(name)) for name in maps.data_vars}
    files = {}  # By variable and position.
    n_split_dims = {}  # By variable, how many of its first dimensions have a file a position.
    for plan in planned:
        array = maps[plan.variable].isel(plan.position)
        file = GeotiffFile(stage / plan.name, array, tilings[plan.variable], header)
        files[plan.variable, *plan.position.values()] = file
        n_split_dims[plan.variable] = len(plan.position)

    def write(name: str, region: Region, contents: list[bytes]) -> None:
        by_file = defaultdict(list)
        n_split = n_split_dims[name]
        for corner, content in zip(tilings[name].locate(region), contents, strict=True):
            *steps, row, column = corner[n_split:]
            band = steps[0] if steps else 0
            by_file[name, *corner[:n_split]].append(((band, row, column), content))
        for key, tiles in by_file.items():
            files[key].add_tiles(tiles)

    stream(maps, write, tilings, "Writing GeoTIFFs", progress)
    return list(files.values())

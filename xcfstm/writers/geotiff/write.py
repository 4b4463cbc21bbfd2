"""Stream maps to GeoTIFFs: a file per variable and scale, with a band or a file per step."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from rasterio.env import get_gdal_config, set_gdal_config

from xcfstm._errors import InputError, warn
from xcfstm._paths import PathLike, locking, publish, staging
from xcfstm._progress import progress_bar
from xcfstm.grids.cf import GRID_MAPPING
from xcfstm.grids.geometry import north_up
from xcfstm.grids.grid import grid_crs
from xcfstm.writers.blocks import Region, align_to_tiles, choose_blocks
from xcfstm.writers.geotiff.file import GeotiffFile, SharedHeader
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
_MOST_OPEN_FILES = 64  # macOS allows a process 256.
_CACHE_BYTES = 64 * 2**20  # GDAL's default is 5% of the machine's memory, and a COG fills it.
_cache_lock = threading.Lock()
_earlier_cache_sizes: list[int] = []  # One for each write under way.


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

    with staging(pattern.folder) as stage, _limit_cache():
        files = _write_files(dataset, planned, stage, header, progress)
        if cog:
            with progress_bar("Making COGs", len(files), progress) as bar:
                for file in files:
                    file.convert_to_cog()
                    bar.update(1)
        with locking(pattern.folder):
            superseded, messages = compare_with_earlier(
                pattern,
                stage,
                planned,
                fit_id,
                selected=sorted(selected - {"time", GRID_MAPPING}),
                all_variables=variables is None,
            )
            written = [file.name for file in planned]
            sidecars = [name for name in list_sidecars(written) if (stage / name).exists()]
            stale = superseded + list_sidecars(written + superseded)
            publish(stage, written + sidecars, pattern.folder, remove=stale)
    for message in messages:
        warn(message)
    return [pattern.folder / name for name in written]


@contextmanager
def _limit_cache() -> Iterator[None]:
    """Keep GDAL's cache small, until the last of any simultaneous writes has ended.

    Its size belongs to the whole process, and ``rasterio.Env`` would not restore it.
    """
    with _cache_lock:
        _earlier_cache_sizes.append(get_gdal_config("GDAL_CACHEMAX"))
        set_gdal_config("GDAL_CACHEMAX", min(_earlier_cache_sizes[-1], _CACHE_BYTES))
    try:
        yield
    finally:
        with _cache_lock:
            set_gdal_config("GDAL_CACHEMAX", _earlier_cache_sizes.pop())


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
    blocks = {str(name): choose_blocks(maps, maps.variables[name]) for name in maps.data_vars}
    files = {}  # By variable and position.
    n_split_dims = {}  # By variable, how many of its first dimensions have a file a position.
    for plan in planned:
        array = maps[plan.variable].isel(plan.position)
        file = GeotiffFile(stage / plan.name, array, blocks[plan.variable], header)
        files[plan.variable, *plan.position.values()] = file
        n_split_dims[plan.variable] = len(plan.position)

    kept_open = list(files.values())[:_MOST_OPEN_FILES]

    def write(name: str, region: Region, values: np.ndarray) -> None:
        n_split = n_split_dims[name]
        for index in np.ndindex(values.shape[:n_split]):
            position = (part.start + i for part, i in zip(region, index, strict=False))
            file = files[name, *position]
            file.write(region[n_split:], values[index])
            if file not in kept_open:
                file.close()

    with ExitStack() as stack:
        for file in kept_open:
            stack.callback(file.close)
        stream(maps, write, dict.fromkeys(blocks, np.asarray), "Writing GeoTIFFs", progress)
    return list(files.values())

"""Stream maps to GeoTIFFs: a file per variable and scale, a band per step."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from dask.system import CPU_COUNT
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.windows import Window

from xcfstm._errors import InputError
from xcfstm._progress import progress_bar
from xcfstm.inputs.grid import grid_crs
from xcfstm.outputs import geotiff_folder as folder
from xcfstm.outputs.atomic import PathLike, local_path, publish, staging
from xcfstm.outputs.raster import north_up
from xcfstm.outputs.storage import (
    TILE,
    map_names,
    number_label,
    require_map,
    storable,
    time_labels,
)
from xcfstm.outputs.stream import Region, align_chunks, stream

_MOST_BANDS = 65_535
_BANDS_PER_READ = 8
_CACHE_BYTES = 64 * 2**20  # GDAL's default is 5% of the machine's memory, and writing fills it.
# Attributes that mean nothing in a GeoTIFF, and the names of rasterio's own arguments.
_NOT_TAGS = {"Conventions", "grid_mapping", "bidx", "ns", "self"}
_CF_TIME_ATTRS = {"axis", "long_name", "standard_name", "units_metadata"}


@dataclass
class _Layer:
    """One file: a variable at one scale or probability."""

    name: str
    array: xr.DataArray
    checksum: int = 0

    @property
    def dtype(self) -> np.dtype:
        dtype = self.array.dtype.newbyteorder("=")
        return np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype))

    @property
    def n_bands(self) -> int:
        return self.array.sizes.get("time", 1)


def to_geotiff(
    maps: xr.Dataset | xr.DataArray,
    directory: PathLike,
    variables: str | Iterable[str] | None = None,
    cog: bool = False,
    *,
    progress: bool | None = None,
) -> list[Path]:
    """Write maps to compressed GeoTIFFs, a few blocks at a time.

    Each variable gets a file, such as ``prediction.tif``, with a band per step that is named by
    its date. Each scale and each quantile gets its own: ``component_00.tif``,
    ``prediction_quantile_0.05.tif``. Earlier files are replaced only once all the new ones are
    whole, and components left from an earlier fit are removed.
    """
    target = local_path(directory)
    if target.suffix.lower() in (".tif", ".tiff") and not target.is_dir():
        raise InputError(
            f"to_geotiff writes a file per variable, so it takes a folder, not {target.name!r}. "
            "To write one variable, use to_geotiff(folder, variables='prediction')."
        )
    dataset = storable(maps)
    names = _chosen(dataset, variables)
    crs = grid_crs(dataset)
    dataset, transform = north_up(dataset[names], crs, "A GeoTIFF")
    dataset = align_chunks(dataset, TILE)
    layers = _layers(dataset, target)
    fit = folder.fit_id(dataset)
    place = {"crs": rasterio.CRS.from_wkt(crs.to_wkt()), "transform": transform}

    with staging(target) as stage, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        _write(dataset, layers, stage, place, {folder.FIT_TAG: fit}, progress)
        _finish(list(layers.values()), stage, cog, progress)
        written = [layer.name for layer in layers.values()]
        superseded, foreign = folder.stale_files(target, written, names, fit, variables is None)
        sidecars = [sidecar for name in written + superseded for sidecar in folder.sidecars(name)]
        publish(list(stage.iterdir()), target, remove=superseded + sidecars)
    if foreign:
        folder.warn_of_other_fit(target, foreign)
    return [target / name for name in written]


def _chosen(maps: xr.Dataset, variables: str | Iterable[str] | None) -> list[str]:
    if variables is None:
        names = map_names(maps)
    else:
        names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    if not names:
        raise InputError(f"There is nothing to write. The maps to choose from: {map_names(maps)}.")
    for name in names:
        n_steps = require_map(maps, name).sizes.get("time", 1)
        if not 0 < n_steps <= _MOST_BANDS:
            raise InputError(
                f"A GeoTIFF holds 1 to {_MOST_BANDS:,} bands, but {name!r} has {n_steps:,} steps. "
                "Select other steps with maps.sel(time=...), or use to_netcdf."
            )
    return names


def _outer_dims(array: xr.DataArray) -> list[Any]:
    return [dim for dim in array.dims[:-2] if dim != "time"]


def _layers(maps: xr.Dataset, target: Path) -> dict[tuple[Any, ...], _Layer]:
    """The files, by variable and position along the dimensions that are not time or space."""
    layers: dict[tuple[Any, ...], _Layer] = {}
    taken: dict[str, Any] = {}
    for name, array in maps.data_vars.items():
        outer = _outer_dims(array)
        for index in np.ndindex(*(array.sizes[dim] for dim in outer)):
            labels = [array[dim].values[i] for dim, i in zip(outer, index, strict=True)]
            parts = [f"{v:02d}" if isinstance(v, np.integer) else number_label(v) for v in labels]
            file = folder.file_name("_".join([str(name), *parts]))
            if file.casefold() in taken:
                raise InputError(
                    f"{taken[file.casefold()]!r} and {name!r} would both be written to {file!r}. "
                    "Rename one of them, or remove the repeated label."
                )
            if (target / file).is_dir():
                raise InputError(f"{str(target / file)!r} is a folder. Move it out of the way.")
            taken[file.casefold()] = name
            layers[name, *index] = _Layer(file, array.isel(dict(zip(outer, index, strict=True))))
    return layers


def _write(
    maps: xr.Dataset,
    layers: Mapping[tuple[Any, ...], _Layer],
    stage: Path,
    place: Mapping[str, Any],
    tags: Mapping[str, str],
    progress: bool | None,
) -> None:
    files: dict[str, Any] = {}
    has_time = {name: "time" in array.dims for name, array in maps.data_vars.items()}

    def write(name: str, region: Region, values: np.ndarray) -> None:
        *outer, rows, columns = region
        steps = outer.pop() if has_time[name] else slice(0, 1)
        bands = list(range(steps.start + 1, steps.stop + 1))
        positions = itertools.product(*(range(part.start, part.stop) for part in outer))
        cubes = values.reshape(-1, len(bands), *values.shape[-2:])
        for position, cube in zip(positions, cubes, strict=True):
            layer = layers[name, *position]
            cube = cube.astype(layer.dtype, copy=False)
            layer.checksum += _checksum(cube)
            with _explained(layer.name):
                files[layer.name].write(cube, bands, window=Window.from_slices(rows, columns))

    with ExitStack() as stack:
        for layer in layers.values():
            with _explained(layer.name):
                file = files[layer.name] = stack.enter_context(_create(stage, layer, place))
                _describe(file, layer, {**maps.attrs, **tags})
        stream(maps, write, "Writing GeoTIFFs", progress)


def _create(stage: Path, layer: _Layer, place: Mapping[str, Any]) -> Any:
    height, width = layer.array.shape[-2:]
    is_float = layer.dtype.kind == "f"
    return rasterio.open(
        stage / layer.name,
        "w",
        driver="GTiff",
        height=height,
        width=width,
        count=layer.n_bands,
        dtype=layer.dtype,
        nodata=np.nan if is_float else None,
        tiled=True,
        # Tiles are multiples of 16, and a small map should not be padded to a large one.
        blockysize=min(TILE, -(-height // 16) * 16),
        blockxsize=min(TILE, -(-width // 16) * 16),
        interleave="band",
        photometric="minisblack",
        compress="deflate",
        zlevel=1,
        predictor=3 if is_float else 1,
        bigtiff="if_safer",
        **place,
    )


def _describe(file: Any, layer: _Layer, attrs: Mapping[Any, Any]) -> None:
    array = layer.array
    tags = {**attrs, **array.attrs, folder.FILE_TAG: layer.name, folder.VARIABLE_TAG: array.name}
    for name, coordinate in array.coords.items():
        if not coordinate.ndim and name not in ("time", "spatial_ref"):
            tags[name] = number_label(coordinate.values[()])
    if "time" in array.coords and array["time"].ndim <= 1:
        file.descriptions = time_labels(np.atleast_1d(array["time"].values))
        tags |= {f"time_{k}": v for k, v in array["time"].attrs.items() if k not in _CF_TIME_ATTRS}
    elif layer.n_bands == 1:
        file.descriptions = [str(array.name)]
    if "units" in array.attrs:
        file.units = [str(array.attrs["units"])] * layer.n_bands
    file.update_tags(
        **{
            re.sub(r"[=:]", "_", str(name)): str(np.asarray(value).tolist())
            for name, value in tags.items()
            if name not in _NOT_TAGS
        }
    )


def _finish(layers: list[_Layer], stage: Path, cog: bool, progress: bool | None) -> None:
    def finish(layer: _Layer) -> None:
        with _explained(layer.name):
            if cog:
                _convert_to_cog(stage / layer.name, layer)
            _verify(stage / layer.name, layer)

    description = "Making COGs" if cog else "Checking GeoTIFFs"
    pool = ThreadPoolExecutor(1 if cog else min(CPU_COUNT, 8))  # The COG driver has its own.
    try:
        with progress_bar(description, len(layers), progress) as bar:
            for _ in pool.map(finish, layers):
                bar.update(1)
    finally:
        pool.shutdown(cancel_futures=True)


def _convert_to_cog(path: Path, layer: _Layer) -> None:
    plain = path.with_name(f".{path.name}")
    for old, new in _with_sidecar(path, plain):
        old.replace(new)
    is_float = layer.dtype.kind == "f"
    rasterio.shutil.copy(
        plain,
        path,
        driver="COG",
        # A COG's tile holds every band, and has to fit in memory.
        blocksize=TILE if layer.n_bands <= 256 else TILE // 2,
        compress="deflate",
        level=1,
        predictor="yes" if is_float else "no",
        overview_resampling="average" if is_float else "nearest",
        bigtiff="if_safer",
        num_threads=CPU_COUNT,
    )
    for old, _ in _with_sidecar(plain, path):
        old.unlink()


def _with_sidecar(old: Path, new: Path) -> list[tuple[Path, Path]]:
    pairs = [(Path(f"{old}{suffix}"), Path(f"{new}{suffix}")) for suffix in ("", ".aux.xml")]
    return [pair for pair in pairs if pair[0].exists()]


def _verify(path: Path, layer: _Layer) -> None:
    """Read the file back. When the disk fills, GDAL often only logs it and leaves tiles out."""
    with rasterio.open(path, driver="GTiff") as file:
        bands = file.indexes
        checksum = sum(
            _checksum(file.read(bands[start : start + _BANDS_PER_READ], window=window))
            for _, window in file.block_windows(1)
            for start in range(0, len(bands), _BANDS_PER_READ)
        )
        if checksum != layer.checksum or not file.crs or folder.FILE_TAG not in file.tags():
            raise OSError("it does not read back as it was written")


def _checksum(values: np.ndarray) -> int:
    """A sum of bit patterns, the same however the values are cut into blocks."""
    total = 0
    for band in values:
        known = band[~np.isnan(band)]  # NaN has many patterns.
        total += known.size + int(known.view(f"u{min(band.itemsize, 4)}").sum(dtype=np.uint64))
    return total


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (RasterioError, CPLE_BaseError, OSError) as error:
        raise OSError(
            f"Could not write {name!r} ({error.__cause__ or error}). Check that the disk has room. "
            "Any earlier files are unchanged."
        ) from error

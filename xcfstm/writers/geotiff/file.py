"""One GeoTIFF: creating it, adding its blocks, making it a COG, and checking that it is whole."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from dask.system import CPU_COUNT
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from xcfstm._paths import describe_failed_write
from xcfstm._threads import count_threads
from xcfstm.timeaxis.labels import format_exact_number, format_iso_times
from xcfstm.writers._private import GdalError
from xcfstm.writers.blocks import TILE, Chunks, Region
from xcfstm.writers.geotiff.folder import FILE_TAG, VARIABLE_TAG
from xcfstm.writers.tiles import choose_tile_sides

_TILE_MULTIPLE = 16  # TIFF demands it of a tile's sides.
_NO_PREDICTOR, _FLOAT_PREDICTOR = 1, 3  # TIFF's codes for how values are differenced.
_MOST_BANDS_IN_FULL_TILES = 256  # A COG's tile holds every band, and has to fit in memory.
_BANDS_PER_READ = 8
_CRS_SIDECAR = ".aux.xml"  # GDAL puts there a CRS that TIFF cannot hold.
_STORED_DTYPES = {"bool": "uint8", "float16": "float32"}
# Attributes that mean nothing in a GeoTIFF, and the names of rasterio's own arguments.
_NOT_TAGS = {"Conventions", "grid_mapping", "bidx", "ns", "self"}
_CF_TIME_ATTRS = {"axis", "long_name", "standard_name", "units_metadata"}


@dataclass(frozen=True)
class SharedHeader:
    """What all the files of one write have in common."""

    crs: rasterio.CRS
    transform: Affine
    tags: Mapping[Any, Any]


class _BandWriter(DatasetWriter):
    """Writes a band in a time that does not grow with the number of bands."""

    @property
    def indexes(self) -> range:
        return range(1, self.count + 1)  # For each band, rasterio would list and search them all.


class GeotiffFile:
    """A GeoTIFF being written, from a map on (y, x) or (time, y, x).

    It is created with its first block, and closed and checked after its last.
    """

    def __init__(
        self, path: Path, array: xr.DataArray, blocks: Chunks, header: SharedHeader
    ) -> None:
        self._path = path
        self._array = array
        self._header = header
        dtype = array.dtype.newbyteorder("=")
        self._dtype = np.dtype(_STORED_DTYPES.get(dtype.name, dtype))
        self._n_bands = array.sizes.get("time", 1)
        self._tile_height, self._tile_width = choose_tile_sides(blocks, _TILE_MULTIPLE)
        self._n_written = 0
        self._writer: DatasetWriter | None = None

    def write(self, region: Region, values: np.ndarray) -> None:
        """Write a block of whole tiles. Blocks may come in any order."""
        *steps, rows, columns = region
        cube = values.reshape(-1, *values.shape[-2:]).astype(self._dtype, copy=False)
        first = steps[0].start + 1 if steps else 1
        with self._explaining_failure():
            if not self._n_written:
                self._create()
            if self._writer is None:
                self._writer = _BandWriter(
                    str(self._path), "r+", driver="GTiff", num_threads=count_threads()
                )
            bands = range(first, first + len(cube))
            self._writer.write(cube, bands, window=Window.from_slices(rows, columns))
            self._n_written += cube.size
            if self._n_written == self._array.size:
                self.close()
                _verify_tiles(self._path)

    def close(self) -> None:
        """Close the file, which the next block opens again. That is slow if it has many bands."""
        writer, self._writer = self._writer, None
        if writer is not None:
            with self._explaining_failure():
                writer.close()

    def convert_to_cog(self) -> None:
        """Replace the finished file by a Cloud Optimized GeoTIFF, which GDAL makes as a copy."""
        cog, source = self._path, self._path.with_name(".plain.tif")
        suffixes = [suffix for suffix in ("", _CRS_SIDECAR) if Path(f"{cog}{suffix}").exists()]
        is_float = self._dtype.kind == "f"
        with self._explaining_failure():
            for suffix in suffixes:
                Path(f"{cog}{suffix}").replace(f"{source}{suffix}")
            rasterio.shutil.copy(
                source,
                cog,
                driver="COG",
                blocksize=TILE if self._n_bands <= _MOST_BANDS_IN_FULL_TILES else TILE // 2,
                compress="deflate",
                level=1,
                predictor="yes" if is_float else "no",
                overview_resampling="average" if is_float else "nearest",
                bigtiff="if_safer",
                num_threads=CPU_COUNT,
            )
            _verify_header(cog)
            _verify_values(cog, source)
            for suffix in suffixes:
                Path(f"{source}{suffix}").unlink()

    def _create(self) -> None:
        """Write all of the file but its tiles."""
        height, width = self._array.shape[-2:]
        is_float = self._dtype.kind == "f"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(
            self._path,
            "w",
            driver="GTiff",
            height=height,
            width=width,
            count=self._n_bands,
            dtype=self._dtype,
            nodata=np.nan if is_float else None,
            crs=self._header.crs,
            transform=self._header.transform,
            tiled=True,
            blockysize=self._tile_height,
            blockxsize=self._tile_width,
            interleave="band",
            photometric="minisblack",
            compress="deflate",
            predictor=_FLOAT_PREDICTOR if is_float else _NO_PREDICTOR,
            bigtiff="if_safer",
            sparse_ok=True,
        ) as writer:
            self._describe(writer)
        _verify_header(self._path)

    def _describe(self, writer: DatasetWriter) -> None:
        """Name the bands by their times, and store the attributes as tags."""
        array = self._array
        tags = {**self._header.tags, **array.attrs}
        for name, coordinate in array.coords.items():
            if not coordinate.ndim and name not in ("time", "spatial_ref"):
                tags[name] = format_exact_number(coordinate.values[()])
        if "time" in array.coords and array["time"].ndim <= 1:
            time = array["time"]
            writer.descriptions = format_iso_times(np.atleast_1d(time.values))
            for name in sorted(time.attrs.keys() - _CF_TIME_ATTRS):
                tags[f"time_{name}"] = time.attrs[name]
        elif self._n_bands == 1:
            writer.descriptions = [str(array.name)]
        if "units" in array.attrs:
            writer.units = [str(array.attrs["units"])] * self._n_bands
        tags |= {FILE_TAG: self._path.name, VARIABLE_TAG: array.name}
        as_text = {
            re.sub(r"[=:]", "_", str(name)): str(np.asarray(value).tolist())  # GDAL splits there.
            for name, value in tags.items()
            if name not in _NOT_TAGS
        }
        writer.update_tags(**as_text)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except (RasterioError, GdalError, OSError) as error:
            raise describe_failed_write(self._path.name, error.__cause__ or error) from error


# On a full disk GDAL often only logs an error and leaves things out, so its work is read back.
def _verify_header(path: Path) -> None:
    with rasterio.open(path, driver="GTiff") as file:
        if not file.crs or FILE_TAG not in file.tags():
            raise OSError("its header does not read back as it was written")


def _verify_tiles(path: Path) -> None:
    """Check that the file's index places every tile, and within the file."""
    n_bytes = path.stat().st_size
    with rasterio.open(path, driver="GTiff") as file:
        for band, ((row, column), _) in itertools.product(file.indexes, file.block_windows(1)):
            offset, size = (
                int(file.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not size or offset + size > n_bytes:
                raise OSError("some of its tiles are missing")


def _verify_values(copy: Path, source: Path) -> None:
    with rasterio.open(copy, driver="GTiff") as new, rasterio.open(source, driver="GTiff") as old:
        for _, window in new.block_windows(1):
            for start in range(0, new.count, _BANDS_PER_READ):
                bands = new.indexes[start : start + _BANDS_PER_READ]
                found = new.read(bands, window=window)
                if not np.array_equal(found, old.read(bands, window=window), equal_nan=True):
                    raise OSError("its values do not read back as they were written")

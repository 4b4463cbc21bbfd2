"""Write maps to a Zarr store, from all threads or workers at once."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from xcfstm._errors import InputError
from xcfstm._paths import STAGING_PREFIX, PathLike, local_path, locking, publish, staging
from xcfstm._text import format_list
from xcfstm._threads import count_threads
from xcfstm.writers.batches import MOST_DRAW_BYTES
from xcfstm.writers.blocks import choose_blocks
from xcfstm.writers.metadata import (
    FORMAT_ATTR,
    OWN_ARRAYS_ATTR,
    OWN_ATTRS_ATTR,
    map_names,
    prepare_for_storage,
    require_plain_names,
)

_METADATA_FILES = (".zgroup", ".zattrs", ".zmetadata", "zarr.json")
_LARGEST_SIDE = 2048  # Of a stored chunk, which a reader has to decompress whole.


@dataclass(frozen=True)
class _EarlierStore:
    """What is at the top level of the store that the maps go to."""

    arrays: list[str]
    groups: list[str]
    attrs: dict[str, Any]
    zarr_format: int = 2

    @property
    def users_arrays(self) -> set[str]:
        return set(self.arrays) - self._list_own(OWN_ARRAYS_ATTR, self.arrays)

    @property
    def users_attrs(self) -> dict[str, Any]:
        own = self._list_own(OWN_ATTRS_ATTR, self.attrs)
        return {name: value for name, value in self.attrs.items() if name not in own}

    def _list_own(self, listed_in: str, names: Iterable[str]) -> set[str]:
        """Name what we wrote. That is everything in maps of format 1, which have no lists."""
        return set(self.attrs.get(listed_in, names if FORMAT_ATTR in self.attrs else ()))


def to_zarr(
    maps: xr.Dataset | xr.DataArray, path: PathLike, *, progress: bool | None = None
) -> Path:
    """Write a consolidated Zarr store. Each thread or worker writes the blocks it computes.

    In an existing store the maps replace our earlier ones, and its groups stay.
    """
    if find_spec("zarr") is None:
        raise ImportError("Writing Zarr needs the zarr package: pip install 'xcfstm[cluster]'.")
    import zarr

    from xcfstm.writers.zarr_store import open_staged_store, show_progress

    target = local_path(path)
    dataset = prepare_for_storage(maps)
    require_plain_names(dataset, "Zarr")
    with locking(target):
        earlier = _inspect_store(target)
    array_names = [str(name) for name in dataset.variables]
    _require_nothing_lost(earlier, array_names, target)

    names = map_names(dataset)
    chunked = dataset.drop_vars(names).compute()
    chunked = chunked.assign({name: _chunk_evenly(dataset, name) for name in names})
    own = {OWN_ARRAYS_ATTR: array_names, OWN_ATTRS_ATTR: list(dataset.attrs)}
    chunked.attrs = earlier.users_attrs | dataset.attrs | own
    n_chunks = {name: _count_chunks(chunked.variables[name]) for name in names}
    zarr_format: Any = earlier.zarr_format if earlier.groups else 2  # A store has one format.

    with staging(target) as folder, warnings.catch_warnings():
        # Zarr says that its format 3 has not yet settled consolidated metadata, or text.
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        staged = folder.resolve() / "store"
        with (
            open_staged_store(staged) as store,
            show_progress(staged, n_chunks, f"Writing {target.name}", progress),
        ):
            # A reader takes a missing chunk of integers or booleans as undefined, not as zero.
            writing = chunked.to_zarr(
                store,
                zarr_format=zarr_format,
                consolidated=True,
                write_empty_chunks=True,
                compute=False,
            )
            writing.compute(num_workers=_count_writing_threads(chunked))
        written = [entry.name for entry in staged.iterdir()]
        with locking(target):
            earlier = _inspect_store(target)  # Another writer may have come in between.
            _require_nothing_lost(earlier, array_names, target)
            publish(staged, written, target, remove=[*earlier.arrays, *_METADATA_FILES])
            if earlier.groups:
                warnings.simplefilter("ignore")  # Zarr warns of the user's other files too.
                zarr.consolidate_metadata(str(target), zarr_format=zarr_format)
    return target


def _count_writing_threads(maps: xr.Dataset) -> int:
    """Allow no more threads than a few blocks of draws need. A cluster takes no notice of this."""
    drawn = [each for each in maps.data_vars.values() if "draw" in each.dims and each.chunks]
    largest = max((each.data.blocks[(0,) * each.ndim].nbytes for each in drawn), default=1)
    return min(count_threads(), math.ceil(MOST_DRAW_BYTES / largest))


def _chunk_evenly(maps: xr.Dataset, name: str) -> xr.Variable:
    """Return a map in blocks of whole stored chunks, since no two tasks may write to one chunk."""
    variable = maps.variables[name]
    sides = [max(1, *sizes) for sizes in choose_blocks(maps, variable)]
    if variable.size:
        variable = variable.chunk(dict(zip(variable.dims, sides, strict=True)))
    else:
        variable = variable.compute()
    variable.encoding = {"chunks": tuple(_halve_while_large(side) for side in sides)}
    return variable


def _halve_while_large(side: int) -> int:
    while side > _LARGEST_SIDE and side % 2 == 0:
        side //= 2
    return side


def _count_chunks(variable: xr.Variable) -> int:
    sides = variable.encoding["chunks"]
    return math.prod(
        math.ceil(size / side) for size, side in zip(variable.shape, sides, strict=True)
    )


def _inspect_store(target: Path) -> _EarlierStore:
    """Look into a store, or refuse a path that holds anything else."""
    entries = sorted(target.iterdir()) if target.is_dir() else []
    entries = [entry for entry in entries if not entry.name.startswith(STAGING_PREFIX)]
    if not entries and not target.is_file():
        return _EarlierStore(arrays=[], groups=[], attrs={})
    if _find_node_type(target) != "group":
        raise InputError(
            f"{str(target)!r} exists and is not a Zarr store of maps, so it is not replaced.",
            "Give a new path, such as 'maps.zarr'.",
        )
    node_types = {entry.name: _find_node_type(entry) for entry in entries}
    arrays = [name for name, node_type in node_types.items() if node_type == "array"]
    groups = [name for name, node_type in node_types.items() if node_type == "group"]
    if (target / "zarr.json").is_file():
        attrs = _read_json(target / "zarr.json").get("attributes", {})
        return _EarlierStore(arrays, groups, attrs, zarr_format=3)
    return _EarlierStore(arrays, groups, _read_json(target / ".zattrs"))


def _find_node_type(path: Path) -> str | None:
    """Return "group" or "array", or None for a path that is no part of a Zarr store."""
    if (path / ".zgroup").is_file():
        return "group"
    if (path / ".zarray").is_file():
        return "array"
    return _read_json(path / "zarr.json").get("node_type")


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _require_nothing_lost(earlier: _EarlierStore, array_names: list[str], target: Path) -> None:
    """Refuse to replace the user's groups and files, or to strand arrays without coordinates."""
    stranded = earlier.users_arrays - set(array_names)
    in_the_way = {name for name in array_names if (target / name).exists()} - set(earlier.arrays)
    if stranded or in_the_way:
        beside = str(target.parent / f"{target.stem}_maps.zarr")
        raise InputError(
            f"The Zarr store {str(target)!r} holds {format_list(sorted(stranded | in_the_way))}, "
            "which xcfstm did not write and would have to delete.",
            f"Give a new path, such as {beside!r}.",
        )

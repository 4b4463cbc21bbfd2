"""Which GeoTIFF each map goes to: the user's path as a pattern, and safe names to fill it with."""

from __future__ import annotations

import glob
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcfstm._errors import InputError
from xcfstm._paths import PathLike, local_path
from xcfstm.timeaxis.labels import format_exact_number, format_short_times
from xcfstm.writers.metadata import restore_text_labels

VARIABLE = "{variable}"
TIME = "{time}"
IN_FOLDER = "{variable}.tif"  # The pattern that the path of a folder stands for.

_SUFFIXES = (".tif", ".tiff")
_PLACEHOLDER = re.compile(r"(\{variable\}|\{time\})")
_ANY_PLACEHOLDER = re.compile(r"\{[^{}]*\}")
_NO_TIME = "all"  # For a map without time, such as a mask, among maps with it.
_LONGEST_STEM_BYTES = 200
_LONGEST_LABEL_BYTES = 100
# What some system forbids in a name, and a start that hides a file or passes for an option.
_FORBIDDEN = re.compile(r'[\\/:*?"<>|\x00-\x1f\x7f]')
_UNSAFE_START = re.compile(r"^[.\s-]|^$")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Pattern:
    """Where GeoTIFFs go: a folder, and below it a path that may hold the two placeholders."""

    folder: Path
    template: str

    @classmethod
    def from_path(cls, path: PathLike) -> Pattern:
        """Read the path of a folder, of one GeoTIFF, or with placeholders of several."""
        given = local_path(path)
        parts = given.parts
        with_placeholder = [i for i, part in enumerate(parts) if _PLACEHOLDER.search(part)]
        if given.suffix.lower() not in _SUFFIXES or given.is_dir():
            if with_placeholder:
                raise InputError(
                    f"{str(given)!r} has a placeholder, but is not the name of a GeoTIFF.",
                    "End it in .tif, as in 'maps/{variable}_{time}.tif'.",
                )
            return cls(given, IN_FOLDER)
        first = with_placeholder[0] if with_placeholder else len(parts) - 1
        template = "/".join(parts[first:])
        for placeholder in _ANY_PLACEHOLDER.findall(template):
            if placeholder not in (VARIABLE, TIME):
                raise InputError(
                    f"The placeholder {placeholder} in {str(given)!r} is unknown.",
                    "Use {variable} or {time}, as in 'maps/{variable}_{time}.tif'.",
                )
        if ".." in parts[first:]:
            raise InputError(f"{str(given)!r} has '..' after a placeholder.", "Leave that out.")
        return cls(Path(*parts[:first]), template)

    @property
    def splits_variables(self) -> bool:
        return VARIABLE in self.template

    @property
    def splits_time(self) -> bool:
        return TIME in self.template

    def fill(self, variable: str, time: str | None) -> str:
        """Return a file's path below the folder. Neither text can lead out of it."""
        texts = {VARIABLE: _make_stem(variable), TIME: _FORBIDDEN.sub("_", time or _NO_TIME)}
        return _PLACEHOLDER.sub(lambda found: texts[found[0]], self.template)

    def glob(self, variable: str = "*") -> Iterator[Path]:
        """Yield the existing paths that fit the pattern, at any time. `variable` may hold a *."""
        wildcards = {VARIABLE: variable, TIME: "[-0-9]*"}
        pieces = _PLACEHOLDER.split(self.template)
        return self.folder.glob(
            "".join(wildcards.get(each) or glob.escape(each) for each in pieces)
        )

    def read_time(self, name: str) -> str | None:
        """Return what stands for ``{time}`` in a path that fits the pattern."""
        groups = {VARIABLE: "[^/]+?", TIME: "([^/_]+)"}
        pieces = _PLACEHOLDER.split(self.template)
        found = re.fullmatch("".join(groups.get(each) or re.escape(each) for each in pieces), name)
        return found[1] if found and self.splits_time else None


@dataclass(frozen=True)
class PlannedFile:
    """One GeoTIFF: its path below the folder, and the part of a variable that it holds."""

    name: str
    variable: str
    position: dict[Any, int]  # Along each dimension but y, x and the one whose steps are bands.
    time: str | None  # As in its name.


def plan_files(maps: xr.Dataset, pattern: Pattern) -> list[PlannedFile]:
    """List the files for maps on (..., time, y, x), and refuse two with one name."""
    times = _label_times(maps, pattern)
    labelled = restore_text_labels(maps)
    files = []
    for variable, array in labelled.data_vars.items():
        extra_dims = [dim for dim in array.dims[:-2] if dim != "time"]
        labels = {dim: _label_positions(array[dim].values) for dim in extra_dims}
        by_step = pattern.splits_time and "time" in array.dims
        dims = [*extra_dims, "time"] if by_step else extra_dims
        for index in np.ndindex(*(array.sizes[dim] for dim in dims)):
            position = dict(zip(dims, index, strict=True))
            stem = "_".join([str(variable), *(labels[dim][position[dim]] for dim in extra_dims)])
            time = None
            if pattern.splits_time and (by_step or "time" in array.coords):
                time = times[position.get("time", 0)]
            files.append(PlannedFile(pattern.fill(stem, time), str(variable), position, time))
    _require_distinct(files, pattern)
    return files


def _make_stem(text: str) -> str:
    """Return text as the stem of a visible file, on any system."""
    stem = _shorten(_UNSAFE_START.sub("_", _FORBIDDEN.sub("_", text)), _LONGEST_STEM_BYTES)
    return f"_{stem}" if _WINDOWS_DEVICE.fullmatch(stem) else stem


def _label_times(maps: xr.Dataset, pattern: Pattern) -> list[str]:
    if not pattern.splits_time:
        return []
    if "time" not in maps.coords or maps["time"].ndim > 1:
        raise InputError(
            f"These maps have no times to put in {pattern.template!r}.",
            "Leave {time} out of the path.",
        )
    time = maps["time"]
    return format_short_times(np.atleast_1d(time.values), time.attrs.get("frequency"))


def _label_positions(values: np.ndarray) -> list[str]:
    """Write the labels along a dimension, numbered if they differ only in what a name loses."""
    texts = [
        f"{value:02d}" if isinstance(value, np.integer) else format_exact_number(value)
        for value in values
    ]
    labels = [_shorten(_FORBIDDEN.sub("_", text), _LONGEST_LABEL_BYTES) for text in texts]
    if len(set(map(_fold, labels))) < len(set(texts)):
        return [f"{number:02d}_{label}" for number, label in enumerate(labels)]
    return labels


def _require_distinct(files: list[PlannedFile], pattern: Pattern) -> None:
    by_name: dict[str, PlannedFile] = {}
    for file in files:
        first = by_name.setdefault(_fold(file.name), file)
        if first is not file:
            raise _describe_clash(first, file, pattern)
        if (pattern.folder / file.name).is_dir():
            raise InputError(
                f"{str(pattern.folder / file.name)!r} is a folder.", "Move it out of the way."
            )


def _describe_clash(first: PlannedFile, second: PlannedFile, pattern: Pattern) -> InputError:
    destination = f"would both be written to {second.name!r}."
    if first.variable != second.variable:
        hint = "Rename one of them."
        if not pattern.splits_variables:
            hint = f"Choose one with variables={first.variable!r}, or put {VARIABLE} in the path."
        return InputError(f"{first.variable!r} and {second.variable!r} {destination}", hint)
    dim = next(dim for dim, i in first.position.items() if i != second.position[dim])
    hint = f"Remove the repeated label with maps.drop_duplicates({dim!r})."
    if dim != "time" and not pattern.splits_variables:
        hint = f"Choose one with maps.isel({dim}=0), or put {VARIABLE} in the path."
    return InputError(f"Two maps of {first.variable!r} along {dim!r} {destination}", hint)


def _shorten(text: str, n_bytes: int) -> str:
    return text.encode(errors="replace")[:n_bytes].decode(errors="ignore")


def _fold(name: str) -> str:
    """Drop the differences that some file systems ignore."""
    return unicodedata.normalize("NFC", name).casefold()

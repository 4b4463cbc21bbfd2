"""The file of a saved model: a ZIP archive of one JSON document and NumPy arrays."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from xcfstm._errors import InputError
from xcfstm._messages import spell
from xcfstm._paths import PathLike, local_path, replacing
from xcfstm.engine.fitted.model import Fitted
from xcfstm.engine.time.interpolation import History
from xcfstm.observations.encoder import Encoder
from xcfstm.saving.kinds import Part, Reading, require
from xcfstm.saving.schema import DOCUMENT, PARTS, Contents
from xcfstm.saving.source import DOCUMENT_NAME, ArchiveSource, TooLargeError, limit_document
from xcfstm.saving.upgrade import add_support, upgrade

__all__ = ["Contents", "read_model", "write_model"]

FORMAT = "xcfstm-model"
FORMAT_VERSION = 3

_LONGEST_CAUSE = 200  # Characters. It may quote the file.

_StoreArray = Callable[[np.ndarray], str]  # Adds an array to the archive, and returns its name.


def write_model(contents: Contents, path: PathLike) -> None:
    """Write a model's file. An earlier one is replaced only once the new one is whole."""
    if contents.report.user_written:
        raise InputError(
            f"This model cannot be saved, because its temporal model ({contents.report.temporal}) "
            "is user-written, and no later release could vouch for it.",
            "Pickle the model instead, or refit with a built-in temporal model.",
        )
    with replacing(path) as temporary:
        _write_archive(contents, temporary)
        _require_readable(temporary)


def _write_archive(contents: Contents, file: Path) -> None:
    with zipfile.ZipFile(file, "w") as archive:

        def store(array: np.ndarray) -> str:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
            return name

        header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": version("xcfstm")}
        text = json.dumps(header | _encode_members(contents, DOCUMENT, store), allow_nan=False)
        # Packed, very long names of sites would pass for a file that is made to fill the memory.
        is_long = len(text) > limit_document(sum(info.file_size for info in archive.filelist))
        compression = zipfile.ZIP_STORED if is_long else zipfile.ZIP_DEFLATED
        archive.writestr(zipfile.ZipInfo(DOCUMENT_NAME), text, compression)


def _require_readable(file: Path) -> None:
    """Read a new file as `load` will, while the model is still at hand. Its formula is trusted."""
    try:
        with zipfile.ZipFile(file) as archive, np.errstate(all="ignore"):
            source = ArchiveSource(archive, file.stat().st_size, trusted=False)
            _read_contents(source, file, trusted=True)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            "This model cannot be saved, because xcfstm.load would refuse the file "
            f"({_describe_damage(error)}).",
            "Pickle the model instead, or fit a simpler one.",
        ) from error


def _encode_members(instance: Any, part: Part, store: _StoreArray) -> dict[str, Any]:
    return {member.key: _encode(getattr(instance, member.name), store) for member in part.members}


def _encode(value: Any, store: _StoreArray) -> Any:
    """Turn a value into strict JSON's types, and store its arrays."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return {"$array": store(value)}
    if isinstance(value, Encoder):
        value = value.to_dict()
    if isinstance(value, History):
        value = value.interpolator
    for name, part in PARTS.items():
        if isinstance(value, part.cls):
            return {"$part": name, **_encode_members(value, part, store)}
    if isinstance(value, dict):
        entries = {key: _encode(entry, store) for key, entry in value.items()}
        # A user's own names must not pass for our markers.
        return {"$dict": entries} if any(key.startswith("$") for key in value) else entries
    if isinstance(value, list | tuple):
        return [_encode(entry, store) for entry in value]
    raise TypeError(f"The saved format has no part for a {type(value).__name__}.")


def read_model(path: PathLike, trusted: bool) -> Contents:
    """Read a model's file. Unless it is `trusted`, its formula may call only known functions."""
    file = local_path(path)
    try:
        if not file.is_file():
            raise InputError(
                f"There is no file {str(file)!r}.", "Give the path that model.save wrote."
            )
        stream = file.open("rb")
    except OSError as error:
        raise InputError(
            f"{str(file)!r} cannot be opened ({error.strerror}).",
            "Check the path, and that you may read the file.",
        ) from error
    try:
        with stream, zipfile.ZipFile(stream) as archive, np.errstate(all="ignore"):
            source = ArchiveSource(archive, file.stat().st_size, trusted)
            return _read_contents(source, file, trusted)
    except InputError:
        raise
    except (TooLargeError, MemoryError) as error:
        hint = "Copy it again, or refit and save the model."
        if not trusted and isinstance(error, TooLargeError):
            hint = spell("If you saved it yourself, {trusted} allows more.", trusted=True)
        raise InputError(
            f"{str(file)!r} is damaged or too large to load: {str(error) or 'memory ran out'}.",
            hint,
        ) from error
    except Exception as error:  # The ZIP, JSON and NumPy readers may raise anything on damage.
        raise InputError(
            f"{str(file)!r} is not a whole xcfstm model: it is cut short, damaged, or another "
            f"kind of file ({_describe_damage(error)}).",
            "Copy it again, or refit and save the model.",
        ) from error


def _read_contents(source: ArchiveSource, file: Path, trusted: bool) -> Contents:
    document = source.read_document()
    require(document["format"] == FORMAT, "it has another format")
    file_version = document["version"]
    require(type(file_version) is int and file_version >= 1, "it has no version")
    if file_version > FORMAT_VERSION:
        raise InputError(
            f"{str(file)!r} has format version {file_version}, from xcfstm "
            f"{document.get('written_by')!s:.20}, but this xcfstm ({version('xcfstm')}) reads up "
            f"to version {FORMAT_VERSION}.",
            "Upgrade xcfstm.",
        )
    upgrade(document, file_version, source.read_array)
    contents = DOCUMENT.read(document, Reading(source, trusted, PARTS))
    if file_version == 1 and isinstance(contents.fitted, Fitted):
        return contents._replace(fitted=add_support(contents.fitted, contents.report.held_out))
    return contents


def _describe_damage(error: Exception) -> str:
    keys = ".".join(reversed(getattr(error, "__notes__", [])))
    cause = f"{error!s:.{_LONGEST_CAUSE}}" or type(error).__name__
    return f"in {keys}, {cause}" if keys else cause

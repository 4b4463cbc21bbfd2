"""The file of a saved model: a ZIP archive of one JSON document and NumPy arrays."""

from __future__ import annotations

import json
import zipfile
import zlib
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from xcfstm._errors import InputError
from xcfstm.engine.fitted import Fitted
from xcfstm.engine.report import Report
from xcfstm.inputs.encoder import Encoder
from xcfstm.outputs.atomic import PathLike, local_path, replacing
from xcfstm.outputs.model_parts import check_shapes, from_json, to_json

FORMAT = "xcfstm-model"
FORMAT_VERSION = 1
_DOCUMENT = "model.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    NotImplementedError,
)


class Contents(NamedTuple):
    encoder: Encoder
    fitted: Fitted
    report: Report
    method: str
    notes: list[str]


def write_model(contents: Contents, path: PathLike) -> None:
    if contents.report.user_written:
        raise InputError(
            f"This model cannot be saved, because its temporal model ({contents.report.temporal}) "
            "is user-written, and no later release could vouch for it. Pickle the model instead, "
            "or refit with a built-in temporal model."
        )
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def store(array: np.ndarray) -> str:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
            return name

        parts = contents._asdict() | {"encoder": contents.encoder.to_dict()}
        header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": version("xcfstm")}
        text = json.dumps(header | to_json(parts, store), allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)


def read_model(path: PathLike, trusted: bool) -> Contents:
    file = local_path(path)
    if not file.is_file():
        raise InputError(f"There is no file {str(file)!r}. Give the path that model.save wrote.")
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_archive(archive, trusted)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{str(file)!r} is not a whole xcfstm model: it is cut short, damaged, or another "
            f"kind of file ({error}). Copy it again, or refit and save the model."
        ) from error


def _read_archive(archive: zipfile.ZipFile, trusted: bool) -> Contents:
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != FORMAT:
        raise ValueError(f"its format is {document['format']!r}")
    if document["version"] > FORMAT_VERSION:
        raise InputError(
            f"{archive.filename!r} has format version {document['version']}, from xcfstm "
            f"{document.get('written_by')}, but this xcfstm ({version('xcfstm')}) reads up to "
            f"version {FORMAT_VERSION}. Upgrade xcfstm."
        )

    def read(name: str) -> np.ndarray:
        with archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is only compared at the end.
        return np.asarray(array, array.dtype.newbyteorder("="), order="C")

    parts = {name: from_json(document[name], read) for name in Contents._fields}
    parts["encoder"] = Encoder.from_dict(parts["encoder"], trusted)
    contents = Contents(**parts)
    check_shapes(contents.fitted)
    return contents

"""Writing that either finishes or leaves everything as it was."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xcfstm._errors import InputError

PathLike = str | os.PathLike[str]


def local_path(path: PathLike) -> Path:
    """The user's path as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path, as a str or a Path, but got {path!r}.")
    if isinstance(path, str) and "://" in path:
        raise InputError(
            f"{path!r} is a URL. Use a local path, and copy the file to or from there."
        )
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, with the same name, whose file replaces `path` on success.

    After any error, Ctrl-C included, the earlier file is whole and nothing new is left.
    """
    target = local_path(path)
    if target.is_dir():
        raise InputError(f"{str(target)!r} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{str(target)!r} is not an ordinary file. Give another path.")
    name, target = target.name, target.resolve()  # A link keeps pointing at the new file.
    with staging(target.parent) as folder:
        yield folder / name
        _settle(folder / name, target)
        os.replace(folder / name, target)


@contextmanager
def staging(directory: Path) -> Iterator[Path]:
    """Yield a hidden folder inside `directory`, so on the same disk, and remove it afterwards.

    `directory` is made if need be, and unmade if nothing came of it.
    """
    directory = directory.absolute()
    lineage = [directory, *directory.parents]
    missing = [folder for folder in lineage if not folder.exists()]
    if not (nearest := lineage[len(missing)]).is_dir():
        raise InputError(f"{str(nearest)!r} is a file, but a folder is needed. Give another path.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(
            prefix=".xcfstm-", dir=directory, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder)
    finally:
        for made in missing:
            with suppress(OSError):
                made.rmdir()


def publish(entries: Iterable[Path], directory: Path, remove: Iterable[str] = ()) -> None:
    """Move staged files or folders into `directory` and delete those named: all, or none."""
    new = {entry.name: entry for entry in entries}
    for name, entry in new.items():
        _settle(entry, directory / name)
    with staging(directory) as attic:
        outgoing = [name for name in sorted({*new, *remove}) if os.path.lexists(directory / name)]
        moves = [(directory / name, attic / name) for name in outgoing]
        moves += [(entry, directory / name) for name, entry in new.items()]
        begun = []
        try:
            for move in moves:
                begun.append(move)
                os.replace(*move)
        except BaseException:
            for source, destination in reversed(begun):
                if not os.path.lexists(source):
                    os.replace(destination, source)
            raise


def _settle(new: Path, earlier: Path) -> None:
    """Flush a file, which is when some disks report being full, and keep the old permissions."""
    if new.is_file():
        with open(new, "rb+") as file:
            os.fsync(file.fileno())
    if earlier.exists():
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(earlier, new)

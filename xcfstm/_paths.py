"""Writing that either finishes or leaves everything as it was."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from xcfstm._errors import InputError

PathLike = str | os.PathLike[str]
STAGING_PREFIX = ".xcfstm-"


def local_path(path: PathLike) -> Path:
    """Return the user's path as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"Expected a path, as a str or a Path, but got {path!r}.")
    if isinstance(path, str) and "://" in path:
        raise InputError(
            f"{path!r} is a URL.", "Use a local path, and copy the file to or from there."
        )
    return Path(path).expanduser()


def require_writable_folder(directory: Path) -> None:
    """Refuse a folder that cannot be made or written to, before long work is spent on it."""
    nearest = _find_nearest_folder(directory.absolute())
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"The folder {str(nearest)!r} is read-only.", "Give another path.")


def describe_failed_write(path: PathLike, cause: BaseException) -> OSError:
    """Return the error to raise when a library could not write a staged file."""
    return OSError(
        f"Could not write {str(path)!r} ({cause}). Check that the disk has room. Any earlier "
        "files are unchanged."
    )


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, with the same name, whose file replaces `path` on success.

    After any error, Ctrl-C included, the earlier file is whole and nothing new is left.
    """
    target = local_path(path)
    if target.is_dir():
        raise InputError(f"{str(target)!r} is a folder.", "Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{str(target)!r} is not an ordinary file.", "Give another path.")
    real_target = target.resolve()  # A link keeps pointing at the new file.
    with staging(real_target.parent) as folder:
        temporary = folder / target.name
        yield temporary
        _flush_and_copy_permissions(temporary, real_target)
        os.replace(temporary, real_target)


@contextmanager
def staging(directory: Path) -> Iterator[Path]:
    """Yield a hidden folder inside `directory`, so on the same disk, and remove it afterwards.

    `directory` is made if need be, and unmade if nothing came of it.
    """
    made: list[Path] = []
    # Not from `tempfile`, whose folders are private: what is made in one does not inherit the
    # permissions of a shared folder.
    folder = directory.absolute() / f"{STAGING_PREFIX}{uuid4().hex[:12]}"
    try:
        _make_folders(directory, made)
        folder.mkdir()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        _remove_if_empty(made)


@contextmanager
def locking(directory: Path) -> Iterator[None]:
    """Wait until no other writer is reading or replacing the files of a folder, and keep them out.

    The system drops the lock with a process that dies. Windows and some network disks have none.
    """
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            handle = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
            stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # A forked child shares the handle.
        yield


def publish(stage: Path, names: Iterable[str], directory: Path, remove: Iterable[str] = ()) -> None:
    """Move staged files or folders into `directory`, and delete others there: all, or none.

    `names` and `remove` are paths below the two folders, and the caller is `locking` the second. If
    even the earlier files cannot be put back, as when a network share drops, they stay in a folder
    that the error names.
    """
    names = list(names)
    for name in names:
        _flush_and_copy_permissions(stage / name, directory / name)
    outgoing = [name for name in sorted({*names, *remove}) if os.path.lexists(directory / name)]
    backup = directory / f"xcfstm-earlier-{uuid4().hex[:12]}"
    moves = [(directory / name, backup / name) for name in outgoing]
    moves += [(stage / name, directory / name) for name in names]
    begun: list[tuple[Path, Path]] = []
    made: list[Path] = []
    try:
        for source, destination in moves:
            _make_folders(destination.parent, made)
            begun.append((source, destination))
            os.replace(source, destination)
    except BaseException as error:
        is_undone = _undo_moves(begun)
        _remove_if_empty(made)
        if is_undone:
            raise
        problem = (
            f"Could not move the new files into {str(directory)!r} ({error!r}), nor undo that."
        )
        if backup.exists():
            problem += f" The earlier files are in {str(backup)!r}: move them back."
        raise OSError(problem) from error
    shutil.rmtree(backup, ignore_errors=True)


def _undo_moves(moves: list[tuple[Path, Path]]) -> bool:
    """Move back as much as can be, last first, and tell whether that was everything."""
    is_undone = True
    in_the_way = set()  # New files that could not be moved out.
    for source, destination in reversed(moves):
        if source in in_the_way or not os.path.lexists(source):
            try:
                os.replace(destination, source)
            except OSError:
                in_the_way.add(destination)
                is_undone = False
    return is_undone


def _make_folders(directory: Path, made: list[Path]) -> None:
    """Make a folder and its parents, having added the missing ones to `made`, outermost first."""
    directory = directory.absolute()
    nearest = _find_nearest_folder(directory)
    missing = [folder for folder in (directory, *directory.parents) if nearest in folder.parents]
    made += missing[::-1]
    if missing:
        directory.mkdir(parents=True, exist_ok=True)


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in reversed(folders):
        with suppress(OSError):
            folder.rmdir()


def _find_nearest_folder(directory: Path) -> Path:
    """Return the first of an absolute path and its parents that exists. It must be a folder."""
    nearest = next(each for each in (directory, *directory.parents) if os.path.exists(each))
    if not nearest.is_dir():
        raise InputError(
            f"{str(nearest)!r} is a file, but a folder is needed.", "Give another path."
        )
    return nearest


def _flush_and_copy_permissions(new: Path, earlier: Path) -> None:
    """Flush a file, which is when some disks report being full, and keep the old permissions."""
    if new.is_file():
        with open(new, "rb+") as file:
            os.fsync(file.fileno())
    if earlier.exists():
        with suppress(OSError):  # Some file systems have no permissions.
            shutil.copymode(earlier, new)
        if hasattr(os, "chown"):
            with suppress(OSError):  # Only a member of the group may give it a file.
                os.chown(new, -1, earlier.stat().st_gid)

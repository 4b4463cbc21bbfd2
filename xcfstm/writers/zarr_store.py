"""The folder that Zarr chunks are written to until the store is whole. It needs the extra zarr."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import LocalStore

from xcfstm._progress import progress_bar

_POLL_SECONDS = 1.0


class _ExistingFolderStore(LocalStore):
    """A store that never makes its own folder.

    A plain one would, and so a worker on another machine would write its chunks where nobody finds
    them. So would the tasks that dask leaves running after a failure, and zarr's own thread
    after Ctrl-C.
    """

    async def _open(self, **options: Any) -> None:
        await Store._open(self)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._write, self.root / key, value.as_numpy_array())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not await self.exists(key):
            await self.set(key, value)

    def _write(self, path: Path, content: Any) -> None:
        try:
            for folder in reversed(path.relative_to(self.root).parents[:-1]):
                (self.root / folder).mkdir(exist_ok=True)
            path.write_bytes(content)
        except FileNotFoundError:
            raise OSError(
                f"A worker cannot see the folder {str(self.root.parent.parent)!r}. Write to a disk "
                "that all workers share, or use to_netcdf, which writes from this process."
            ) from None


@contextmanager
def open_staged_store(path: Path) -> Iterator[LocalStore]:
    """Yield a new store in a staging folder. After a failure it takes no more chunks."""
    path.mkdir()
    try:
        yield _ExistingFolderStore(path)
    except BaseException:
        with suppress(OSError):
            path.rename(path.with_name("abandoned"))
        raise


@contextmanager
def show_progress(
    path: Path, n_chunks: Mapping[str, int], description: str, progress: bool | None
) -> Iterator[None]:
    """Show the share of each variable's chunks that are on disk, wherever they are written from."""
    finished = threading.Event()

    def count_written() -> int:
        files = (file for name in n_chunks for _, _, some in os.walk(path / name) for file in some)
        return sum(file[0].isdecimal() for file in files)  # The others hold metadata.

    def poll() -> None:
        n_shown = 0
        while not finished.wait(_POLL_SECONDS):
            n_written = max(count_written(), n_shown)
            bar.update(n_written - n_shown)
            n_shown = n_written

    with progress_bar(description, sum(n_chunks.values()), progress) as bar:
        watcher = threading.Thread(target=poll, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()

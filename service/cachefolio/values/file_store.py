"""Values in a folder or a bucket, through fsspec. Each piece is a file."""

import asyncio
import errno
import os
import secrets
import shutil
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from cachefolio.store.errors import UnavailableError
from cachefolio.values.store import HEADROOM_PERCENT, MOST_HEADROOM_BYTES, Namespace, StoreFullError

_THREADS = 16
_PAGE = 1000

Result = TypeVar("Result")


class FileStore:
    most_bytes = 64 * 2**30

    def __init__(self, url: str) -> None:
        # Other replicas write there too, so no listing may be remembered.
        self._files, root = fsspec.url_to_fs(url, use_listings_cache=False)
        self._root = root.rstrip("/")
        self._is_local = isinstance(self._files, LocalFileSystem)
        if not self._is_local and {*"*?["} & {*root}:
            raise ValueError("fsspec would take its *, ? or [ for a pattern")
        # Its own, so that a store that hangs holds up no recovery or snapshot.
        self._threads = ThreadPoolExecutor(_THREADS, "values")

    def check(self) -> None:
        """Raise whatever the file system does, unless a file can be written and deleted."""
        if self._is_local:
            Path(self._root).mkdir(mode=0o700, parents=True, exist_ok=True)
        probe = f"{self._root}/probe-{secrets.token_hex(8)}"
        self._files.pipe_file(probe, b"")
        self._files.rm_file(probe)

    async def put(self, namespace: Namespace, name: str, piece: bytes) -> None:
        write = _write_durably if self._is_local else self._files.pipe_file
        await self._run(write, f"{self._folder(namespace)}/{name}", piece)

    async def get(self, namespace: Namespace, name: str, length: int) -> bytes | None:
        return await self._run(self._read, f"{self._folder(namespace)}/{name}")

    async def delete(self, namespace: Namespace, names: Sequence[str]) -> None:
        await self._run(self._remove, [f"{self._folder(namespace)}/{name}" for name in names])

    async def names(self, namespace: Namespace) -> AsyncIterator[list[str]]:
        paths = await self._run(self._list, self._folder(namespace))
        for start in range(0, len(paths), _PAGE):
            yield [path.rpartition("/")[2] for path in paths[start : start + _PAGE]]

    async def clear(self, namespace: Namespace) -> None:
        async for page in self.names(namespace):
            await self.delete(namespace, page)
        if self._is_local:
            with suppress(OSError):  # An upload is still under way, and will delete its own pieces.
                Path(self._folder(namespace)).rmdir()

    def _folder(self, namespace: Namespace) -> str:
        return f"{self._root}/{namespace.cache}-{namespace.cache_id}"

    def _read(self, path: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return bytes(self._files.cat_file(path))
        return None

    def _list(self, folder: str) -> list[str]:
        with suppress(FileNotFoundError):
            return list(self._files.ls(folder, detail=False))
        return []

    def _remove(self, paths: list[str]) -> None:
        try:
            self._files.rm(paths)  # For a bucket, this is one call.
        except FileNotFoundError:
            for path in paths:
                with suppress(FileNotFoundError):
                    self._files.rm_file(path)

    async def _run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)
        except Exception as error:  # Each file system has errors of its own.
            cause = getattr(error, "strerror", None) or str(error)
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise StoreFullError(cause) from error
            raise UnavailableError(
                f"the value store is unavailable ({type(error).__name__}): {cause}"
            ) from error


def _write_durably(name: str, piece: bytes) -> None:
    path = Path(name)
    if not path.parent.is_dir():
        path.parent.mkdir(exist_ok=True)
        _sync_folder(path.parents[1])
    disk = shutil.disk_usage(path.parent)
    if disk.free - len(piece) < min(disk.total * HEADROOM_PERCENT // 100, MOST_HEADROOM_BYTES):
        raise OSError(errno.ENOSPC, "its disk has little space left")
    with path.open("xb") as file:
        file.write(piece)
        file.flush()
        os.fsync(file.fileno())
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Some network file systems refuse, and have no need.
            os.fsync(descriptor)
    finally:
        os.close(descriptor)

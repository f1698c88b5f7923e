"""A file of any fsspec file system, as the source of a disk cache."""

import contextlib
import functools
import io
import time
from collections.abc import Awaitable, Callable
from typing import Any, BinaryIO, TypeVar, cast

from fsspec import AbstractFileSystem
from fsspec.asyn import sync

from cachefolio.integrations.disk import Description
from cachefolio.integrations.disk.claim import temporary_copy
from cachefolio.integrations.fsspec import direct
from cachefolio.integrations.fsspec.description import describe
from cachefolio.integrations.fsspec.identity import telling
from cachefolio.integrations.fsspec.target import Target
from cachefolio_predictors.interrupts import is_interrupt

Result = TypeVar("Result")


class NoCopyError(OSError):
    """The cache has no copy to give, so the call must go to the target."""


class NoRoomError(NoCopyError):
    """The file could be read, but not kept."""


def is_refusal(error: BaseException) -> bool:
    """Whether to repeat a call on the target, so that the program gets the target's own error.

    A timeout is not waited for twice.
    """
    return not (isinstance(error, TimeoutError) or is_interrupt(error))


def forget_listings(fs: AbstractFileSystem, paths: list[str]) -> None:
    """A remembered listing may give an old size. FTP's `info` reads that of the parent."""
    for path in {*paths, *map(fs._parent, paths)}:
        fs.invalidate_cache(path)


def ask(fs: AbstractFileSystem, path: str, options: dict[str, Any]) -> Description:
    """Describe a regular file. `options` are those of `open`, which `info` may not take."""
    asked_at = time.time()
    try:
        info = fs.info(path, **options)
    except TypeError:
        info = fs.info(path, **{name: options[name] for name in options.keys() & {"version_id"}})
    if info["type"] != "file":  # A pipe, for one, must not be read twice.
        raise NoCopyError(path)
    return describe(info, asked_at)


class RemoteFile:
    """The target is touched only when the cache calls a method. Close this afterwards."""

    def __init__(self, target: Target, path: str, options: dict[str, Any]) -> None:
        self._target, self._path, self._options = target, path, options
        self._checked: Description | None = None
        self._download: _Download | None = None

    def check(self) -> Description:
        forget_listings(fs := self._target.make(), [self._path])
        self._checked = ask(fs, self._path, telling(self._options))
        return self._checked

    def describe(self) -> Description:
        asked_at = time.time()
        if not (download := self._begin()):
            return self.check()
        found = describe(download.info, asked_at)
        if found.size is not None:
            return found
        # A compressed answer has a tag of its own, which no later check would match.
        return self._checked or found._replace(size=download.hint())

    def stream(self) -> BinaryIO:
        is_begun = self._download and not self._download.closed
        download = self._download if is_begun else self._begin()
        # With no blocks, a subclass of HTTP's file system makes one GET, and needs no ranges.
        whole = {"block_size": 0} if "http" in self._target.protocols else {}
        return cast(BinaryIO, download or self._open(telling(self._options) | whole))

    def open(self) -> BinaryIO:
        raise NoRoomError(self._path)

    def open_uncached(self) -> BinaryIO:
        """Open it so that it can seek, as a copy could, even if its server takes no ranges."""
        try:
            if "http" in self._target.protocols and not self._serves_ranges():
                return temporary_copy(self)
        except Exception as error:
            if not is_refusal(error):
                raise
        return self._open(self._options)

    def close(self) -> None:
        if self._download:
            self._download.close()

    def _begin(self) -> "_Download | None":
        fs, options = self._target.make(), telling(self._options)
        if get := direct.getter(fs, options):
            self._download = _Download(fs, lambda: get(fs, self._path, options))
        return self._download

    def _serves_ranges(self) -> bool:
        options = telling(self._options) | {"cache_type": "none"}
        with contextlib.suppress(ValueError), self._open(options) as file:
            file.seek(1)
            return len(file.read(1)) == 1
        return False

    def _open(self, options: dict[str, Any]) -> BinaryIO:
        return cast(BinaryIO, self._target.make().open(self._path, "rb", **options))


class _Download(io.RawIOBase):
    """A direct answer, read from an ordinary thread."""

    def __init__(self, fs: AbstractFileSystem, get: Callable[[], Awaitable[direct.Answer]]) -> None:
        self._loop, self._answer = fs.loop, None
        self._answer = answer = self._run(get)
        if answer.info is None:
            self.close()
            raise NoCopyError("the answer is not the whole file")
        self.info = answer.info

    def read(self, size: int = -1) -> bytes:
        assert self._answer
        return self._run(functools.partial(self._answer.read, size))

    def hint(self) -> int | None:
        assert self._answer
        return self._run(self._answer.hint)

    def close(self) -> None:
        if self._answer and not self.closed:
            self._loop.call_soon_threadsafe(self._answer.close)
        super().close()

    def _run(self, step: Callable[[], Awaitable[Result]]) -> Result:
        async def run() -> Result:
            try:
                return await step()
            except Exception as error:  # The target's `open` words its errors otherwise.
                raise NoCopyError(str(error)) from error

        return cast(Result, sync(self._loop, run))

"""Reading files through a folder that never outgrows its budget, from any number of processes."""

import contextlib
import functools
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple, ParamSpec, TypeVar

from cachefolio.caching.capacity import Capacity, parse_capacity
from cachefolio.integrations.disk import events
from cachefolio.integrations.disk.advisor import Advisor
from cachefolio.integrations.disk.database import DamagedIndexError, thread_lock
from cachefolio.integrations.disk.folder import Copy, Folder
from cachefolio.integrations.disk.source import (
    Description,
    Source,
    closed_on_error,
    download,
    temporary_copy,
)

DEFAULT_CAPACITY = 10 * 2**30
STALLED_SECONDS = 60
"""After this long without a byte, another's download is no longer waited for."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class DiskCacheInfo(NamedTuple):
    """`hits` and `misses` count this object's calls. The rest is about the whole folder."""

    hits: int
    misses: int
    files: int
    used: int
    capacity: int


def _surviving_damage(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(method)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.suppress(DamagedIndexError):
            return method(*args, **kwargs)
        return method(*args, **kwargs)

    return call


class DiskCache:
    """Threads may share this object, and a forked child may go on using it."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        capacity: int | str | None = None,
        *,
        advisor: Advisor | None = None,
    ) -> None:
        """Without a `capacity`, the folder keeps the one it has. A new folder gets 10 GiB."""
        budget = DEFAULT_CAPACITY if capacity is None else _bytes_in(capacity)
        self._folder = Folder(Path(folder).expanduser().resolve(), budget)
        self._advisor = advisor or Advisor()
        self._hits = self._misses = 0
        if capacity is not None:
            self.resize(budget)

    @_surviving_damage
    def open(
        self, name: str, source: Source, *, variant: str = "", max_age: float | None = None
    ) -> BinaryIO:
        """Open the copy of `name`, downloading it if need be. It stays until it is closed.

        Each `variant` of a name has a copy of its own. One that is older than `max_age` seconds is
        first compared with the source's description.
        """
        folder, key, pause = self._folder, _key(name, variant), 0.001
        while True:
            with folder.transaction():
                copy = folder.find(key)
                file = folder.open(copy) if copy and copy.state == "ready" else None
                if copy and file and copy.is_fresh(max_age):
                    return self._hit(copy, file)
                if not file and not (copy and self._is_arriving(copy)):
                    folder.retire([copy] if copy else [])
                    copy, claim = folder.claim(key, _encode(name))
                    self._misses += 1
                    break
            if copy and file:
                with closed_on_error(file):
                    if self._revalidate(copy, file, name, source):
                        return file
            else:
                time.sleep(pause)
                pause = min(2 * pause, 0.05)
        return self._fetch(copy, claim, name, source) or source.open()

    @_surviving_damage
    def peek(
        self, name: str, *, variant: str = "", max_age: float | None = None
    ) -> Description | None:
        """Describe the copy of `name`, if there is a fresh one. This does not count as a read."""
        with self._folder.transaction():
            copy = self._folder.find(_key(name, variant))
        if copy and copy.state == "ready" and copy.is_fresh(max_age):
            return Description(copy.size, copy.version, copy.details)
        return None

    @_surviving_damage
    def invalidate(self, *names: str, prefixes: Iterable[str] = ()) -> None:
        """Forget every variant of these names, and of the names that start with a prefix."""
        folder = self._folder
        with folder.transaction():
            for name in names:
                unnamed = folder.find(_key(name, ""))
                folder.retire([unnamed] if unnamed else [])
                folder.retire(folder.named(_encode(name), is_prefix=False))
            for prefix in prefixes:
                folder.retire(folder.named(_encode(prefix), is_prefix=True))

    @_surviving_damage
    def resize(self, capacity: int | str) -> None:
        """Set the budget for every process. Open files that exceed it go at a later download."""
        budget = _bytes_in(capacity)
        with self._folder.transaction():
            self._folder.set_capacity(budget)
            if self._folder.usage()[0] > budget:
                self._evict(0, self._folder.sweep())

    @_surviving_damage
    def info(self) -> DiskCacheInfo:
        folder = self._folder
        with folder.transaction():
            folder.sweep()
            return DiskCacheInfo(self._hits, self._misses, folder.count(), *folder.usage())

    def _hit(self, copy: Copy, file: BinaryIO) -> BinaryIO:
        self._folder.record_read(copy, copy.size)
        self._hits += 1
        return file

    def _is_arriving(self, copy: Copy) -> bool:
        with contextlib.suppress(FileNotFoundError):
            idle = time.time() - (self._folder.path / copy.file).stat().st_mtime
            return copy.state == "loading" and idle < STALLED_SECONDS and self._folder.is_open(copy)
        return False

    def _revalidate(self, copy: Copy, file: BinaryIO, name: str, source: Source) -> bool:
        """Keep `file` open if the source is unchanged. Otherwise close it and retire the copy."""
        folder, now = self._folder, time.time()
        found = source.describe()
        is_same = found.version is not None and found.version == copy.version
        with folder.transaction():
            if is_same and found.size in (None, copy.size) and folder.is_current(copy):
                folder.describe(copy, _encode(name), found._replace(size=copy.size), now)
                self._hit(copy, file)
                return True
            file.close()
            folder.retire([copy])
            return False

    def _fetch(self, copy: Copy, claim: BinaryIO, name: str, source: Source) -> BinaryIO | None:
        """Return the downloaded file, or None if it was not downloaded for lack of room."""
        folder, file = self._folder, None
        try:
            with claim, contextlib.ExitStack() as cleanup:
                found, spooled = source.describe(), None
                if (size := found.size) is None:
                    spooled = cleanup.enter_context(temporary_copy(source, heartbeat=claim))
                    size = os.fstat(spooled.fileno()).st_size
                if not self._reserve(copy, name, found._replace(size=size), size):
                    cleanup.pop_all()
                    return spooled
                if spooled:
                    shutil.copyfileobj(spooled, claim)
                else:
                    download(source, claim, size, name)
                claim.flush()
                os.fsync(claim.fileno())
                with folder.transaction():
                    if file := folder.open(copy._replace(size=size)):
                        folder.finish(copy, size)
                return file
        finally:
            if file is None:
                with folder.transaction():
                    folder.retire([copy])

    def _reserve(self, copy: Copy, name: str, description: Description, size: int) -> bool:
        """Give a download all of its room before its first byte is written."""
        folder = self._folder
        with thread_lock:
            # A first replay of the journal is slow, so it is done without the folder's lock.
            with folder.transaction():
                used, capacity = folder.usage()
                news = self._news() if size <= capacity < used + size else (None, [])
            self._advisor.follow(*news)
        with folder.transaction():
            in_use = folder.sweep()
            used, capacity = folder.usage()
            if size + sum(other.size for other in in_use) > capacity or not folder.is_current(copy):
                self._evict(0, in_use)
                return False
            if used + size > capacity:
                self._record_use({other.key for other in in_use if other.state != "stale"}, copy)
            folder.record_read(copy, size)
            self._evict(size, in_use)
            folder.describe(copy, _encode(name), description, copy.checked_at)
            return True

    def _news(self) -> tuple[object, list[tuple[int, events.Event]]]:
        journal, advisor = self._folder.journal, self._advisor
        identity = journal.identity
        return identity, journal.after(advisor.position * (identity == advisor.journal_identity))

    def _record_use(self, keys: set[str], newcomer: Copy) -> None:
        """Have every engine pin the open files, so that it chooses among the others."""
        self._advisor.follow(*self._news())
        keys, known = keys - {newcomer.key}, self._advisor.in_use
        if keys != known:
            self._folder.journal.append(events.InUse(sorted(keys - known), sorted(known - keys)))

    def _evict(self, room: int, in_use: list[Copy]) -> None:
        """Delete closed files until `room` bytes are free, or none is left."""
        used, capacity = self._folder.usage()
        if (excess := used + room - capacity) <= 0:
            return
        self._advisor.follow(*self._news())
        spared, chosen = {copy.file for copy in in_use}, []
        for copy in self._candidates():
            if copy.file not in spared:
                spared.add(copy.file)
                chosen.append(copy)
                if (excess := excess - copy.size) <= 0:
                    break
        for copy in chosen:
            self._folder.delete(copy)

    def _candidates(self) -> Iterator[Copy]:
        victims = self._advisor.victims
        for key in list(victims):
            if copy := self._folder.find(key):
                yield copy
            else:
                del victims[key]
        # The engine's victims fall short only while open files take room that it counts as free.
        yield from self._folder.least_recently_read()


def _encode(name: str) -> bytes:
    return name.encode(errors="surrogatepass")


def _key(name: str, variant: str) -> str:
    return hashlib.sha256(
        _encode(name) + (b"\xff" + _encode(variant) if variant else b"")
    ).hexdigest()


def _bytes_in(capacity: int | str) -> int:
    with contextlib.suppress(ValueError):
        if isinstance(parsed := parse_capacity(str(capacity)), Capacity):
            return parsed.amount
    raise ValueError(
        f"capacity must be from 1 byte to 1 PiB, such as 1000000 or '10GiB', not {capacity!r}"
    )

"""Reading files through a folder that never outgrows its budget, from any number of processes.

The folder is only ever a shortcut. Whenever it cannot be used, the reader gets the source's file.
"""

import contextlib
import hashlib
import io
import logging
import os
import resource
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

from cachefolio.caching.capacity import Capacity, parse_capacity
from cachefolio.integrations.disk import database
from cachefolio.integrations.disk.advisor import Advisor
from cachefolio.integrations.disk.budget import Budget
from cachefolio.integrations.disk.claim import Claim, closed_on_error, on_disk, temporary_copy
from cachefolio.integrations.disk.database import FolderError, thread_lock
from cachefolio.integrations.disk.folder import Copy, Folder
from cachefolio.integrations.disk.source import Description, Fetch, Source

DEFAULT_CAPACITY = 10 * 2**30
ABANDONED_SECONDS = 60
"""After this long without a byte, another's download is taken over."""

Result = TypeVar("Result")
log = logging.getLogger(__name__)


class DiskCacheInfo(NamedTuple):
    """`hits` and `misses` count this object's calls. The rest is about the whole folder."""

    hits: int
    misses: int
    files: int
    used: int
    capacity: int


class Found(NamedTuple):
    """An open copy, a claim on its download, or neither while somebody else downloads it."""

    copy: Copy
    file: io.FileIO | None = None
    claim: Claim | None = None
    is_fresh: bool = False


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
        self._budget = Budget(self._folder, advisor or Advisor())
        self._hits = self._misses = 0
        # Changes that the index has yet to take: names or prefixes to forget, and a capacity.
        self._to_forget: set[tuple[bytes, bool]] = set()
        self._to_resize: int | None = None
        self._avoid_until, self._has_warned = 0.0, False
        if capacity is not None:
            self.resize(budget)

    def open(
        self, name: str, source: Source, *, variant: str = "", max_age: float | None = None
    ) -> BinaryIO:
        """Open the copy of `name`, downloading it if need be. It stays until it is closed.

        Each `variant` of a name has a copy of its own. One that is older than `max_age` seconds is
        first compared with the source's description.
        """
        try:
            file = self._claiming(lambda claims: self._open(name, source, variant, max_age, claims))
        except FolderError as error:
            self._warn(error)
            file = self._open_without_index(name, source, variant)
        return file or source.open()

    def read_many(
        self, names: Iterable[str], fetch: Fetch, *, variant: str = "", max_age: float | None = None
    ) -> dict[str, bytes]:
        """Read whole files. Those with no copy are fetched together, and kept if they fit.

        Use `open` for any that the result lacks: one that is due for a check, that somebody else
        is downloading, or that `fetch` left out.
        """
        wanted, contents = list(dict.fromkeys(names)), dict[str, bytes]()
        allowed = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        at_once = allowed // 4 if 4 <= allowed < 4000 else 1000  # Each takes an open file.

        def read_next(claims: list[Claim]) -> None:
            found = self._transact(lambda: self._look_up(batch, variant, max_age, claims))
            self._read(found, fetch, contents)

        try:
            for start in range(0, len(wanted), at_once):
                batch = wanted[start : start + at_once]
                self._claiming(read_next)
        except FolderError as error:
            self._warn(error)
        return contents

    def peek(
        self, name: str, *, variant: str = "", max_age: float | None = None
    ) -> Description | None:
        """Describe the copy of `name`, if there is a fresh one. This does not count as a read."""
        with contextlib.suppress(FolderError):
            copy = self._transact(lambda: self._folder.find(_key(name, variant)))
            is_usable = copy and copy.state == "ready" and copy.is_fresh(max_age)
            if copy and is_usable and os.access(self._folder.path_of(copy), os.R_OK):
                return Description(copy.size, copy.version, copy.details)
        return None

    def invalidate(self, *names: str, prefixes: Iterable[str] = ()) -> None:
        """Forget every variant of these names, and of the names that start with a prefix."""
        spans = {(_encode(name), False) for name in names}
        spans |= {(_encode(prefix), True) for prefix in prefixes}
        with thread_lock:
            self._to_forget |= spans
        try:
            self._transact(lambda: None)
        except FolderError as error:
            self._warn(error)
            for span in spans:
                self._folder.unlink_named(*span)

    def resize(self, capacity: int | str) -> None:
        """Set the budget for every process. Open files that exceed it go at a later download."""
        try:
            with thread_lock:
                self._to_resize = _bytes_in(capacity)
                self._transact(lambda: None)
        except FolderError as error:
            self._warn(error)

    def info(self) -> DiskCacheInfo:
        def take_stock() -> DiskCacheInfo:
            folder.sweep()
            return DiskCacheInfo(self._hits, self._misses, folder.count(), *folder.usage())

        folder, self._avoid_until = self._folder, 0.0
        return self._transact(take_stock)

    # Using the index

    def _transact(self, work: Callable[[], Result]) -> Result:
        """Make the changes that are still due, and then run `work`, all in one transaction."""

        def after_changes() -> Result:
            for name, is_prefix in due:
                unnamed = None if is_prefix else folder.find(hashlib.sha256(name).hexdigest())
                folder.retire([unnamed] if unnamed else [])
                folder.retire(folder.named(name, is_prefix))
            if self._to_resize is not None:
                self._budget.resize(self._to_resize)
            return work()

        with thread_lock:
            if (started := time.monotonic()) < self._avoid_until:
                raise FolderError(f"{self._folder.path} has just failed")
            folder, due = self._folder, set(self._to_forget)
            try:
                result = folder.transact(after_changes)
            except FolderError:
                # So a folder that keeps failing takes at most a tenth of a reader's time.
                self._avoid_until = started + 10 * (time.monotonic() - started)
                raise
            self._to_forget -= due
            self._to_resize = None
            return result

    def _claiming(self, read: Callable[[list[Claim]], Result]) -> Result:
        """However `read` ends, release the claims that it has added to its list."""
        claims: list[Claim] = []
        try:
            result = read(claims)
            self._release(claims)
        except BaseException:  # Not `finally`: Ctrl-C may land in the first release.
            self._release(claims)
            raise
        return result

    def _release(self, claims: list[Claim]) -> None:
        for claim in claims:
            claim.close()
        if unfinished := [claim.copy for claim in claims if not claim.is_finished]:
            with contextlib.suppress(FolderError):  # A later sweep then finds them closed.
                self._transact(lambda: self._folder.retire(unfinished))

    def _look_up(
        self, names: list[str], variant: str, max_age: float | None, claims: list[Claim]
    ) -> dict[str, Found]:
        folder, found = self._folder, {}
        for name in names:
            copy = folder.find(key := _key(name, variant))
            if copy and copy.state == "ready" and (file := folder.open(copy)):
                found[name] = Found(copy, file, is_fresh=copy.is_fresh(max_age))
            elif copy and self._idle_seconds(copy) < ABANDONED_SECONDS:
                found[name] = Found(copy)
            else:
                if copy:
                    folder.retire([copy])
                claims.append(claim := Claim(folder, key, _encode(name)))
                claim.lock()
                found[name] = Found(claim.copy, claim=claim)
        folder.insert([one.copy for one in found.values() if one.claim])
        folder.record_reads(hits := [one.copy for one in found.values() if one.is_fresh])
        self._hits += len(hits)
        return found

    def _idle_seconds(self, copy: Copy) -> float:
        """How long a download has made no progress; for ever, if it is not running."""
        if copy.state == "loading" and self._folder.is_open(copy):
            with contextlib.suppress(FileNotFoundError):
                return abs(time.time() - (self._folder.path / copy.file).stat().st_mtime)
        return float("inf")

    def _warn(self, error: FolderError) -> None:
        if not self._has_warned:
            log.warning("reading from the origin where the file cache fails: %s", error)
        self._has_warned = True

    # One file

    def _open(
        self, name: str, source: Source, variant: str, max_age: float | None, claims: list[Claim]
    ) -> BinaryIO | None:
        def look_up() -> tuple[Found, float]:
            found = self._look_up([name], variant, max_age, claims)[name]
            if found.file:
                self._folder.pin(found.copy, found.file)
            return found, 0 if found.file or found.claim else self._idle_seconds(found.copy)

        pause = 0.001
        while True:
            (copy, file, claim, is_fresh), idle_seconds = self._transact(look_up)
            if claim:
                return self._download(claim, source)
            if file:
                with closed_on_error(file):
                    if is_fresh or self._revalidate(copy, file, name, source):
                        return io.BufferedReader(file)
            elif database.PATIENCE_SECONDS < idle_seconds < ABANDONED_SECONDS:
                self._misses += 1
                return None
            else:
                time.sleep(pause)
                pause = min(2 * pause, 0.05)

    def _revalidate(self, copy: Copy, file: io.FileIO, name: str, source: Source) -> bool:
        """Keep `file` open if the source is unchanged. Otherwise close it and retire the copy."""

        def settle() -> bool:
            if _is_same(copy, found) and folder.is_current(copy):
                folder.describe([copy._replace(details=found.details, checked_at=now)])
                folder.rename(copy, _encode(name))  # A copy that was found without a row has none.
                folder.record_reads([copy])
                self._hits += 1
                return True
            file.close()
            folder.retire([copy])
            return False

        folder, now = self._folder, time.time()
        found = _check(source)
        return self._transact(settle)

    def _download(self, claim: Claim, source: Source) -> BinaryIO | None:
        """Return None if the file was not downloaded, for lack of room."""

        def finish() -> BinaryIO | None:
            folder.finish([claim.copy])
            if file := folder.open(claim.copy):
                folder.pin(claim.copy, file)
            return file and io.BufferedReader(file)

        folder = self._folder
        self._misses += 1
        with contextlib.ExitStack() as cleanup:
            found, spooled = source.describe(), None
            if (size := found.size) is None:
                spooled = cleanup.enter_context(temporary_copy(source, claim.show_progress))
                size = os.fstat(spooled.fileno()).st_size
            claim.describe(found, size)
            if not self._budget.reserve([claim.copy]):
                cleanup.pop_all()
                return spooled
            claim.fill(spooled or cleanup.enter_context(source.stream()))
        file = self._transact(finish)
        claim.is_finished = file is not None
        return file

    def _open_without_index(self, name: str, source: Source, variant: str) -> BinaryIO | None:
        """Changes may have gone unrecorded, so the source must vouch for the copy each time."""
        encoded = _encode(name)
        spans = {(encoded, False), *((encoded[:end], True) for end in range(len(encoded) + 1))}
        copy = None if spans & self._to_forget else self._folder.glance(_key(name, variant))
        with contextlib.suppress(FolderError):
            if copy and copy.state == "ready" and (file := on_disk(self._folder.open, copy)):
                with closed_on_error(file):
                    if _is_same(copy, _check(source)):
                        self._hits += 1
                        return io.BufferedReader(file)
                file.close()
        return None

    # Many files

    def _read(self, found: dict[str, Found], fetch: Fetch, contents: dict[str, bytes]) -> None:
        """Add to `contents` before keeping anything, so that a full disk loses no download."""
        for name, one in found.items():
            if one.file:
                with one.file:
                    if one.is_fresh:
                        contents[name] = on_disk(one.file.readall)
        if not (claims := {name: one.claim for name, one in found.items() if one.claim}):
            return
        fetched = fetch(list(claims), lambda name: claims[name].show_progress())
        self._misses += len(fetched)
        for name, (description, data) in fetched.items():
            contents[name] = data
            claims[name].describe(description, len(data))
        reserved = self._budget.reserve([claims[name].copy for name in fetched])
        kept = {name: claims[name] for name in fetched if claims[name].copy.file in reserved}
        for name, claim in kept.items():
            claim.fill(io.BytesIO(contents[name]))
        self._transact(lambda: self._folder.finish([claim.copy for claim in kept.values()]))
        for claim in kept.values():
            claim.is_finished = True


def _check(source: Source) -> Description:
    return getattr(source, "check", source.describe)()


def _is_same(copy: Copy, found: Description) -> bool:
    is_same_version = found.version is not None and found.version == copy.version
    return is_same_version and found.size in (None, copy.size)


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

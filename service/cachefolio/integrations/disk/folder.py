"""The copies in a folder, and their rows in the index. Use all of this within a transaction.

Whoever has a copy open holds a shared `flock` on it. The kernel releases that when the file is
closed or its process dies, so no crash can leave a copy pinned.
"""

import contextlib
import fcntl
import io
import os
import re
import time
import zlib
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from cachefolio.integrations.disk import events
from cachefolio.integrations.disk.database import Database, is_system_error
from cachefolio.integrations.disk.journal import Journal

OUR_FILES = re.compile(r"(?P<key>[0-9a-f]{64})-[0-9a-f]{16}(?P<unfinished>\.part)?")


class Copy(NamedTuple):
    file: str
    """Its key and a random part: a stale copy of the same key may still be open."""
    key: str
    state: Literal["loading", "ready", "stale"]
    """A stale copy is never opened again, and is deleted once it is closed."""
    size: int
    version: str | None
    details: bytes
    checked_at: float
    """When the origin last vouched for it. 0 for a file that was found without a row."""
    name: bytes
    crc: int | None = None
    """The checksum of a copy that was not flushed to the disk, and so may not survive a crash."""

    def is_fresh(self, max_age: float | None) -> bool:
        return self.checked_at > 0 and (
            max_age is None or 0 <= time.time() - self.checked_at < max_age
        )


_SELECT = f"SELECT {', '.join(Copy._fields)} FROM copies LEFT JOIN checksums USING (file) WHERE "
_CURRENT = "key = ? AND state != 'stale'"
_NAMED = "name >= ? AND name < ?"


class Folder:
    def __init__(self, path: Path, capacity: int) -> None:
        """`capacity` is for an index that has none yet."""
        self.path, self._last_capacity = path, capacity
        self._database = database = Database(path, self._take_stock)
        self.transact, self._execute = database.transact, database.execute
        self.journal = Journal(database)

    def path_of(self, copy: Copy) -> str:
        return f"{self.path}/{copy.file}"

    def usage(self) -> tuple[int, int]:
        """Return the bytes that are taken or promised to downloads, and the capacity."""
        used, self._last_capacity = self._execute("SELECT used, capacity FROM folder").fetchone()
        return used, self._last_capacity

    def count(self) -> int:
        return int(self._execute("SELECT count(*) FROM copies WHERE state = 'ready'").fetchone()[0])

    def set_capacity(self, capacity: int) -> None:
        if capacity != self.usage()[1]:
            self._execute("UPDATE folder SET capacity = ?", capacity)
            self.journal.append(events.Resized(capacity))

    def find(self, key: str) -> Copy | None:
        return next(self._select(_CURRENT, key), None)

    def is_current(self, copy: Copy) -> bool:
        return (found := self.find(copy.key)) is not None and found.file == copy.file

    def named(self, name: bytes, is_prefix: bool) -> list[Copy]:
        return list(self._select(_NAMED, *_span(name, is_prefix)))

    def loading(self) -> set[str]:
        query = "SELECT file FROM copies WHERE maybe_open = 1 AND state = 'loading'"
        return {file for (file,) in self._execute(query)}

    def least_recently_read(self) -> Iterator[Copy]:
        return self._select("state = 'ready' ORDER BY last_read")

    def insert(self, copies: list[Copy]) -> None:
        query = "INSERT INTO copies VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0, 1)"
        self._database.execute_many(query, [copy[:-1] for copy in copies])

    def describe(self, copies: list[Copy]) -> None:
        self._database.execute_many(
            "UPDATE copies SET size = ?2, version = ?3, details = ?4, checked_at = ?5"
            " WHERE file = ?1",
            [(c.file, c.size, c.version, c.details, c.checked_at) for c in copies],
        )

    def rename(self, copy: Copy, name: bytes) -> None:
        self._execute("UPDATE copies SET name = ? WHERE file = ?", name, copy.file)

    def finish(self, copies: list[Copy]) -> None:
        """Put downloads to use, unless they were invalidated meanwhile."""
        loading = self.loading()
        copies = [copy for copy in copies if copy.file in loading]
        self._database.execute_many(
            "UPDATE copies SET state = 'ready', maybe_open = 0 WHERE file = ?",
            [(copy.file,) for copy in copies],
        )
        self._database.execute_many(
            "INSERT INTO checksums VALUES (?, ?)",
            [(copy.file, copy.crc) for copy in copies if copy.crc is not None],
        )

    def open(self, copy: Copy) -> io.FileIO | None:
        """Return None if the file was deleted or changed from outside. It needs no transaction."""
        try:
            file = io.FileIO(self.path_of(copy))
        except (FileNotFoundError, PermissionError):
            return None
        descriptor = file.fileno()
        if os.fstat(descriptor).st_size == copy.size and (
            copy.crc is None or copy.crc == zlib.crc32(os.pread(descriptor, copy.size, 0))
        ):
            return file
        file.close()
        return None

    def pin(self, copy: Copy, file: io.FileIO) -> None:
        """Keep a copy from being deleted until `file` is closed."""
        fcntl.flock(file, fcntl.LOCK_SH)
        query = "UPDATE copies SET maybe_open = 1 WHERE file = ? AND maybe_open = 0"
        self._execute(query, copy.file)

    def is_open(self, copy: Copy) -> bool:
        try:
            with io.FileIO(self.path_of(copy)) as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (FileNotFoundError, PermissionError):
            return False
        except BlockingIOError:
            return True
        return False

    def record_reads(self, copies: list[Copy]) -> None:
        if not copies:
            return
        last = self.journal.append(*(events.Read(copy.key, copy.size) for copy in copies))
        self._database.execute_many(
            "UPDATE copies SET last_read = ? WHERE file = ?",
            [(at, copy.file) for at, copy in enumerate(copies, last - len(copies) + 1)],
        )
        if self.journal.needs_snapshot(last):
            self.journal.add_snapshot(self._snapshot())

    def retire(self, copies: list[Copy]) -> None:
        """Put copies out of use, and delete those that nobody has open."""
        if keys := [copy.key for copy in copies if self.is_current(copy)]:
            self.journal.append(events.Invalidated(keys))
        for copy in copies:
            if self.is_open(copy):
                query = "UPDATE copies SET state = 'stale', maybe_open = 1 WHERE file = ?"
                self._execute(query, copy.file)
            else:
                self.delete(copy)

    def delete(self, copy: Copy) -> None:
        (self.path / copy.file).unlink(missing_ok=True)
        self._execute("DELETE FROM copies WHERE file = ?", copy.file)

    def sweep(self, ignored: Container[str] = ()) -> list[Copy]:
        """Return the open copies. Delete closed ones that are stale, or whose download died."""
        still_open = []
        for copy in list(self._select("maybe_open = 1")):
            if copy.file in ignored:
                continue
            if self.is_open(copy):
                still_open.append(copy)
            elif copy.state == "ready":
                self._execute("UPDATE copies SET maybe_open = 0 WHERE file = ?", copy.file)
            else:
                self.retire([copy])
        return still_open

    # These two are for when no transaction can be had.

    def glance(self, key: str) -> Copy | None:
        """Return what was once the copy of `key`. It may since have been invalidated."""
        return next(map(Copy._make, self._database.glance(_SELECT + _CURRENT, key)), None)

    def unlink_named(self, name: bytes, is_prefix: bool) -> None:
        """Delete files but not their rows, which works on a full disk too."""
        query = f"SELECT file FROM copies WHERE {_NAMED}"
        for (file,) in self._database.glance(query, *_span(name, is_prefix)):
            try:
                (self.path / file).unlink()
            except OSError as error:
                if not is_system_error(error):
                    raise

    def _take_stock(self) -> None:
        """Match rows and files, as after the loss of the index or a clearing of the folder."""
        self._execute("UPDATE folder SET capacity = coalesce(capacity, ?)", self._last_capacity)
        known = {file for (file,) in self._execute("SELECT file FROM copies")}
        present = {path.name for path in self.path.iterdir()}
        is_changed = self.journal.identity[0] is None
        for file in known - present:
            self.retire(list(self._select("file = ?", file)))
        for match in filter(None, map(OUR_FILES.fullmatch, present - known)):
            with contextlib.suppress(FileNotFoundError):
                size = (self.path / match[0]).stat().st_size
                is_usable = size and not match["unfinished"] and not self.find(match["key"])
                state: Literal["ready", "stale"] = "ready" if is_usable else "stale"
                self.insert([Copy(match[0], match["key"], state, size, "", b"", 0, b"")])
                is_changed |= state == "ready"
        if is_changed:
            self.journal.restart(self._snapshot())
        self.sweep()

    def _snapshot(self) -> events.Snapshot:
        query = "SELECT key, size FROM copies WHERE state != 'stale' ORDER BY last_read"
        return events.Snapshot(self.usage()[1], dict(self._execute(query).fetchall()))

    def _select(self, condition: str, *values: object) -> Iterator[Copy]:
        return map(Copy._make, self._execute(_SELECT + condition, *values))


def _span(name: bytes, is_prefix: bool) -> tuple[bytes, bytes]:
    return name, name + (b"\xff" if is_prefix else b"\x00")  # No byte of UTF-8 is 0xff.

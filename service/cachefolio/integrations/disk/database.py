"""A folder's SQLite file, and the lock under which one thread of one process changes the folder."""

import contextlib
import fcntl
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

FORMAT = 1
FILE_NAME = "cachefolio.sqlite"
PATIENCE_SECONDS = 3.0
"""How long to wait for a process that shows no progress. Ctrl-Z may have stopped it."""

SCHEMA = f"""
BEGIN;
CREATE TABLE folder (
    capacity INTEGER, used INTEGER, journal_id TEXT, last_snapshot INTEGER, next_snapshot INTEGER
);
INSERT INTO folder VALUES (NULL, 0, NULL, 0, 0);
CREATE TABLE journal (position INTEGER PRIMARY KEY, event BLOB);
CREATE TABLE copies (
    file TEXT PRIMARY KEY, key TEXT, state TEXT, size INTEGER, version TEXT, details BLOB,
    checked_at REAL, name BLOB, last_read INTEGER, maybe_open INTEGER
) WITHOUT ROWID;
CREATE UNIQUE INDEX by_key ON copies (key) WHERE state != 'stale';
CREATE INDEX by_name ON copies (name);
CREATE INDEX by_last_read ON copies (last_read);
CREATE INDEX by_maybe_open ON copies (maybe_open) WHERE maybe_open = 1;
CREATE TRIGGER added AFTER INSERT ON copies
    BEGIN UPDATE folder SET used = used + new.size; END;
CREATE TRIGGER sized AFTER UPDATE OF size ON copies
    BEGIN UPDATE folder SET used = used + new.size - old.size; END;
CREATE TRIGGER removed AFTER DELETE ON copies
    BEGIN UPDATE folder SET used = used - old.size; END;
PRAGMA user_version = {FORMAT};
COMMIT;
"""

CHECKSUMS = """
CREATE TABLE IF NOT EXISTS checksums (file TEXT PRIMARY KEY, crc INTEGER) WITHOUT ROWID;
CREATE TRIGGER IF NOT EXISTS unchecked AFTER DELETE ON copies
    BEGIN DELETE FROM checksums WHERE file = old.file; END;
"""
"""A table apart, so that releases which know nothing of it can share the folder."""

thread_lock = threading.RLock()
"""Reentrant, since the garbage collector may close a written file within a transaction."""

Result = TypeVar("Result")


class FolderError(OSError):
    """The folder cannot be changed now: it is full, read-only, damaged or locked."""


class DamagedIndexError(FolderError):
    """The index could not be read, and was deleted. The next transaction builds a new one."""


class Database:
    def __init__(self, folder: Path, on_connect: Callable[[], None]) -> None:
        """`on_connect` runs in the first transaction on each index file that this process sees."""
        self._folder, self._path, self._on_connect = folder, folder / FILE_NAME, on_connect
        self._files = [f"{self._path}{suffix}" for suffix in ("", "-wal", "-shm")]
        self._inodes: list[int | None] = []
        self._connection: sqlite3.Connection | None = None
        self._lock: int | None = None
        self.failures = 0
        """How many transactions were rolled back."""
        with thread_lock:
            _databases.add(self)

    def execute(self, statement: str, *values: object) -> sqlite3.Cursor:
        assert self._connection, "only within a transaction"
        return self._connection.execute(statement, values)

    def execute_many(self, statement: str, rows: list[tuple[Any, ...]]) -> None:
        assert self._connection, "only within a transaction"
        self._connection.executemany(statement, rows)

    def transact(self, work: Callable[[], Result]) -> Result:
        """Run `work` as a transaction.

        This is no context manager, since Ctrl-C can land inside one's `__enter__` or `__exit__`,
        and a traceback that is kept would then keep the lock.
        """
        with thread_lock:
            if self._lock is not None:
                return work()
            try:
                return self._attempt(work)
            except DamagedIndexError:
                return self._attempt(work)

    def glance(self, statement: str, *values: object) -> list[Any]:
        """Query with no lock and no writing. Rows may be out of date, or missing."""
        # The second way ignores the write-ahead log, which takes write access to open.
        for way in "mode=ro", "immutable=1":
            with thread_lock, contextlib.suppress(sqlite3.Error):
                connection = sqlite3.connect(f"{self._path.as_uri()}?{way}", timeout=0, uri=True)
                with contextlib.closing(connection):
                    return connection.execute(statement, values).fetchall()
        return []

    def disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            # Closing alone would keep the write lock for as long as a traceback holds a cursor.
            with contextlib.suppress(sqlite3.Error):
                connection.rollback()
            connection.close()

    def _attempt(self, work: Callable[[], Result]) -> Result:
        try:
            self._lock_folder()
            self._begin()
            result = work()
            self.execute("COMMIT")
            self._unlock_folder()
        except BaseException as error:
            try:
                self.disconnect()
                self._inodes, self.failures = [], self.failures + 1
                if _is_damage(error):
                    self._delete()
                    raise DamagedIndexError(f"{self._path} was damaged: {error}") from error
            finally:
                self._unlock_folder()
            if isinstance(error, sqlite3.Error) or is_system_error(error):
                raise FolderError(f"cannot use {self._folder}: {error}") from error
            raise
        return result

    def _lock_folder(self) -> None:
        """Unlike SQLite's own lock, this one covers the copies and the creation of the index."""
        try:
            self._lock = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        except FileNotFoundError:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._lock = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
        started = time.monotonic()
        while True:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if (waited := time.monotonic() - started) > PATIENCE_SECONDS:
                raise FolderError(f"another process keeps {self._folder} locked")
            time.sleep(min(0.0001 + waited / 4, 0.005))

    def _unlock_folder(self) -> None:
        if (descriptor := self._lock) is not None:
            self._lock = None  # No signal is handled between this line and the next.
            os.close(descriptor)

    def _begin(self) -> None:
        index, log, shared = inodes = [*map(_inode, self._files)]
        is_known = self._inodes[:1] == [index]
        if not (self._connection and inodes == self._inodes):
            # Once one of SQLite's three files is deleted, processes no longer see one index.
            if not index or (shared and not log) or (self._connection and is_known):
                self._delete()
            is_known &= not self._connect()
        self.execute("BEGIN IMMEDIATE")
        if not is_known:
            self._on_connect()

    def _connect(self) -> bool:
        """Return whether the index is new."""
        self.disconnect()
        self._connection = sqlite3.connect(
            self._path, timeout=PATIENCE_SECONDS, isolation_level=None, check_same_thread=False
        )
        found: int = self.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise OSError(
                f"{self._folder} has format {found}, and this release reads up to {FORMAT}: "
                "upgrade Cachefolio, or use another folder"
            )
        # A commit then survives a killed process without waiting for the disk.
        self.execute("PRAGMA journal_mode = WAL")
        self.execute("PRAGMA synchronous = NORMAL")
        self.execute("PRAGMA wal_autocheckpoint = 200")
        self.execute("PRAGMA journal_size_limit = 1000000")
        self._connection.executescript(CHECKSUMS if found else SCHEMA + CHECKSUMS)
        self._inodes = [*map(_inode, self._files)]
        return not found

    def _delete(self) -> None:
        # In this order, since closing a database that still exists would write to it.
        for file in self._files:
            with contextlib.suppress(FileNotFoundError, PermissionError):
                Path(file).unlink()
        self.disconnect()


def is_system_error(error: BaseException) -> bool:
    """The `TimeoutError` of a signal handler is an `OSError` too, but has no number."""
    return isinstance(error, OSError) and error.errno is not None


def _is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0)
    unreadable = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
    return code & 0xFF in unreadable or code == sqlite3.SQLITE_IOERR_SHORT_READ


def _inode(path: str) -> int | None:
    try:
        return os.lstat(path).st_ino
    except FileNotFoundError:
        return None


_databases: weakref.WeakSet[Database] = weakref.WeakSet()


def _before_fork() -> None:
    """A child must inherit neither a held lock nor an SQLite connection."""
    thread_lock.acquire()
    for database in _databases:
        database.disconnect()


os.register_at_fork(
    before=_before_fork, after_in_parent=thread_lock.release, after_in_child=thread_lock.release
)

"""A download into the folder. Others wait for it, and can invalidate it."""

import contextlib
import fcntl
import io
import os
import secrets
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, TypeVar

from cachefolio.integrations.disk.database import FolderError, is_system_error
from cachefolio.integrations.disk.folder import Copy, Folder
from cachefolio.integrations.disk.source import CHUNK, Description, Source

SMALL = 2**20
"""Up to this size, checking a checksum at each read is cheaper than one wait for the disk."""

Result = TypeVar("Result")


class Claim:
    """An empty file with a lock on it. Once that is closed, others know that nobody fills it."""

    def __init__(self, folder: Folder, key: str, name: bytes) -> None:
        file = f"{key}-{secrets.token_hex(8)}"
        self.copy = Copy(file, key, "loading", 0, None, b"", time.time(), name)
        self._path = folder.path_of(self.copy)
        self._file = io.FileIO(self._path, "x")
        self.is_finished = False

    def lock(self) -> None:
        fcntl.flock(self._file, fcntl.LOCK_SH)

    def close(self) -> None:
        self._file.close()

    def describe(self, found: Description, size: int) -> None:
        self.copy = self.copy._replace(size=size, version=found.version, details=found.details)

    def show_progress(self) -> None:
        with contextlib.suppress(FolderError):
            on_disk(os.utime, self._path)

    def fill(self, stream: BinaryIO) -> None:
        """Never write more than the described size, which is all the room that it was given."""
        size, written, crc = self.copy.size, 0, 0
        while written < size and (chunk := stream.read(min(CHUNK, size - written))):
            _write(self._file, chunk)
            written += len(chunk)
            crc = zlib.crc32(chunk, crc) if size <= SMALL else 0
        if written != size or stream.read(1):
            name = self.copy.name.decode(errors="surrogatepass")
            raise OSError(f"{name!r} is not {size} bytes long, as the origin had said")
        # A file with no version is trusted even if its row is lost, and the checksum with it.
        if size > SMALL or self.copy.version == "":
            on_disk(os.fsync, self._file.fileno())
        else:
            self.copy = self.copy._replace(crc=crc)


def temporary_copy(source: Source, on_progress: Callable[[], None] = lambda: None) -> BinaryIO:
    """Download into a nameless file outside the folder."""
    file = on_disk(lambda: tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
    with closed_on_error(file), source.stream() as stream:
        while chunk := stream.read(CHUNK):
            _write(file, chunk)
            on_progress()
        file.seek(0)
        return io.BufferedReader(file)


@contextlib.contextmanager
def closed_on_error(file: BinaryIO) -> Iterator[None]:
    try:
        yield
    except BaseException:
        file.close()
        raise


def on_disk(action: Callable[..., Result], *arguments: object) -> Result:
    """Tell this disk's errors from the origin's, which must reach the reader."""
    try:
        return action(*arguments)
    except OSError as error:
        if is_system_error(error):
            raise FolderError(f"cannot keep a copy: {error}") from error
        raise


def _write(file: io.FileIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[on_disk(file.write, rest) :]

"""The open files that the file system hands out."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, cast

from fsspec import AbstractFileSystem


class LocalCopy(io.BufferedReader):
    """A file on this disk, with the attributes that users of fsspec's files rely on."""

    def __init__(
        self, file: BinaryIO, fs: AbstractFileSystem, path: str, options: dict[str, Any]
    ) -> None:
        super().__init__(cast(io.BufferedReader, file).detach())
        self.fs, self.path, self._options = fs, path, options
        self.full_name, self.blocksize = fs.unstrip_protocol(path), fs.blocksize
        self.size = self.seek(0, io.SEEK_END)
        self.seek(0)

    @property
    def details(self) -> dict[str, Any]:
        return {"name": self.path, "size": self.size, "type": "file"}

    def info(self) -> dict[str, Any]:
        return self.details

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _reopen, (self.fs, self.path, self._options, self.tell())


def _reopen(fs: AbstractFileSystem, path: str, options: dict[str, Any], position: int) -> Any:
    file = fs.open(path, "rb", **options)
    file.seek(position)
    return file


class WrittenFile(io.IOBase):
    """The target's own file, which calls `on_change` whenever the target may show new content."""

    def __init__(self, file: Any, on_change: Callable[[], None]) -> None:
        self._file, self._on_change = file, on_change

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: bytes) -> Any:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> Any:
        return self._file.seek(offset, whence)

    def tell(self) -> Any:
        return self._file.tell()

    def truncate(self, size: int | None = None) -> Any:
        return self._file.truncate(size)

    def fileno(self) -> Any:
        return self._file.fileno()

    def readable(self) -> Any:
        return self._file.readable()

    def seekable(self) -> Any:
        return self._file.seekable()

    def writable(self) -> bool:
        return True

    def flush(self) -> None:
        if not self._file.closed:
            self._file.flush()
            self._on_change()

    def close(self) -> None:
        if not self.closed:
            try:
                self._file.close()
            finally:
                super().close()
                self._on_change()

    def commit(self) -> None:
        try:
            self._file.commit()
        finally:
            self._on_change()


class AfterCommit:
    """Joins a transaction's files, to act once those before it are committed."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.commit = self.discard = action

"""From a file's bytes to the trace inside, through any compression and archives.

An archive must hold one file, apart from hidden files and a README.
"""

import io
import lzma
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from itertools import chain
from typing import IO

from cachefolio.lab.traces.compression import BLOCK_BYTES, SIGNATURES, BlockReader, decompress
from cachefolio.lab.traces.problems import TraceError, quoted

MOST_LAYERS = 4
MAX_SPOOLED_BYTES = 4 << 30

_LAYERS = {
    **SIGNATURES,
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s).{257}ustar(\x0000|  \x00)",
}
_NOT_A_TRACE = re.compile(r"(^|/)(\.[^/]*|(readme|licen[cs]e)(\.[^/]*)?)$", re.IGNORECASE)
"""Hidden files, such as the `._` ones that macOS adds, and notes."""
_MAX_UNREAD_BYTES = 64 << 20
"""Of what the standard library would hold in memory at once."""


class Content:
    """A trace's own bytes: `head` shows the first of them, and `blocks` yields all of them once."""

    def __init__(self, blocks: Iterator[bytes], file: IO[bytes] | None, opened: ExitStack) -> None:
        """`file` is where the blocks come from, if it can seek."""
        self._file, self._opened = file, opened
        self.member: str | None = None
        """The trace's name in its archive."""
        for _ in range(MOST_LAYERS + 1):
            self.head, self.blocks = _peek(blocks)
            match next((name for name, mark in _LAYERS.items() if re.match(mark, self.head)), None):
                case None:
                    return
                case "zip":
                    blocks = self._unzip(self.seekable())
                case "tar":
                    blocks = self._untar(self.blocks)
                case compression:
                    blocks = decompress(compression, self.blocks)
            self._file = None
        raise TraceError(f"the trace is packed more than {MOST_LAYERS} times over")

    def seekable(self) -> IO[bytes]:
        """Return the content as a file, for zip and Parquet, whose index is at the end."""
        if self._file is not None:
            return self._file
        spool = self._opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        for block in self.blocks:
            if spool.write(block) and spool.tell() > MAX_SPOOLED_BYTES:
                raise TraceError("over 4 GiB of zip or Parquet must be a plain file of its own")
        return spool

    def _unzip(self, file: IO[bytes]) -> Iterator[bytes]:
        try:
            with zipfile.ZipFile(file) as archive:
                member = _only_trace(archive)
                self.member = member.filename
                with archive.open(member) as content:
                    yield from iter(partial(content.read, BLOCK_BYTES), b"")
        except TraceError:
            raise
        except _ZIP_ERRORS as error:
            raise TraceError(
                f"the zip archive is truncated or damaged: {quoted(str(error))}"
            ) from None

    def _untar(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Stream it, so a second trace shows itself only after the first has been read."""
        unread = 0

        def metered() -> Iterator[bytes]:
            nonlocal unread
            for block in blocks:
                if (unread := unread + len(block)) > _MAX_UNREAD_BYTES:
                    raise TraceError("the tar archive holds over 64 MiB that is not the trace")
                yield block

        names: list[str] = []
        stream = io.BufferedReader(BlockReader(metered()))
        try:
            with tarfile.open(fileobj=stream, mode="r|") as archive:
                for member in archive:
                    if not member.isfile() or not member.size or _NOT_A_TRACE.search(member.name):
                        continue
                    names.append(member.name)
                    _require_one(names)
                    self.member, content = member.name, archive.extractfile(member)
                    while content and (block := content.read(BLOCK_BYTES)):
                        unread = 0
                        yield block
        except TraceError:
            raise
        except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
            raise TraceError(
                f"the tar archive is truncated or damaged: {quoted(str(error))}"
            ) from None
        stream.read()  # The checksum of the compression around it comes last.
        _require_one(names)


_ZIP_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, ValueError, RuntimeError, OverflowError, MemoryError),
)


def _only_trace(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}:
        raise TraceError("this is a workbook: save the sheet as CSV")
    members = [
        member
        for member in archive.infolist()
        if member.file_size and not _NOT_A_TRACE.search(member.filename)
    ]
    _require_one([member.filename for member in members])
    [member] = members
    if member.flag_bits & 1:
        raise TraceError("the zip archive is encrypted: extract the trace")
    # Deflate expands 1,000 times at most. zipfile puts no limit on what the other methods give.
    if member.file_size > max(_MAX_UNREAD_BYTES, 1100 * member.compress_size):
        raise TraceError("the zip archive expands more than 1,100 times: extract the trace")
    return member


def _require_one(names: list[str]) -> None:
    if not names:
        raise TraceError("the archive holds no trace")
    if len(names) > 1:
        raise TraceError(
            f"the archive holds several files, such as {quoted(names[0])} and {quoted(names[1])}: "
            "extract the trace, or pipe it in with tar -xO or unzip -p"
        )


def _peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = bytearray()
    for block in blocks:
        head += block
        if len(head) >= BLOCK_BYTES:
            break
    return bytes(head[:BLOCK_BYTES]), chain([bytes(head)], blocks)

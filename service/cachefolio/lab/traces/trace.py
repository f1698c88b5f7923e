"""The entry point: a path in, chunks out.

If no key repeats, or all are the same, the wrong column was probably read, and a warning says so.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import BinaryIO

from cachefolio.lab.traces import formats, hints
from cachefolio.lab.traces.chunks import CHUNK_REQUESTS, Chunk
from cachefolio.lab.traces.compression import BLOCK_BYTES
from cachefolio.lab.traces.content import Content
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.problems import Repeats, Skipped, TraceError, quoted
from cachefolio.lab.traces.source import Source

STANDARD_INPUT = "-"


class Trace:
    """A file, or `-` for standard input. Iterating reads it, in chunks of up to 10,000 requests.

    Chunks have sizes only if `sized`, and costs only if the options name a cost column. With
    `chains`, each list of keys is one chain: chunks have depths and times, and hold whole chains
    however long. Chunks with hints have times too.

    The attributes describe what the latest iteration has read so far.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        options: TraceOptions | None = None,
        *,
        sized: bool = False,
        chains: bool = False,
    ) -> None:
        self.path = os.fspath(path)
        self.name = "standard input" if self.path == STANDARD_INPUT else Path(self.path).name
        self.options = options or TraceOptions()
        self.sized = sized
        self.chains = chains
        self._rewind()

    def __iter__(self) -> Iterator[Chunk]:
        self._rewind()
        try:
            with self._open() as file, ExitStack() as opened:
                blocks = iter(partial(file.read, BLOCK_BYTES), b"")
                content = Content(blocks, file if self._file_bytes else None, opened)
                for chunk in self._read(content):
                    self._bytes_read = file.tell() if self._file_bytes else 0
                    yield chunk
        except (OSError, TraceError) as error:
            cause = getattr(error, "strerror", None) or error
            name = self.name if self.name.isprintable() else quoted(self.name)
            raise TraceError(f"{name}: {cause}") from None

    @property
    def fraction_read(self) -> float | None:
        """How far the reading is, from 0 to 1. None for a pipe, whose length is unknown."""
        by_limit = self.requests / self.options.limit if self.options.limit else None
        if not self._file_bytes:
            return by_limit
        return min(1.0, max(self._bytes_read / self._file_bytes, by_limit or 0))

    def notes(self) -> list[str]:
        """Say how the trace was understood and what was left out, for the user to check."""
        columns = "".join(f", {role} in column {name}" for role, name in self._columns.items())
        removals = f" and {self.invalidations:,} invalidations" if self.invalidations else ""
        hinted = f" ({self.hinted:,} {'chains ' * self.chains}with hints)" if self.hinted else ""
        summary = f"read {self.requests:,} requests{hinted}{removals} as {self.format}{columns}"
        doubts = [*sorted(self._warnings), *self._hints.warnings(), *self._repeats.warnings()]
        warnings = [f"warning: {text}" for text in doubts]
        return [summary + self._origin, *self.skipped.messages(), *warnings]

    def _rewind(self) -> None:
        self.format: str | None = None
        self.requests = self.hinted = self.invalidations = 0
        self.skipped = Skipped()
        self._columns: dict[str, str] = {}
        self._warnings: set[str] = set()
        self._repeats = Repeats()
        self._hints = hints.Checker()
        self._origin = ""
        self._bytes_read = self._file_bytes = 0

    def _open(self) -> AbstractContextManager[BinaryIO]:
        if self.path == STANDARD_INPUT:
            return nullcontext(sys.stdin.buffer)
        self._file_bytes = Path(self.path).stat().st_size
        return Path(self.path).open("rb")

    def _read(self, content: Content) -> Iterator[Chunk]:
        source = Source(content, self.options, self.sized, self.chains, self.skipped)
        self.format = self.options.format or formats.detect(source)
        self._columns, self._warnings = source.columns_read, source.warnings
        self._hints = source.cells.checker
        self._origin = f", from {quoted(content.member)}" if content.member else ""
        limit = self.options.limit or sys.maxsize
        for whole in formats.read(self.format, source):
            for chunk in whole.part(0, limit - self.requests).split(CHUNK_REQUESTS):
                self.requests += len(chunk.keys)
                self.hinted += sum(map(bool, chunk.hints or ()))
                self.invalidations += len(chunk.removed)
                self._repeats.watch(chunk.keys)
                if chunk.keys or chunk.removed:
                    yield chunk
            if self.requests == limit:
                break
        if not self.requests:
            causes = [f"the trace holds no requests as {self.format}", *self.skipped.messages()]
            raise TraceError("; ".join(causes))


def read_keys(path: str | os.PathLike[str], limit: int | None = None) -> list[str]:
    """Return the requested keys of a trace whose content tells its format."""
    return [key for chunk in Trace(path, TraceOptions(limit=limit)) for key in chunk.keys]

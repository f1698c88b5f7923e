"""Stored values: a version byte, then MessagePack in a Zstandard frame with a checksum.

Snapshots outgrow one frame, and have a format of their own in `snapshot.py`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from mmap import mmap
from typing import TypeVar

import zstandard
from msgspec import MsgspecError, Struct, msgpack

from cachefolio.caching.records import Outcome, Record, Steps
from cachefolio.caching.requests import Decisions
from cachefolio.store.errors import DamagedError, TooLargeError

ONE_FRAME = 1
"""The version byte of entries and receipts, and of the snapshots of format 1."""
MAX_FRAME_BYTES = 4 * 2**30
"""Before compression. The writer keeps to it because the reader does."""

_STATE_KEYS_PER_STEP = 4

Stored = TypeVar("Stored")


class JournalEntry(Struct, array_like=True):
    """What one write adds to the journal."""

    behaviour: int
    step_before: int
    revision_before: int
    records: list[Record]

    def work(self) -> int:
        """Estimate, in steps, how long this takes to replay."""
        work = 0
        for record in self.records:
            if isinstance(record, Steps):
                work += len(record.requests) + record.expired
                for each in record.answers.values() if isinstance(record.answers, dict) else ():
                    work += each.full * len(each.answers.gained) // _STATE_KEYS_PER_STEP
            else:
                work += 1 + len(record.outcome.keys)
        return work


class Receipt(Struct, array_like=True):
    """The first answer to a call that carried an idempotency key, unless it was huge."""

    fingerprint: bytes
    decisions: Decisions | None
    outcome: Outcome | None

    def revision(self) -> int:
        """Return the revision at which the call left the cache."""
        if self.decisions:
            return self.decisions.first_revision + len(self.decisions.hit) - 1
        return self.outcome.revision if self.outcome else 0


class Packer:
    """Not for two threads at once."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)

    def pack(self, value: JournalEntry | Receipt) -> bytes:
        return self.seal(msgpack.encode(value))

    def seal(self, encoded: bytes) -> bytes:
        return bytes([ONE_FRAME]) + self.compress(encoded)

    def compress(self, encoded: bytes) -> bytes:
        if len(encoded) > MAX_FRAME_BYTES:
            raise TooLargeError(f"a value of {len(encoded):,} bytes could not be read back")
        return self._compressor.compress(encoded)


def unpack(blob: bytes | mmap, kind: type[Stored], what: str) -> Stored:
    if not blob:
        raise DamagedError(f"{what} is missing")
    if blob[0] != ONE_FRAME:
        raise DamagedError(f"{what} has format version {blob[0]}, which this release cannot read")
    with reading(what):
        return msgpack.decode(decompress(memoryview(blob)[1:]), type=kind)


def stated_size(frame: memoryview) -> int:
    size = zstandard.frame_content_size(frame)
    if not 0 <= size <= MAX_FRAME_BYTES:
        raise zstandard.ZstdError("it states an impossible size")
    return size


def decompress(frame: memoryview) -> bytes:
    stated_size(frame)
    return zstandard.ZstdDecompressor().decompress(frame, allow_extra_data=False)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn every way in which decoding can fail into `DamagedError`."""
    try:
        yield
    except (zstandard.ZstdError, MsgspecError, UnicodeError) as error:
        raise DamagedError(f"{what} is damaged: {error}") from error
    except RecursionError:
        raise DamagedError(f"{what} is damaged: it is nested too deeply") from None

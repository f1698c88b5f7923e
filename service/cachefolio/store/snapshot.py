"""The format of a snapshot, which is also that of an export.

From format 2 on, it is the format's number in one byte, and then Zstandard frames, each after its
length in eight bytes. They hold a header, the ledger in slices, and the learned state in slices. A
length of zero ends it. Format 1 is a single value.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from mmap import mmap

import zstandard
from msgspec import MsgspecError, Raw, Struct, msgpack

from cachefolio.caching.engine import BEHAVIOUR, Engine, EngineState
from cachefolio.caching.ledger import LedgerState
from cachefolio.caching.settings import Settings
from cachefolio.store import slices
from cachefolio.store.codec import ONE_FRAME, Packer, decompress, reading, stated_size, unpack
from cachefolio.store.errors import DamagedError
from cachefolio.store.layout import FORMAT

_WHAT = "the snapshot"
_FRAMED = range(2, FORMAT + 1)
_LENGTH_BYTES = 8
_END = bytes(_LENGTH_BYTES)

Blob = bytes | mmap


@dataclass
class Snapshot:
    sequence: int
    """The last journal entry that it includes."""
    ledger: LedgerState
    learned: EngineState | None


class _Header(Struct):
    sequence: int
    behaviour: int


class _Format1(Struct):
    sequence: int
    ledger: LedgerState
    behaviour: int
    learned: Raw


def write_snapshot(engine: Engine, sequence: int) -> Iterator[bytes]:
    """Yield a snapshot bit by bit. The engine must stand still until the end."""
    return compress_parts(encode_parts(engine, sequence))


def encode_parts(engine: Engine, sequence: int) -> Iterator[bytes]:
    yield msgpack.encode(_Header(sequence, BEHAVIOUR))
    yield from slices.encode(engine.ledger.dump())
    yield from slices.encode(engine.dump())


def compress_parts(parts: Iterable[bytes]) -> Iterator[bytes]:
    yield bytes([FORMAT])
    for frame in map(Packer().compress, parts):
        yield len(frame).to_bytes(_LENGTH_BYTES) + frame
    yield _END


def read_snapshot(blob: Blob, behaviour: int | None) -> Snapshot:
    """Leave out the learned state unless an engine of this `behaviour` wrote it."""
    learned = None
    if not blob or blob[0] not in _FRAMED:
        old = unpack(blob, _Format1, _WHAT)
        if old.behaviour == behaviour:
            with reading(_WHAT), suppress(MsgspecError):
                learned = msgpack.decode(old.learned, type=EngineState)
        return Snapshot(old.sequence, old.ledger, learned)
    parts = map(decompress, _frames(blob))
    with reading(_WHAT):
        header = msgpack.decode(next(parts, b""), type=_Header)
        ledger = slices.decode(parts, LedgerState)
        if header.behaviour == behaviour:
            with suppress(MsgspecError):
                learned = slices.decode(parts, EngineState)
        for _ in parts:  # What is not needed is still held to its checksums.
            pass
    return Snapshot(header.sequence, ledger, learned)


def unpacked_size(blob: Blob) -> int:
    """Return the size that a snapshot states, having unpacked only enough to see that it is one."""
    if not blob or blob[0] not in (ONE_FRAME, *_FRAMED):
        raise DamagedError("it is not a snapshot in a format that this release reads")
    size = 0
    with reading(_WHAT):
        for frame in _frames(blob) if blob[0] in _FRAMED else [memoryview(blob)[1:]]:
            # Both formats begin with a map whose first key is "sequence".
            if not size and zstandard.ZstdDecompressor().stream_reader(frame).read(10)[1:] != (
                msgpack.encode("sequence")
            ):
                raise DamagedError("it does not begin as a snapshot does")
            size += stated_size(frame)
    return size


def predictors_in_format_1(blob: Blob) -> tuple[str, ...]:
    """A meta record of format 1 does not list them."""
    return unpack(blob, _JustLedger, _WHAT).ledger.settings.predictors


class _JustSettings(Struct):
    settings: Settings


class _JustLedger(Struct):
    ledger: _JustSettings


def _frames(blob: Blob) -> Iterator[memoryview]:
    view, end = memoryview(blob), 1
    while view[end : end + _LENGTH_BYTES + 1] != _END:
        start = end + _LENGTH_BYTES
        end = start + int.from_bytes(view[end:start])
        if not start < end < len(view):
            raise DamagedError(f"{_WHAT} is damaged: it does not end where it should")
        yield view[start:end]

"""A stretch of history as bytes: MessagePack, mostly in a Zstandard frame. Format 1 has none."""

import zstandard
from msgspec import msgpack

from cachefolio.caching.limits import MAX_HINT_BYTES, MAX_KEY_BYTES
from cachefolio_predictors.protocol import RESIZE, Events

CHUNK_EVENTS = 1024

_MOST_BYTES = CHUNK_EVENTS * (MAX_KEY_BYTES + MAX_HINT_BYTES + 128)
_decode = msgpack.Decoder(Events).decode


def pack(events: Events) -> bytes:
    encoded = msgpack.encode(events)
    # A resize stays in plain sight for `last_capacity`. Only the simulator takes longer keys.
    if RESIZE in (events.kinds or "") or len(encoded) > _MOST_BYTES:
        return encoded
    # The compressor's result keeps the room of its input, which a copy gives up.
    return bytes(memoryview(zstandard.compress(encoded, 1)))


def unpack(chunk: bytes) -> Events:
    if not chunk.startswith(zstandard.FRAME_HEADER):
        return _decode(chunk)
    try:
        if not 0 <= zstandard.frame_content_size(chunk) <= _MOST_BYTES:
            raise ValueError("a chunk of the history states an impossible size")
        return _decode(zstandard.decompress(chunk))
    except zstandard.ZstdError as error:
        raise ValueError(f"a chunk of the history is damaged: {error}") from None


def last_capacity(chunk: bytes) -> int | None:
    """Return the capacity that a chunk's last resize sets, if it has one."""
    if not chunk.startswith(zstandard.FRAME_HEADER):
        events = _decode(chunk)
        if events.kinds and events.sizes and RESIZE in events.kinds:
            return events.sizes[events.kinds.rindex(RESIZE)]
    return None

"""Moving a value between a caller and the store, before or after its turn with the owner."""

import asyncio
import logging
import time
from collections.abc import AsyncIterable, AsyncIterator
from dataclasses import dataclass, replace

from msgspec import structs

from cachefolio.caching.hints import Hints
from cachefolio.caching.records import Outcome, Value
from cachefolio.replica.jobs import Idempotency
from cachefolio.replica.owner import Owner
from cachefolio.store.errors import OwnedElsewhereError, UnavailableError
from cachefolio.values.contents import piece_count
from cachefolio.values.keeper import Miss, Read, Write

WAIT_SECONDS = 2.0
"""How long a read waits for another caller's load. Proxies and shutdowns put up with this much."""

log = logging.getLogger(__name__)


class ValueTooLargeError(Exception):
    pass


@dataclass(slots=True)
class Download:
    """A hit. Its bytes stay in the store until `close`."""

    owner: Owner
    key: str
    value: Value
    first_piece: bytes

    async def pieces(self) -> AsyncIterator[bytes]:
        yield self.first_piece
        self.first_piece = b""
        for index in range(1, piece_count(self.value)):
            piece = await self.owner.keeper.contents.read(self.value, index)
            if piece is None:
                again = await self.owner.submit(Read(self.key, None, lost=self.value))
                if isinstance(again, Value):
                    self.owner.keeper.contents.release(again)
                raise UnavailableError("a part of the value is missing or damaged in its store")
            self.owner.used_at = time.monotonic()
            yield piece

    def close(self) -> None:
        self.owner.keeper.contents.release(self.value)


async def download(owner: Owner, read: Read) -> Download | Miss | None:
    """Return None if another caller is still loading the value."""
    contents, give_up_at = owner.keeper.contents, time.monotonic() + WAIT_SECONDS
    while True:
        try:
            found = await owner.submit(read)
        finally:
            if read.loaded:
                contents.release(read.loaded)
        if isinstance(found, Miss):
            return found
        if isinstance(found, Value):
            try:
                piece = await contents.read(found, 0)
            except BaseException:
                contents.release(found)
                raise
            if piece is not None:
                return Download(owner, read.key, found, piece)
            contents.release(found)
            log.warning("cache %s: value %s is missing or damaged", owner.name, found.name)
            read = replace(read, loaded=None, lost=found)
            continue
        await asyncio.wait([found], timeout=give_up_at - time.monotonic())
        if found.cancel():
            return None
        read = replace(read, loaded=found.result(), lost=None)


@dataclass(slots=True)
class Upload:
    key: str
    caller: str
    length: int | None
    """As the caller declared it, if it did."""
    cost: float | None
    ttl: float | None
    token: str | None
    hints: Hints | None
    may_decline: bool
    idempotency_key: str | None


async def upload(owner: Owner, call: Upload, chunks: AsyncIterable[bytes]) -> bool:
    """Return whether the cache kept the value."""
    keeper, contents, cost = owner.keeper, owner.keeper.contents, call.cost
    if cost is None:
        cost = keeper.misses.seconds_since(call.key, call.token or call.caller)
    # A replaced owner would judge by an old capacity, or by a cache that is gone.
    if (call.length or 0) > owner.engine.ledger.settings.capacity:
        await owner.confirm()
    _check_length(owner, call.length or 0)
    value = await contents.write(_within_limits(owner, chunks))
    value = structs.replace(value, cost=cost)
    write = Write(call.key, value, call.ttl, call.token, call.hints, call.may_decline)
    claim = None
    if call.idempotency_key:
        hints = sorted((call.hints or {}).items())
        options = call.cost, call.ttl, call.token, hints, call.may_decline
        identity = value.length, value.checksums, *options
        claim = Idempotency.of(call.idempotency_key, call.key, identity)
    try:
        # Were this cancelled, the write might still be taken. Its bytes stay for a later sweep.
        outcome: Outcome = await owner.submit(write, claim)
    except Exception as error:
        # After any other failure the journal may refer to the bytes. The next owner will know.
        write.is_taken &= not isinstance(error, OwnedElsewhereError)
        _finish(owner, write)
        raise
    _finish(owner, write)
    return bool(outcome.keys)


def _finish(owner: Owner, write: Write) -> None:
    if not write.is_taken:
        owner.keeper.contents.discard(write.value)
    owner.keeper.contents.release(write.value)


async def _within_limits(owner: Owner, chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    length = 0
    async for chunk in chunks:
        if owner.retired:
            raise OwnedElsewhereError(owner.name)
        owner.used_at = time.monotonic()
        length += len(chunk)
        _check_length(owner, length)
        yield chunk


def _check_length(owner: Owner, length: int) -> None:
    limits = {
        "the cache's capacity": owner.engine.ledger.settings.capacity,
        "the value store's limit": owner.keeper.contents.store.most_bytes,
    }
    for name, limit in limits.items():
        if length > limit:
            raise ValueTooLargeError(f"the value is larger than {name} of {limit:,} bytes")

"""One owner's part in a cache's bytes: writing and reading them, and deleting them when it is safe.

An upload is written under a fresh name, which the journal refers to only afterwards. Its pieces are
deleted once the journal has let go of the name, and no download uses it. So a crash at any moment
leaves at worst pieces that nothing refers to, and a sweep deletes those.

A name begins with its owner's epoch, and no other owner ever puts it in the journal. That makes a
sweep safe without a lock, even by an owner that has been replaced: a name that it finds unused,
from its own epoch or an earlier one, can never come into use.

Values are streamed, and stored in pieces of 4 MiB, each with a checksum.
"""

import asyncio
import logging
import re
import zlib
from collections import Counter
from collections.abc import AsyncIterable, AsyncIterator, Mapping

from cachefolio.background import spawn
from cachefolio.backoff import Backoff
from cachefolio.caching.records import Value
from cachefolio.store.errors import UnavailableError
from cachefolio.values.store import Namespace, ValueStore

PIECE_BYTES = 4 * 2**20
"""Part of the stored format. A transfer holds about two pieces in memory."""

_CHECKSUM_BYTES = 4
_DELETIONS_IN_CALL = 1000
_RETRY_SECONDS = 1.0
_SWEEP_SECONDS, _SWEEP_SECONDS_PER_VALUE = 30.0, 0.01
_parse_piece = re.compile(r"(?P<name>(?P<epoch>\d+)-(?P<number>\d+))\.\d+").fullmatch

log = logging.getLogger(__name__)


def piece_count(value: Value) -> int:
    return len(value.checksums) // _CHECKSUM_BYTES


class Contents:
    def __init__(
        self, store: ValueStore, namespace: Namespace, epoch: int, held: Mapping[str, Value]
    ) -> None:
        """`held` is the ledger's, which may be ahead of the journal."""
        self.store, self.namespace, self._epoch, self._held = store, namespace, epoch, held
        self._uploads = 0
        self._users: Counter[str] = Counter()
        self._leaving: list[Value] = []
        """Gone from the ledger, but not yet from the journal."""
        self._unwanted: dict[str, Value] = {}
        """To be deleted when their last user is done."""
        self._garbage: list[str] = []
        self._deleting: asyncio.Task[None] | None = None
        self._is_closed = False
        self._sweeping = spawn(self._keep_sweeping(), f"sweeping the values of {namespace.cache}")

    async def write(self, chunks: AsyncIterable[bytes]) -> Value:
        """Store a new value, which the caller must `release`. A failure leaves nothing."""
        self._uploads += 1
        name, length, checksums = f"{self._epoch}-{self._uploads}", 0, bytearray()
        self._users[name] += 1
        try:
            async for piece in _in_pieces(chunks):
                piece_name = f"{name}.{length // PIECE_BYTES}"
                length += len(piece)
                checksums += _checksum(piece)
                await self.store.put(self.namespace, piece_name, piece)
        except BaseException:
            begun = Value(name, length, bytes(checksums))
            self.discard(begun)
            self.release(begun)
            raise
        return Value(name, length, bytes(checksums))

    async def read(self, value: Value, index: int) -> bytes | None:
        """Return one piece, or None if it is gone or is not what was written."""
        if not value.length:
            return b""
        length = min(PIECE_BYTES, value.length - index * PIECE_BYTES)
        piece = await self.store.get(self.namespace, f"{value.name}.{index}", length)
        if piece is None or len(piece) != length:
            return None
        is_sound = value.checksums.startswith(_checksum(piece), index * _CHECKSUM_BYTES)
        return piece if is_sound else None

    def use(self, value: Value) -> None:
        """Keep its pieces until `release`, whatever becomes of its key."""
        self._users[value.name] += 1

    def release(self, value: Value) -> None:
        self._users[value.name] -= 1
        if not self._users[value.name]:
            del self._users[value.name]
            if self._unwanted.pop(value.name, None):
                self.discard(value)

    def discard(self, value: Value) -> None:
        """Delete a value that the journal does not refer to."""
        if value.name in self._users:
            self._unwanted[value.name] = value
        else:
            self._delete([f"{value.name}.{index}" for index in range(piece_count(value))])

    def discard_after_commit(self, value: Value) -> None:
        self._leaving.append(value)

    def on_commit(self) -> None:
        while self._leaving:
            self.discard(self._leaving.pop())

    async def close(self) -> None:
        """Give the deletions a moment. The next owner's sweep does the rest."""
        self._is_closed = True
        self._sweeping.cancel()
        if self._deleting:
            await asyncio.wait([self._deleting], timeout=_RETRY_SECONDS)

    async def sweep(self) -> None:
        wanted = {value.name for value in (*self._held.values(), *self._leaving)} | {*self._users}
        newest = self._epoch, self._uploads
        async for page in self.store.names(self.namespace):
            self._delete(
                [
                    piece[0]
                    for piece in map(_parse_piece, page)
                    if piece
                    and piece["name"] not in wanted
                    and (int(piece["epoch"]), int(piece["number"])) <= newest
                ]
            )

    async def _keep_sweeping(self) -> None:
        """Often at first, since the last owner's writes may still be on their way."""
        pauses = Backoff(_RETRY_SECONDS, _SWEEP_SECONDS)
        while not self._is_closed:
            try:
                await self.sweep()
            except UnavailableError as error:
                log.warning("the values of %s were not swept: %s", self.namespace.cache, error)
            await asyncio.sleep(pauses.lengthen() + _SWEEP_SECONDS_PER_VALUE * len(self._held))

    def _delete(self, pieces: list[str]) -> None:
        self._garbage += pieces
        if self._garbage and not self._deleting:
            self._deleting = spawn(self._delete_garbage(), "deleting values")

    async def _delete_garbage(self) -> None:
        try:
            while batch := self._garbage[:_DELETIONS_IN_CALL]:
                try:
                    await self.store.delete(self.namespace, batch)
                    del self._garbage[: len(batch)]
                except UnavailableError:
                    if self._is_closed:
                        return
                    await asyncio.sleep(_RETRY_SECONDS)
        finally:
            self._deleting = None


async def _in_pieces(chunks: AsyncIterable[bytes]) -> AsyncIterator[bytes]:
    parts: list[bytes] = []
    room = PIECE_BYTES
    async for chunk in chunks:
        while len(chunk) >= room:
            piece = b"".join([*parts, chunk[:room]])
            parts, chunk, room = [], chunk[room:], PIECE_BYTES
            yield piece
        parts.append(chunk)
        room -= len(chunk)
    if room < PIECE_BYTES:
        yield b"".join(parts)


def _checksum(piece: bytes) -> bytes:
    return zlib.crc32(piece).to_bytes(_CHECKSUM_BYTES)

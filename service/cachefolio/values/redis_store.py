"""Values in the service's own Redis: a string for each piece, and a set of a cache's pieces."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import Any

from cachefolio.background import spawn
from cachefolio.store.connection import Client, confirmed
from cachefolio.store.layout import Scripts
from cachefolio.values.store import HEADROOM_PERCENT, MOST_HEADROOM_BYTES, Namespace, StoreFullError

_MOST_BYTES_TO_BATCH = 2**16
_MOST_CONNECTIONS = 16
"""The rest of the pool is for journals and leases, which must never wait behind values."""
_PAGE = 1000

_Batch = list[tuple[str, asyncio.Future[bytes | None]]]


class RedisStore:
    most_bytes = 512 * 2**20

    def __init__(self, client: Client) -> None:
        self._client: Any = client
        self._scripts = Scripts(client)
        self._turns = asyncio.Semaphore(_MOST_CONNECTIONS)
        self._batches: dict[str, _Batch] = {}
        self._fetching: set[asyncio.Task[None]] = set()

    async def put(self, namespace: Namespace, name: str, piece: bytes) -> None:
        index = _index(namespace)
        arguments = name, piece, HEADROOM_PERCENT, MOST_HEADROOM_BYTES
        async with self._turns:
            is_stored = await self._scripts.run("put_piece", [index, f"{index}:{name}"], *arguments)
        if not is_stored:
            raise StoreFullError("Redis is close to its maxmemory")

    async def get(self, namespace: Namespace, name: str, length: int) -> bytes | None:
        """The hits that shared a write to the journal come here together, and share a read."""
        index = _index(namespace)
        if length > _MOST_BYTES_TO_BATCH:
            return (await self._get_all([f"{index}:{name}"]))[0]
        if index not in self._batches:
            self._batches[index] = []
            fetching = spawn(self._fetch_batch(index), "reading values")
            self._fetching.add(fetching)
            fetching.add_done_callback(self._fetching.discard)
        piece: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self._batches[index].append((f"{index}:{name}", piece))
        return await piece

    async def delete(self, namespace: Namespace, names: Sequence[str]) -> None:
        index = _index(namespace)
        async with self._turns:
            with confirmed():
                # In this order, so that a crash leaves no piece that a sweep cannot find.
                await self._client.unlink(*(f"{index}:{name}" for name in names))
                await self._client.srem(index, *names)

    async def names(self, namespace: Namespace) -> AsyncIterator[list[str]]:
        cursor = None
        while cursor != 0:
            with confirmed():
                cursor, page = await self._client.sscan(_index(namespace), cursor or 0, count=_PAGE)
            if page:
                yield [name.decode() for name in page]

    async def clear(self, namespace: Namespace) -> None:
        async for page in self.names(namespace):
            await self.delete(namespace, page)

    async def _fetch_batch(self, index: str) -> None:
        batch = self._batches.pop(index)
        try:
            pieces = await self._get_all([key for key, _ in batch])
        except Exception as error:
            for _, waiting in batch:
                if not waiting.done():
                    waiting.set_exception(error)
        else:
            for (_, waiting), piece in zip(batch, pieces, strict=True):
                if not waiting.done():
                    waiting.set_result(piece)

    async def _get_all(self, keys: list[str]) -> list[bytes | None]:
        async with self._turns:
            with confirmed():
                return list(await self._client.mget(keys))


def _index(namespace: Namespace) -> str:
    return f"cachefolio:{{{namespace.cache}}}:values:{namespace.cache_id}"

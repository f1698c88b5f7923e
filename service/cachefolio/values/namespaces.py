"""Deleting the values of deleted caches, even if the replica that deleted them died next.

Redis lists the namespaces that this service has used. A store is never searched for others, since
a folder or a bucket may also hold another service's.
"""

import logging
from typing import Any

from cachefolio.store.connection import Client, confirmed
from cachefolio.store.errors import UnavailableError
from cachefolio.store.layout import Keys
from cachefolio.values.redis_store import RedisStore
from cachefolio.values.store import Namespace, ValueStore

_INDEX = "cachefolio:value_namespaces"

log = logging.getLogger(__name__)


def open_store(url: str | None, client: Client) -> ValueStore:
    if url is None:
        return RedisStore(client)
    from cachefolio.values.file_store import FileStore  # Importing fsspec delays every start.

    return FileStore(url)


class Namespaces:
    def __init__(self, client: Client, store: ValueStore) -> None:
        self._client: Any = client
        self.store = store

    async def add(self, namespace: Namespace) -> None:
        """Call this before anything is written there."""
        with confirmed():
            await self._client.sadd(_INDEX, "/".join(namespace))

    async def clear_deleted(self) -> None:
        try:
            deleted = await self._find_deleted()
        except UnavailableError:
            return  # Everybody else reports that Redis is away.
        for namespace in deleted:
            try:
                await self.store.clear(namespace)
                with confirmed():
                    await self._client.srem(_INDEX, "/".join(namespace))
            except UnavailableError as error:
                log.warning(
                    "the values of deleted cache %s stay for now: %s", namespace.cache, error
                )

    async def _find_deleted(self) -> list[Namespace]:
        with confirmed():
            members = await self._client.smembers(_INDEX)
            namespaces = [Namespace(*member.decode().split("/")) for member in members]
            pipeline = self._client.pipeline(transaction=False)
            for namespace in namespaces:
                keys = Keys.of(namespace.cache)
                pipeline.execute_command("HGET", keys.meta, "id")
                pipeline.execute_command("EXISTS", *keys)
            replies = await pipeline.execute(raise_on_error=False)
        # A damaged cache may have lost its id, and keeps its values until it is restored.
        return [
            namespace
            for namespace, found, parts in zip(namespaces, replies[::2], replies[1::2], strict=True)
            if parts == 0 or (isinstance(found, bytes) and found != namespace.cache_id.encode())
        ]

"""Many workers keep values in a Redis hash of their own, and Cachefolio chooses the victims.

The order is what keeps the hash from growing: write the value first, and report the request after.
Whoever is later told to evict that key then finds the value there. The other way round, a slow
worker writes a value whose key has already been evicted, and nobody ever deletes it.
"""

from collections.abc import Callable

from redis import Redis

from cachefolio.client import Client


class OwnStore:
    def __init__(self, redis: Redis, client: Client, name: str) -> None:
        self._redis, self._client, self._name = redis, client, name

    def get(self, key: str, load: Callable[[], bytes]) -> bytes:
        value = self._redis.hget(self._name, key)
        if value is None:
            value = load()
            self._redis.hset(self._name, key, value)
        decision = self._client.request(self._name, key, size=max(1, len(value)))
        unwanted = decision.evict if decision.hit or decision.admitted else [*decision.evict, key]
        if unwanted:
            # This may delete a value that was loaded again meanwhile, which costs only a load.
            self._redis.hdel(self._name, *unwanted)
        return value

    def sweep(self) -> None:
        """Delete what a worker left when it died in the middle of `get`. Run it now and then."""
        stored = {key.decode() for key in self._redis.hkeys(self._name)}
        if unwanted := stored - set(self._client.keys(self._name).keys):
            self._redis.hdel(self._name, *unwanted)

"""The two things that are compared: a cache of values, and Redis as a cache of the same bytes."""

from typing import Any

import httpx
from redis import Redis

from cachefolio.lab.benchmarks.speed.rig import Rig, Service
from cachefolio.lab.load.targets import LoadError

REDIS_POLICIES = ("allkeys-lru", "allkeys-lfu")

_HELD = """
local bytes = 0
for _, key in ipairs(redis.call('KEYS', '*')) do bytes = bytes + redis.call('STRLEN', key) end
return bytes
"""


class ValueCache:
    name = "Cachefolio"

    def __init__(self, rig: Rig, service: Service, cache: str, capacity: int) -> None:
        self._http = rig.running.enter_context(httpx.Client(trust_env=False, timeout=120))
        self._cache = f"{service.api.url}/v1/caches/{cache}"
        self.url = f"{self._cache}/values"
        _checked(self._http.put(self._cache, json={"capacity": capacity, "values": True}))

    def get(self, key: str) -> bytes | None:
        response = self._http.get(f"{self.url}/{key}")
        return None if response.status_code == 404 else _checked(response).content

    def put(self, key: str, value: bytes) -> None:
        _checked(
            self._http.put(f"{self.url}/{key}", content=value, headers={"Cachefolio-Cost": "1"})
        )

    def evict(self) -> None:
        """It is never over its capacity."""

    def status(self) -> Any:
        return _checked(self._http.get(self._cache)).json()


class RedisCache:
    """Redis picks its own victims, but only the values' bytes count against it.

    A plain `maxmemory` would also charge it for keys, buffers and the allocator's rounding.
    """

    def __init__(self, rig: Rig, policy: str, capacity: int) -> None:
        self.name, self._capacity = f"Redis with `{policy}`", capacity
        self.url = rig.redis().replace("//:", "//default:")
        self._client: Any = rig.running.enter_context(Redis.from_url(self.url))
        # The most samples that it takes, so that it comes closest to the policy's ideal.
        self._client.config_set(
            "appendonly", "no", "maxmemory-policy", policy, "maxmemory-samples", 64
        )

    def get(self, key: str) -> bytes | None:
        value: bytes | None = self._client.get(key)
        return value

    def put(self, key: str, value: bytes) -> None:
        self._client.set(key, value)
        self.evict()

    def evict(self) -> None:
        """Lower the limit a little at a time, so that no more goes than must."""
        while (excess := self.held_bytes() - self._capacity) > 0:
            used = self._client.info("memory")["used_memory"]
            self._client.config_set("maxmemory", used - max(excess // 2, 256))
            self._client.config_set("maxmemory", 0)

    def held_bytes(self) -> int:
        self._client.execute_command("CLIENT", "NO-TOUCH", "ON")  # Or this would count as a use.
        held = int(self._client.eval(_HELD, 0))
        self._client.execute_command("CLIENT", "NO-TOUCH", "OFF")
        return held


Side = ValueCache | RedisCache


def _checked(response: httpx.Response) -> httpx.Response:
    if not response.is_success:
        raise LoadError(f"a call got status {response.status_code}: {response.text[:300]!r}")
    return response

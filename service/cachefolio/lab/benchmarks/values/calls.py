"""GET and PUT from a client of our own: how fast the hits are, and how few the misses."""

import asyncio
import random
from decimal import Decimal
from pathlib import Path

from redis import Redis

from cachefolio.caching.capacity import Percentage
from cachefolio.lab.benchmarks.speed import bare_handlers
from cachefolio.lab.benchmarks.speed.findings import Figure, Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig, Server
from cachefolio.lab.benchmarks.speed.sides import Load, alternate
from cachefolio.lab.benchmarks.values.sides import REDIS_POLICIES, RedisCache, Side, ValueCache
from cachefolio.lab.load.generated import zipf_keys
from cachefolio.lab.load.targets import LoadError
from cachefolio.lab.simulation import Workload
from cachefolio.lab.traces import Chunk, Trace

CLIENTS = 64
VALUE_BYTES = 10_000
PERCENTAGES = (1, 10)
"""Of the bytes that the log's distinct keys take."""


class _Reader:
    def __init__(self, server: Server) -> None:
        self.pool = server.pool

    def request(self, client: int, part: Chunk) -> bytes:
        return self.pool.encode("GET", f"{bare_handlers.VALUES}/{part.keys[0]}", headers="")

    def count(self, client: int, part: Chunk, body: bytes) -> tuple[int, int]:
        if len(body) != VALUE_BYTES:
            raise ValueError("it is not the value")
        return 1, 0


async def hits(rig: Rig) -> list[Finding]:
    service, keys = await rig.service(), zipf_keys(50_000, distinct=rig.scaled(1000))
    cache = ValueCache(rig, service, bare_handlers.CACHE, 2**30)
    with Redis.from_url(service.redis_url) as redis:
        for key in dict.fromkeys(keys):
            cache.put(key, value := random.randbytes(VALUE_BYTES))
            redis.set(key, value)
    servers = service.api, rig.reader(service.redis_url)
    ours, bare = (Load(_Reader(server), keys, clients=CLIENTS) for server in servers)
    for side in (ours, bare):
        await side.send(rig.scaled(2000), 1, CLIENTS)
    await alternate(rig.scaled(50_000), ours, bare)
    rate, bare_rate = (side.recording.summary().calls_per_second for side in (ours, bare))
    measure = f"Hits of 10 KB from {CLIENTS} clients"
    return [Ratio(measure, rate, "/s", "A bare handler on Redis", bare_rate, "at least", 0.7)]


async def misses(rig: Rig, log: Path) -> list[Finding]:
    service, workload = await rig.service(), Workload.load(Trace(log, sized=True))
    requests = [*zip(workload.keys, workload.sizes or (), strict=True)][: rig.scaled(len(workload))]
    findings: list[Finding] = []
    for percent in PERCENTAGES:
        capacity = workload.resolve(Percentage(Decimal(percent), in_bytes=True)).amount
        ours = ValueCache(rig, service, f"log-{percent}", capacity)
        rivals = [RedisCache(rig, policy, capacity) for policy in REDIS_POLICIES]
        missed: dict[Side, int] = dict.fromkeys([ours, *rivals], 0)
        for key, size in requests:
            await asyncio.sleep(0)  # Ctrl-C takes effect only at an await.
            for side in missed:
                missed[side] += _is_missed(side, key, size, capacity)
        measure, status = f"Misses on the access log, at {capacity:,} bytes", ours.status()
        if (status["misses"], status["hits"]) != (missed[ours], len(requests) - missed[ours]):
            raise LoadError("the status does not count what the client saw")
        findings += [
            Ratio(measure, missed[ours], "", each.name, missed[each], "at most", 1)
            for each in rivals
        ]
        findings.append(Figure(f"{measure}: by the status", status["misses"]))
    return findings


def _is_missed(side: Side, key: str, size: int, capacity: int) -> bool:
    found = side.get(key)
    if found is None and size > capacity:
        return True  # Redis would give up all its values for it.
    value = key.encode().ljust(size)[:size]
    if found is None:
        side.put(key, value)
    elif found != value:
        raise LoadError(f"{side.name} returned wrong bytes")
    return found is None

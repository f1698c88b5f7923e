"""How fast the service answers on the trace: single requests, many clients, and batches."""

import sys

from cachefolio.lab.benchmarks.speed.findings import Figure, Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig, Service
from cachefolio.lab.benchmarks.speed.sides import (
    BATCH,
    BareTarget,
    CacheLoad,
    Load,
    RedisAsCache,
    alternate,
)
from cachefolio.lab.load.recording import Summary

CAPACITY = 10_000
CLIENTS = 64
WARM_UP_STEPS = 50_000


async def sequential(rig: Rig) -> list[Finding]:
    service = await rig.service()
    ours = await _full_cache(rig, service)
    floor = Load(BareTarget(rig.floor(service.redis_url)), rig.keys)
    await floor.warm_up(rig.scaled(200), batch=1)
    await alternate(rig.scaled(10_000), ours, floor)
    p50, floor_p50 = (_summary(side).latency_ms["p50"] for side in (ours, floor))
    measure = "Sequential single requests, p50"
    return [
        Ratio(measure, p50, "ms", "The floor", floor_p50, "at most", 1.1),
        ours.cost("Sequential single requests"),
    ]


async def concurrent(rig: Rig) -> list[Finding]:
    ours = await _full_cache(rig, await rig.service(), clients=CLIENTS)
    echo = Load(BareTarget(rig.echo()), rig.keys, clients=CLIENTS)
    await echo.warm_up(rig.scaled(200), batch=1)
    await alternate(rig.scaled(80_000), ours, echo)
    rate, echoed = _summary(ours).calls_per_second, _summary(echo)
    measure = f"{CLIENTS} clients on one cache"
    return [
        Ratio(measure, rate, "/s", "The echo", echoed.calls_per_second, "at least", 0.5),
        ours.cost(measure),
        Figure(
            "The generator's share of a core, against the echo", 100 * echoed.generator_cpu, "%"
        ),
    ]


async def batches(rig: Rig) -> list[Finding]:
    ours = await _full_cache(rig, await rig.service(), batch=BATCH)
    persisting, volatile = (
        RedisAsCache(rig.redis(), rig.keys, CAPACITY, persists) for persists in (True, False)
    )
    for redis in (persisting, volatile):
        rig.running.callback(redis.client.close)
        redis.warm_up(rig.scaled(WARM_UP_STEPS))
    await alternate(rig.scaled(450_000), ours, persisting, volatile)
    rate, measure = _summary(ours).steps_per_second, "Batches of 1,000, decisions"
    baselines = {"Redis as the cache": persisting, "The same, not persisting": volatile}
    return [
        *(
            Ratio(measure, rate, "/s", name, redis.steps / redis.seconds, "at least", 2)
            for name, redis in baselines.items()
        ),
        ours.cost("Batches of 1,000"),
        Figure("Redis as the cache: keys held at the end", persisting.client.dbsize()),
        Figure("Redis as the cache: hit ratio", 100 * persisting.hits / persisting.steps, "%"),
    ]


async def cold_batches(rig: Rig) -> list[Finding]:
    """What a newcomer sees: new processes, an empty cache, and a Redis that is hardly set up."""
    service = await rig.service()
    ours = CacheLoad(service, [await service.create("cold", CAPACITY)], rig.keys, BATCH)
    redis = RedisAsCache(rig.redis(), rig.keys, sys.maxsize, persists=True)
    rig.running.callback(redis.client.close)
    redis.client.config_set("appendfsync", "everysec")  # Redis's own default.
    await alternate(rig.scaled(200_000), ours, redis)
    rate, baseline = _summary(ours).steps_per_second, redis.steps / redis.seconds
    measure = "Batches of 1,000 from an empty cache"
    return [
        Ratio(measure, rate, "/s", "Redis with no limit", baseline, "at least", 1.5),
        ours.cost(measure),
    ]


async def bandit(rig: Rig) -> list[Finding]:
    service = await rig.service()
    ours, vote = [await _full_cache(rig, service, name, BATCH) for name in ("bandit", "vote")]
    await alternate(rig.scaled(450_000), ours, vote)
    rate, vote_rate = (_summary(side).steps_per_second for side in (ours, vote))
    measure = "Batches of 1,000 with `bandit`"
    return [Ratio(measure, rate, "/s", "`vote`", vote_rate, "at least", 0.25), ours.cost(measure)]


async def open_loop(rig: Rig) -> list[Finding]:
    service = await rig.service()
    ours = await _full_cache(rig, service, clients=CLIENTS)
    await ours.take_turn(rig.scaled(40_000))
    rate = _summary(ours).calls_per_second / 2
    snapshots = await service.metric("snapshots_total")
    summary = (await ours.send(rig.scaled(80_000), 1, clients=1024, rate=rate)).summary()
    snapshots = await service.metric("snapshots_total") - snapshots
    latency, measure = summary.latency_ms, "Open loop at half of saturation, p99"
    return [
        Ratio(measure, latency["p99"], "ms", "Its own p50", latency["p50"], "at most", 10),
        Figure("Open loop: rate", rate, "/s"),
        Figure("Open loop: snapshots taken meanwhile", snapshots),
        Figure("Open loop: p99.9", latency["p99.9"], "ms"),
        Figure("Open loop: the generator's own lag, p99", summary.generator_lag_ms["p99"], "ms"),
    ]


async def _full_cache(
    rig: Rig, service: Service, strategy: str = "vote", batch: int = 1, clients: int = 1
) -> CacheLoad:
    cache = await service.create(strategy, CAPACITY, strategy)
    load = CacheLoad(service, [cache], rig.keys, batch, clients)
    await load.warm_up(rig.scaled(WARM_UP_STEPS))
    return load


def _summary(side: Load) -> Summary:
    return side.recording.summary()

"""What must not grow with a cache's capacity, its age, or the number of caches."""

import asyncio
import os
import signal
import time
from collections.abc import Iterator
from itertools import chain, count
from random import Random

from cachefolio.lab.benchmarks.speed.calls import CAPACITY, CLIENTS
from cachefolio.lab.benchmarks.speed.findings import Figure, Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig, Service
from cachefolio.lab.benchmarks.speed.sides import BATCH, ROUNDS, CacheLoad, alternate
from cachefolio.lab.load.generated import key_of
from cachefolio.replica.snapshots import USUAL_STEPS
from cachefolio.store.journal import LEASE_SECONDS


def churn(capacity: int) -> Iterator[str]:
    """Fill a cache with 16-byte keys, then draw uniformly from twice as many.

    Half of the requests miss at any capacity, and policies agree on nothing.
    """
    random = Random(0)
    draws = (random.randrange(2 * capacity) for _ in count())
    return map(key_of, chain(range(capacity), draws))


async def capacity(rig: Rig) -> list[Finding]:
    sizes = rig.scaled(1_000_000), rig.scaled(CAPACITY)
    loads = []
    for size in sizes:
        # Each has its own processes, so that the small one does not pay for the other's heap.
        service = await rig.service()
        loads.append(CacheLoad(service, [await service.create("a", size)], churn(size), BATCH))
        await loads[-1].warm_up(size)
    # That many steps include the large cache's fair share of snapshots.
    await alternate(sizes[0], *loads)
    large, small = (1e6 * load.recording.seconds / load.recording.steps for load in loads)
    at_large = f"at capacity {sizes[0]:,}"
    longest = loads[0].recording.summary().latency_ms["max"]
    return [
        Ratio(f"Time per step {at_large}", large, "µs", f"At {sizes[1]:,}", small, "at most", 2),
        loads[1].cost(f"Generated batches at capacity {sizes[1]:,}"),
        loads[0].cost(f"Generated batches {at_large}"),
        Figure(f"The slowest batch {at_large}", longest, "ms"),
    ]


async def recovery(rig: Rig) -> list[Finding]:
    service = await rig.service()
    ages = {"old": rig.scaled(500_000), "young": rig.scaled(50_000)}
    loads, seconds = [], dict.fromkeys(ages, 0.0)
    for name, steps in ages.items():
        loads.append(CacheLoad(service, [await service.create(name, CAPACITY)], rig.keys))
        await loads[-1].warm_up(steps)
    # The crashes fall evenly between two snapshots, so both caches replay as much journal.
    crashes = rig.scaled(ROUNDS)
    for number in range(crashes):
        for load in loads:
            await load.warm_up(rig.scaled(USUAL_STEPS // ROUNDS))
        await _crash_and_restart(service)
        for name in sorted(ages, reverse=bool(number % 2)):
            started = time.perf_counter()
            await service.status(name)
            seconds[name] += time.perf_counter() - started
    old, young = (1000 * total / crashes for total in seconds.values())
    measure, baseline = f"Recovery after {ages['old']:,} steps", f"After {ages['young']:,}"
    return [Ratio(measure, old, "ms", baseline, young, "at most", 1.5)]


async def memory(rig: Rig) -> list[Finding]:
    """The growth of every process, with the history, the ghosts and all that lies in the heaps."""
    service, size = await rig.service(), rig.scaled(100_000)
    small = CacheLoad(service, [await service.create("small", 100)], churn(100))
    await small.warm_up(rig.scaled(12_000))
    before = service.resident_bytes()
    large = CacheLoad(service, [await service.create("large", size)], churn(size))
    await large.warm_up(6 * size)
    entries = (await service.status("large"))["entries"]
    parts = {part: (now - before[part]) / entries for part, now in service.resident_bytes().items()}
    measure = "Memory per resident key"
    return [
        Ratio(
            f"{measure}, all processes", sum(parts.values()), "B", "The limit", 1200, "at most", 1
        ),
        Ratio(f"{measure}, the service", parts.pop("service"), "B", "The limit", 600, "at most", 1),
        *(Figure(f"{measure}, {part}", size, "B") for part, size in parts.items()),
    ]


async def many_caches(rig: Rig) -> list[Finding]:
    service, number = await rig.service(), rig.scaled(1000)
    before = service.api.resident_bytes()
    names = [await service.create(f"cache-{index}", 500) for index in range(number)]
    load = CacheLoad(service, names, rig.keys, clients=CLIENTS)
    await load.warm_up(number * BATCH)
    await load.take_turn(rig.scaled(30_000))
    summary, live = load.recording.summary(), await service.metric("owned_caches")
    per_cache = (service.api.resident_bytes() - before) / number
    idle_seconds, cpu_before = 5 * rig.scale, service.api.cpu_seconds()
    await asyncio.sleep(idle_seconds)
    idle_share = (service.api.cpu_seconds() - cpu_before) / idle_seconds
    title = f"{number:,} caches of 500 keys"
    return [
        load.cost(f"{CLIENTS} clients on {number:,} caches"),
        Figure(f"{title}: live on one replica", live),
        Figure(f"{title}: requests from {CLIENTS} clients", summary.calls_per_second, "/s"),
        Figure(f"{title}: p50", summary.latency_ms["p50"], "ms"),
        Figure(f"{title}: p99", summary.latency_ms["p99"], "ms"),
        Figure(f"{title}: the service's memory for each", per_cache / 1024, "KiB"),
        Figure(f"{title}: share of a core while idle", 100 * idle_share, "%"),
    ]


async def _crash_and_restart(service: Service) -> None:
    """Return when the successor is up and the leases have run out, which any age waits for."""
    os.kill(service.api.child.pid, signal.SIGKILL)
    await asyncio.sleep(LEASE_SECONDS)
    while not service.api.is_listening():
        await asyncio.sleep(0.05)
    await service.status("default")  # A process's first recovery is slower, whichever it is.

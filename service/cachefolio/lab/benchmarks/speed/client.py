"""What the Python client costs its caller: its start, the decorator, and a hit at a service."""

import asyncio
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import cycle, islice

from cachefolio.client import Cache
from cachefolio.compiled import is_compiled
from cachefolio.lab.benchmarks.speed.findings import Figure, Finding, Ratio
from cachefolio.lab.benchmarks.speed.rig import Rig
from cachefolio.lab.benchmarks.speed.sides import alternate
from cachefolio.lab.load.targets import LoadError

CAPACITY = 5000
HOT_KEYS = 100
ONE_CALL = "from cachefolio.client import Cache; Cache(100).get('key', str)"


class Calls:
    """A function that is called with `keys`, from wherever its last turn stopped."""

    def __init__(
        self,
        function: Callable[[str], object],
        keys: list[str],
        clock: Callable[[], float] = time.process_time,
        after_turn: Callable[[], object] = lambda: None,
        times: int = 1,
    ) -> None:
        self._function, self._keys, self._clock = function, cycle(keys), clock
        self._after_turn, self._times = after_turn, times
        self._seconds, self._calls = 0.0, 0

    async def take_turn(self, steps: int) -> None:
        function, keys = self._function, list(islice(self._keys, steps * self._times))
        started = self._clock()
        for key in keys:
            function(key)
        self._after_turn()
        self._seconds += self._clock() - started
        self._calls += len(keys)
        await asyncio.sleep(0)  # Lets Ctrl-C through.

    def microseconds(self) -> float:
        return 1e6 * self._seconds / self._calls


async def decorator(rig: Rig) -> list[Finding]:
    try:
        import cachetools
        from theine import Memoize
    except ImportError as error:
        raise LoadError(f"{error}; run: pip install theine cachetools") from None

    def identity(key: str) -> str:
        return key

    decorated = Cache(CAPACITY, predictors=rig.portfolio).cached()(identity)
    lru = cachetools.cached(cachetools.LRUCache(CAPACITY))(identity)
    functions = decorated, Memoize(CAPACITY, None)(identity), lru
    sides = [Calls(function, rig.keys) for function in functions]
    await alternate(rig.scaled(len(rig.keys)), *sides)
    ours, theine, plain = (side.microseconds() for side in sides)
    measure, (hits, misses, *_) = "The decorator in process, CPU time", decorated.cache_info()
    target = 1.5 if is_compiled() else 8
    return [
        Ratio(measure, ours, "µs", "Theine's `Memoize`", theine, "at most", target),
        Ratio(measure, ours, "µs", "cachetools' LRU", plain),
        Figure("The decorator in process: hit ratio", 100 * hits / (hits + misses), "%"),
    ]


async def start(rig: Rig) -> list[Finding]:
    """The first round is left out, since it may have to compile the sources to bytecode."""
    programs, rounds = (ONE_CALL, "import numpy"), 2 + rig.scaled(20)
    times = [[_milliseconds(program) for program in programs] for _ in range(rounds)]
    ours, numpy = map(statistics.median, zip(*times[1:], strict=True))
    measure = "A program that makes one call on a `Cache`, CPU time"
    return [Ratio(measure, ours, "ms", "One that imports numpy", numpy, "at most", 1.5)]


def _milliseconds(program: str) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    # Spare threads of numpy's would spin, and hide our share of the time.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
    return 1000 * (sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)


async def stale_hit(rig: Rig) -> list[Finding]:
    """Late hits are timed with their reports: each turn ends once the service has them all."""
    service = await rig.service()
    keys = list(dict.fromkeys(rig.keys))[:HOT_KEYS]
    sides, caches = [], {}
    for name, staleness, times in ("strict", None, 1), ("late", 1.0, 100):
        cache = Cache(CAPACITY, url=service.api.url, name=name, max_staleness=staleness, timeout=60)
        caches[name] = rig.running.enter_context(cache)
        function = cache.cached()(str)
        for key in keys:
            function(key)
        sides.append(
            Calls(function, keys, time.perf_counter, cache.sync if staleness else bool, times)
        )
    await alternate(rig.scaled(3000), *sides)
    for name, cache in caches.items():
        if (await service.status(name))["steps"] != sum(cache.info()[:2]):
            raise LoadError(f"the service did not take one step for each call of the {name} cache")
    strict, late = (side.microseconds() for side in sides)
    measure = "A hit with `max_staleness`, its report included"
    return [Ratio(measure, late, "µs", "A hit without", strict, "at most", 0.02)]

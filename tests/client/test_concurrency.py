"""A read-through cache that threads, tasks or event loops share."""

import asyncio
import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from cachefolio.client import (
    AsyncCache,
    Cache,
    NoRoomError,
)
from tests.client.observing import fail, never, resident, resident_keys
from tests.stack import wait_for


@pytest.mark.parametrize("getsizeof", [None, len])
@pytest.mark.parametrize("outcome", [lambda: "value", lambda: "too large to keep", fail])
def test_concurrent_misses_share_one_load(place, getsizeof, outcome):
    loads = []

    def load():
        entry = cache._core.contents.entries["a"]
        loads.append(wait_for(lambda: entry.done and len(entry.done.wakers) == 4))
        return outcome()

    with Cache(10, **place, getsizeof=getsizeof) as cache, ThreadPoolExecutor(5) as threads:
        calls = [threads.submit(cache.get, "a", load) for _ in range(5)]
        results = {call.exception() or call.result() for call in calls}
    assert len(loads) == len(results) == 1


@pytest.mark.parametrize("is_measured", [False, True])
def test_threads_never_overfill_it_or_see_a_stale_or_disposed_value(place, is_measured):
    versions, lock, loaded, disposed = dict.fromkeys(range(15), 0), threading.Lock(), [], []
    invalidated = versions.copy()
    size_of = lambda key: 1 + key % 4  # noqa: E731

    def load(key, draws):
        if draws.random() < 0.1:
            fail()
        loaded.append(value := SimpleNamespace(key=key, version=versions[key], is_open=True))
        time.sleep(draws.random() / 500)
        return value

    def dispose(key, value):
        value.is_open = False
        disposed.append(value)

    def use(key, draws):
        least, chance = invalidated[key], draws.random()
        arguments = key, lambda: load(key, draws)
        size = None if is_measured else size_of(key)
        if chance < 0.1:
            with lock:
                versions[key] += 1
                cache.invalidate(key)
                invalidated[key] = versions[key]
        elif chance < 0.4:
            with cache.pinned(*arguments, size=size) as value:
                time.sleep(0.001)
                assert value.is_open and value.key == key and value.version >= least
        else:
            value = cache.get(*arguments, size=size)
            assert value.key == key and value.version >= least

    def work(seed):
        draws = random.Random(seed)
        for _ in range(60):
            with contextlib.suppress(LookupError, NoRoomError):
                use(draws.randrange(15), draws)
            assert cache.info().used <= 12

    getsizeof = (lambda value: size_of(value.key)) if is_measured else None
    with Cache(12, **place, getsizeof=getsizeof, on_evict=dispose) as cache:
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(work, range(8)))
        assert cache.sync()
        assert set(cache) == resident(cache)
    still_open = [value for value in loaded if value.is_open]
    assert sorted(str(value.key) for value in still_open) == sorted(cache)
    assert sum(size_of(value.key) for value in still_open) == cache.info().used
    assert len(disposed) + len(still_open) == len(loaded)


def test_tasks_share_loads_and_survive_each_others_cancellation(place):
    async def scenario(cache):
        loads, started = [], asyncio.Event()

        @cache.cached()
        async def square(number):
            loads.append(number)
            await asyncio.sleep(0)
            return number * number

        assert await asyncio.gather(*map(square, [1, 2, 3] * 10)) == [1, 4, 9] * 10
        assert sorted(loads) == [1, 2, 3]

        async def hang():
            started.set()
            await asyncio.Event().wait()

        first = asyncio.create_task(cache.get("a", hang))
        await started.wait()
        second = asyncio.create_task(cache.get("a", lambda: asyncio.sleep(0, "taken over")))
        reporting = asyncio.create_task(cache.get("b", hang))
        await asyncio.sleep(0)
        first.cancel()
        reporting.cancel()
        assert await second == "taken over"
        async with cache.pinned("a", never) as value:
            await cache.resize(1)
            assert value == "taken over"
        assert await cache.sync()
        assert list(cache) == await resident_keys(cache) == ["a"]
        await cache.invalidate("a")
        assert cache.info().used == 0

    async def run():
        async with AsyncCache(5, **place) as cache:
            await scenario(cache)

    asyncio.run(run())


def test_one_cache_serves_one_event_loop_after_another(place):
    cache = AsyncCache(5, **place)
    for key in "abab":
        assert asyncio.run(cache.get(key, lambda key=key: asyncio.sleep(0, key))) == key
    assert cache.info() == (2, 2, 5, 2, True)
    asyncio.run(cache.close())


def test_event_loops_in_two_threads_share_a_load(place):
    cache = AsyncCache(5, **place)

    async def load():
        await asyncio.to_thread(wait_for, lambda: cache._core.contents.entries["a"].done)
        return object()

    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: asyncio.run(cache.get("a", load)), "12", timeout=60)
    assert first is second
    asyncio.run(cache.close())


@pytest.mark.parametrize("seed", range(12))
def test_any_interleaving_of_tasks_leaves_the_books_straight(seed):
    """In process, the event loop's order is the same in every run."""
    draws, alive, sizes_change = random.Random(seed), {}, seed % 3 == 0

    async def pause():
        for _ in range(draws.randrange(6)):
            await asyncio.sleep(0)

    async def load(size):
        await pause()
        if draws.random() < 0.15:
            fail()
        value = bytearray(size)
        alive[id(value)] = value
        return value

    async def use():
        key, chance = draws.randrange(6), draws.random()
        size = draws.randint(1, 4) if sizes_change else 1 + key % 4
        given = None if seed % 2 and draws.random() < 0.8 else size
        arguments = key, lambda: load(size)
        if chance < 0.15:
            await cache.invalidate(key)
        elif chance < 0.5:
            async with cache.pinned(*arguments, size=given) as value:
                await pause()
                assert id(value) in alive
        else:
            await cache.get(*arguments, size=given)
        assert cache.info().used <= 8

    async def run():
        for _ in range(25):
            tasks = [asyncio.create_task(use()) for _ in range(8)]
            for task in draws.sample(tasks, 2):
                await pause()
                task.cancel()
            for outcome in await asyncio.gather(*tasks, return_exceptions=True):
                assert isinstance(
                    outcome, LookupError | NoRoomError | asyncio.CancelledError | None
                )
            await cache.sync()
            theirs = cache._core.decider.portfolio.engine.ledger.resident
            assert sum(map(len, alive.values())) == cache.info().used
            assert set(cache) <= set(theirs.sizes) and not theirs.pins.times
            # Loads that race with different sizes can leave a key resident without a value.
            assert sizes_change or cache.info().used == theirs.used

    options = {"getsizeof": len, "on_evict": lambda key, value: alive.pop(id(value))}
    cache = AsyncCache(8, predictors=["lru"], **options)
    asyncio.run(run())

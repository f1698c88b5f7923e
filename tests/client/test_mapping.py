"""What users of cachetools reach for."""

import asyncio
import threading

import cachetools
import pytest

from cachefolio.client import AsyncCache, Cache, InvalidInputError
from tests.client.observing import never, resident
from tests.stack import unique_name


def test_it_behaves_as_a_dict_that_forgets(place):
    evicted = []
    with Cache(3, **place, on_evict=lambda key, value: evicted.append(value)) as cache:
        cache.update(a=1, b=2, c=None)
        assert (cache["a"], cache.get("c", 0), cache.get("x"), cache.get("x", 5)) == (
            1,
            None,
            None,
            5,
        )
        cache["a"] = 10
        cache["d"] = 4
        assert dict(cache.items()) == {"c": None, "a": 10, "d": 4}
        assert (cache.setdefault("d", 0), cache.pop("d"), cache.pop("d", "gone")) == (4, 4, "gone")
        del cache["c"]
        for absent in cache.__getitem__, cache.__delitem__, cache.pop:
            with pytest.raises(KeyError, match="'c'"):
                absent("c")
        assert (len(cache), list(cache.values()), resident(cache)) == (1, [10], {"a"})
        cache.clear()
        assert (len(cache), resident(cache), evicted) == (0, set(), [1, 2, 4, None, 10])


def test_a_default_given_by_name_is_neither_called_nor_kept(place):
    async def run():
        async with AsyncCache(3, **place) as cache:
            return await cache.get("x", default=never), len(cache)

    assert asyncio.run(run()) == (never, 0)
    with Cache(3, **place) as cache:
        cache["a"] = 1
        assert (cache.get("a", default=5), cache.get("x", default=5)) == (1, 5)
        assert (cache.get("x", default=never), list(cache)) == (never, ["a"])


def test_assignment_measures_the_value_and_restarts_its_ttl(clock):
    evicted = []
    cache = Cache(5, ttl=10, getsizeof=len, on_evict=lambda key, value: evicted.append(value))
    cache["a"] = items = [1]
    clock.now += 9
    items.append(2)
    cache["a"] = items
    clock.now += 9
    assert (cache["a"], cache.info().used, evicted) == ([1, 2], 2, [])
    cache["a"] = "too large"
    assert ("a" in cache, evicted) == (False, [items, "too large"])


def test_an_assignment_wins_over_a_load_under_way(place):
    with Cache(5, **place) as cache:
        assert cache.get("a", lambda: cache.update(a="new") or "old") == "old"
        assert cache.get("a", never) == "new"


@pytest.mark.parametrize("getsizeof", [None, len])
def test_replacing_a_value_invalidates_it_in_other_processes(service, getsizeof):
    place = {"url": service.url, "name": unique_name(), "timeout": 60, "getsizeof": getsizeof}
    with Cache(5, **place) as first, Cache(5, **place) as second:
        first["a"] = second["a"] = "old"
        second["b"] = "b"  # A step that the first has not seen.
        first["a"] = "new"
        assert (first["a"], second.get("a")) == ("new", None)


def test_keys_need_not_be_strings():
    class Thing:
        pass

    cache, keys = Cache(20), ["(1)", (1,), (1.5,), 1.5, None, b"a", True, Thing(), (Thing(),)]
    cache.update(zip(keys, range(9), strict=True))
    assert [cache[key] for key in keys] == [cache[text] for text in cache] == list(range(9))
    cache[frozenset([0, 8])] = "equal"
    assert cache[frozenset([8, 0])] == "equal"
    for error in TypeError, InvalidInputError:
        with pytest.raises(error, match="cache key"):
            cache[[object()]]


def test_caches_are_still_told_apart_by_identity():
    assert len({Cache(1), Cache(1)}) == 2


@pytest.mark.parametrize("lock", [None, threading.Lock()])
def test_cachetools_decorators_take_one_step_a_call(lock):
    cache = Cache(1000)

    @cachetools.cached(cache, lock=lock, info=True)
    def pair(first, second=None):
        return [first, second]

    assert pair(1) is pair(1) and pair(1, second=2) is pair(1, second=2)
    assert (pair("1"), pair.cache_info().currsize, cache.info()[:2]) == (["1", None], 3, (2, 3))
    assert cache._core.decider.portfolio.engine.ledger.totals.steps == 5
    pair.cache_clear()
    assert len(cache) == 0


def test_tasks_have_methods_for_the_same(place):
    async def run():
        async with AsyncCache(5, **place) as cache:
            for key, value in ("a", 1), ("a", 2), ("b", 3):
                await cache.set(key, value)
            assert (await cache.get("a"), await cache.get("x", 0), await cache.pop("a")) == (
                2,
                0,
                2,
            )
            await cache.clear()
            assert len(cache) == 0

    asyncio.run(run())

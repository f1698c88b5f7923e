"""With `values=True` the service holds the values, and processes share them and their loads."""

import asyncio
import itertools
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cachefolio.client import AsyncCache, Cache, Client, ConflictError, InvalidInputError, shared
from tests.client.observing import fail, never
from tests.client.test_reconciling import Line, cut
from tests.stack import unique_name


@pytest.fixture
def place(service):
    return {"url": service.url, "name": unique_name(), "timeout": 60, "values": True}


@pytest.fixture
def first(place):
    with Cache(1000, **place) as cache:
        yield cache


@pytest.fixture
def second(place):
    with Cache(1000, **place) as cache:
        yield cache


def test_two_caches_share_values_as_a_mapping(first, second):
    key = "../a b?c#d%2F/é"
    assert first.get(key, lambda: {1: ("a", b"b")}) == second.get(key, never) == {1: ("a", b"b")}
    first[1, 2], first["."] = None, "dot"
    assert (second[1, 2], second.setdefault(".", 0), second.get("absent", 5)) == (None, "dot", 5)
    assert (key in second, "absent" in second, len(second), len(list(second))) == (
        True,
        False,
        3,
        3,
    )
    assert (second.pop("."), first.pop(".", "gone")) == ("dot", "gone")
    second.invalidate(prefix="../")
    assert list(first.values()) == [None]
    first.resize(500)
    assert second.info()[:3] == (2, 1, 500)


def test_the_service_is_told_how_long_a_load_took(first, place):
    for _ in range(2):
        first.get("slow", lambda: time.sleep(0.05))
        first.get("priced", str, cost=100, ttl=1000, hints={"kind": "é"})
    with Client(place["url"]) as client:
        assert 100.05 <= client.status(place["name"]).time_saved < 160


WORKER = """
import os, sys, time
from cachefolio.client import Cache, shared
shared.CLAIM_SECONDS = 30
cache = Cache(1000, url=sys.argv[1], name=sys.argv[2], values=True, timeout=60)
@cache.cached()
def slow(number):
    os.write(1, b"loaded ")
    time.sleep(0.5)
    return os.getpid()
cache.sync()  # So the children inherit a connection.
children = [os.fork() or os.write(1, b"%d " % slow(1)) and os._exit(0) for _ in range(3)]
[os.waitpid(child, 0) for child in children]
"""


def test_concurrent_misses_in_forked_processes_share_one_load(place):
    command = [sys.executable, "-c", WORKER, place["url"], place["name"]]
    said = subprocess.check_output(command, text=True, timeout=120).split()
    assert said.count("loaded") == 1 and len(said) == 4 and len(set(said)) == 2


def test_another_takes_over_from_a_loader_that_died(first, place):
    with Client(place["url"]) as client:
        assert first.sync() and client.claim_value(place["name"], "a", 0.2).token
    assert first.get("a", lambda: "taken over") == first.get("a", never)


def test_a_claim_is_renewed_until_the_load_has_taken_too_long(place, second, monkeypatch):
    monkeypatch.setattr(shared, "RENEW_SECONDS", 0.05)
    line, is_loading, is_over = Line(), threading.Event(), threading.Event()
    renewals = []
    line.fault = lambda request: request.method == "POST" and renewals.append(request)

    def hang():
        is_loading.set()
        return is_over.wait(60) and "late"

    options = {"load_timeout": 1, "http_options": {"transport": line}}
    with Cache(1000, **place, **options) as cache, ThreadPoolExecutor(1) as threads:
        hung = threads.submit(cache.get, "a", hang)
        is_loading.wait(60)
        assert second.get("a", lambda: "taken over") == "taken over"
        is_over.set()
        assert (hung.result(), cache.get("a", never)) == ("late", "taken over")
    assert all(float(each.headers["Cachefolio-Claim"]) < 1 for each in renewals) and renewals


@pytest.mark.parametrize("load", [fail, object, "itself"])
def test_a_failed_load_gives_up_its_claim(first, second, load, monkeypatch):
    monkeypatch.setattr(shared, "CLAIM_SECONDS", 3000)
    first._core._load_timeout = 3000
    load = (lambda: first.get("a", str)) if load == "itself" else load
    with pytest.raises((LookupError, InvalidInputError, RuntimeError)):
        first.get("a", load)
    assert second.get("a", lambda: 1) == 1


def test_a_load_that_an_invalidation_overtook_is_not_stored(first, second):
    assert first.get("a", lambda: second.invalidate("a") or "old") == "old"
    assert second.get("a", lambda: "new") == "new"


def test_a_value_that_cannot_fit_is_returned_and_replaces_the_old_one(first, second):
    first["a"] = "old"
    first["a"] = large = bytes(5_000_000)
    assert first.get("b", lambda: large) == large
    assert first.info().connected and len(second) == 0


def test_pickle_is_only_by_choice(place, second):
    with Cache(1000, **place, serializer=pickle) as cache:
        assert cache.get("a", lambda: range(3)) == cache.get("a", never)
    with pytest.raises(Exception, match="serializer"):
        second.get("a", never)


def test_while_the_service_is_away_calls_load_and_no_invalidation_is_lost(place, second, caplog):
    line, numbers = Line(), itertools.count()
    with Cache(1000, **place, retries=0, http_options={"transport": line}) as cache:
        cache.update(a="old", b="old")
        line.fault = cut
        assert [cache.get("c", lambda: next(numbers)) for _ in range(3)] == [0, 1, 2]
        cache.invalidate("a")
        cache["b"] = "new"
        assert not cache.sync()
        line.fault = None
        assert cache.sync() and list(second) == []
    assert caplog.text.count("loading every value") == 1


def test_a_deleted_cache_is_created_again_and_another_kind_is_refused(first, place):
    first["a"] = 1
    with Client(place["url"]) as client:
        client.delete(place["name"])
    assert first.get("a", lambda: 2) == first.get("a", never) == 2
    with pytest.raises(ConflictError, match="values=True"):
        Cache(1000, **place | {"values": False}).get("a", never)


def test_tasks_share_a_load_and_take_over_from_one_that_is_cancelled(place):
    async def run():
        async with AsyncCache(1000, **place) as cache:
            loads, started = [], asyncio.Event()

            @cache.cached()
            async def square(number):
                loads.append(number)
                started.set()
                await asyncio.sleep(1000 if len(loads) == 1 else 0.05)
                return number * number

            hung = asyncio.create_task(square(3))
            await started.wait()
            others = asyncio.gather(*map(square, [3] * 10))
            hung.cancel()
            assert (await others, loads) == ([9] * 10, [3, 3])
            assert await cache.sync() and len(cache) == 1
            await cache.set("a", "A")
            assert await cache.pop("a") == "A"

    asyncio.run(run())


@pytest.mark.parametrize(
    "given", [{"url": None}, {"getsizeof": len}, {"values": False, "serializer": pickle}]
)
def test_settings_that_do_not_suit_are_refused(given):
    with pytest.raises(InvalidInputError, match="values=True"):
        Cache(1, **{"url": "http://127.0.0.1:8000", "name": "a", "values": True} | given)

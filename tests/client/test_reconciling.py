"""A read-through cache whose service is shared, away, or not as it was left."""

import asyncio
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from cachefolio.client import AccessDeniedError, AsyncCache, Cache, Client, outage, remote
from tests.client.observing import never
from tests.stack import Service, external, unique_name, wait_for


class Line(httpx.HTTPTransport):
    """A real connection. `fault(request)` may raise, or answer in the service's place."""

    def __init__(self):
        super().__init__()
        self.fault, self.paths = None, []

    def handle_request(self, request):
        self.paths.append(request.url.path.rpartition("/")[2])
        return (self.fault and self.fault(request)) or super().handle_request(request)


def cut(request):
    raise httpx.ConnectTimeout("")


@pytest.fixture
def line():
    return Line()


@pytest.fixture
def place(service):
    return {"url": service.url, "name": unique_name(), "timeout": 60, "retries": 0}


@pytest.fixture
def cache(place, line, monkeypatch):
    """It holds a and b of three, and does not come back from an outage until `sync`."""
    monkeypatch.setattr(outage, "FIRST_BACKOFF", 600)
    monkeypatch.setattr(outage, "LONGEST_BACKOFF", 600)
    with Cache(3, **place, predictors=["lru"], http_options={"transport": line}) as opened:
        fill(opened, "ab")
        yield opened


@pytest.fixture
def other(service):
    with Client(service.url) as client:
        yield client


def fill(cache, keys):
    for key in keys:
        assert cache.get(key, key.upper) == key.upper()


def test_an_outage_costs_one_attempt_and_is_made_good(cache, line, other, place, caplog):
    line.fault, line.paths = cut, []
    fill(cache, "cbde")
    cache.invalidate("b")
    with cache.pinned("d", never):
        assert (set(cache), len(line.paths)) == ({"d", "e"}, 1)
        assert not cache.info().connected and not cache.sync()
        line.fault = None
        assert cache.sync()
        assert other.status(place["name"]).pinned == 1
    assert other.status(place["name"]).pinned == 0
    assert sorted(cache) == other.keys(place["name"]).keys == ["d", "e"]
    assert caplog.text.count("evicting by LRU") == 1


def test_nobody_waits_for_the_caller_that_tries_the_service_again(cache, line, other, place):
    line.fault = cut
    fill(cache, "a")
    answer = threading.Event()
    line.fault, line.paths = lambda request: answer.wait(60) and None, []
    cache._core.decider._batcher.outage._retry_at = 0
    with ThreadPoolExecutor(1) as threads:
        trying = threads.submit(fill, cache, "c")
        wait_for(lambda: line.paths)
        fill(cache, "d")
        assert not trying.done()
        answer.set()
    assert cache.info().connected
    assert sorted(cache) == other.keys(place["name"]).keys
    assert {"c", "d"} < set(cache)


def test_a_request_is_decided_once_if_the_service_returns_just_as_it_gave_up(cache, line):
    line.fault = cut
    fill(cache, "a")
    turns, sent, decided = cache._core.decider._batcher, threading.Event(), threading.Event()
    send, syncs = turns.send, []

    async def give_up_as_another_thread_sends(batch):
        await send(batch)
        turns.send = send
        syncs.append(threads.submit(cache.sync))
        sent.wait(60)

    def delay(request):
        if request.url.path.endswith("batch"):
            sent.set()
            decided.wait(60)

    turns.send, line.fault = give_up_as_another_thread_sends, delay
    with ThreadPoolExecutor(1) as threads:
        fill(cache, "c")
        cache.invalidate("c")
        decided.set()
        assert syncs[0].result()
    assert cache.info().used == len(cache) == 2


@pytest.mark.parametrize("later", ["", "efg"])
def test_a_step_whose_answer_was_lost_is_made_good(cache, line, other, place, later):
    fill(cache, "c")
    line.fault = lambda request: cut(httpx.HTTPTransport.handle_request(line, request).read())
    fill(cache, "d" + later)
    line.fault = None
    assert cache.sync()
    assert sorted(cache) == other.keys(place["name"]).keys == list(later or "bcd")


def test_invalidations_in_a_long_outage_widen_and_are_not_lost(
    cache, line, other, place, monkeypatch
):
    monkeypatch.setattr(remote, "MOST_KEYS", 2)
    line.fault = cut
    for key in "axyz":
        cache.invalidate(key)
    line.fault = None
    assert cache.sync()
    assert other.status(place["name"]).departures["invalidated"] == 2


@pytest.mark.parametrize("is_away", [False, True])
def test_a_value_that_another_process_invalidated_and_loaded_again_is_not_served(
    cache, line, other, place, is_away
):
    if is_away:
        line.fault = cut
        fill(cache, "a")
    other.invalidate(place["name"], ["a"])
    other.request(place["name"], "a")
    line.fault = None
    assert not is_away or cache.sync()
    assert cache.get("a", lambda: "new") == "new"
    assert cache.get("b", never) == "B"


def test_nothing_is_trusted_after_falling_behind_the_feed(cache, line, other, place):
    other.request(place["name"], "c")
    gone = httpx.Response(410, json={"type": "urn:cachefolio:too-far-behind", "detail": "gone"})
    line.fault = lambda request: request.url.path.endswith("decisions") and gone
    assert cache.get("a", lambda: "new") == "new"
    assert list(cache) == ["a"]


def test_a_deleted_cache_is_created_again_with_the_values_that_are_held(cache, other, place):
    other.delete(place["name"])
    assert cache.get("a", never) == "A"
    assert other.keys(place["name"]).keys == ["a", "b"]
    assert other.status(place["name"]).hits == 1


@pytest.mark.parametrize("later_steps", [0, 2, 5])
def test_it_notices_that_the_service_went_back(cache, other, place, later_steps):
    name = place["name"]
    earlier = other.export_cache(name)
    fill(cache, "cd")
    other.delete(name)
    other.import_cache(name, earlier)
    other.batch(name, ["b"] * later_steps)
    assert cache.get("d", never) == "D"
    assert other.keys(name).keys == ["a", "b", "d"]
    assert sorted(cache) == ["b", "d"]


def test_a_larger_cache_at_the_service_does_not_overfill_this_one(other, place, caplog):
    other.create(place["name"], 10)
    with Cache(2, **place) as cache:
        fill(cache, "abcd")
        assert sorted(cache) == ["c", "d"]
    assert "capacity 10, not 2" in caplog.text


def test_a_refusal_raises_at_first_contact_and_is_an_outage_later(cache, line, place):
    line.fault = lambda request: httpx.Response(401, json={"detail": "send a valid token"})
    fill(cache, "c")
    with pytest.raises(AccessDeniedError, match="valid token"):
        Cache(3, **place, http_options={"transport": line}).get("a", never)


def test_requests_that_arrive_together_share_a_call(place):
    paths = []

    async def note(request):
        paths.append(request.url.path)

    async def run():
        hooks = {"event_hooks": {"request": [note]}}
        async with AsyncCache(100, **place, http_options=hooks) as cache:
            await asyncio.gather(*(cache.get(key, lambda: asyncio.sleep(0)) for key in range(50)))
            return len(cache)

    assert asyncio.run(run()) == 50
    assert sum(path.endswith("batch") for path in paths) <= 2


SECOND_PROCESS = """
import sys
from cachefolio.client import Cache
with Cache(3, url=sys.argv[1], name=sys.argv[2], timeout=60) as cache:
    for number in range(60):
        cache.get(number % 7, str)
    cache.invalidate(prefix="0")
"""


def test_two_processes_share_one_cache(cache, other, place):
    command = [sys.executable, "-c", SECOND_PROCESS, place["url"], place["name"]]
    with subprocess.Popen(command) as process:
        wait_for(lambda: other.status(place["name"]).steps > 2)
        fill(cache, "0a1b2" * 10)
    assert process.returncode == 0
    assert cache.sync()
    assert set(cache) <= set(other.keys(place["name"]).keys)
    assert other.status(place["name"]).steps == 2 + 60 + 50


def test_threads_are_served_while_the_service_is_killed_and_comes_back(redis_url, predictor_urls):
    name, stop = unique_name(), threading.Event()

    def work(first):
        while not stop.wait(0.02):
            fill(cache, [f"key {(first := first * 5 + 3) % 13}"])
            assert cache.info().used <= 5
            first %= 1009

    with (
        Service(*external(redis_url, predictor_urls)) as service,
        Cache(5, url=service.url, name=name, retries=0, timeout=60) as cache,
        ThreadPoolExecutor(3) as threads,
    ):
        workers = [threads.submit(work, first) for first in range(3)]
        try:
            wait_for(lambda: cache.info().misses > 10)
            service.kill()
            wait_for(lambda: not cache.info().connected)
            misses = cache.info().misses
            wait_for(lambda: cache.info().misses > misses + 10)
            service.command += ["--port", service.url.rpartition(":")[2]]
            service.start()
            wait_for(lambda: cache.info().connected)
        finally:
            stop.set()
        assert [worker.result() for worker in workers] == [None] * 3
        assert cache.sync()
        keys = service.http.get(f"/v1/caches/{name}/keys").json()["keys"]
        assert sorted(cache) == keys != []

"""An exception at any instant reaches the caller, and leaves the cache right."""

import asyncio
import contextlib
import gc
import itertools
import signal
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cachefolio.client import AsyncCache, Cache, waiting
from cachefolio_predictors.policies.fifo import FIFO
from tests.client.observing import fail, resident
from tests.stack import unique_name, wait_for

# An interrupt between making a coroutine and running it leaves it unused.
pytestmark = pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")


class Timeout(Exception):
    pass


class Strike:
    """Raises at the `number`th line that runs for the first or second time in these modules."""

    def __init__(self, number, kind, within="cachefolio"):
        self.left, self.kind, self.within, self.runs = number, kind, within, {}

    def __call__(self, frame, event, argument):
        if not frame.f_globals["__name__"].startswith(self.within):
            return None
        if event == "line":
            place = frame.f_code, frame.f_lasti
            self.runs[place] = self.runs.get(place, 0) + 1
            self.left -= self.runs[place] <= 2
            if self.left < 0:
                raise self.kind
        return self

    def run(self, function, *arguments):
        """Return whether it struck."""
        before = sys.gettrace()
        gc.disable()  # Python drops an exception that strikes in another test's finalizer.
        try:
            sys.settrace(self)
            function(*arguments)
        except self.kind:
            return True
        finally:
            sys.settrace(before)
            gc.enable()
        assert self.left >= 0, "the exception did not reach the caller"
        return False


class Values:
    """Makes values, and knows which of them `on_evict` has had."""

    def __init__(self):
        self.disposed = []

    def load(self, key):
        return lambda: [key]

    def dispose(self, key, value):
        self.disposed.append(value)

    def check(self, cache):
        for key in "abcdef":
            assert cache.get(key, self.load(key)) == [key]
            assert len(cache) == cache.info().used <= cache.info().capacity
        assert len({id(value) for value in self.disposed}) == len(self.disposed)
        assert not {id(value) for value in self.disposed} & set(map(id, cache.values()))
        assert cache.sync() and set(cache) == resident(cache)
        with cache.pinned("all", self.load("all"), size=cache.info().capacity):
            pass  # So no pin and no reservation was left behind.


def pin_and_invalidate(cache, load):
    with cache.pinned("a", load("a")):
        cache.invalidate("a")


def fail_to_load(cache, load):
    with contextlib.suppress(LookupError):
        cache.get("d", fail)


def recurse(cache, load, keys="defg"):
    return cache.get(keys[0], lambda: (keys[1:] and recurse(cache, load, keys[1:]), [keys[0]])[1])


OPERATIONS = {
    "hit": lambda cache, load: cache.get("a", load("a")),
    "miss": lambda cache, load: cache.get("d", load("d"), ttl=1000),
    "assign": lambda cache, load: cache.update({"a": ["a"], (1, "x"): [1]}),
    "clear": lambda cache, load: cache.clear(),
    "resize": lambda cache, load: cache.resize(2),
    "pin": pin_and_invalidate,
    "fail": fail_to_load,
    "recurse": recurse,
}


def strike_everywhere(operation, within, new_cache, stride=1):
    with ThreadPoolExecutor(1) as other_thread:
        for number in itertools.count(0, stride):
            values = Values()
            cache = new_cache(on_evict=values.dispose)
            for key in "abc":
                cache.get(key, values.load(key))
            strike = Strike(number, (KeyboardInterrupt, Timeout)[number % 2], within)
            if not strike.run(operation, cache, values.load):
                break
            # Only another thread would notice a lock that was left held.
            other_thread.submit(values.check, cache).result(30)
    return number


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_exception_at_every_line_of_the_client(name):
    getsizeof = len if name in ("assign", "pin") else None
    new = lambda **given: Cache(3, predictors=["lru"], getsizeof=getsizeof, **given)  # noqa: E731
    assert strike_everywhere(OPERATIONS[name], "cachefolio.client", new) > 3


def test_an_exception_anywhere_in_the_engine_or_its_predictors():
    new = lambda **given: Cache(3, predictors=["lru", FIFO], **given)  # noqa: E731
    within = "cachefolio.caching", "cachefolio.portfolio", "cachefolio_predictors"
    assert strike_everywhere(OPERATIONS["miss"], within, new, stride=5) > 10


def test_an_exception_at_every_line_of_an_exchange_with_the_service(service):
    values, keys = Values(), map(str, itertools.count())
    within = "cachefolio.client.batcher", "cachefolio.client.remote"
    place = {"url": service.url, "name": unique_name(), "timeout": 60, "predictors": ["lru"]}
    with Cache(2, **place, on_evict=values.dispose) as cache, ThreadPoolExecutor(1) as other:
        assert cache.sync()
        for number in itertools.count():
            key = next(keys)
            if not Strike(number, KeyboardInterrupt, within).run(cache.get, key, values.load(key)):
                break
            assert other.submit(cache.get, key, values.load(key)).result(30) == [key]
        values.check(cache)
    assert number > 50


def test_an_exception_at_every_line_of_a_task():
    async def use(cache):
        async with cache.pinned("a", lambda: asyncio.sleep(0, "A")) as value:
            assert value == "A" == await cache.get("b", lambda: asyncio.sleep(0, "A"))

    async def check(cache):
        await asyncio.wait_for(use(cache), 30)
        async with cache.pinned("all", lambda: asyncio.sleep(0), size=2):
            assert len(cache) == 1

    with asyncio.Runner() as runner:
        for number in itertools.count():
            cache = AsyncCache(2, predictors=["lru"])
            if not Strike(number, Timeout, "cachefolio.client").run(runner.run, use(cache)):
                break
            runner.run(check(cache))
    assert number > 10


def test_a_waiter_takes_over_wherever_the_loader_is_struck(monkeypatch):
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)
    with ThreadPoolExecutor(1) as other_thread:
        for number in itertools.count():
            cache, waiters = Cache(2, predictors=["lru"]), []

            def load(cache=cache, waiters=waiters):
                entry = cache._core.contents.entries["a"]
                waiters.append(other_thread.submit(cache.get, "a", lambda: "value"))
                while not entry.done:
                    threading.Event().wait(0.0005)
                return "value"

            has_struck = Strike(number, Timeout, "cachefolio.client").run(cache.get, "a", load)
            assert all(waiter.result(30) == "value" for waiter in waiters)
            if not has_struck:
                break
    assert waiters


def test_a_repair_may_be_interrupted_too():
    for number in itertools.count():
        values = Values()
        cache = Cache(3, predictors=["lru", Alarming], on_evict=values.dispose, ttl=1000)
        with cache.pinned("a", values.load("a")):
            cache.invalidate("a")
            with pytest.raises(KeyboardInterrupt):
                cache.get("alarm", str)
            strike = Strike(number, Timeout, "cachefolio.client")
            has_struck = strike.run(cache.get, "b", values.load("b"))
        values.check(cache)
        if not has_struck:
            break


class Alarming(FIFO):
    def on_miss(self, key):
        if key == "alarm":
            raise KeyboardInterrupt
        if key == "signal":
            signal.raise_signal(signal.SIGUSR1)
        if key == "bug":
            raise Timeout


@pytest.fixture
def timeouts():
    def handle(number, frame):
        raise TimeoutError("mine")

    before = signal.signal(signal.SIGUSR1, handle)
    yield
    signal.signal(signal.SIGUSR1, before)


def test_a_signal_is_no_failure_of_a_predictor_or_of_on_evict(timeouts, caplog):
    cache = Cache(1, predictors=[Alarming], on_evict=lambda key, value: value and value())
    with pytest.raises(TimeoutError):
        cache.get("signal", str)
    cache["a"] = lambda: signal.raise_signal(signal.SIGUSR1)
    with pytest.raises(TimeoutError):
        cache.pop("a")
    assert (len(cache), caplog.text) == (0, "")
    assert cache.get("bug", lambda: 0) == 0
    assert "failed" in caplog.text


def test_a_signal_is_no_outage_of_the_service(timeouts, caplog):
    def signal_once_connected():
        with listener.accept()[0] as connection:
            connection.recv(1000)
            wait_for(lambda: sys._current_frames()[main].f_code.co_name == "_send_aside")
            signal.pthread_kill(main, signal.SIGUSR1)
            has_struck.wait(30)

    main, has_struck = threading.get_ident(), threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as threads:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        threads.submit(signal_once_connected)
        cache = Cache(1, url=url, name="a", timeout=30, retries=0)
        with pytest.raises(TimeoutError, match="mine"):
            cache.get("a", str)
        has_struck.set()
    assert not caplog.text


def test_a_recursion_that_overflows_the_stack_leaves_the_cache_right():
    values = Values()
    cache = Cache(3, on_evict=values.dispose)
    endless = cache.cached()(lambda number: endless(number + 1))
    with pytest.raises(RecursionError):
        endless(0)
    values.check(cache)

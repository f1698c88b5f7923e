"""Sharing one load among concurrent misses, over HTTP."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.stack import wait_for
from tests.values.kit import Values


def ask_until_answered(cache, key):
    while (response := cache.call("GET", key, claim=600)).status_code == 202:
        pass
    return response


def test_concurrent_misses_share_one_load(service):
    cache, loads = Values.create(service), []

    def get(_):
        response = ask_until_answered(cache, "key")
        if response.status_code == 404:
            loads.append(cache.write("key", b"value", load=response.headers["Cachefolio-Load"]))
        return response.content

    with ThreadPoolExecutor(20) as pool:
        assert list(pool.map(get, range(20))).count(b"value") == 19
    assert loads == [True]
    assert (cache.get()["hits"], cache.get()["misses"]) == (19, 1)


def test_a_waiter_is_given_a_value_that_the_cache_does_not_keep(service):
    cache = Values.create(service, 10)
    cache.write("pinned", bytes(10))
    cache.post("/pin", keys=["pinned"], ttl=600)

    def is_handed_over():
        """The write may come before the waiter does, which is then told to load."""
        cache.call("DELETE", "key")
        token = cache.claim("key")
        with ThreadPoolExecutor() as pool:
            waiting = pool.submit(ask_until_answered, cache, "key")
            cache.get()
            assert not cache.write("key", b"value", load=token)
        return waiting.result().content == b"value"

    wait_for(is_handed_over)
    assert cache.read("key") is None


def test_a_claim_passes_on_when_it_runs_out_or_is_given_up(service):
    cache = Values.create(service)
    first = cache.claim("key", 0.05)
    second = ask_until_answered(cache, "key").headers["Cachefolio-Load"]
    assert cache.call("POST", "key", load=first, claim=600).status_code == 409
    assert cache.call("POST", "key", load=second, claim=600).status_code == 204
    assert cache.call("GET", "key", claim=600).status_code == 202
    assert cache.call("POST", "key", load=second, claim=0).status_code == 204
    assert cache.call("POST", "key", load=second, claim=600).status_code == 409
    third = cache.claim("key")
    assert cache.write("key", b"first to finish", load=first)
    assert not cache.write("key", b"too late", load=third)
    assert cache.read("key") == b"first to finish"


@pytest.mark.parametrize(
    ("overtake", "left"),
    [
        (lambda cache: cache.call("DELETE", "a/key"), None),
        (lambda cache: cache.post("/invalidate", keys=["a/key"]), None),
        (lambda cache: cache.post("/invalidate", prefix="a/"), None),
        (lambda cache: cache.write("a/key", b"newer"), b"newer"),
    ],
)
def test_a_load_that_was_overtaken_is_not_stored(service, overtake, left):
    cache = Values.create(service)
    token, other = cache.claim("a/key"), cache.claim("b/key")
    overtake(cache)
    if left is None:
        cache.claim("a/key")  # A load that began afterwards does not excuse it.
    assert not cache.write("a/key", b"stale", load=token)
    assert cache.read("a/key") == left
    assert cache.write("b/key", b"fresh", load=other)

"""What passes through a replica that does not own the cache. tests/replica covers takeovers."""

import hashlib
import sys
from itertools import takewhile

import pytest
import redis

from cachefolio.store.layout import Scripts
from tests.faults.proxy import APPEND
from tests.stack import Cache, Service, external


@pytest.fixture(scope="module")
def other(redis_url, predictor_urls):
    with Service(*external(redis_url, predictor_urls)) as running:
        yield running


@pytest.fixture
def cache(service):
    cache = service.create(capacity=5)
    cache.batch(["a", "é b", "é c"])
    return cache


@pytest.mark.parametrize("method", ["GET", "HEAD"])
@pytest.mark.parametrize("route", ["/keys?prefix=%C3%A9%20&limit=1", "/export"])
def test_the_answer_is_the_owners(service, other, cache, method, route):
    direct, passed = (each.http.request(method, cache.path + route) for each in (service, other))
    assert (passed.status_code, passed.content) == (200, direct.content)
    for name in "content-type", "content-length", "content-disposition", "cachefolio-epoch":
        assert passed.headers.get(name) == direct.headers.get(name)


def test_an_idempotency_key_reaches_the_owner(service, other, cache):
    call = {"json": {"key": "d"}, "headers": {"Idempotency-Key": "once"}}
    first, again = (each.http.post(cache.path + "/requests", **call) for each in (other, service))
    assert first.json() == again.json() and first.json()["admitted"]


def test_the_owner_is_not_looked_up_for_each_call(redis_url, predictor_urls, cache):
    # With no upkeep, it remembers for as long as the owner answers, however slow the machine is.
    program = (
        "from cachefolio.replica import replica; from cachefolio.cli import main; "
        "replica._RENEW_AFTER_SECONDS = 1000; main()"
    )
    flags = external(redis_url, predictor_urls)
    with Service(*flags, program=(sys.executable, "-c", program)) as other:
        passed = Cache(other, cache.name)
        passed.get()
        with redis.Redis.from_url(redis_url, protocol=2) as client, client.monitor() as monitor:
            for key in range(20):
                passed.post("/requests", key=key)
            client.echo("enough")
            seen = takewhile("ECHO enough".__ne__, (each["command"] for each in monitor.listen()))
            calls = [each.split()[1] for each in seen if "EVALSHA" in each and cache.name in each]
        assert calls.count(APPEND.decode()) == 20
        assert hashlib.sha1(Scripts(client).sources["acquire"].encode()).hexdigest() not in calls

"""What holds with every store, through a real service."""

import os
from contextlib import ExitStack
from unittest import mock

import fsspec
import psutil
import pytest
import redis

from cachefolio.values.contents import PIECE_BYTES
from tests.faults.servers import RedisServer
from tests.stack import Service, external, wait_for
from tests.values.kit import InFiles, InRedis, S3Server, Values, noise, status_on


@pytest.fixture(scope="module")
def in_folder(predictor_urls, tmp_path_factory):
    root = tmp_path_factory.mktemp("values") / "a [new] folder"
    with (
        RedisServer() as own,
        Service(*external(own.url, predictor_urls), "--value-store", root) as service,
    ):
        yield service, InFiles(fsspec.filesystem("file"), str(root))


@pytest.fixture(scope="module")
def in_bucket(predictor_urls):
    with ExitStack() as stack:
        server, own = stack.enter_context(S3Server()), stack.enter_context(RedisServer())
        stack.enter_context(mock.patch.dict(os.environ, server.environment, clear=True))
        files = fsspec.filesystem("s3", use_listings_cache=False, **server.options)
        files.mkdir("bucket")
        flags = *external(own.url, predictor_urls), "--value-store", "s3://bucket/prefix"
        yield stack.enter_context(Service(*flags)), InFiles(files, "bucket/prefix")


@pytest.fixture(scope="module")
def in_redis(service, redis_url):
    with redis.Redis.from_url(redis_url) as client:
        yield service, InRedis(client)


@pytest.fixture(params=["in_redis", "in_folder", "in_bucket"])
def setup(request):
    return request.getfixturevalue(request.param)


def wait_until_it_holds(store, cache, *pieces):
    wait_for(lambda: sorted(store.pieces(cache.name).values()) == sorted(pieces))


def test_values_of_any_length_come_back(setup):
    cache = Values.create(setup[0])
    for length in (0, 1, 70_000, 300_000, PIECE_BYTES, 2 * PIECE_BYTES + 1):
        value = noise(length, length)
        assert cache.write("whole", value)
        assert cache.write("chunked", iter([value[:5], value[5:]]))
        assert cache.read("whole") == cache.read("chunked") == value
        assert cache.call("HEAD", "whole").headers["Content-Length"] == str(length)


def test_the_store_holds_exactly_the_resident_values(setup):
    service, store = setup
    cache, values = Values.create(service, 10_000), {}
    for number in range(60):
        key = f"{'ab'[number % 2]}/{number % 23}"
        values[key] = noise(900 + number, number)
        cache.write(key, values[key])
    for change in (
        lambda: None,
        lambda: cache.call("DELETE", min(cache.keys())),
        lambda: cache.post("/resize", capacity=6000),
        lambda: cache.post("/invalidate", prefix=min(cache.keys())[:2]),
    ):
        change()
        wait_until_it_holds(store, cache, *map(values.get, cache.keys()))
        assert {key for key in values if cache.read(key) == values[key]} == cache.keys()
    cache.write("last", b"value")
    service.http.delete(cache.path).raise_for_status()
    wait_until_it_holds(store, cache)


def test_an_aborted_upload_leaves_nothing_and_spares_the_old_value(setup):
    service, store = setup
    cache = Values.create(service)
    cache.write("key", b"old")
    with cache.begin_upload("key", f"Content-Length: {2 * PIECE_BYTES}") as connection:
        connection.sendall(bytes(PIECE_BYTES + 1))
        wait_for(lambda: len(store.pieces(cache.name)) == 2)
        assert cache.read("key") == b"old"
    wait_until_it_holds(store, cache, b"old")
    assert cache.read("key") == b"old"


@pytest.mark.parametrize("damage", [None, b"valu", b"velue"])
def test_bytes_that_are_gone_or_changed_are_a_miss(setup, damage):
    service, store = setup
    cache = Values.create(service)
    cache.write("key", b"value", cost=3)
    store.replace(*store.pieces(cache.name), damage)
    assert cache.read("key") is None
    status = cache.get()
    assert [status[name] for name in ("hits", "misses", "time_saved", "used")] == [0, 1, 0, 0]
    wait_until_it_holds(store, cache)


def test_a_download_outlives_its_value(setup):
    service, store = setup
    cache, value = Values.create(service), noise(6 * PIECE_BYTES)
    cache.write("key", value)
    with service.http.stream("GET", cache.url("key")) as response:
        cache.write("key", b"new")
        assert cache.read("key") == b"new"
        assert response.read() == value
    wait_until_it_holds(store, cache, b"new")


def test_a_value_past_the_limit_of_the_store_is_refused_unread(setup):
    cache = Values.create(setup[0], 2**50)
    with cache.begin_upload("key", f"Content-Length: {64 * 2**30 + 1}") as connection:
        assert status_on(connection) == 413
        assert b"the value store's limit" in connection.recv(1000)


def test_a_large_value_passes_through_little_memory(in_folder):
    service, _ = in_folder
    cache, process, block = (
        Values.create(service),
        psutil.Process(service.process.pid),
        noise(2**20),
    )
    cache.write("warm", block)
    before, sizes = process.memory_info().rss, []

    def body():
        for _ in range(200):
            sizes.append(process.memory_info().rss)
            yield block

    assert cache.write("large", body())
    with service.http.stream("GET", cache.url("large")) as response:
        for chunk, expected in zip(response.iter_bytes(len(block)), body(), strict=True):
            assert chunk == expected
    service.http.delete(cache.path)
    assert max(sizes) - before < 50 * 2**20


def test_a_full_redis_refuses_values_and_still_serves_and_deletes_them(predictor_urls):
    with (
        RedisServer("maxmemory 12mb", "maxmemory-policy noeviction") as own,
        Service(*external(own.url, predictor_urls)) as service,
    ):
        cache, value, count = Values.create(service), noise(500_000), 0
        while (answer := cache.call("PUT", str(count), value)).is_success:
            count += 1
        assert (answer.status_code, answer.json()["type"]) == (507, "urn:cachefolio:store-full")
        assert cache.call("PUT", "0", value * 2).status_code == 507
        assert count > 5 and all(cache.read(str(key)) == value for key in range(count))
        cache.post("/invalidate", prefix="1")
        wait_for(lambda: cache.call("PUT", "again", value).is_success)

"""The owner of a cache of values dies after each of a call's writes in turn."""

from contextlib import suppress
from types import SimpleNamespace

import fsspec
import httpx
import pytest

from cachefolio.store.layout import Keys
from tests.faults import countdown, miniature
from tests.faults.servers import RedisServer, Replica, together
from tests.stack import external, wait_for
from tests.values.kit import InFiles, Values, noise

OLD, VICTIM, NEW = noise(500, 1), noise(1000, 2), noise(2000, 3)


@pytest.fixture(scope="module")
def two_replicas(tmp_path_factory, predictor_urls):
    folder, fuse = tmp_path_factory.mktemp("values"), tmp_path_factory.mktemp("fuse") / "writes"
    with RedisServer() as redis:
        flags = *external(redis.url, predictor_urls), "--value-store", folder
        with together(
            Replica(*flags, program=(*miniature.program(countdown.__name__), str(fuse))),
            Replica(*flags, program=miniature.program()),
        ) as (doomed, survivor):
            store = InFiles(fsspec.filesystem("file"), str(folder))
            yield SimpleNamespace(
                doomed=doomed, survivor=survivor, store=store, fuse=fuse, redis=redis
            )


@pytest.fixture
def rig(two_replicas):
    if two_replicas.doomed.process.poll() is not None:
        two_replicas.doomed.restart()
    return two_replicas


def die_after(rig, writes, cache, method, url, content=None):
    rig.fuse.write_text(str(writes))
    with suppress(httpx.TransportError):  # The victims may be deleted after the answer.
        rig.doomed.http.request(method, url, content=content)
    assert rig.doomed.process.wait(60) == -9
    rig.redis.client.delete(Keys.of(cache.name).lease)  # Spares the wait for its end.


@pytest.mark.parametrize(
    ("writes", "left"),
    [
        pytest.param(1, [OLD, VICTIM], id="its first piece"),
        pytest.param(2, [OLD, VICTIM], id="its last piece"),
        pytest.param(3, [NEW, None], id="the journal"),
        pytest.param(4, [NEW, None], id="the deletions"),
    ],
)
def test_an_overwrite_that_evicts_happens_whole_or_not_at_all(rig, writes, left):
    cache = Values.create(rig.doomed, 2500)
    cache.write("key", OLD), cache.write("victim", VICTIM)
    die_after(rig, writes, cache, "PUT", cache.url("key"), NEW)
    cache = cache.at(rig.survivor)
    assert [cache.read("key"), cache.read("victim")] == left
    held = sorted(b"".join(filter(None, left)))
    wait_for(lambda: sorted(b"".join(rig.store.pieces(cache.name).values())) == held)


def test_a_deleted_cache_loses_its_values_and_no_other_does(rig):
    cache, other = Values.create(rig.doomed), Values.create(rig.survivor)
    cache.write("key", OLD), other.write("key", NEW)
    die_after(rig, 1, cache, "DELETE", cache.path)
    wait_for(lambda: not rig.store.pieces(cache.name))
    assert other.read("key") == NEW

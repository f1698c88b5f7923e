"""What a released version stored must open, whole, in every later one.

Never change a fixture in `RELEASED`, and add to that list at each release. After a change of the
format or of `BEHAVIOUR`, `python -m tests.store.test_stored_formats` replaces the other fixtures.
"""

import asyncio
import json
import tempfile
from base64 import b64decode, b64encode
from pathlib import Path

import pytest
import redis

from cachefolio import launch
from cachefolio.caching.engine import BEHAVIOUR
from cachefolio.store.connection import connect
from cachefolio.store.layout import FORMAT, INDEX, Keys
from cachefolio.store.recovery import recover
from cachefolio.store.snapshot import read_snapshot
from cachefolio.store.store import Store
from tests.faults import miniature
from tests.stack import Cache, Service, unique_name, wait_for
from tests.workloads import mixed_keys

FIXTURES = Path(__file__).with_name("fixtures")
RELEASED = [
    "format-1-behaviour-1-bandit",
    "format-1-behaviour-1-vote",
    "format-2-behaviour-2-bandit",
    "format-2-behaviour-2-vote",
]
CURRENT = [
    FIXTURES / f"format-{FORMAT}-behaviour-{BEHAVIOUR}-{name}.json" for name in ("vote", "bandit")
]
FACTS = "capacity", "strategy", "m", "steps", "revision", "hits", "used", "pinned", "departures"
LAST_CALL = {"headers": {"Idempotency-Key": "last"}, "key": "last", "size": 2}

each_fixture = pytest.mark.parametrize("path", sorted(FIXTURES.glob("*")), ids=lambda p: p.stem)


def assert_whole(cache, stored):
    cache.mirror = cache.keys()
    assert sorted(cache.mirror) == stored["keys"]
    status = cache.get()
    assert {fact: status[fact] for fact in FACTS} == stored["facts"]


def restore(client, stored):
    keys = Keys.of(stored["name"])
    client.sadd(INDEX, stored["name"])
    client.hset(keys.meta, mapping=stored["meta"])
    client.set(keys.snapshot, b64decode(stored["snapshot"]))
    for piece in stored.get("snapshot_rest", ()):
        client.rpush(keys.snapshot_rest, b64decode(piece))
    for entry_id, fields in stored["journal"].items():
        fields = {"entry": fields} if isinstance(fields, str) else fields
        client.xadd(keys.journal, {name: b64decode(fields[name]) for name in fields}, entry_id)
    for digest, receipt in stored["receipts"].items():
        client.hset(keys.receipts, b64decode(digest), b64decode(receipt))
        client.rpush(keys.receipt_order, b64decode(digest))
    return keys


@pytest.fixture
def client(redis_url):
    with redis.Redis.from_url(redis_url) as connected:
        yield connected


def stored_portfolios(url):
    async def ask():
        async with connect(url) as client:
            return await Store(client).portfolios()

    return asyncio.run(ask())


@each_fixture
def test_stored_data_opens_and_moves_to_the_current_format(service, redis_url, client, path):
    stored = json.loads(path.read_text())
    cache, keys = Cache(service, stored["name"]), restore(client, stored)
    assert stored_portfolios(redis_url)[cache.name][:2] == ("lru", "sieve")
    assert not client.exists(keys.lease)
    assert_whole(cache, stored)
    if path not in CURRENT:
        wait_for(lambda: client.hget(keys.meta, "snapshot_head") == stored["meta"]["head"].encode())
    assert int(client.hget(keys.meta, "format")) == client.get(keys.snapshot)[0] == FORMAT
    assert stored_portfolios(redis_url)[cache.name] == ("lru", "sieve")

    client.hincrby(keys.meta, "epoch")  # So that it is loaded again, from what was just saved.
    assert_whole(cache, stored)
    assert cache.post("/requests", **LAST_CALL).items() >= stored["last_answer"].items()
    assert len(cache.get("/decisions", after=0)["decisions"]) == stored["facts"]["revision"]
    cache.batch(mixed_keys(200, 20))
    assert cache.keys() == cache.mirror
    family = {key for key in cache.mirror if key.startswith("root")}
    assert set(cache.post("/invalidate", keys=["root"])["removed"]) == family
    # What another behaviour has learned is dropped once, and nothing else ever is.
    is_other = f"-behaviour-{BEHAVIOUR}-" not in path.stem
    assert service.output().count(f"{cache.name} was written by other strategy") == is_other


def test_the_released_fixtures_are_there():
    assert {path.stem for path in FIXTURES.iterdir()} >= set(RELEASED)


@each_fixture
def test_an_export_opens(service, path):
    stored, cache = json.loads(path.read_text()), Cache(service, unique_name())
    response = service.http.put(cache.path + "/import", content=b64decode(stored["export"]))
    assert response.status_code == 201
    assert_whole(cache, stored)


@pytest.mark.parametrize("path", CURRENT, ids=lambda p: p.stem)
def test_a_change_in_behaviour_is_declared(path):
    """If this fails, a strategy decides otherwise now: raise `BEHAVIOUR` and add fixtures."""
    stored = json.loads(path.read_text())
    snapshot = b"".join(map(b64decode, [stored["snapshot"], *stored["snapshot_rest"]]))
    since, journal = read_snapshot(snapshot, None).sequence, [b""]
    for fields in list(stored["journal"].values())[since:]:
        journal[-1] += b64decode(fields["entry"])
        if "more" not in fields:
            journal.append(b"")
    assert since > 0
    assert len(journal) > 1
    assert not recover(snapshot, journal[:-1]).relearning


def record(service, client, strategy):
    decade = 10 * 365 * 86_400
    cache = service.create(capacity=40, strategy=strategy, m=3, predictors=["lru", "sieve"])
    for part in range(2):  # A snapshot falls between the two, so both hold every kind of record.
        cache.post("/invalidate", prefix="hot1")
        cache.post("/resize", capacity=50 + 10 * part)
        cache.post("/seed", keys=[f"seeded-é-{part}"], sizes=[3], ttls=[decade])
        cache.post("/pin", keys=sorted(cache.mirror)[:2], ttl=decade)
        cache.post("/unpin", keys=sorted(cache.mirror)[:1])
        cache.post("/chain", keys=["root", "root/a", f"root/a/{part}"], pins=[decade] * 3)
        cache.mirror = cache.keys()
        cache.request("brief", ttl=1e-6, cost=0.5)
        cache.post("/predictors", name="lirs")
        keys = mixed_keys(300 - 200 * part, 20, part)
        cache.batch(keys, sizes=[1 + len(key) % 3 for key in keys])
        service.http.delete(cache.path + "/predictors/lirs").raise_for_status()
    last_answer = cache.post("/requests", **LAST_CALL)
    status, keys = cache.get(), Keys.of(cache.name)
    wait_for(lambda: client.hget(keys.meta, "snapshot_head") != b"0")

    def text(blob):
        return b64encode(blob).decode()

    return {
        "name": cache.name,
        "keys": sorted(cache.keys()),
        "facts": {fact: status[fact] for fact in FACTS},
        "last_answer": last_answer,
        "meta": {
            name.decode(): value.decode() for name, value in client.hgetall(keys.meta).items()
        },
        "snapshot": text(client.get(keys.snapshot)),
        "snapshot_rest": list(map(text, client.lrange(keys.snapshot_rest, 0, -1))),
        "journal": {
            at.decode(): {name.decode(): text(value) for name, value in fields.items()}
            for at, fields in client.xrange(keys.journal)
        },
        "receipts": {
            text(key): text(value) for key, value in client.hgetall(keys.receipts).items()
        },
        "export": text(service.http.get(cache.path + "/export").content),
    }


if __name__ == "__main__":
    for fixture in FIXTURES.iterdir():
        if fixture.stem not in RELEASED:
            fixture.unlink()
    flags = "--portfolio=lru,sieve,lirs", "--snapshot-steps=300", "--predictor-deadline=30"
    with (
        tempfile.TemporaryDirectory() as folder,
        launch.embedded_redis(Path(folder)) as url,
        Service("--redis-url", url, *flags, program=miniature.program()) as live,
    ):
        for fixture in CURRENT:
            content = record(live, redis.Redis.from_url(url), fixture.stem.rpartition("-")[2])
            with fixture.open("x") as file:
                json.dump(content, file, indent=1)

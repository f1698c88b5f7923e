"""Values that pass through a replica that does not own their cache."""

import httpx
import pytest

from cachefolio.values.contents import PIECE_BYTES
from tests.stack import wait_for
from tests.values.kit import InRedis, Values, noise, status_on


@pytest.fixture
def caches(pair):
    """One cache, at its owner and at the other replica."""
    owned = Values.create(pair.first, 3 * PIECE_BYTES)
    owned.get()
    return owned, owned.at(pair.second)


def test_every_call_is_relayed(caches):
    owned, relayed = caches
    for length in (0, 10, 300_000, 2 * PIECE_BYTES + 1):
        value = noise(length, length)
        for body in (value, iter([value[:3], value[3:]])):
            assert relayed.read("é/ ?") is None
            assert relayed.write("é/ ?", body, cost=1)
            assert relayed.read("é/ ?") == owned.read("é/ ?") == value
            assert relayed.call("HEAD", "é/ ?").headers["Content-Length"] == str(length)
            direct, passed = (each.call("GET", "é/ ?").headers.multi_items() for each in caches)
            assert sorted(dict(direct)) == sorted(name for name, _ in passed)
            assert relayed.call("DELETE", "é/ ?").status_code == 204
    assert owned.get()["time_saved"] == owned.get()["hits"] == 32
    token = relayed.claim("key")
    assert relayed.call("POST", "key", load=token, claim=5).status_code == 204
    assert relayed.write("key", b"value", load=token)


def test_hints_and_costs_reach_the_predictors(pair, caches):
    _, relayed = caches
    relayed.read("key", hints='{"from": "the miss"}')
    pair.patient.seen.clear()
    relayed.write("key", b"value", cost=7)
    relayed.read("key", hints='{"from": "the hit"}')
    events = [seen.call["events"] for seen in pair.patient.seen if seen.call.get("queries")]
    assert [(each["sizes"], each["costs"], each["hints"]) for each in events] == [
        ([5], [7], [{"from": source}]) for source in ("the miss", "the hit")
    ]


def test_a_refusal_does_not_wait_for_the_end_of_the_body(pair, caches):
    owned, relayed = caches
    with relayed.begin_upload("key", f"Content-Length: {2**40}", "Expect: 100-continue") as upload:
        assert status_on(upload) == 413
    with relayed.begin_upload("key", "Transfer-Encoding: chunked") as upload:
        upload.sendall(b"%x\r\n" % 2**30 + bytes(3 * PIECE_BYTES + 1))
        assert status_on(upload) == 413
    with relayed.begin_upload("key", f"Content-Length: {2 * PIECE_BYTES}") as upload:
        upload.sendall(bytes(PIECE_BYTES + 1))
    assert relayed.read("key") is None
    wait_for(lambda: not InRedis(pair.redis.client).pieces(owned.name))
    assert "Traceback" not in pair.first.output() + pair.second.output()


def test_a_damaged_later_piece_cuts_the_answer_short_once(pair, caches):
    (owned, relayed), store = caches, InRedis(pair.redis.client)
    owned.write("key", noise(2 * PIECE_BYTES))
    store.replace(max(store.pieces(owned.name)), bytes(PIECE_BYTES))
    with pytest.raises(httpx.RemoteProtocolError):
        relayed.read("key")
    assert relayed.read("key") is None


def test_when_the_owner_dies_a_short_upload_goes_on_and_a_long_one_is_refused(pair, caches):
    (owned, relayed), store = caches, InRedis(pair.redis.client)
    owned.write("long", b"old")
    with (
        relayed.begin_upload("short", "Content-Length: 5", "Expect: 100-continue") as short,
        relayed.begin_upload("long", f"Content-Length: {2 * PIECE_BYTES}") as long,
    ):
        assert status_on(short) == 100
        short.sendall(b"va")
        long.sendall(bytes(PIECE_BYTES + 1))
        wait_for(lambda: len(store.pieces(owned.name)) == 2)
        pair.first.kill()
        short.sendall(b"lue")
        assert (status_on(short), status_on(long)) == (200, 503)
    assert (relayed.read("short"), relayed.read("long")) == (b"value", b"old")
    wait_for(lambda: sorted(store.pieces(owned.name).values()) == [b"old", b"value"])

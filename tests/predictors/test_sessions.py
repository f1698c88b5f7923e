import pytest

from cachefolio_predictors import FurthestArrival, catalog
from cachefolio_predictors.protocol import Call, Events, OutOfStep, Reply, Start
from cachefolio_predictors.session import InvalidCallError
from cachefolio_predictors.sessions import MAX_SESSIONS, Counts, Sessions

LRU = catalog.load("lru")
START = Call(0, 0, start=Start(2, 0))
PROBE = Call(0, 0)


@pytest.mark.parametrize(
    ("factory", "reads_hints"),
    [
        (LRU, False),
        (catalog.load("lhd"), True),
        (FurthestArrival.using(lambda key, size, cost: 1), False),
        (FurthestArrival.using(lambda key, size, cost, hints: 1), True),
    ],
)
def test_a_reply_to_hints_says_whether_the_predictor_reads_them(factory, reads_hints):
    sessions, hinted = Sessions(factory), Events(["a"], hints=[{"n": 1}])
    assert not sessions.call("cache", START).reads_hints
    assert sessions.call("cache", Call(0, 0, hinted)).reads_hints == reads_hints


def test_a_transcript_with_a_change_of_owner():
    sessions = Sessions(LRU)
    one = Events(["d"])
    for call, outcome in [
        (Call(1, 7, one, [1]), OutOfStep(None)),
        (Call(1, 7, Events(["a", "b"]), start=Start(2, 0)), Reply([])),
        (Call(1, 9, Events(["c"]), [0, 1], warmups=[0]), Reply([None, (["b", "c"], [])])),
        (Call(2, 9, one, [1]), OutOfStep(10)),
        (Call(1, 10, one, [1]), OutOfStep(None)),
        (Call(1, 0, start=Start(2, 0)), OutOfStep(None)),
        (Call(2, 10, one, [1]), Reply([(["d"], ["b"])])),
    ]:
        assert sessions.call("cache", call) == outcome
    assert sessions.counts == Counts(calls=3, queries=3, answers=2, events=4)


def test_an_invalid_call_neither_restarts_a_session_nor_raises_its_epoch():
    sessions = Sessions(LRU)
    sessions.call("cache", Call(0, 0, Events(["a"]), start=Start(2, 0)))
    with pytest.raises(InvalidCallError):
        sessions.call("cache", Call(9, 0, queries=[1], start=Start(2, 0)))
    assert sessions.call("cache", Call(0, 1, queries=[0])) == Reply([(["a"], [])])


def test_only_idle_sessions_are_released():
    now = 0
    sessions = Sessions(LRU, idle_seconds=100, clock=lambda: now)
    sessions.call("busy", START)
    sessions.call("idle", START)
    now = 99
    sessions.release_idle()
    assert len(sessions) == 2
    sessions.call("busy", PROBE)
    now = 101
    sessions.release_idle()
    assert [sessions.call(name, PROBE) for name in ("busy", "idle")] == [Reply([]), OutOfStep(None)]


def test_past_the_limit_the_least_recently_called_session_makes_room():
    sessions = Sessions(LRU, limit=2)
    for name, call in [("a", START), ("b", START), ("b", START), ("a", PROBE), ("c", START)]:
        sessions.call(name, call)
    assert [sessions.call(name, PROBE) for name in "abc"] == [Reply([]), OutOfStep(None), Reply([])]
    assert MAX_SESSIONS > 10_000

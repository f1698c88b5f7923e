"""A sick predictor costs one deadline, leaves the rotation, and earns its way back."""

import random
from collections import OrderedDict
from itertools import pairwise
from types import SimpleNamespace

import pytest

from cachefolio.portfolio.link import FIRST_BACKOFF_SECONDS
from tests.faults import ailments
from tests.faults.ailments import Patient
from tests.faults.servers import PredictorServer, together
from tests.stack import Service, external, wait_for

LOOP = [f"k{index}" for index in range(60)]
"""With a capacity of 50, LRU never hits on this and MRU nearly always does."""


@pytest.fixture(scope="module")
def ward(redis_url):
    with (
        together(PredictorServer("mru"), PredictorServer("lru")) as servers,
        Patient(servers[0]) as mru,
        Patient(servers[1]) as lru,
    ):
        flags = external(redis_url, {"mru": mru.url, "lru": lru.url})
        with Service(*flags, "--predictor-deadline", 1) as service:
            yield SimpleNamespace(service=service, mru=mru, lru=lru)
            assert "Traceback" not in service.output()


@pytest.fixture
def cache(ward):
    # The last predictor leads, and so is queried at nearly every step.
    cache = ward.service.create(capacity=50, predictors=["lru", "mru"])
    cache.batch(LOOP)
    wait_until_healthy(cache)
    yield cache
    assert cache.keys() == cache.mirror
    ward.service.http.delete(cache.path)


def wait_until_healthy(cache):
    wait_for(lambda: set(cache.health().values()) == {"healthy"})


def status_of(cache, name):
    return next(each for each in cache.get()["predictors"] if each["name"] == name)


def queried(cache, count):
    return [cache.request(key)[3] for key in LOOP[:count]]


@pytest.mark.parametrize(
    ("ailment", "problem"),
    [
        (ailments.hang, "did not answer within"),
        (ailments.drip, "did not answer within"),
        (ailments.garbage, "is not HTTP"),
        (ailments.broken_chunks, "is not HTTP"),
        (ailments.not_json, "does not follow the protocol"),
        (ailments.deep_json, "does not follow the protocol"),
        (ailments.huge, "is larger than"),
        (ailments.error, "status 500"),
        (ailments.surplus, "answers to"),
    ],
)
def test_a_sick_predictor_is_queried_once_and_returns_when_it_is_well(
    ward, cache, ailment, problem
):
    with ward.mru.suffering(ailment) as spoiled:
        assert queried(cache, 12).count("mru") == 1
        assert sum("queries" in seen.call for seen in spoiled) <= 1
        assert status_of(cache, "mru")["health"] == "down"
        wait_for(lambda: problem in status_of(cache, "mru")["problem"], seconds=20)
    wait_for(lambda: "mru" in queried(cache, 4) and status_of(cache, "mru")["problem"] is None)


def test_probes_back_off(ward, cache):
    with ward.mru.suffering(ailments.error) as spoiled:
        queried(cache, 4)
        wait_for(lambda: len(spoiled) >= 5)
    # Only lower bounds, which a slow machine cannot break.
    for doublings, (earlier, later) in enumerate(pairwise(spoiled[:5])):
        assert "queries" not in later.call
        assert later.at - earlier.at >= 0.9 * FIRST_BACKOFF_SECONDS * 2**doublings


@pytest.mark.parametrize("ailment", [ailments.lie, ailments.silence])
def test_one_that_passes_the_probes_but_fails_each_query_also_backs_off(ward, cache, ailment):
    with ward.mru.suffering(ailment) as spoiled:

        def relapses():
            queried(cache, 2)
            # Each return to the rotation begins with a call for the whole state.
            times = [seen.at for seen in spoiled if "full" in seen.call]
            return len(times) >= 3 and times

        times = wait_for(relapses)
    for doublings, (earlier, later) in enumerate(pairwise(times), 1):
        assert later - earlier >= 0.9 * FIRST_BACKOFF_SECONDS * 2**doublings


def test_a_crashed_predictor_loses_its_weight_and_earns_it_back(ward, cache):
    def weight_after_more_loops():
        cache.batch(LOOP * 5)
        return status_of(cache, "mru")["weight"]

    wait_for(lambda: weight_after_more_loops() > 0.9)
    ward.mru.predictor.kill()
    try:
        for _ in range(5):
            cache.batch(LOOP[:10] * 100)  # LRU is perfect here, and the absent one must not be.
        assert status_of(cache, "mru")["weight"] < 0.5
    finally:
        ward.mru.predictor.start()
    wait_for(lambda: weight_after_more_loops() > 0.9)
    assert sum(hit for hit, *_ in cache.batch(LOOP * 5)) > 150


@pytest.mark.parametrize("strategy", ["vote", "bandit"])
def test_with_all_down_the_decisions_are_exactly_lru(ward, strategy):
    cache = ward.service.create(capacity=50, strategy=strategy)
    draw, requested = random.Random(0), []

    def report(keys):
        requested.extend(keys)
        return cache.batch(keys)

    report(LOOP * 5)
    with ward.mru.suffering(ailments.error), ward.lru.suffering(ailments.error):
        wait_for(lambda: report(LOOP) and cache.get()["fallback"] == "lru")
        assert set(cache.health().values()) == {"down"}
        recent_first = dict.fromkeys(key for key in reversed(requested) if key in cache.mirror)
        model = OrderedDict.fromkeys(reversed(recent_first))
        keys = [f"k{draw.randrange(100)}" for _ in range(1000)]
        for key, decision in zip(keys, cache.batch(keys), strict=True):
            hit = key in model
            victims = [] if hit else [model.popitem(last=False)[0]]
            model[key] = None
            model.move_to_end(key)
            assert decision == (hit, not hit, victims, None)
    wait_until_healthy(cache)
    assert cache.get()["fallback"] is None
    assert cache.request("k0")[3] is not None
    ward.service.http.delete(cache.path)

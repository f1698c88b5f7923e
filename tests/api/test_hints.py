"""Hints over HTTP, from the routes to a predictor's process."""

import json
import shutil
import time

import pytest

from tests import listener
from tests.predictors.test_server import predictor
from tests.stack import Cache, Service, external, unique_name


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("diaries")


@pytest.fixture(scope="module")
def listening(redis_url, folder):
    shutil.copy(listener.__file__, folder)
    with (
        predictor("listener:Diarist", cwd=folder) as (_, url),
        Service(*external(redis_url, {"diarist": url})) as service,
    ):
        yield service


def heard(folder, capacity):
    return [*map(json.loads, (folder / f"{capacity}.jsonl").read_text().splitlines())]


def test_the_predictor_hears_them_from_every_route_and_again_after_an_import(listening, folder):
    cache, markup = listening.create(capacity=10), {'<b>"\n': "é😀</b>", "n": -3, "f": 0.25}
    cache.request("a", hints=markup, time=1)
    cache.batch(["b", "c", "d"], hints=[{"n": 1}, None, {}], times=[2, 3, 4])
    cache.post("/chain", keys=["x", "xy"], hints={"stop": "tool"}, time=5)
    late = cache.post("/hints", key="xy", hints={"tokens": 7}, time=6)
    assert late == {"step": 6, "revision": 6, "hinted": ["xy"]}
    assert cache.post("/hints", key="absent", hints={"tokens": 8})["hinted"] == []
    export = listening.http.get(f"{cache.path}/export").content
    expected = [
        ["a", markup, 1],
        ["b", {"n": 1}, 2],
        ["c", None, 0],
        ["d", None, 0],
        ["x", {"stop": "tool"}, 5],
        ["xy", {"stop": "tool"}, 5],
        ["late", "xy", {"tokens": 7}, 6],
    ]
    cache.request("e")
    status = cache.get()
    assert (status["hinted"], status["predictors"][0]["reads_hints"]) == (4, True)
    assert heard(folder, 10) == [*expected, ["e", None, 0]]

    copy = Cache(listening, unique_name())
    listening.http.put(f"{copy.path}/import", content=export).raise_for_status()
    copy.request("f")
    assert heard(folder, 10) == [*expected, ["f", None, 0]]


def test_without_a_time_they_come_with_the_present(listening, folder):
    cache = listening.create(capacity=11)
    cache.request("a", hints={"next_use": 5})
    cache.post("/hints", key="a", hints={"next_use": 6})
    cache.batch(["b"], hints=[{"next_use": 7}])
    assert [each[-1] for each in heard(folder, 11)] == pytest.approx([time.time()] * 3, abs=600)


def bodies(hints):
    yield "/requests", {"key": "a", "hints": hints}, "hints"
    yield "/batch", {"keys": ["b", "a"], "hints": [None, hints]}, "hints[1]"
    yield "/chain", {"keys": ["a", "ab"], "hints": hints}, "hints"
    yield "/hints", {"key": "a", "hints": hints}, "hints"


def test_a_retry_is_the_same_call_only_with_the_same_hints(listening, folder):
    cache = listening.create(capacity=12)
    calls = map(bodies, ({"a": 1, "b": "x"}, {"b": "x", "a": 1}, {"a": 1, "b": "y"}))
    for (route, first, _), (_, same, _), (_, other, _) in zip(*calls, strict=True):
        headers = {"Idempotency-Key": route}
        assert cache.post(route, headers, **first) == cache.post(route, headers, **same)
        refusal = listening.http.post(cache.path + route, json=other, headers=headers).json()
        assert refusal["type"].endswith("idempotency-key-reused")
    cache.request("last")
    assert len(heard(folder, 12)) == 7


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        (dict.fromkeys("abcdefghi", 1), "a request takes at most 8 hints, not 9"),
        ({"a": "x" * 512}, "the hints take more than 512 bytes"),
        ({"{cause}": True}, "hint '{cause}' must be a string or a number"),
        ({"a": {"b": 1}}, "hint 'a' must be a string or a number"),
        ({"a": 10**30}, "hint 'a' must be a finite number"),
        ({"a": float("nan")}, "hint 'a' must be a finite number"),
        ({"\ud800": 1}, "a hint must not hold a lone surrogate"),
        ({"": 1}, "a hint's name must be a string, and not empty"),
        ("tool", "hints must be an object"),
    ],
)
def test_hints_past_the_limits_get_a_422_that_names_the_cause(listening, hints, cause):
    cache, headers = listening.create(capacity=13), {"Content-Type": "application/json"}
    for route, body, place in bodies(hints):
        answer = listening.http.post(cache.path + route, content=json.dumps(body), headers=headers)
        assert answer.status_code == 422
        assert answer.json()["detail"].startswith(f"{place}: {cause}")
    assert cache.get()["steps"] == 0


def test_a_batch_needs_an_item_for_each_key(listening):
    body = {"keys": ["a", "b"], "hints": [{"n": 1}]}
    answer = listening.http.post(listening.create(capacity=13).path + "/batch", json=body)
    assert "hints has 1 items for 2 keys" in answer.json()["detail"]

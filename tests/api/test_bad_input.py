import json

import pytest

from cachefolio.api.gate import MAX_BODY_BYTES
from tests.stack import unique_name

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def cache(service):
    return service.create(capacity=3, predictors=["lru"])


def assert_problem(response, status, cause):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    assert cause in response.json()["detail"] and len(response.text) < 2000


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("requests", b'{"key": ', 400, "not valid JSON"),
        ("requests", b'{"key": "\xff"}', 400, "not valid JSON"),
        ("requests", b"[" * 100_000, 400, "not valid JSON"),
        ("requests", b'{"key": "a"} x', 400, "Extra data at character 13"),
        ("requests", b'{"key": %s}' % (b"1" * 5000), 400, "not valid JSON"),
        ("requests", b'{"key": "a", "size": 1, "size": 0}', 422, "size"),
        ("requests", {"key": "a", "size": 2.0}, 422, "size"),
        ("requests", {"key": "a", "size": "2"}, 422, "size"),
        ("chain", {"keys": "a"}, 422, "keys"),
        ("requests", b"", 422, "body: Field required"),
        ("requests", [], 422, "body"),
        ("requests", {}, 422, "key: Field required"),
        ("requests", {"key": ""}, 422, "must not be empty"),
        ("requests", {"key": "é" * 2049}, 422, "too long"),
        ("requests", {"key": "\ud800"}, 422, "surrogate"),
        ("requests", {"key": True}, 422, "string or an integer"),
        ("requests", {"key": 1.5}, 422, "string or an integer"),
        ("requests", {"key": "a", "size": 0}, 422, "size"),
        ("requests", {"key": "a", "size": 10**30}, 422, "size"),
        ("requests", {"key": "a", "cost": float("nan")}, 422, "cost"),
        ("requests", {"key": "a", "cost": 10**400}, 422, "cost"),
        ("requests", {"key": "a", "ttl": 0}, 422, "ttl"),
        ("requests", {"key": "a", "tll": 5}, 422, "tll"),
        ("requests", {"key": "a", "\ud800": 5}, 422, ""),
        ("batch", {"keys": []}, 422, "at least 1"),
        ("batch", {"keys": ["a", ""]}, 422, "keys[1]"),
        ("batch", {"keys": ["a"] * 10_001}, 422, "at most 10000"),
        ("batch", {"keys": ["a", "b"], "sizes": [1]}, 422, "sizes has 1 items for 2 keys"),
        ("batch", {"keys": ["a"], "costs": []}, 422, "costs has 0 items"),
        ("invalidate", {}, 422, "either keys or prefix"),
        ("invalidate", {"keys": ["a"], "prefix": "a"}, 422, "either keys or prefix"),
        ("invalidate", {"prefix": "\ud800"}, 422, "prefix"),
        ("seed", {"keys": list("abcd")}, 409, "only 3 of the capacity is free"),
        ("resize", {"capacity": 0}, 422, "capacity"),
        ("predictors", {"name": "http://127.0.0.1:1"}, 422, "unknown predictor"),
        ("predictors", {"name": "lru"}, 409, "already"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_body_is_refused_and_takes_no_step(service, cache, route, body, status, cause):
    content = body if isinstance(body, bytes) else json.dumps(body)
    response = service.http.post(f"{cache.path}/{route}", content=content, headers=JSON)
    assert_problem(response, status, cause)
    assert cache.get()["revision"] == 0


@pytest.mark.parametrize(
    ("content_type", "body", "key"),
    [
        ("Application/JSON ; charset=UTF-8", b'{"key": -0, "size": null}', "0"),
        ("application/cachefolio+json", b'{"key": %d}' % 10**30, str(10**30)),
        ("application/json", b'\xef\xbb\xbf{"key": "\\ud83d\\ude00"}', "\U0001f600"),
        ("application/json", '{"key": "é"}'.encode("utf-16"), "é"),
    ],
)
def test_unusual_json_is_taken(service, content_type, body, key):
    cache = service.create(capacity=3, predictors=["lru"])
    service.http.post(
        f"{cache.path}/requests", content=body, headers={"Content-Type": content_type}
    )
    assert cache.keys() == {key}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"capacity": 0}, "capacity"),
        ({"capacity": 2**60}, "capacity"),
        ({"capacity": "5"}, "capacity"),
        ({"m": 1}, "m:"),
        ({"seed": -1}, "seed"),
        ({"seed": "7"}, 'or "random"'),
        ({"seed": True}, "seed"),
        ({"strategy": "best"}, "'vote' or 'bandit'"),
        ({"predictors": []}, "predictors"),
        ({"predictors": ["lru", "nope"]}, "unknown predictor 'nope'; this service has lru"),
        ({"predictors": ["lru", "lru"]}, "twice"),
        ({"exploration_rate": 0.1}, "only to strategy bandit"),
    ],
)
def test_bad_settings_create_nothing(service, settings, cause):
    path = f"/v1/caches/{unique_name()}"
    assert_problem(service.http.put(path, json={"capacity": 5} | settings), 422, cause)
    assert_problem(service.http.post(f"{path}/requests", json={"key": "a"}), 404, "no cache named")


@pytest.mark.parametrize("name", ["a{b}", "a:b", "-a", "a%0A", "é", "a" * 129])
def test_a_name_that_could_leave_its_redis_key_is_refused(service, name):
    assert_problem(service.http.put(f"/v1/caches/{name}", json={"capacity": 1}), 422, "name")
    assert_problem(service.http.post(f"/v1/caches/{name}/requests", json={"key": 1}), 422, "name")


def test_a_body_past_the_limit_is_refused_with_or_without_a_length(service, cache):
    megabytes = [b" " * 2**20] * (MAX_BODY_BYTES // 2**20 + 1)
    for content in (b"".join(megabytes), iter(megabytes)):
        response = service.http.post(f"{cache.path}/batch", content=content, headers=JSON)
        assert_problem(response, 413, "16 MiB")


def test_other_mistakes_name_their_cause(service, cache):
    http, path = service.http, cache.path
    assert_problem(http.post(f"{path}/requests", data={"key": "a"}), 415, "Content-Type")
    assert_problem(http.get(f"{path}/requests"), 405, "GET")
    assert_problem(http.get("/v2"), 404, "no such route")
    assert_problem(http.get(f"{path}/keys?cursor=%25"), 422, "cursor")
    assert_problem(http.delete(f"{path}/predictors/lru"), 409, "last predictor")
    long_key = {"Idempotency-Key": "k" * 256}
    assert_problem(http.post(f"{path}/requests", json={"key": 1}, headers=long_key), 422, "255")


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        ("/v1/caches/default", "GET, HEAD, PUT, DELETE"),
        ("/v1/caches/default/batch", "POST"),
        ("/healthz", "GET, HEAD"),
        ("/docs", "GET, HEAD"),
    ],
)
def test_a_wrong_method_is_told_every_right_one(service, path, allowed):
    response = service.http.patch(path)
    assert (response.status_code, response.headers["allow"]) == (405, allowed)


def test_head_is_get_without_the_body(service, cache):
    for path in ("/healthz", "/readyz", "/docs", f"{cache.path}/keys", "/v1/caches/absent"):
        head, get = service.http.head(path), service.http.get(path)
        assert (head.status_code, head.content) == (get.status_code, b"")
        assert head.headers["content-length"] == str(len(get.content))

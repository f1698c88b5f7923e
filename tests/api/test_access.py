"""Tokens and the operator's limits, on a service with a Redis of its own."""

import signal
from concurrent.futures import ThreadPoolExecutor, as_completed

import psutil
import pytest

from tests.stack import Service

USE, ADMIN = ({"Authorization": f"Bearer {token}"} for token in ("use-secret", "admin-secret"))


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    flags = [
        *("--data-dir", tmp_path_factory.mktemp("data"), "--portfolio", "lru"),
        *("--token", "use-secret", "--admin-token", "admin-secret"),
        *("--predictor-token", "predictor-secret", "--predictor-deadline", 30),
        *("--max-caches", 3, "--max-queued", 2, "--snapshot-steps", 50, "--feed-steps", 100),
    ]
    with Service(*flags) as service:
        yield service
        assert "secret" not in service.output()


def test_every_route_under_v1_needs_a_token(guarded):
    paths = guarded.http.get("/openapi.json").json()["paths"]
    calls = [(verb, path) for path in paths for verb in paths[path] if path.startswith("/v1")]
    assert len(calls) > 15
    for verb, path in [*calls, ("get", "/metrics")]:
        for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "use-secret"}):
            url = path.format(name="default", predictor="lru", key="a")
            response = guarded.http.request(verb, url, headers=headers)
            assert response.status_code == 401
            assert response.headers["www-authenticate"].endswith("Bearer")
    assert [guarded.http.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]


def test_the_use_token_takes_steps_and_does_not_administer(guarded):
    path = "/v1/caches/default"
    for headers in (USE, ADMIN):
        answer = guarded.http.post(f"{path}/requests", json={"key": "a"}, headers=headers)
        assert answer.json()["queried"] == "lru"
    assert guarded.http.get(path, headers=USE).json()["predictors"][0]["health"] == "healthy"
    for verb, route in [
        ("PUT", ""),
        ("DELETE", ""),
        ("POST", "/resize"),
        ("POST", "/predictors"),
        ("DELETE", "/predictors/lru"),
        ("GET", "/export"),
        ("PUT", "/import"),
    ]:
        assert guarded.http.request(verb, path + route, headers=USE).status_code == 403


def test_the_number_of_caches_is_limited(guarded):
    def put(name):
        return guarded.http.put(f"/v1/caches/{name}", json={"capacity": 1}, headers=ADMIN)

    assert [put(name).status_code for name in "abca"] == [201, 201, 422, 200]
    assert "limit of 3 caches" in put("c").json()["detail"]
    guarded.http.delete("/v1/caches/a", headers=ADMIN)
    assert put("c").status_code == 201


def test_a_full_queue_answers_429_and_takes_no_step(guarded):
    path = "/v1/caches/default"
    before = guarded.http.get(path, headers=USE).json()["steps"]
    children = psutil.Process(guarded.process.pid).children()
    [predictor] = [child for child in children if "predictor" in child.cmdline()]
    predictor.send_signal(signal.SIGSTOP)
    with ThreadPoolExecutor(8) as pool:
        try:
            calls = [
                pool.submit(guarded.http.post, f"{path}/requests", json={"key": key}, headers=USE)
                for key in range(8)
            ]
            first = next(as_completed(calls)).result()
        finally:
            predictor.send_signal(signal.SIGCONT)
    assert (first.status_code, first.headers["retry-after"]) == (429, "1")
    served = sum(call.result().status_code == 200 for call in calls)
    assert guarded.http.get(path, headers=USE).json()["steps"] == before + served


def test_the_feed_says_when_a_client_is_too_far_behind(guarded):
    path = "/v1/caches/default"
    for _ in range(8):
        batch = guarded.http.post(f"{path}/batch", json={"keys": list(range(50))}, headers=USE)
    recent = {"after": batch.json()["first_step"] + 49 - 100}
    assert (
        len(guarded.http.get(f"{path}/decisions", params=recent, headers=USE).json()["decisions"])
        == 100
    )
    behind = guarded.http.get(f"{path}/decisions", params={"after": 1}, headers=USE)
    assert (behind.status_code, behind.json()["type"]) == (410, "urn:cachefolio:too-far-behind")

"""The routes of a cache of values."""

import time

import httpx
import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from tests.stack import Service, external, unique_name, wait_for
from tests.values.kit import Values, status_on


@pytest.fixture
def cache(service):
    return Values.create(service, 1000)


def counts(cache, *names):
    status = cache.get()
    return [status[name] for name in names]


def kind(response):
    return response.status_code, response.json()["type"].rpartition(":")[2]


def test_a_miss_and_its_write_are_one_step_and_the_counts_are_of_reads(cache):
    assert cache.read("a") is None
    assert cache.read("never filled") is None
    assert cache.write("a", b"value", cost=2.5)
    assert cache.read("a") == cache.read("a") == b"value"
    assert [cache.call("HEAD", key).status_code for key in "ab"] == [200, 404]
    assert counts(cache, "steps", "hits", "misses", "used", "time_saved") == [3, 2, 2, 5, 5.0]
    assert sum(each["queries"] for each in cache.get()["predictors"]) == 3
    assert [cache.call("DELETE", "a").status_code for _ in range(2)] == [204, 204]
    assert cache.read("a") is None


def test_the_cost_is_the_time_from_the_miss_and_outlasts_an_overwrite(cache):
    began = time.monotonic()
    cache.read("slow")
    time.sleep(0.2)
    cache.write("slow", b"old")
    longest = time.monotonic() - began
    cache.write("slow", b"new")
    cache.write("never missed", b"its cost is unknown")
    assert cache.read("slow") and cache.read("never missed")
    assert 0.2 <= cache.get()["time_saved"] <= longest


def test_a_ttl_belongs_to_one_write(cache):
    cache.write("lasting", b"old", ttl=0.05)
    cache.write("lasting", b"new")
    cache.write("brief", b"old")
    cache.write("brief", b"new", ttl=0.05)
    wait_for(lambda: cache.call("HEAD", "brief").status_code == 404)
    assert (cache.read("brief"), cache.read("lasting")) == (None, b"new")
    assert cache.keys() == {"lasting"}


def test_a_pin_outlasts_an_overwrite_but_never_keeps_a_replaced_value(cache):
    for key in "ab":
        cache.write(key, bytes(400))
    cache.post("/pin", keys=["a", "b"], ttl=600)
    assert cache.write("a", b"x" * 500)
    assert not cache.write("c", bytes(200))
    assert not cache.write("b", bytes(600))
    assert [cache.read(key) for key in "abc"] == [b"x" * 500, None, None]
    assert counts(cache, "used", "pinned") == [500, 1]


def test_a_repeated_write_does_not_bring_a_deleted_value_back(cache):
    headers = {"Idempotency-Key": "once"}
    for _ in range(2):
        assert cache.write("key", b"value", headers=headers)
        assert cache.get()["steps"] == 1
        cache.call("DELETE", "key")
    assert kind(cache.call("PUT", "key", b"other", headers)) == (422, "idempotency-key-reused")


def test_no_two_keys_collide(cache):
    keys = [
        *("a", "A", "a/", "/a", "a//b", "a/b", "a%2Fb", ".", "..", "../../etc/passwd", "a\\b"),
        *("a\n", "a\0", "a b", "a+b", "a?b", "a#b", "é", "e\u0301", "\ufffd", "import", "k" * 4096),
    ]
    for number, key in enumerate(keys):
        cache.write(key, b"%d" % number)
    assert [int(cache.read(key)) for key in keys] == list(range(len(keys)))
    assert cache.keys() == set(keys)
    http, base = cache.service.http, f"{cache.path}/values/"
    assert http.get(base + "a?b").content == cache.read("a?b")
    for bad in ("%FF", "a?%FF", "", "k" * 4097):
        assert kind(http.put(base + bad, content=b"x")) == (422, "invalid-input")


@pytest.mark.parametrize(
    "header",
    [
        *(f"Cachefolio-Cost: {text}" for text in ("-1", "nan", "inf", "1e999", "1_0", "", "1s")),
        *("Cachefolio-TTL: 0", "Cachefolio-TTL: 1e12", "Cachefolio-Bypass: no"),
        *(f"Cachefolio-Hints: {text}" for text in ("a=1", "[1]", '{"a":[]}', "[" * 9000)),
        *("Content-Encoding: gzip", "Content-Range: bytes 0-2/9"),
    ],
    ids=lambda header: header[:30],
)
def test_a_bad_header_is_named_and_changes_nothing(cache, header):
    name, value = header.split(": ")
    cache.write("key", b"old")
    response = cache.call("PUT", "key", b"new", {name: value})
    assert response.status_code == 422 and name in response.json()["detail"]
    assert cache.read("key") == b"old"


def test_a_value_that_can_never_fit_is_refused_before_its_body(cache):
    assert cache.write("key", bytes(1000))
    with cache.begin_upload("key", "Content-Length: 1001", "Expect: 100-continue") as connection:
        assert status_on(connection) == 413
        while connection.recv(1000):  # It closes, since the body may or may not follow.
            pass
    assert kind(cache.call("PUT", "key", iter([bytes(1000), b"x"]))) == (413, "too-large")
    assert cache.read("key") == bytes(1000)


def test_a_browser_is_told_not_to_run_a_value(service):
    cache = Values.create(service)
    for page in (b"<script></script>", b"<script></script>" * 100_000):
        cache.write("page.html", page, headers={"Content-Type": "text/html"})
        headers = cache.call("GET", "page.html").headers
        assert headers["Content-Type"] == "application/octet-stream"
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert "sandbox" in headers["Content-Security-Policy"]


def test_the_two_kinds_of_cache_refuse_each_others_routes(service, cache):
    for route in ("batch", "chain", "seed"):
        response = service.http.post(f"{cache.path}/{route}", json={"keys": ["a"]})
        assert kind(response) == (409, "conflict")
    plain = Values(service, service.create(capacity=10).name)
    for method in ("GET", "PUT", "DELETE"):
        assert kind(plain.call(method, "key")) == (409, "conflict")
        assert kind(Values(service, "missing").call(method, "key")) == (404, "unknown-cache")
        assert kind(Values(service, "no{name}").call(method, "key")) == (422, "invalid-input")
    assert counts(cache, "revision") == counts(plain, "revision") == [0]


def test_bypass_is_on_unless_refused(service, cache):
    assert counts(cache, "values", "bypass") == [True, True]
    assert counts(Values.create(service, bypass=False), "bypass") == [False]


def test_a_write_can_rule_out_bypass(service):
    cache = Values.create(service, 1000, predictors=["lhd"])
    for key in "abcdefghij" * 5:
        assert cache.read(key) or cache.write(key, bytes(100), cost=10)
    assert not cache.write("bulky", bytes(900), cost=0.001)
    assert cache.write("as bulky", bytes(900), cost=0.001, bypass="false")
    assert counts(cache, "pinned") == [0]


def test_the_commands_show_the_time_saved_and_say_that_exports_have_no_values(service, tmp_path):
    def run(*words):
        result = CliRunner().invoke(main, ["cache", *words, "--url", service.url])
        assert result.exit_code == 0, result.output
        return " ".join(result.output.split())

    cache, copy = Values(service, unique_name()), Values(service, unique_name())
    run("create", cache.name, "--values", "--capacity", "1MiB")
    cache.read("key"), cache.write("key", b"value", cost=150), cache.read("key"), cache.read("no")
    assert "hits 1 (33.3%)" in run("show", cache.name)
    assert "time saved 2.5 min" in run("show", cache.name)
    assert "carries no values" in run("export", cache.name, str(tmp_path / "export"))
    assert "carries no values" in run("import", copy.name, str(tmp_path / "export"))
    assert (copy.read("key"), copy.keys(), cache.read("key")) == (None, set(), b"value")
    assert copy.write("key", b"its own") and copy.read("key") == b"its own"


def test_a_read_token_only_reads(redis_url, predictor_urls):
    tokens = "--token", "write:r", "--read-token", "reader"
    with Service(*external(redis_url, predictor_urls), *tokens) as service:
        service.http.headers["Authorization"] = "Bearer write:r"
        cache = Values.create(service)
        url, status = cache.url("key"), service.url + cache.path
        with httpx.Client(trust_env=False) as http:
            assert http.get(url).headers["WWW-Authenticate"].startswith("Basic ")
            for wrong in ("Basic !", "Basic é", "Basic", "Basic cmVhZGVyOg==", "Bearer"):
                assert http.get(url, headers={"Authorization": wrong.encode()}).status_code == 401
            assert http.put(url, content=b"value", auth=("anybody", "write:r")).is_success
            assert http.get(url, auth=("", "reader")).content == b"value"
            assert http.get(status, auth=("", "write:r")).status_code == 401
            http.headers["Authorization"] = "Bearer reader"
            assert http.head(url).is_success and http.get(status).is_success
            for refused in (
                *(http.request(method, url) for method in ("PUT", "DELETE", "POST")),
                http.post(f"{status}/invalidate", json={"prefix": ""}),
                http.get(f"{status}/export"),
                http.delete(status),
            ):
                assert kind(refused) == (403, "forbidden")
            missed = http.get(cache.url("other"), headers={"Cachefolio-Claim": "600"})
            assert "Cachefolio-Load" not in missed.headers
        assert cache.claim("other") and cache.read("key") == b"value"


@pytest.mark.parametrize("flags", [[], ["--token", "same"]])
def test_a_read_token_needs_another_token(flags):
    result = CliRunner().invoke(main, ["serve", "--read-token", "same", *flags])
    assert result.exit_code == 2 and "--read-token" in result.output

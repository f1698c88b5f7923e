"""Input that is small to send and would be large to hold, at a service with little memory."""

import http.client
import json
import resource
import socket
import sys
from contextlib import ExitStack, suppress

import psutil
import pytest
import zstandard

from cachefolio.api.gate import MAX_BODY_BYTES, MAX_HELD_BYTES
from cachefolio.api.spool import MAX_IMPORT_BYTES
from cachefolio.caching.limits import MAX_BATCH
from cachefolio_predictors.bounded_http import MAX_HEAD_BYTES
from tests.stack import Service, external, unique_name, wait_for

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs prlimit")

MIB = 2**20
HEADROOM = 300 * MIB
JSON = {"Content-Type": "application/json"}
TOKEN = "Authorization: Bearer secret"


@pytest.fixture(scope="module")
def capped(redis_url, predictor_urls):
    with Service(*external(redis_url, predictor_urls), "--token", "secret") as service:
        service.http.headers["Authorization"] = "Bearer secret"
        cap = psutil.Process(service.process.pid).memory_info().data + HEADROOM
        resource.prlimit(service.process.pid, resource.RLIMIT_DATA, (cap, cap))
        yield service
        assert "Traceback" not in service.output()


@pytest.fixture(scope="module")
def cache(capped):
    return capped.create(capacity=3, predictors=["lru"])


def connect(service):
    url = service.http.base_url
    return socket.create_connection((url.host, url.port), timeout=60)


def head(*lines):
    return "".join(f"{line}\r\n" for line in lines).encode()


def answer_on(connection):
    answer = http.client.HTTPResponse(connection)
    answer.begin()
    return answer.status, json.loads(answer.read())


def repeated(start, item, end, size=MAX_BODY_BYTES):
    return start + item * ((size - len(start + end)) // len(item)) + end


def unknown_fields(count):
    return b'{"key":"a"%s}' % b"".join(b',"%x":0' % number for number in range(count))


BODIES = {
    "unknown fields": lambda: unknown_fields(1_300_000),
    "fewer unknown fields": lambda: unknown_fields(100_000),
    "objects": lambda: repeated(b'{"keys":[', b"{},", b"{}]}"),
    "lists": lambda: repeated(b'{"keys":[', b"[[[[]]]],", b"[]]}"),
    "fewer lists": lambda: repeated(b"[", b"[[[]]],", b"0]", MIB),
    "strings": lambda: repeated(b'{"keys":[', b'"ab",', b'"a"]}'),
    "nesting": lambda: repeated(b"", b"[", b""),
    "after an escaped quote": lambda: repeated(b'["\\"",', b"{},", b"0]"),
    "after an escaped backslash": lambda: repeated(b'["\\\\",', b"{},", b"0]"),
    "after a quote's byte in UTF-16": lambda: ('["\u2200",' + "{}," * MIB + "0]").encode("utf-16"),
}


@pytest.mark.parametrize("body", BODIES)
def test_a_body_of_very_many_parts_is_refused_unparsed(capped, cache, body):
    response = capped.http.post(f"{cache.path}/batch", content=BODIES[body](), headers=JSON)
    assert response.status_code == 422 and "the body has more than" in response.json()["detail"]
    assert cache.get()["revision"] == 0


def test_every_route_that_takes_json_counts_its_parts(capped, cache):
    routes = [
        (method, path.format(name=cache.name))
        for path, operations in capped.http.get("/openapi.json").json()["paths"].items()
        for method, operation in operations.items()
        if "application/json" in operation.get("requestBody", {}).get("content", {})
    ]
    assert len(routes) >= 9
    for route in routes:
        response = capped.http.request(*route, content=unknown_fields(200), headers=JSON)
        assert response.json()["detail"] == "the body has more than 100 fields"


def test_the_fullest_batch_is_served_whatever_its_keys_hold(capped):
    keys = [f'{number % 3}\\"' + '{[,:"\\' * 20 for number in range(MAX_BATCH)]
    columns = dict.fromkeys(["sizes", "costs", "ttls", "pins", "times"], [1] * MAX_BATCH)
    columns["hints"] = [dict.fromkeys("abcdefg{", "}:,")] * MAX_BATCH
    decisions = capped.create(capacity=3, predictors=["lru"]).batch(keys, **columns)
    assert sum(hit for hit, *_ in decisions) == MAX_BATCH - 3


def zeros(mebibytes):
    compressor = zstandard.ZstdCompressor(level=1).compressobj(size=mebibytes * MIB)
    return b"".join(compressor.compress(bytes(MIB)) for _ in range(mebibytes)) + compressor.flush()


IMPORTS = {
    "a bomb": lambda: b"\x01" + zeros(1024),
    "nesting": lambda: b"\x01" + zstandard.compress(b"\x81\xa1x" + b"\x91" * MIB + b"\x00"),
    "nothing": lambda: b"",
    "no export at all": lambda: b"?" * (100 * MIB),
}


@pytest.mark.parametrize("body", IMPORTS)
def test_a_hostile_import_creates_nothing(capped, body):
    path = f"/v1/caches/{unique_name()}"
    response = capped.http.put(f"{path}/import", content=IMPORTS[body]())
    assert response.status_code == 422 and "not a usable export" in response.json()["detail"]
    assert capped.http.get(path).status_code == 404


def test_an_import_past_its_limit_is_refused_unread(capped):
    length = f"Content-Length: {MAX_IMPORT_BYTES + 1}"
    with connect(capped) as connection:
        connection.sendall(head("PUT /v1/caches/new/import HTTP/1.1", TOKEN, length, ""))
        status, problem = answer_on(connection)
    assert (status, problem["type"]) == (413, "urn:cachefolio:too-large")


CHUNKED = head("POST /v1/caches/default/requests HTTP/1.1", TOKEN, "Transfer-Encoding: chunked", "")


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        pytest.param(b"GET /", b"a", id="URL"),
        pytest.param(b"GET / HTTP/1.1\r\n", b"a", id="a header's name"),
        pytest.param(b"GET / HTTP/1.1\r\nA: ", b"a", id="a header's value"),
        pytest.param(b"GET / HTTP/1.1\r\n", b"a:b\r\n", id="many headers"),
        pytest.param(CHUNKED + b"1\r\n{\r\n0\r\n", b"a:b\r\n", id="trailers"),
    ],
)
def test_endless_headers_are_refused(capped, start, filler):
    with connect(capped) as connection:
        connection.sendall(start + filler * (8 * MIB // len(filler)))
        status, problem = answer_on(connection)
    assert status == 431 and "64 KiB" in problem["detail"]


def test_each_call_on_a_connection_may_use_the_whole_limit_on_headers(capped):
    statuses = []
    with connect(capped) as connection:
        for size in (MAX_HEAD_BYTES, MAX_HEAD_BYTES, MAX_HEAD_BYTES + 1):
            connection.sendall(repeated(b"GET /healthz HTTP/1.1\r\nA: ", b"a", b"\r\n\r\n", size))
            statuses.append(answer_on(connection)[0])
    assert statuses == [200, 200, 431]


def test_pipelined_calls_are_read_no_faster_than_they_are_answered(capped):
    call = head("GET /v1/caches HTTP/1.1", "")
    with connect(capped) as connection:
        connection.settimeout(0.5)
        with suppress(TimeoutError):
            connection.sendall(call * (16 * MIB // len(call)))
        assert capped.http.get("/healthz").status_code == 200
        connection.settimeout(60)
        assert connection.recv(12) == b"HTTP/1.1 401"


def test_a_caller_may_leave_while_its_pipelined_answers_are_backed_up(capped):
    with connect(capped) as connection:
        connection.sendall(head("GET /openapi.json HTTP/1.1", "") * 1000)
        assert connection.recv(12) == b"HTTP/1.1 200"
        # Each of these lets the service write a few more answers, until its buffers are full.
        for _ in range(500):
            capped.http.get("/healthz")
    for _ in range(10):
        assert capped.http.get("/healthz").status_code == 200
    assert "Traceback" not in capped.output()


def test_pipelined_calls_with_bodies_are_all_answered_in_order(capped):
    path, body = capped.create(capacity=3, predictors=["lru"]).path, b'{"key": 1}'.ljust(30_000)
    lines = "Content-Type: application/json", f"Content-Length: {len(body)}", TOKEN
    call = head(f"POST {path}/requests HTTP/1.1", *lines, "") + body
    with connect(capped) as connection, connection.makefile("rb") as answers:
        connection.sendall(call * 40)
        for step in range(1, 41):
            answers.readline()
            length = int(http.client.parse_headers(answers)["content-length"])
            assert json.loads(answers.read(length))["step"] == step


def test_no_body_is_awaited_from_a_caller_without_a_token(capped):
    for path, status in [("/healthz", 405), ("/v1/caches", 401)]:
        with connect(capped) as connection:
            connection.sendall(head(f"POST {path} HTTP/1.1", f"Content-Length: {MIB}", ""))
            assert answer_on(connection)[0] == status


def test_large_bodies_wait_while_many_are_unfinished_and_small_ones_do_not(capped, cache):
    def post(size):
        return capped.http.post(f"{cache.path}/batch", content=b"{}".ljust(size), headers=JSON)

    start = head(f"POST {cache.path}/batch HTTP/1.1", TOKEN, f"Content-Length: {16 * MIB}", "")
    with ExitStack() as unfinished:
        for _ in range(3 * MAX_HELD_BYTES // (15 * MIB)):
            unfinished.enter_context(connect(capped)).sendall(start + bytes(15 * MIB))
        assert (post(2 * MIB).status_code, post(100).status_code) == (429, 422)
    wait_for(lambda: post(2 * MIB).status_code == 422)

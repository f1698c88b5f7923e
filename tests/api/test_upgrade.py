"""A call that offers an upgrade to another protocol is answered over HTTP/1.1, like any other."""

import http.client
import json
import shutil
import socket
import subprocess
from pathlib import Path

import httpx
import pytest

OFFERS = {
    "h2c": b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n",
    "websocket": b"Connection: upgrade\r\nUpgrade: websocket\r\n",
    "TLS": b"Upgrade: TLS/1.2\r\nConnection: Upgrade\r\n",
}
BODY = b'{"key": "a"}'
FRAMINGS = {
    "length": b"Content-Length: %d\r\n\r\n%s" % (len(BODY), BODY),
    "chunks": b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY),
}


@pytest.fixture
def cache(service):
    return service.create(capacity=2, predictors=["lru"])


def post(cache, headers):
    start = f"POST {cache.path}/requests HTTP/1.1\r\nContent-Type: application/json\r\n"
    return start.encode() + headers


def answers(service, pieces, count):
    url = service.http.base_url
    with socket.create_connection((url.host, url.port), 60) as peer, peer.makefile("rb") as file:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in pieces:
            peer.sendall(piece)
        for _ in range(count):
            status = int(file.readline().split()[1])
            length = int(http.client.parse_headers(file)["content-length"])
            yield status, json.loads(file.read(length))


@pytest.mark.parametrize("framing", FRAMINGS)
@pytest.mark.parametrize("offer", OFFERS)
@pytest.mark.parametrize("piece_bytes", [1, 10_000])
def test_the_body_and_the_calls_after_it_are_kept(service, cache, offer, framing, piece_bytes):
    call = post(cache, OFFERS[offer] + FRAMINGS[framing])
    sent = call + b"GET /healthz HTTP/1.1\r\n%s\r\n" % OFFERS[offer] + call
    pieces = [sent[start : start + piece_bytes] for start in range(0, len(sent), piece_bytes)]
    found = [(status, body.get("hit")) for status, body in answers(service, pieces, 3)]
    assert found == [(200, False), (200, None), (200, True)]
    assert "upgrade" not in service.output().lower()


def test_the_last_call_of_a_connection_keeps_its_body(service, cache):
    call = post(cache, b"Connection: close, Upgrade\r\nUpgrade: h2c\r\n" + FRAMINGS["length"])
    [(status, decision)] = answers(service, [call + call], 1)
    assert (status, decision["step"], cache.get()["steps"]) == (200, 1, 1)


def test_a_predictor_gets_the_body_too(predictor_urls):
    start = {"epoch": 0, "position": 0, "start": {"capacity": 2, "seed": 0}}
    offer = {"Connection": "Upgrade", "Upgrade": "h2c"}
    url = f"{predictor_urls['lru']}/v1/sessions/upgrading"
    assert httpx.post(url, json=start, headers=offer, trust_env=False).status_code == 200


@pytest.mark.skipif(not shutil.which("javac"), reason="needs a JDK")
def test_javas_client_with_its_defaults(service, cache):
    command = ["java", Path(__file__).with_name("Caller.java"), service.url + cache.path]
    printed = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    hits = [json.loads(line)["hit"] for line in printed.stdout.splitlines()]
    assert hits == [False, True, True, [True] * 10_000]

import asyncio
from contextlib import closing

import pytest
import uvloop

from cachefolio_predictors.connections import BadResponseError, Pool
from tests.scripted_server import ScriptedServer, ok


def two_exchanges(first_reply, then_close=False, seconds=30):
    """Return the first outcome and the connections used. The second must always be sound."""

    async def answer(number, writer):
        writer.write(ok(b"second") if number else first_reply)
        if then_close and not number:
            writer.close()

    async def run():
        async with ScriptedServer(answer) as server:
            with closing(Pool(server.url)) as pool:
                request = pool.encode("POST", "/", b"{}")
                try:
                    first = (await pool.exchange(request, seconds, most_bytes=1000))[:2]
                except OSError as error:
                    first = type(error)
                assert (await pool.exchange(request, 30))[:2] == (200, b"second")
                return first, len(server.writers)

    return uvloop.run(run())


@pytest.mark.parametrize(
    "reply",
    [
        ok(b"abc"),
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n\r\n",
        b"HTTP/1.1 100 Continue\r\n\r\n" + ok(b"abc"),
    ],
)
def test_a_framed_reply_keeps_its_connection(reply):
    assert two_exchanges(reply) == ((200, b"abc"), 1)


def test_a_reply_without_content_keeps_its_connection():
    assert two_exchanges(b"HTTP/1.1 204 No Content\r\n\r\n") == ((204, b""), 1)


@pytest.mark.parametrize(
    "head",
    [
        b"HTTP/1.0 200 OK\r\n",
        b"HTTP/1.0 200 OK\r\nContent-Length: 3\r\n",
        b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 3\r\n",
    ],
)
def test_a_server_may_close_after_each_reply(head):
    assert two_exchanges(head + b"\r\nabc", then_close=True) == ((200, b"abc"), 2)


@pytest.mark.parametrize("unasked", [ok(b"stale"), ok(b"stale")[:-2], b"\x00"])
def test_a_reply_that_nobody_asked_for_reaches_nobody(unasked):
    assert two_exchanges(ok(b"abc") + unasked) == ((200, b"abc"), 2)


@pytest.mark.parametrize(
    "reply",
    [b"hello\r\n\r\n", ok(b"x" * 100_000), b"HTTP/1.1 200 OK\r\nX: " + b"x" * 100_000],
    ids=["not HTTP", "a large body", "an endless header"],
)
def test_a_bad_reply_is_refused(reply):
    assert two_exchanges(reply) == (BadResponseError, 2)


def test_a_truncated_reply_is_no_reply():
    assert two_exchanges(ok(b"abc")[:-1], then_close=True) == (ConnectionResetError, 2)


@pytest.mark.parametrize("interruption", [TimeoutError, asyncio.CancelledError])
def test_a_late_reply_is_not_taken_for_the_next(interruption):
    async def answer(number, writer):
        if number == 1:
            await asyncio.sleep(0.1)
        writer.write(ok(b"%d" % number))

    async def run():
        async with ScriptedServer(answer) as server:
            with closing(Pool(server.url)) as pool:
                request = pool.encode("GET", "/")
                await pool.exchange(request, 30)
                cancels = interruption is asyncio.CancelledError
                late = asyncio.create_task(pool.exchange(request, 30 if cancels else 0.01))
                if cancels:
                    await asyncio.sleep(0)
                    late.cancel()
                with pytest.raises(interruption):
                    await late
                return (await pool.exchange(request, 30)).body

    assert uvloop.run(run()) == b"2"


@pytest.mark.parametrize(
    ("farewell", "resends", "outcome"),
    [
        (b"", True, b"2"),
        (b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n", True, b"2"),
        (b"", False, ConnectionResetError),
        (ok(b"abc")[:-1], True, ConnectionResetError),
    ],
)
def test_a_request_that_crosses_the_closing_of_its_connection(farewell, resends, outcome):
    async def answer(number, writer):
        writer.write(farewell if number == 1 else ok(b"%d" % number))
        if number == 1:
            writer.close()

    async def run():
        async with ScriptedServer(answer) as server:
            with closing(Pool(server.url, resends=resends)) as pool:
                await pool.exchange(pool.encode("GET", "/"), 30)
                try:
                    return (await pool.exchange(pool.encode("GET", "/"), 30)).body
                except OSError as error:
                    return type(error)

    assert uvloop.run(run()) == outcome


def test_a_request_that_fails_on_a_new_connection_is_not_sent_again():
    async def answer(number, writer):
        writer.close()

    async def run():
        async with ScriptedServer(answer) as server:
            assert not await Pool(server.url, resends=True).succeeds("GET", "/", 30)
            return len(server.requests)

    assert uvloop.run(run()) == 1


def test_a_request_names_the_host_the_root_and_the_token():
    assert Pool("http://[::1]:9/a b/", "secret").encode("POST", "/c", b"{}") == (
        b"POST /a%20b/c HTTP/1.1\r\nHost: [::1]:9\r\nAuthorization: Bearer secret\r\n"
        b"Content-Type: application/json\r\nContent-Length: 2\r\n\r\n{}"
    )

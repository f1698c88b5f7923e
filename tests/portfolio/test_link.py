"""A real predictor behind the proxies and servers that operators put in front of it."""

import asyncio
import contextlib
import json
import re
from unittest.mock import Mock

import pytest

from cachefolio.caching.engine import Engine
from cachefolio.caching.records import Invalidate, Resize
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.metrics import Metrics
from cachefolio.portfolio import remote
from cachefolio.portfolio.link import Health, Link
from cachefolio.portfolio.remote import RemotePortfolio
from cachefolio.portfolio.transport import Transport
from tests.stack import unique_name
from tests.workloads import decide, local, mixed_keys

NAMES = ("lru", "lirs")
TOO_LARGE = b"HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


class Front:
    """A proxy that refuses large bodies, or drops each connection at its second request."""

    def __init__(self, most_bytes=2**30, requests_per_connection=10**6):
        self.most_bytes, self.requests_per_connection = most_bytes, requests_per_connection
        self.refusals, self.last_body = 0, b""

    async def serve(self, port, reader, writer):
        behind, to_behind = await asyncio.open_connection("127.0.0.1", port)
        with (
            contextlib.closing(writer),
            contextlib.closing(to_behind),
            contextlib.suppress(asyncio.IncompleteReadError, asyncio.CancelledError, OSError),
        ):
            for _ in range(self.requests_per_connection):
                head, body = await message(reader)
                if len(body) > self.most_bytes:
                    self.refusals += 1
                    writer.write(TOO_LARGE)
                    return
                self.last_body = body
                to_behind.write(head + body)
                writer.write(b"".join(await message(behind)))
            await reader.read(1)


async def message(reader):
    head = await reader.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?i)content-length: (\d+)", head)
    return head, await reader.readexactly(int(length[1]) if length else 0)


@pytest.fixture
def behind(predictor_urls):
    """Run `scenario(engine, open_portfolio)` with the predictors behind a front."""

    async def run(front, scenario):
        async with contextlib.AsyncExitStack() as stack:
            urls = {}
            for name in NAMES:
                port = predictor_urls[name].rpartition(":")[2]
                server = await asyncio.start_server(
                    lambda *streams, port=port: front.serve(port, *streams), "127.0.0.1", 0
                )
                stack.callback(server.close)
                urls[name] = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            transport = Transport(urls, None, 30, Metrics(NAMES))
            stack.push_async_callback(transport.close)

            def open_portfolio(engine):
                portfolio = RemotePortfolio(engine, transport, unique_name(), epoch=1)
                stack.push_async_callback(portfolio.release)
                stack.callback(portfolio.close)
                return portfolio

            async with asyncio.timeout(60):
                await scenario(Engine.create(Settings(50, NAMES)), open_portfolio)

    return lambda front, scenario: asyncio.run(run(front, scenario))


async def rows(portfolio, keys):
    done = [steps.decisions for steps in await portfolio.run(Requests(keys), 0.0)]
    columns = ((each.hit, each.admitted, each.evict, each.queried) for each in done)
    return [row for parts in columns for row in zip(*parts, strict=True)]


async def until_healthy(portfolio):
    while any(link.health is not Health.HEALTHY for link in portfolio.links):
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("most_bytes", [1_000_000, 100_000])
def test_large_batches_and_catching_up_pass_a_limit_on_bodies(behind, most_bytes):
    # The long keys come all together, and JSON writes each of their bytes as six.
    keys = [*mixed_keys(1000, 50), *(f"{key:\x01<4000}" for key in mixed_keys(150, 50))]
    keys += [f"{key:.<1000}" for key in mixed_keys(3000, 50)]
    expected = decide(local(50, NAMES), keys + keys[:100])

    async def scenario(engine, open_portfolio):
        assert await rows(open_portfolio(engine), keys) == expected[: len(keys)]
        afresh = open_portfolio(engine)  # Under another name, so the predictors know nothing.
        await afresh.resume()
        await until_healthy(afresh)
        assert await rows(afresh, keys[:100]) == expected[len(keys) :]

    behind(front := Front(most_bytes), scenario)
    assert bool(front.refusals) == (most_bytes < 1_000_000)


def test_a_secret_seed_reaches_no_predictor(behind):
    settings, front = Settings.chosen(50, NAMES, seed="random"), Front()

    async def scenario(_, open_portfolio):
        await rows(open_portfolio(Engine.create(settings)), ["a"])
        sent = json.loads(front.last_body)["start"]["seed"]
        assert sent == settings.predictor_seed != settings.seed

    behind(front, scenario)


def test_a_limit_that_nothing_fits_is_named(behind):
    async def scenario(engine, open_portfolio):
        portfolio = open_portfolio(engine)
        await rows(portfolio, mixed_keys(100, 50))
        assert {link.problem for link in portfolio.links} == {"it answered with status 413"}

    behind(Front(most_bytes=10), scenario)


def test_a_predictor_may_close_a_connection_just_as_it_is_used_again(behind):
    keys = mixed_keys(100, 50)

    async def scenario(engine, open_portfolio):
        portfolio = open_portfolio(engine)
        decided = [row for key in keys for row in await rows(portfolio, [key])]
        assert decided == decide(local(50, NAMES), keys)

    behind(Front(requests_per_connection=1), scenario)


def test_an_unexpected_error_while_rejoining_is_logged_and_tried_again(behind, monkeypatch, caplog):
    catch_up, errors = Link._catch_up, [MemoryError()]

    async def failing_once(link):
        if errors:
            raise errors.pop()
        await catch_up(link)

    async def scenario(engine, open_portfolio):
        portfolio = open_portfolio(engine)
        portfolio.links[0].fail("for the test")
        await until_healthy(portfolio)

    monkeypatch.setattr(Link, "_catch_up", failing_once)
    behind(Front(), scenario)
    assert "cannot rejoin" in caplog.text and "MemoryError" in caplog.text


def test_the_predictors_of_a_large_cache_send_their_whole_states_one_by_one(behind, monkeypatch):
    monkeypatch.setattr(remote, "_LARGE_ENTRIES", 10)
    monkeypatch.setattr(asyncio, "to_thread", in_thread := Mock(wraps=asyncio.to_thread))
    keys = mixed_keys(200, 50)

    async def scenario(engine, open_portfolio):
        await rows(open_portfolio(engine), keys)
        afresh = open_portfolio(engine)
        await afresh.resume()
        in_thread.reset_mock()
        assert (await rows(afresh, keys[:1]))[0][3] == NAMES[-1]
        assert engine.views.current == 1 << len(NAMES) - 1
        assert {row[3] for row in await rows(afresh, keys * 3)} == set(NAMES)
        assert in_thread.call_count == len(NAMES)  # Each is applied while others are served.
        for command in (Invalidate(["absent"]), Invalidate(prefix="absent"), Resize(49)):
            await afresh.execute(command, 0)
        assert in_thread.call_count == len(NAMES) + 2

    behind(Front(), scenario)

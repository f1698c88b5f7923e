"""Passing a call on to the replica that owns its cache, and following a change of owner."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable

from fastapi import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cachefolio.api.gate import replayed
from cachefolio.api.problems import Problems
from cachefolio.api.relay import Relay
from cachefolio.caching.errors import InvalidInputError
from cachefolio.replica.replica import Replica
from cachefolio.store.errors import OwnedElsewhereError, UnavailableError
from cachefolio_predictors.connections import Pool

_FORWARDED_TO = b"cachefolio-forwarded-to"
_ANSWERED_BY = b"cachefolio-answered-by"
_PASSED_ON = (b"authorization", b"content-type", b"idempotency-key", b"cachefolio-")
"""The beginnings of the headers' names."""
_PASSED_BACK = (b"content-type", b"content-disposition", b"retry-after", b"cachefolio-epoch")

_PATIENCE_SECONDS = 8.0
_CONNECT_SECONDS = 2.0
_ANSWER_SECONDS = 120.0
_RETRY_SECONDS = 0.05
_WATCH_SECONDS = 0.25
_MOST_ANSWER_BYTES = 2**40  # A peer is trusted, and an export is as large as its cache.
_MOST_PEERS = 1024
_MISDIRECTED = 421


def new_identity(peer_url: str) -> str:
    """What a lease says of its holder. The random part tells a replica from its successor."""
    return f"{secrets.token_hex(8)}@{peer_url}"


class Peers:
    """Connections to the other replicas, by URL."""

    def __init__(self) -> None:
        self._peers: dict[str, tuple[Pool, Relay]] = {}

    def at(self, url: str) -> tuple[Pool, Relay]:
        if url not in self._peers:
            if len(self._peers) >= _MOST_PEERS:
                self.close()  # A restarted peer has a new port, so most of these are long gone.
            pool = Pool(url, connect_seconds=_CONNECT_SECONDS)
            self._peers[url] = pool, Relay(url, _CONNECT_SECONDS)
        return self._peers[url]

    def close(self) -> None:
        while self._peers:
            for connections in self._peers.popitem()[1]:
                connections.close()


class Forwarding:
    def __init__(
        self,
        app: ASGIApp,
        problems: Problems,
        resources: Callable[[], tuple[Replica, Peers]],
    ) -> None:
        self._app, self._problems, self._resources = app, problems, resources

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        addressee = scope["header"].get(_FORWARDED_TO)
        if addressee is not None:
            return await self._serve_forwarded(addressee, scope, receive, send)
        give_up_at, reply = math.inf, send
        while True:
            try:
                return await self._app(dict(scope), replayed(scope, receive), reply)
            except OwnedElsewhereError as elsewhere:
                name, holder = elsewhere.name, elsewhere.holder
            response = None
            if holder and _can_be_repeated(scope):
                response = await self._forward(scope, name, holder)
            if response is None and not _can_be_repeated(scope):
                detail = f"cache {name!r} changed owner during the upload; send the value again"
                response = self._problems.response(503, "unavailable", detail)
            # From the first failure, since a large cache may have kept the call waiting before.
            give_up_at = min(give_up_at, time.monotonic() + _PATIENCE_SECONDS)
            if response is None and time.monotonic() > give_up_at:
                detail = f"the owner of cache {name!r} cannot be reached; check --advertise-host"
                response = self._problems.response(503, "unavailable", detail)
            if response is not None:
                return await response(scope, receive, reply)
            if holder:
                self._resources()[0].holders.pop(name, None)
                reply = self._without_429(scope, receive, send)
            await asyncio.sleep(_RETRY_SECONDS if holder else 0)

    def _without_429(self, scope: Scope, receive: Receive, send: Send) -> Send:
        """A 429 promises that nothing happened, but an owner that fell silent may have written.

        It is given before the receipts are read, so unlike other refusals it cannot know.
        """
        is_replaced = False

        async def reply(message: Message) -> None:
            nonlocal is_replaced
            if message.get("status") == 429:
                is_replaced = True
                detail = "the cache's owner did not answer, and the cache is now too busy to retry"
                await self._problems.response(503, "unavailable", detail)(scope, receive, send)
            elif not is_replaced:
                await send(message)

        return reply

    async def _serve_forwarded(
        self, addressee: bytes, scope: Scope, receive: Receive, send: Send
    ) -> None:
        """Never forward again: the first replica does all the retrying, so there is no loop."""

        async def send_signed(message: dict[str, object]) -> None:
            if isinstance(headers := message.get("headers"), list):
                message["headers"] = [*headers, (_ANSWERED_BY, addressee)]
            await send(message)

        try:
            if addressee == self._resources()[0].identity.encode():
                return await self._app(scope, replayed(scope, receive), send_signed)  # type: ignore[arg-type]
        except OwnedElsewhereError:
            pass
        refusal = self._problems.response(_MISDIRECTED, "misdirected", "not this cache's owner")
        return await refusal(scope, receive, send)

    async def _forward(self, scope: Scope, name: str, holder: str) -> Response | None:
        """Return the owner's answer, or None if it failed or lost its lease before giving one."""
        replica, peers = self._resources()
        replica.metrics.forwarded.inc()
        # An owner can die between its write and its answer. The retry must not be a new step.
        scope["header"].setdefault(b"idempotency-key", secrets.token_hex().encode())
        sending = asyncio.create_task(_send_to(holder, scope, peers))
        try:
            # A paused owner keeps its connections open, so only its lease shows that it is gone.
            while not (await asyncio.wait([sending], timeout=_WATCH_SECONDS))[0]:
                if await replica.store.holder(name) != holder:
                    return None
            if sending.result() is None:
                await replica.store.shorten_lease(name, holder)
            return sending.result()
        except UnavailableError as error:
            return self._problems.response(503, "unavailable", str(error))
        except InvalidInputError as error:  # The caller's body broke off.
            return self._problems.response(422, "invalid-input", str(error))
        finally:
            sending.cancel()


def _can_be_repeated(scope: Scope) -> bool:
    return "incoming" not in scope or scope["incoming"].can_restart


async def _send_to(holder: str, scope: Scope, peers: Peers) -> Response | None:
    # The server has parsed these headers and the target, so none of them holds a line break.
    headers = [pair for pair in scope["header"].items() if pair[0].startswith(_PASSED_ON)]
    headers.append((_FORWARDED_TO, holder.encode()))
    lines = b"".join(b"%s: %s\r\n" % pair for pair in headers).decode("latin-1")
    target = (b"%s?%s" % (scope["raw_path"], scope["query_string"])).decode("latin-1")
    try:
        pool, relay = peers.at(holder.partition("@")[2])
        if "incoming" in scope:
            method = "HEAD" if scope["is_head"] else scope["method"]
            signature = _ANSWERED_BY.decode(), holder
            return await relay.exchange(method, target, lines, scope["incoming"], signature)
        # A HEAD goes as a GET, since the pool expects the body that a reply announces.
        request = pool.encode(scope["method"], target, scope["body"], lines)
        status, body, given = await pool.exchange(request, _ANSWER_SECONDS, _MOST_ANSWER_BYTES)
    except (OSError, ValueError):
        return None
    if given.get(_ANSWERED_BY) != holder.encode():
        return None
    kept = {name.decode(): given[name].decode("latin-1") for name in _PASSED_BACK if name in given}
    return Response(body, status, kept)

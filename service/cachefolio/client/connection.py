"""Sending one call until it is answered: the token, the idempotency key and the retries."""

import _thread
import asyncio
import contextvars
import functools
import itertools
import os
import random
import re
import sys
import threading
import time
from collections.abc import AsyncGenerator, Callable
from typing import Any

import httpx
import msgspec

from cachefolio.client.errors import InvalidInputError, UnavailableError, error_from
from cachefolio.client.inputs import plain_number
from cachefolio.client.waiting import Runtime, Threads
from cachefolio_predictors.interrupts import is_interrupt

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 30.0
LONG_POLL = 2.0
"""Seconds for which the service may hold back its answer to a claim."""
_OVERTAKING = 2.0
"""Seconds for which a call waits for an interrupted write."""
_LIMITS = httpx.Limits(max_connections=100, max_keepalive_connections=100)


class Connection:
    """`options` go to httpx's client."""

    def __init__(
        self,
        runtime: Runtime,
        url: str,
        token: str | None,
        timeout: float,
        retries: int,
        options: dict[str, Any],
    ) -> None:
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise InvalidInputError("a token is one or more visible ASCII characters")
        kind = httpx.Client if isinstance(runtime, Threads) else httpx.AsyncClient
        options = {"limits": _LIMITS, "trust_env": False, **options}
        self._new_http: Callable[[], httpx.Client | httpx.AsyncClient] = functools.partial(
            kind, base_url=_checked_url(url), timeout=timeout, **options
        )
        self._http, self._process = self._new_http(), os.getpid()
        self._by_loop: dict[object, tuple[httpx.AsyncClient, AsyncGenerator[Any]]] = {}
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._last_write: list[Any] = []
        self._last_write_due = 0.0
        self._retries, self._jitter = retries, random.Random()

    async def call(
        self,
        method: str,
        path: str,
        body: dict[str, Any] | bytes | None = None,
        query: dict[str, Any] | None = None,
        idempotency_key: str | None = None,
        headers: dict[str, str] | None = None,
    ) -> httpx.Response:
        """Return a success or a value's miss, or raise. Fields that are None are left out."""
        headers = self._headers | (headers or {})
        if idempotency_key:
            headers["Idempotency-Key"] = idempotency_key
        if isinstance(body, dict):
            headers["Content-Type"] = "application/json"
            body = msgspec.json.encode(_given(body), enc_hook=plain_number)
        http = await self._http_for_this_loop()
        request = http.build_request(
            method, path, content=body, params=query and _given(query), headers=headers
        )
        if "Cachefolio-Claim" in headers and request.extensions["timeout"]["read"]:
            request.extensions["timeout"]["read"] += LONG_POLL
        attempts = itertools.count()
        while True:
            attempt, asked_pause = next(attempts), 0.0
            try:
                response = await self._send(http, request)
                if response.is_success:
                    return response
                asked_pause, error = _retry_after(response), error_from(response)
                if error.kind == "no-value" or (method, error.status) == ("HEAD", 404):
                    return response
                raise error
            except UnavailableError:
                if attempt >= self._retries:
                    raise
            backoff = FIRST_PAUSE * 2 ** min(attempt, 10) * self._jitter.uniform(0.5, 1)
            await self._pause(min(max(asked_pause, backoff), LONGEST_PAUSE))

    async def close(self) -> None:
        if isinstance(self._http, httpx.Client):
            self._http.close()
            return
        if opened := self._by_loop.get(asyncio.get_running_loop()):
            await opened[1].aclose()
        await self._http.aclose()

    async def _http_for_this_loop(self) -> httpx.Client | httpx.AsyncClient:
        """An event loop cannot use another's sockets, so each gets a client of its own."""
        if self._process != os.getpid() and not self._http.is_closed:
            # On its parent's sockets, a forked process would read answers to another's calls.
            self._http, self._by_loop, self._process = self._new_http(), {}, os.getpid()
        if isinstance(self._http, httpx.Client) or self._http.is_closed:
            return self._http
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            lifetime = self._open_until_end_of(loop)
            self._by_loop[loop] = await anext(lifetime), lifetime
        return self._by_loop[loop][0]

    async def _open_until_end_of(self, loop: object) -> AsyncGenerator[Any]:
        """asyncio closes a loop's generators as it ends, while sockets can still be closed."""
        http: Any = self._new_http()
        try:
            yield http
        finally:
            self._by_loop.pop(loop, None)
            await http.aclose()

    async def _send(
        self, http: httpx.Client | httpx.AsyncClient, request: httpx.Request
    ) -> httpx.Response:
        try:
            if isinstance(http, httpx.AsyncClient):
                return await http.send(request)
            if threading.get_ident() != threading.main_thread().ident or sys.is_finalizing():
                return http.send(request)
            # A write whose caller was interrupted goes on, and must not overtake a later call.
            while not self._last_write and time.monotonic() < self._last_write_due:
                time.sleep(0.001)
            outcome: list[Any] = []
            if request.method != "GET":
                self._last_write, self._last_write_due = outcome, time.monotonic() + _OVERTAKING
            return _send_aside(http, request, outcome)
        except httpx.RequestError as error:
            place, cause = request.url.netloc.decode(), str(error) or type(error).__name__
            raise UnavailableError(f"no answer from {place}: {cause}") from error

    async def _pause(self, seconds: float) -> None:
        if isinstance(self._http, httpx.Client):
            time.sleep(seconds)
        else:
            await asyncio.sleep(seconds)


def _send_aside(http: httpx.Client, request: httpx.Request, outcome: list[Any]) -> httpx.Response:
    """Send on another thread, where no signal can strike.

    An exception inside httpx may leave its pool locked for ever, or be taken for a socket's.
    """

    def send() -> None:
        try:
            outcome.append(http.send(request))
        except BaseException as error:
            outcome.append(error)
        gate.release()

    (gate := threading.Lock()).acquire()
    try:
        # `threading.Thread` is not safe from interrupts either.
        _thread.start_new_thread(contextvars.copy_context().run, (send,))
    except RuntimeError as error:  # Python starts no thread while it exits.
        if is_interrupt(error):
            raise
        send()
    gate.acquire()
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    response: httpx.Response = outcome[0]
    return response


def _checked_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 0) < 2**16:
            return parsed
    except (httpx.InvalidURL, UnicodeError):
        pass
    # The text is not quoted back, since a URL may hold a password.
    raise InvalidInputError("the service's URL must look like http://HOST:PORT")


def _given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def _retry_after(response: httpx.Response) -> float:
    seconds = response.headers.get("Retry-After", "")
    return float(seconds) if seconds.isdecimal() else 0.0

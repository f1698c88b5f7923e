"""The HTTP/1.1 client of predictors and replicas, which are called thousands of times a second.

It keeps connections alive and bounds each reply in time and size. It knows no redirects, cookies
or proxies, which makes a call several times cheaper than with a general client.
"""

import asyncio
import math
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple, cast
from urllib.parse import quote, urlsplit

import httptools

# uvicorn closes a connection after 5 idle seconds by default; be the first to give it up.
_IDLE_SECONDS = 4.0
_MOST_HEAD_BYTES = 2**16
_REQUEST_TIMEOUT = 408


class Response(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[bytes, bytes]
    """By their names in lower case."""


class BadResponseError(OSError):
    """What came back is not HTTP, or is too large."""


def url_of(host: str, port: int) -> str:
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class Connection(asyncio.Protocol):
    """One exchange at a time. After any failure it is closed."""

    def __init__(self) -> None:
        self.used_at = time.monotonic()
        self._parser = httptools.HttpResponseParser(self)
        self._waiting: asyncio.Future[Response] | None = None
        self._chunks: list[bytes] = []
        self._headers: dict[bytes, bytes] = {}
        self._most_bytes = self._received = 0
        self._ends_with_connection = False

    @property
    def is_open(self) -> bool:
        return not self._transport.is_closing()

    @property
    def has_heard_nothing(self) -> bool:
        """Not one byte has come since the last request."""
        return self._received == -_MOST_HEAD_BYTES

    async def exchange(self, request: bytes, seconds: float, most_bytes: int) -> Response:
        loop = asyncio.get_running_loop()
        waiting: asyncio.Future[Response] = loop.create_future()
        self._waiting = waiting
        self._most_bytes, self._received = most_bytes, -_MOST_HEAD_BYTES
        self._transport.write(request)
        timer = loop.call_later(seconds, self._fail, TimeoutError())
        try:
            return await waiting
        except asyncio.CancelledError:
            self.close()
            raise
        finally:
            timer.cancel()

    def close(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        if self._ends_with_connection and error is None:
            self.on_message_complete()
        self._fail(ConnectionResetError())

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > self._most_bytes:
            self._fail(BadResponseError(f"its reply is larger than {self._most_bytes:,} bytes"))
            return
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._fail(BadResponseError("its reply is not HTTP"))

    def on_message_begin(self) -> None:
        self._headers = {}
        if self._waiting is None:
            self.close()  # Nobody asked, and the next caller must not take this for its reply.

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.lower()] = value

    def on_headers_complete(self) -> None:
        is_framed = b"content-length" in self._headers or b"transfer-encoding" in self._headers
        self._ends_with_connection = not is_framed

    def on_body(self, chunk: bytes) -> None:
        self._chunks.append(chunk)

    def on_message_complete(self) -> None:
        self._ends_with_connection = False
        status = self._parser.get_status_code()
        if status < 200:
            return
        if self._waiting and not self._waiting.done():
            self._waiting.set_result(Response(status, b"".join(self._chunks), self._headers))
        self._waiting, self._chunks, self.used_at = None, [], time.monotonic()
        if not self._parser.should_keep_alive():
            self.close()

    def _fail(self, error: OSError) -> None:
        if self._waiting and not self._waiting.done():
            self._waiting.set_exception(error)
        self._waiting, self._chunks = None, []
        self.close()


class Pool:
    """Connections to the server at `url`: as many as there are calls at once.

    A server may close an idle connection just as a request sets out on it. With `resends`, that
    request is sent once more on a new connection, so it must be one that cannot be applied twice.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        idle_seconds: float = _IDLE_SECONDS,
        connect_seconds: float = math.inf,
        resends: bool = False,
    ) -> None:
        parts = urlsplit(url)
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._address = parts.hostname or "", parts.port or (443 if self._tls else 80)
        self._root = quote(parts.path.rstrip("/"), safe="/%:@!$&'()*+,;=")
        self._headers = f"Host: {quote(parts.netloc, safe='[]:')}\r\n"
        self._headers += f"Authorization: Bearer {token}\r\n" if token else ""
        self._idle: list[Connection] = []
        self._idle_seconds, self._connect_seconds = idle_seconds, connect_seconds
        self._resends = resends

    @property
    def is_connected(self) -> bool:
        return any(connection.is_open for connection in self._idle)

    def encode(
        self,
        method: str,
        path: str,
        body: bytes = b"",
        headers: str = "Content-Type: application/json\r\n",
    ) -> bytes:
        """Build a request. `path` and the lines of `headers` are taken as they are."""
        head = (
            f"{method} {self._root}{path} HTTP/1.1\r\n{self._headers}"
            f"{headers}Content-Length: {len(body)}\r\n\r\n"
        )
        return head.encode("latin-1") + body

    async def exchange(self, request: bytes, seconds: float, most_bytes: int = 2**30) -> Response:
        """Send an encoded request. Every failure is an `OSError`, as `TimeoutError` is."""
        now = time.monotonic()
        if connection := self._take_idle(now):
            try:
                response = await connection.exchange(request, seconds, most_bytes)
            except ConnectionResetError:
                if not (self._resends and connection.has_heard_nothing):
                    raise
            else:
                # Some servers say goodbye to an idle connection with this status.
                if not (self._resends and response.status == _REQUEST_TIMEOUT):
                    self._idle.append(connection)
                    return response
                connection.close()
        due = now + seconds
        connection = await self._connect(due - time.monotonic())
        response = await connection.exchange(request, due - time.monotonic(), most_bytes)
        self._idle.append(connection)
        return response

    async def succeeds(self, method: str, path: str, seconds: float) -> bool:
        """Make a call of which only the outcome matters."""
        try:
            return (await self.exchange(self.encode(method, path), seconds, 2**20)).status < 300
        except OSError:
            return False

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    def _take_idle(self, now: float) -> Connection | None:
        # Calls take the newest, so the leftovers of a burst grow old at the bottom.
        while self._idle and now - self._idle[0].used_at > self._idle_seconds:
            self._idle.pop(0).close()
        while self._idle:
            if (connection := self._idle.pop()).is_open:
                return connection
        return None

    async def _connect(self, seconds: float) -> Connection:
        loop = asyncio.get_running_loop()
        try:
            async with asyncio.timeout(min(seconds, self._connect_seconds)):
                _, made = await loop.create_connection(Connection, *self._address, ssl=self._tls)
        except UnicodeError:
            raise ConnectionError("the host's name is invalid") from None
        if not made.is_open:
            raise ConnectionResetError
        return made


def is_healthy(url: str, seconds: float) -> bool:
    """Ask a service or a predictor for /healthz, from outside any event loop."""

    async def ask() -> bool:
        with closing(Pool(url)) as pool:
            return await pool.succeeds("GET", "/healthz", seconds)

    return asyncio.run(ask())

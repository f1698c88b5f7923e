"""Passing a call about a value on to another replica, without holding its body or the answer's.

The other end is this service too, so every answer states its length.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import NamedTuple
from urllib.parse import urlsplit

from fastapi import Response

from cachefolio.api.streams import SILENCE_SECONDS, SLICE_BYTES, Incoming, Outgoing

_IDLE_SECONDS = 60.0
"""Less than our server waits before it closes a connection."""
_CONTINUE = 100
_OF_ONE_HOP = ("connection", "date")


class _Connection(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    def close(self) -> None:
        self.writer.transport.abort()

    async def read_head(self) -> tuple[int, dict[str, str]]:
        try:
            head = await self.reader.readuntil(b"\r\n\r\n")
            status, *lines = head.decode("latin-1").splitlines()[:-1]
            return int(status.split()[1]), dict(line.split(": ", 1) for line in lines)
        except (EOFError, asyncio.LimitOverrunError, IndexError, ValueError) as error:
            raise ConnectionError("the answer is not this service's") from error

    async def read_body(self, length: int) -> AsyncIterator[bytes]:
        while length:
            async with asyncio.timeout(SILENCE_SECONDS):
                chunk = await self.reader.read(min(length, SLICE_BYTES))
            if not chunk:
                raise ConnectionResetError("the owner's answer broke off")
            length -= len(chunk)
            yield chunk

    async def write_body(self, body: Incoming) -> None:
        is_chunked = body.length is None
        async for chunk in body.chunks():
            self._write(b"%x\r\n%s\r\n" % (len(chunk), chunk) if is_chunked else chunk)
            await self.writer.drain()
        if is_chunked:
            self._write(b"0\r\n\r\n")

    def _write(self, data: bytes) -> None:
        if self.writer.is_closing():
            raise ConnectionResetError  # uvloop would raise a RuntimeError.
        self.writer.write(data)


class Relay:
    """Connections to the replica at `url`."""

    def __init__(self, url: str, connect_seconds: float) -> None:
        self._url, self._connect_seconds = urlsplit(url), connect_seconds
        self._idle: list[tuple[_Connection, float]] = []

    async def exchange(
        self, method: str, target: str, headers: str, body: Incoming, signature: tuple[str, str]
    ) -> Response:
        """Raise `OSError` if the other end fails, or if its answer lacks the header `signature`."""
        has_body = method == "PUT" and body.length != 0
        if has_body:
            # The body may be readable only once, so it waits until the owner has asked for it.
            headers += "Expect: 100-continue\r\n"
            is_chunked = body.length is None
            headers += (
                "Transfer-Encoding: chunked" if is_chunked else f"Content-Length: {body.length}"
            )
            headers += "\r\n"
        head = f"{method} {target} HTTP/1.1\r\nHost: {self._url.netloc}\r\n{headers}\r\n"
        connection = await self._connect()
        try:
            connection.writer.write(head.encode("latin-1"))
            status, given = await connection.read_head()
            if status == _CONTINUE:
                status, given = await _upload(connection, body)
            if given.pop(signature[0], None) != signature[1]:
                raise ConnectionError("the answer is not the owner's")
            given = {name: value for name, value in given.items() if name not in _OF_ONE_HOP}
            length = 0 if method == "HEAD" else int(given.get("content-length", 0))
            if length > SLICE_BYTES:
                return Outgoing(given, connection.read_body(length), connection.close)
            content = b"".join([chunk async for chunk in connection.read_body(length)])
        except BaseException:
            connection.close()
            raise
        if has_body and status != 200:  # It may still expect the rest.
            connection.close()
        else:
            self._idle.append((connection, time.monotonic()))
        return Response(content, status, given)

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[0].close()

    async def _connect(self) -> _Connection:
        while self._idle:
            connection, since = self._idle.pop()
            is_open = not (connection.reader.at_eof() or connection.writer.is_closing())
            if is_open and time.monotonic() - since < _IDLE_SECONDS:
                return connection
            connection.close()
        async with asyncio.timeout(self._connect_seconds):
            return _Connection(*await asyncio.open_connection(self._url.hostname, self._url.port))


async def _upload(connection: _Connection, body: Incoming) -> tuple[int, dict[str, str]]:
    """A refusal may come at any point of the body."""
    writing = asyncio.create_task(connection.write_body(body))
    answer = asyncio.create_task(connection.read_head())
    try:
        await asyncio.wait([writing, answer], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            await writing
        return await answer
    finally:
        for task in (writing, answer):
            task.cancel()
        await asyncio.gather(writing, answer, return_exceptions=True)

"""Bodies that are too large to hold, on their way in and on their way out."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping

from fastapi import Response
from starlette.types import Receive, Scope, Send

from cachefolio.caching.errors import InvalidInputError
from cachefolio.store.errors import OwnedElsewhereError, UnavailableError

SILENCE_SECONDS = 60.0
"""A transfer that stands still for so long is given up."""
SLICE_BYTES = 2**18

_MOST_BYTES_TO_REMEMBER = 2**20

log = logging.getLogger(__name__)


class Incoming:
    """A request's body, which is read only when somebody wants it.

    So a refusal comes before `100 Continue`, and before the body. A short body is remembered, and
    can be read again if the cache changes owner meanwhile.
    """

    def __init__(self, receive: Receive, headers: Mapping[bytes, bytes]) -> None:
        declared = headers.get(b"content-length")
        is_chunked = b"transfer-encoding" in headers
        self.length = None if is_chunked else int(declared or 0)
        self.is_awaited = headers.get(b"expect", b"").lower() == b"100-continue"
        """The caller holds the body back until it is first read."""
        self._receive = receive
        self._remembered: list[bytes] = []
        self._received, self._is_whole = 0, False

    @property
    def can_restart(self) -> bool:
        return self._received <= _MOST_BYTES_TO_REMEMBER

    async def chunks(self) -> AsyncIterator[bytes]:
        self.is_awaited = False
        for chunk in self._remembered.copy():
            yield chunk
        while not self._is_whole:
            try:
                async with asyncio.timeout(SILENCE_SECONDS):
                    message = await self._receive()
            except TimeoutError:
                raise InvalidInputError(f"the body stood still for {SILENCE_SECONDS:g} s") from None
            if message["type"] != "http.request":
                raise InvalidInputError("the connection closed before the whole body had come")
            self._is_whole = not message.get("more_body")
            if chunk := message.get("body", b""):
                self._received += len(chunk)
                self._remembered.append(chunk)
                if not self.can_restart:
                    self._remembered.clear()
                yield chunk


class Outgoing(Response):
    """A body of known length. If its source fails, the connection closes short of that length."""

    def __init__(
        self, headers: Mapping[str, str], chunks: AsyncIterator[bytes], close: Callable[[], None]
    ) -> None:
        super().__init__(headers=headers)
        self._chunks, self._close = chunks, close

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        leaving = asyncio.create_task(_until_disconnected(receive))
        try:
            await send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
            async for chunk in self._chunks:
                for start in range(0, len(chunk), SLICE_BYTES):
                    if leaving.done():
                        return
                    body = chunk[start : start + SLICE_BYTES]
                    async with asyncio.timeout(SILENCE_SECONDS):
                        await send({"type": "http.response.body", "body": body, "more_body": True})
            await send({"type": "http.response.body"})
        except (OSError, OwnedElsewhereError, UnavailableError) as error:
            log.warning("a download was cut short: %r", error)
        finally:
            leaving.cancel()
            self._close()


async def _until_disconnected(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass

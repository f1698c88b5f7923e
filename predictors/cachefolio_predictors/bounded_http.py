"""uvicorn's HTTP/1.1 protocol, with a bound on what a connection can make it hold.

By itself it keeps headers of any size, and any number of pipelined calls, all before an application
could check a token. It also loses the body of a call that offers an upgrade, as Java's HttpClient
does by default. Its other parser, h11, has neither fault but is much slower.
"""

import asyncio
import json
from collections.abc import Sized

import httptools
from uvicorn.protocols.http.flow_control import FlowControl
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

MAX_HEAD_BYTES = 64 * 2**10
"""For a call's URL and headers together, and likewise for the trailers of a chunked body."""

_LINGER_SECONDS = 5
_PROBLEM = json.dumps(
    {
        "type": "urn:cachefolio:headers-too-large",
        "title": "Request Header Fields Too Large",
        "status": 431,
        "detail": f"the URL and headers are larger than the limit of {MAX_HEAD_BYTES // 2**10} KiB",
    }
)
_REFUSAL = (
    "HTTP/1.1 431 Request Header Fields Too Large\r\n"
    "content-type: application/problem+json\r\n"
    f"content-length: {len(_PROBLEM)}\r\n"
    f"connection: close\r\n\r\n{_PROBLEM}"
).encode()


class BoundedHttp(HttpToolsProtocol):
    _room = MAX_HEAD_BYTES
    """How many more bytes the parser may take before it must yield a whole head or some body."""
    _running: RequestResponseCycle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.flow = _Backpressure(transport, self.pipeline)

    def connection_lost(self, exc: Exception | None) -> None:
        # uvicorn tells only the last call that it has read, which may still wait for its turn.
        if call := self._running:
            call.disconnected = True
            call.message_event.set()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        # After a refusal there is no room, and whatever else arrives is dropped.
        while data and self._room and not self.transport.is_closing():
            piece, data = data[: self._room], data[self._room :]
            self._room -= len(piece)
            self._parse(piece)
            if not self._room and not self.transport.is_closing():
                self._refuse()

    def on_headers_complete(self) -> None:
        self._room = MAX_HEAD_BYTES
        if self.parser.should_upgrade():
            return
        super().on_headers_complete()
        if not self.pipeline:
            self._running = self.cycle

    def on_body(self, body: bytes) -> None:
        self._room = MAX_HEAD_BYTES
        super().on_body(body)

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()

    def on_response_complete(self) -> None:
        self._running = self.pipeline[-1][0] if self.pipeline else None
        super().on_response_complete()

    def _parse(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                return self.parser.feed_data(data)
            except httptools.HttpParserError:
                return self.send_400_response("Invalid HTTP request received.")
            except httptools.HttpParserUpgrade as upgrade:
                if self.parser.get_method() == b"CONNECT":
                    return self.send_400_response("This server is not a proxy.")
                data = self._decline_upgrade() + data[upgrade.args[0] :]
        return None

    def _decline_upgrade(self) -> bytes:
        """The parser has skipped the body. Start a new one, and return the head with no offer."""
        version = self.parser.get_http_version().encode()
        lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
        lines += [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
        self.parser = httptools.HttpRequestParser(self)
        self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # As uvicorn's has.
        return b"\r\n".join([*lines, b"", b""])

    def _refuse(self) -> None:
        call = self.cycle
        if call and not call.response_complete:
            if self.pipeline or not call.more_body:
                # The caller would take a 431 for the answer to an earlier call, which may succeed.
                return self.transport.close()
            call.disconnected = True
            call.message_event.set()
        self.transport.write(_REFUSAL)
        # Closing on unread bytes would reset the connection before the caller has read the answer.
        self.transport.write_eof()
        self.flow.resume_reading()
        self.loop.call_later(_LINGER_SECONDS, self.transport.close)
        return None


class _Backpressure(FlowControl):
    """Reads no further calls while some that were read still wait for their turn."""

    def __init__(self, transport: asyncio.Transport, waiting: Sized) -> None:
        super().__init__(transport)
        self._waiting = waiting

    def resume_reading(self) -> None:
        if not self._waiting:
            super().resume_reading()

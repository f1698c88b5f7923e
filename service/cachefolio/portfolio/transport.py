"""HTTP calls to the predictors that the operator has configured."""

import re
import time
from collections.abc import Mapping
from urllib.parse import urlsplit

from msgspec import MsgspecError, json

from cachefolio.metrics import Metrics
from cachefolio.portfolio.pieces import split
from cachefolio_predictors.connections import BadResponseError, Pool
from cachefolio_predictors.protocol import Answers, Call, OutOfStep, Reply

MOST_BODY_BYTES = 1_000_000
"""Within the default limit of nginx and of many frameworks. A larger call goes in pieces."""
_LEAST_BODY_BYTES = 2**15
"""One event always fits in this, even if every byte of its key is escaped."""
_SECONDS_PER_EVENT = 0.0002
_SECONDS_PER_STATE_KEY = 0.00001
_SECONDS_PER_HELD_KEY = 0.000002
"""A large predictor pauses now and then to rebuild a table, and rejoining would cost far more."""
_MAX_REPLY_BYTES = 2**30

_decode_reply = json.Decoder(Reply).decode
_decode_refusal = json.Decoder(OutOfStep).decode


class CallError(Exception):
    """The call failed, was late, or got a malformed reply. The message holds no URL or key."""


class OutOfStepError(CallError):
    def __init__(self, position: int | None) -> None:
        super().__init__("it lost its place, perhaps by restarting")
        self.position = position


class _TooLargeError(CallError):
    """The body was refused for its size, so none of it was applied."""


FAILURES = (CallError, OSError, MsgspecError, UnicodeError, RecursionError)
"""What `Server.call` raises when the predictor is at fault."""


def split_urls(text: str) -> list[str]:
    """Split the URLs that one name stands for. A comma within a path is left alone."""
    return re.split(r"(?i),\s*(?=https?://)", text)


class Server:
    """One process of a predictor. A password in `url` is its own token, in place of `token`."""

    def __init__(self, url: str, token: str | None, deadline: float) -> None:
        parts = urlsplit(url)
        self.url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
        # A call states its position, so a predictor never applies its events twice.
        self._pool = Pool(self.url, parts.password or token, resends=True)
        self._deadline = deadline
        self._most_body_bytes = MOST_BODY_BYTES
        self.reads_hints = False
        """It has said so to this process."""

    async def call(self, session: str, call: Call, due: float, state_bytes: int) -> Answers:
        """Send a call, in pieces if it is large. All of them must be answered by `due`."""
        body, events = json.encode(call), len(call.events.keys)
        if len(body) <= self._most_body_bytes or events < 2:
            try:
                return await self._post(session, body, len(call.queries), due, state_bytes)
            except _TooLargeError:
                if len(body) <= _LEAST_BODY_BYTES or events < 2:
                    raise
                self._most_body_bytes = min(self._most_body_bytes, len(body) // 2)
        answers = Answers()
        for piece in split(call, min(events, len(body) // self._most_body_bytes + 1)):
            answers.extend(await self.call(session, piece, due, state_bytes))
        return answers

    async def release(self, session: str) -> None:
        """Tell it to forget a session. One that misses this forgets the session when it idles."""
        await self._pool.succeeds("DELETE", f"/v1/sessions/{session}", self._deadline)

    async def is_alive(self) -> bool:
        return await self._pool.succeeds("GET", "/healthz", self._deadline)

    def close(self) -> None:
        self._pool.close()

    async def _post(
        self, session: str, body: bytes, queries: int, due: float, state_bytes: int
    ) -> Answers:
        request = self._pool.encode("POST", f"/v1/sessions/{session}", body)
        most_bytes = min(_MAX_REPLY_BYTES, 2**20 + 4 * len(request) + 2 * state_bytes)
        status, reply, _ = await self._pool.exchange(request, due - time.monotonic(), most_bytes)
        if status == 409:
            raise OutOfStepError(_decode_refusal(reply).position)
        if status != 200:
            kind = _TooLargeError if status == 413 else CallError
            raise kind(f"it answered with status {status}")
        decoded = _decode_reply(reply)
        self.reads_hints |= decoded.reads_hints
        answers = decoded.columns()
        if len(answers.gains) != queries:
            raise CallError(f"it sent {len(answers.gains)} answers to {queries} queries")
        return answers


class Transport:
    def __init__(
        self, urls: Mapping[str, str], token: str | None, deadline: float, metrics: Metrics
    ) -> None:
        self.urls = dict(urls)
        self.servers = {
            name: [Server(url, token, deadline) for url in split_urls(text)]
            for name, text in urls.items()
        }
        self.latency: dict[str, float] = {}
        """A moving average of each predictor's calls, in seconds."""
        self._deadline, self._metrics = deadline, metrics

    async def close(self) -> None:
        for servers in self.servers.values():
            for server in servers:
                server.close()

    async def call(
        self,
        name: str,
        server: Server,
        session: str,
        call: Call,
        entries: int = 0,
        state_bytes: int = 0,
    ) -> Answers:
        """Call a predictor whose state is about `entries` keys, and at most `state_bytes`."""
        deadline = self._deadline + _SECONDS_PER_EVENT * len(call.events.keys)
        deadline += entries * (_SECONDS_PER_STATE_KEY if call.full else _SECONDS_PER_HELD_KEY)
        started = time.monotonic()
        try:
            answers = await server.call(session, call, started + deadline, state_bytes)
        except FAILURES as error:
            self._metrics.predictor_failed(name)
            raise explained(error, deadline) from None
        seconds = time.monotonic() - started
        self.latency[name] = 0.9 * self.latency.get(name, seconds) + 0.1 * seconds
        self._metrics.predictor_answered(name, seconds)
        return answers


def explained(error: Exception, deadline: float) -> CallError:
    match error:
        case CallError():
            return error
        case TimeoutError():
            return CallError(f"it did not answer within {deadline:.2f} s")
        case BadResponseError():
            return CallError(str(error))
        case OSError():
            return CallError(f"the connection failed ({type(error).__name__})")
    return CallError("its reply does not follow the protocol")

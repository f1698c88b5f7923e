"""What can be put under load: the service, or one predictor over its protocol."""

import contextlib
import ipaddress
import secrets
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol
from urllib.parse import urlsplit

from msgspec import MsgspecError, Struct, json

from cachefolio.lab.traces import Chunk
from cachefolio_predictors.connections import Pool, Response
from cachefolio_predictors.protocol import Call, Events, Reply, Start

_SETUP_SECONDS = 30.0


class LoadError(Exception):
    """The test cannot be run. The message is meant for the user."""


class Target(Protocol):
    pool: Pool

    def request(self, client: int, part: Chunk) -> bytes:
        """Encode the call with which this client takes these steps."""

    def count(self, client: int, part: Chunk, body: bytes) -> tuple[int, int]:
        """Return the hits and the queries in the answer, or raise `ValueError`."""


def open_pool(url: str, token: str | None = None) -> Pool:
    """Keep a burst's connections, or opening them again would lengthen the next stall."""
    return Pool(url, token, idle_seconds=60)


def is_loopback(url: str) -> bool:
    """Judge by the text alone, so that not even a name lookup leaves the machine."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class _Decision(Struct):
    hit: bool
    queried: str | None


class _Decisions(Struct):
    hit: list[bool]
    queried: list[str | None]


_decode_decision = json.Decoder(_Decision).decode
_decode_decisions = json.Decoder(_Decisions).decode
_decode_reply = json.Decoder(Reply).decode


class ServiceTarget:
    """The calls go to the caches in turn. One step is a single request, and more are a batch."""

    def __init__(self, pool: Pool, caches: Sequence[str]) -> None:
        self.pool = pool
        self.paths = [f"/v1/caches/{name}" for name in caches]
        self._calls = 0

    def request(self, client: int, part: Chunk) -> bytes:
        path = self.paths[self._calls % len(self.paths)]
        self._calls += 1
        if len(part.keys) > 1:
            batch = {"keys": part.keys, "sizes": part.sizes, "costs": part.costs}
            return self.pool.encode("POST", path + "/batch", json.encode(batch))
        single: dict[str, object] = {"key": part.keys[0]}
        if part.sizes:
            single["size"] = part.sizes[0]
        if part.costs:
            single["cost"] = part.costs[0]
        return self.pool.encode("POST", path + "/requests", json.encode(single))

    def count(self, client: int, part: Chunk, body: bytes) -> tuple[int, int]:
        if len(part.keys) == 1:
            decision = _decode_decision(body)
            return decision.hit, decision.queried is not None
        decisions = _decode_decisions(body)
        if not len(decisions.hit) == len(decisions.queried) == len(part.keys):
            raise ValueError("the answer has another length than the batch")
        return sum(decisions.hit), len(part.keys) - decisions.queried.count(None)


@dataclass
class _Session:
    path: str
    epoch: int = 0
    position: int | None = None
    """None until a call is answered. After a call that was not, the session starts again."""
    state: set[str] = field(default_factory=set)
    next_position: int = 0


class PredictorTarget:
    """A session takes one call at a time, so each client has its own. Every step is queried."""

    def __init__(self, pool: Pool, capacity: int, clients: int) -> None:
        self.pool = pool
        self._start = Start(capacity, seed=0)
        prefix = f"/v1/sessions/{_unique_name()}"
        self.sessions = [_Session(f"{prefix}-{client}") for client in range(clients)]

    def request(self, client: int, part: Chunk) -> bytes:
        session, steps = self.sessions[client], len(part.keys)
        events = Events(part.keys, part.sizes, part.costs)
        call = Call(session.epoch, session.position or 0, events, list(range(1, steps + 1)))
        if session.position is None:
            call.epoch = session.epoch = session.epoch + 1
            call.start, session.state = self._start, set()
        session.position, session.next_position = None, call.position + steps
        return self.pool.encode("POST", session.path, json.encode(call))

    def count(self, client: int, part: Chunk, body: bytes) -> tuple[int, int]:
        session, answers = self.sessions[client], _decode_reply(body).rows()
        state, hits = session.state, 0
        for key, answer in zip(part.keys, answers, strict=True):
            hits += key in state
            if answer and (answer[0] or answer[1]):
                state.update(answer[0])
                state.difference_update(answer[1])
        session.position = session.next_position
        return hits, len(answers) - answers.count(None)


@contextlib.asynccontextmanager
async def own_caches(
    admin: Pool, settings: Mapping[str, Any], count: int = 1
) -> AsyncIterator[list[str]]:
    """Create caches that nobody else uses, yield their names, and delete them again."""
    prefix = _unique_name()
    names: list[str] = []
    try:
        for number in range(count):
            names.append(f"{prefix}-{number}")
            await ask(admin, "PUT", f"/v1/caches/{names[-1]}", json.encode(settings))
        yield names
    finally:
        await _delete(admin, [f"/v1/caches/{name}" for name in names])


async def service_target(pool: Pool, caches: Sequence[str]) -> ServiceTarget:
    """Look at each cache, which loads it, so that the test's first call is like any other."""
    target = ServiceTarget(pool, caches)
    for path in target.paths:
        await ask(pool, "GET", path)
    return target


@contextlib.asynccontextmanager
async def predictor_target(pool: Pool, capacity: int, clients: int) -> AsyncIterator[Target]:
    target = PredictorTarget(pool, capacity, clients)
    # Releasing a session that does not exist shows that this is a predictor and takes the token.
    await ask(pool, "DELETE", target.sessions[0].path)
    try:
        yield target
    finally:
        await _delete(pool, [session.path for session in target.sessions if session.epoch])


async def ask(pool: Pool, method: str, path: str, body: bytes = b"") -> bytes:
    """Make a call that has to succeed."""
    try:
        response = await pool.exchange(pool.encode(method, path, body), _SETUP_SECONDS)
    except OSError as error:
        raise LoadError(f"the target does not answer ({type(error).__name__})") from None
    if response.status >= 300:
        raise LoadError(f"{method} {path} got status {response.status}{_detail(response)}")
    return response.body


async def _delete(pool: Pool, paths: Sequence[str]) -> None:
    """Give up at the first failure: a target that has gone must not hold up the report."""
    with contextlib.suppress(LoadError):
        for path in paths:
            await ask(pool, "DELETE", path)


def _detail(response: Response) -> str:
    try:
        return f": {str(json.decode(response.body)['detail'])[:300]!r}"
    except (MsgspecError, LookupError, TypeError, UnicodeError):
        return ""


def _unique_name() -> str:
    return f"loadtest-{secrets.token_hex(4)}"

"""Every route of the service, once."""

import json
import re
import uuid
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, Unpack
from urllib.parse import quote

import httpx
import msgspec

from cachefolio import answers
from cachefolio.caching.requests import Decisions
from cachefolio.client import inputs
from cachefolio.client.answers import Chain, Change, Claim
from cachefolio.client.connection import Connection
from cachefolio.client.errors import (
    CachefolioError,
    InvalidInputError,
    UnavailableError,
    UnknownCacheError,
)
from cachefolio.client.inputs import CacheSettings, Hints, Key

Shape = TypeVar("Shape")
Sizes = Iterable[int | None] | None
Numbers = Iterable[float | None] | None


class Routes:
    """A call that changes a cache makes up its own `idempotency_key` unless it is given one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    async def create(
        self, cache: str, capacity: int, **settings: Unpack[CacheSettings]
    ) -> answers.Status:
        """Create a cache, or accept one that exists with the same settings."""
        body = {"capacity": capacity, **settings}
        return _read(await self._connection.call("PUT", _path(cache), body), answers.Status)

    async def status(self, cache: str) -> answers.Status:
        return await self._get(_path(cache), answers.Status)

    async def delete(self, cache: str) -> None:
        """A missing cache is no error: an attempt whose answer was lost may have deleted it."""
        try:
            await self._connection.call("DELETE", _path(cache))
        except UnknownCacheError:
            return

    async def request(
        self,
        cache: str,
        key: Key,
        *,
        size: int | None = None,
        cost: float | None = None,
        ttl: float | None = None,
        pin: float | None = None,
        hints: Hints = None,
        time: float | None = None,
        idempotency_key: str | None = None,
    ) -> answers.Decision:
        body = {
            "key": inputs.checked_key(key),
            "size": inputs.checked_size(size),
            "cost": inputs.checked_cost(cost),
            "ttl": inputs.checked_seconds(ttl),
            "pin": inputs.checked_pin(pin),
            "hints": inputs.checked_hints(hints),
            "time": time,
        }
        [response] = await self._send(cache, "requests", [body], idempotency_key)
        return _read(response, answers.Decision)

    async def batch(
        self,
        cache: str,
        keys: Iterable[Key],
        *,
        sizes: Sizes = None,
        costs: Numbers = None,
        ttls: Numbers = None,
        pins: Numbers = None,
        hints: Iterable[Hints] | None = None,
        times: Iterable[float] | None = None,
        idempotency_key: str | None = None,
    ) -> list[answers.Decision]:
        """Take a step for each of any number of keys, in as many calls as the limits demand."""
        parts = inputs.in_parts(
            keys, sizes=sizes, costs=costs, ttls=ttls, pins=pins, hints=hints, times=times
        )
        responses = await self._send(cache, "batch", parts, idempotency_key)
        return [decision for response in responses for decision in _rows(response)]

    async def chain(
        self,
        cache: str,
        keys: Iterable[Key],
        *,
        sizes: Sizes = None,
        costs: Numbers = None,
        ttls: Numbers = None,
        pins: Numbers = None,
        hints: Hints = None,
        time: float | None = None,
        idempotency_key: str | None = None,
    ) -> Chain:
        """Request keys in prefix order: each is of use only while all before it are resident."""
        parts = inputs.in_parts(keys, sizes=sizes, costs=costs, ttls=ttls, pins=pins)
        if not parts:
            return Chain(0, [])
        # Sent in parts it would be several chains, so the service gets it whole, or refuses it.
        whole = {column: [each for part in parts for each in part[column]] for column in parts[0]}
        body = {**whole, "hints": inputs.checked_hints(hints), "time": time}
        [response] = await self._send(cache, "chain", [body], idempotency_key)
        matched = _read(response, dict[str, Any])["matched"]
        return Chain(matched, _rows(response), epoch=_epoch(response))

    async def add_hints(
        self,
        cache: str,
        key: Key,
        hints: Hints,
        *,
        time: float | None = None,
        idempotency_key: str | None = None,
    ) -> Change:
        """Tell what became known only after a resident key's request, or its chain. No step."""
        body = {"key": inputs.checked_key(key), "hints": inputs.checked_hints(hints), "time": time}
        parts = [body] if body["hints"] else []
        return await self._change(cache, "hints", parts, idempotency_key, "hinted")

    async def invalidate(
        self,
        cache: str,
        keys: Iterable[Key] | None = None,
        *,
        prefix: str | None = None,
        idempotency_key: str | None = None,
    ) -> Change:
        if (keys is None) == (prefix is None):
            raise InvalidInputError("give either keys or prefix")
        parts = [{"prefix": prefix and inputs.checked_key(prefix)}]
        parts = parts if keys is None else inputs.in_parts(keys)
        return await self._change(cache, "invalidate", parts, idempotency_key, "removed")

    async def pin(
        self, cache: str, keys: Iterable[Key], ttl: float, *, idempotency_key: str | None = None
    ) -> Change:
        parts = [part | {"ttl": inputs.checked_seconds(ttl)} for part in inputs.in_parts(keys)]
        return await self._change(cache, "pin", parts, idempotency_key, "pinned")

    async def unpin(
        self, cache: str, keys: Iterable[Key], *, idempotency_key: str | None = None
    ) -> Change:
        parts = inputs.in_parts(keys)
        return await self._change(cache, "unpin", parts, idempotency_key, "unpinned")

    async def seed(
        self,
        cache: str,
        keys: Iterable[Key],
        *,
        sizes: Sizes = None,
        ttls: Numbers = None,
        idempotency_key: str | None = None,
    ) -> Change:
        """Declare keys that you already hold, oldest first."""
        parts = inputs.in_parts(keys, sizes=sizes, ttls=ttls)
        return await self._change(cache, "seed", parts, idempotency_key, "added")

    async def resize(
        self, cache: str, capacity: int, *, idempotency_key: str | None = None
    ) -> Change:
        parts = [{"capacity": capacity}]
        return await self._change(cache, "resize", parts, idempotency_key, "removed")

    async def add_predictor(
        self, cache: str, predictor: str, *, idempotency_key: str | None = None
    ) -> answers.Position:
        [response] = await self._send(cache, "predictors", [{"name": predictor}], idempotency_key)
        return _read(response, answers.Position)

    async def remove_predictor(
        self, cache: str, predictor: str, *, idempotency_key: str | None = None
    ) -> answers.Position:
        route = f"predictors/{inputs.checked_name(predictor)}"
        [response] = await self._send(cache, route, [None], idempotency_key, "DELETE")
        return _read(response, answers.Position)

    async def keys(self, cache: str, *, page_size: int | None = None) -> answers.Keys:
        """Read all of the resident keys, in sorted order."""
        path = _path(cache, "keys")
        first = await self._get(path, answers.Keys, limit=page_size)
        while first.next_cursor is not None:
            page = await self._get(path, answers.Keys, limit=page_size, cursor=first.next_cursor)
            first.keys += page.keys
            first.next_cursor = page.next_cursor
        return first

    async def decisions(
        self, cache: str, after: int = 0, after_revision: int | None = None, *, limit: int = 1000
    ) -> answers.Feed:
        """Read a page of the feed. Fewer than `limit` events means that there are no more."""
        query = {"after": after, "after_revision": after_revision, "limit": limit}
        feed = await self._get(_path(cache, "decisions"), answers.Feed, **query)
        for event in feed.decisions:
            event.epoch = feed.epoch
        return feed

    async def get_value(self, cache: str, key: Key, *, hints: Hints = None) -> bytes | None:
        return (await self.claim_value(cache, key, None, hints=hints)).value

    async def claim_value(
        self, cache: str, key: Key, seconds: float | None, *, hints: Hints = None
    ) -> Claim:
        """Get a value, once any other caller has loaded it, or else become its only loader."""
        headers = _headers(Claim=inputs.checked_seconds(seconds, "a claim"), Hints=hints)
        while True:
            response = await self._connection.call("GET", _value_path(cache, key), headers=headers)
            if response.status_code == 404:
                return Claim(None, response.headers.get("Cachefolio-Load"))
            if response.status_code != 202:  # That is the end of one long poll.
                return Claim(response.content, None)

    async def renew_claim(self, cache: str, key: Key, token: str, seconds: float) -> None:
        """Let a claim end so many seconds from now. 0 gives it up."""
        headers = _headers(Load=token, Claim=inputs.checked_pin(seconds))
        await self._connection.call("POST", _value_path(cache, key), headers=headers)

    async def has_value(self, cache: str, key: Key) -> bool:
        return (await self._connection.call("HEAD", _value_path(cache, key))).is_success

    async def put_value(
        self,
        cache: str,
        key: Key,
        value: bytes,
        *,
        cost: float | None = None,
        ttl: float | None = None,
        hints: Hints = None,
        token: str | None = None,
        must_keep: bool = False,
    ) -> bool:
        """Return whether it was kept. `token` is a claim's, and `must_keep` rules out bypass."""
        if not isinstance(value, bytes | bytearray | memoryview):
            raise InvalidInputError(f"a value must be bytes, not {type(value).__name__}")
        cost, ttl = inputs.checked_cost(cost), inputs.checked_seconds(ttl)
        bypass = "false" if must_keep else None
        headers = _headers(Cost=cost, TTL=ttl, Hints=hints, Load=token, Bypass=bypass)
        response = await self._connection.call(
            "PUT", _value_path(cache, key), bytes(value), None, uuid.uuid4().hex, headers
        )
        return response.headers["Cachefolio-Kept"] == "true"

    async def delete_value(self, cache: str, key: Key) -> None:
        await self._connection.call("DELETE", _value_path(cache, key), None, None, uuid.uuid4().hex)

    async def export_cache(self, cache: str) -> bytes:
        return (await self._connection.call("GET", _path(cache, "export"))).content

    async def import_cache(self, cache: str, exported: bytes) -> answers.Status:
        response = await self._connection.call("PUT", _path(cache, "import"), exported)
        return _read(response, answers.Status)

    async def caches(self) -> list[str]:
        return await self._names("caches")

    async def predictors(self) -> list[str]:
        return await self._names("predictors")

    async def default_portfolio(self) -> list[str]:
        """The predictors of a cache that names none."""
        return await self._names("predictors", only="default")

    async def metrics(self) -> str:
        return (await self._connection.call("GET", "/metrics")).text

    async def is_alive(self) -> bool:
        return await self._answers("/healthz")

    async def is_ready(self) -> bool:
        return await self._answers("/readyz")

    async def _answers(self, path: str) -> bool:
        try:
            await self._connection.call("GET", path)
        except UnavailableError:
            return False
        return True

    async def _get(self, path: str, shape: type[Shape], **query: object) -> Shape:
        return _read(await self._connection.call("GET", path, query=query or None), shape)

    async def _names(self, what: str, only: str = "") -> list[str]:
        listing = await self._get(f"/v1/{what}", dict[str, Any])
        return [each["name"] for each in listing[what] if each.get(only, True)]

    async def _change(
        self, cache: str, route: str, parts: Sequence[Any], key: str | None, keys_as: str
    ) -> Change:
        """Join the answers: all of their keys, and the position of the last."""
        if not parts:
            status = await self.status(cache)
            return Change(status.steps, status.revision, epoch=status.epoch)
        responses = await self._send(cache, route, parts, key)
        change = _read(responses[-1], Change)
        for response in responses:
            change.keys += _read(response, dict[str, Any])[keys_as]
        return change

    async def _send(
        self, cache: str, route: str, parts: Sequence[Any], key: str | None, method: str = "POST"
    ) -> list[httpx.Response]:
        """Each part's key follows from the call's, so a repeated call resumes where it failed."""
        if key is None:
            key = uuid.uuid4().hex
        elif not re.fullmatch(r"[!-~]{1,240}", key):
            raise InvalidInputError("an idempotency key is 1 to 240 visible ASCII characters")
        path, call = _path(cache, route), self._connection.call
        try:
            return [
                await call(method, path, part, None, f"{key} {index}" if index else key)
                for index, part in enumerate(parts)
            ]
        except CachefolioError as error:
            error.idempotency_key = key
            raise


def _rows(response: httpx.Response) -> list[answers.Decision]:
    made, epoch = _read(response, Decisions), _epoch(response)
    rows = zip(made.hit, made.admitted, made.evict, made.queried, strict=True)
    return [
        answers.Decision(made.first_step + index, made.first_revision + index, *row, epoch=epoch)
        for index, row in enumerate(rows)
    ]


def _path(cache: str, route: str = "") -> str:
    return f"/v1/caches/{inputs.checked_name(cache)}/{route}".removesuffix("/")


def _value_path(cache: str, key: Key) -> str:
    # httpx would take "." and ".." for steps along the path.
    return _path(cache, "values/" + quote(inputs.checked_key(key), safe="").replace(".", "%2E"))


def _headers(**given: Any) -> dict[str, str]:
    hints = inputs.checked_hints(given.get("Hints"))
    given["Hints"] = hints and json.dumps(hints)
    return {f"Cachefolio-{name}": str(value) for name, value in given.items() if value is not None}


def _epoch(response: httpx.Response) -> int:
    return int(response.headers.get("Cachefolio-Epoch", 0))


def _read(response: httpx.Response, shape: type[Shape]) -> Shape:
    try:
        answer = msgspec.json.decode(response.content, type=shape)
    except ValueError as error:
        detail = f"{response.url.host} did not answer as Cachefolio does: {error}"
        raise CachefolioError(detail, response.status_code) from error
    if isinstance(answer, answers.Answer):
        answer.epoch = _epoch(response)
    return answer

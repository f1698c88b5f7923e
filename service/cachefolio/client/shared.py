"""A cache whose values the service holds, so that processes share them and their loads.

It takes a lookup through the same `begin`, load and `end` as `ReadThrough`, but keeps nothing.
`begin` gets the value, or else a claim on its load. The claim is renewed while the load runs, and
lapses if the process dies or the load takes too long.
"""

import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import httpx

from cachefolio.client import contents as books
from cachefolio.client import encoding, errors
from cachefolio.client.connection import Connection
from cachefolio.client.contents import log
from cachefolio.client.entries import MISSING, Entry, Lookup
from cachefolio.client.inputs import CacheSettings, checked_name
from cachefolio.client.outage import Outage
from cachefolio.client.read_through import SPENT_BY_USE, check_reusable
from cachefolio.client.remote import MOST_KEYS, open_cache
from cachefolio.client.routes import Routes
from cachefolio.client.waiting import Runtime, Threads, Work, finish

Result = TypeVar("Result")

MEASURED = -1.0
"""In place of a cost: the service takes the time from the miss to the value."""
CLAIM_SECONDS, RENEW_SECONDS = 5.0, 1.5
# Each caller that waits for a load holds a connection, and must not keep its loader from one.
HTTP_OPTIONS = {"limits": httpx.Limits(max_connections=None, max_keepalive_connections=100)}


class SharedValues:
    def __init__(
        self,
        runtime: Runtime,
        connection: Connection,
        name: str,
        capacity: int,
        settings: CacheSettings,
        serializer: Any,
        load_timeout: float,
    ) -> None:
        self.runtime, self.routes, self.name = runtime, Routes(connection), checked_name(name)
        self._connection, self._capacity, self._settings = connection, capacity, settings
        self._serializer, self._load_timeout = serializer, load_timeout
        self.hits = self.misses = 0
        self.abandoned: list[Lookup] = []
        self._outage = Outage("loading every value")
        self._is_open = self._is_closed = False
        self._counts = capacity, 0, 0
        self._claims: dict[Lookup, tuple[str, float]] = {}
        """The token of each load under way, and when the load began."""
        self._renewals: dict[object, float] = {}
        """By when each process or event loop will have renewed them."""
        self._unsent: dict[tuple[bool, str], object] = {}
        """Invalidations, as whether it is a prefix and its text. Each is sent before any read."""

    def size_of(self, value: object) -> int:
        return 0

    def hit(self, *request: object) -> Any:
        return MISSING

    def begin(self, lookup: Lookup) -> Work | None:
        if lookup.caller is not None:
            return None
        self._check_usable()
        if lookup.kind == "pin":
            raise errors.InvalidInputError("with values=True each caller has a copy, so use get")
        lookup.caller = self.runtime.caller()
        for other in [*self._claims] if lookup.kind not in ("read", "replace") else ():
            if other.key == lookup.key and other.caller == lookup.caller:
                raise RuntimeError(f"the load of {lookup.key!r} asks for that very key")
        return self._fetch(lookup)

    def end(self, lookup: Lookup, value: Any) -> Work | None:
        assert lookup.entry is not None
        if type(value) in SPENT_BY_USE:
            check_reusable(lookup, value)
        lookup.entry.value = value
        return self._store(lookup, encoding.encode(value, self._serializer))

    async def release(self, lookup: Lookup, error: BaseException | None = None) -> None:
        """Give up the claim of a load that failed, so that one of the waiters takes over."""
        token, _ = self._claims.pop(lookup, ("", 0.0))
        lookup.is_released = True
        if token and not isinstance(error, GeneratorExit):
            await self.runtime.shield(self._renew(lookup.key, token, 0.0))

    def has(self, key: str) -> bool:
        return self._now(self._try(lambda: self.routes.has_value(self.name, key), False))

    def keys(self) -> list[str]:
        found = self._now(self._try(lambda: self.routes.keys(self.name), None))
        return found.keys if found else []

    def items(self) -> dict[str, Any]:
        found = {key: self._now(self._get(key)) for key in self.keys()}
        return {key: value for key, value in found.items() if value is not MISSING}

    def used_by(self, prefix: str) -> int:
        """The service lists no sizes, so this counts values. A task cannot wait for it here."""
        keys = self.keys() if isinstance(self.runtime, Threads) else []
        return sum(key.startswith(prefix) for key in keys)

    def capacity(self) -> int:
        return self._counts[0]

    def counts(self) -> tuple[int, int, int]:
        """For tasks, they are as of the last `sync`."""
        if isinstance(self.runtime, Threads) and not self._is_closed:
            finish(self._try(self._count, None))
        return self._counts

    def is_connected(self) -> bool:
        return self._outage.is_connected

    def remove(self, keys: list[str], prefix: str | None) -> None:
        self._check_usable()
        if len(self._unsent) > MOST_KEYS and not self.is_connected():
            keys, prefix = [], ""
        for each in [(False, key) for key in keys] + ([] if prefix is None else [(True, prefix)]):
            self._unsent[each] = object()

    async def pop(self, key: str) -> Any:
        self._check_usable()
        try:
            return await self._get(key)
        finally:  # Even a value that cannot be read.
            self.remove([key], None)
            await self.flush()

    async def add_hints(self, key: str, hints: Any) -> None:
        await self._try(lambda: self.routes.add_hints(self.name, key, hints), None)

    async def resize(self, capacity: int) -> None:
        self._check_usable()
        await self._call(lambda: self.routes.resize(self.name, capacity))
        self._capacity, self._counts = capacity, (capacity, *self._counts[1:])

    async def flush(self) -> None:
        await self._try(self._send_invalidations, None)

    async def sync(self) -> bool:
        self._check_usable()
        await self._try(self._count, None, insist=True)
        return self.is_connected()

    async def close(self) -> None:
        try:
            if self._unsent and not self._is_closed:
                await self._try(self._send_invalidations, None, insist=True)
                if self._unsent:
                    log.error("%d invalidations never reached the service", len(self._unsent))
        finally:
            self._is_closed = True
            await self._connection.close()

    async def _fetch(self, lookup: Lookup) -> None:
        key, found = lookup.key, None
        if lookup.kind != "replace":
            seconds = None if lookup.kind == "read" else min(CLAIM_SECONDS, self._load_timeout)
            claim = self.routes.claim_value
            found = await self._try(
                lambda: claim(self.name, key, seconds, hints=lookup.hints), None
            )
        if found and found.value is not None:
            lookup.entry = Entry(key, "held", 0, encoding.decode(found.value, self._serializer))
            self.hits += lookup.value is MISSING
            return
        self.misses += lookup.value is MISSING
        if lookup.kind != "read":
            lookup.entry, lookup.nesting = Entry(key, "loading", 0, MISSING), 1
            self._claims[lookup] = (found and found.token) or "", books.clock.monotonic()
            self._keep_renewing()

    async def _get(self, key: str) -> Any:
        stored = await self._try(lambda: self.routes.get_value(self.name, key), None)
        return MISSING if stored is None else encoding.decode(stored, self._serializer)

    async def _store(self, lookup: Lookup, stored: bytes) -> None:
        """A load without a token is not stored, since an invalidation may have overtaken it."""
        token, is_assigned = self._claims[lookup][0], lookup.value is not MISSING
        cost = None if lookup.cost == MEASURED else lookup.cost
        terms: Any = {"cost": cost, "ttl": lookup.ttl, "hints": lookup.hints}

        async def put() -> bool:
            try:
                await self.routes.put_value(
                    self.name,
                    lookup.key,
                    stored,
                    token=token or None,
                    must_keep=is_assigned,
                    **terms,
                )
            except errors.CachefolioError as error:
                if error.status not in (413, 507):
                    raise
                log.warning("the value of %r is not kept: %s", lookup.key, error)
                return False
            return True

        is_replacing = lookup.kind == "replace"
        if (token or is_replacing) and await self._try(put, False):
            del self._claims[lookup]
            return
        await self.release(lookup)
        if is_replacing:  # The older value must go all the same.
            self.remove([lookup.key], None)
            await self.flush()

    def _keep_renewing(self) -> None:
        now, home = books.clock.monotonic(), self.runtime.home()
        if self._claims and now >= self._renewals.get(home, 0.0):
            others = {each: due for each, due in [*self._renewals.items()] if due > now}
            self._renewals = others | {home: now + 2 * RENEW_SECONDS}
            self.runtime.later(RENEW_SECONDS, self._renew_all)

    async def _renew_all(self) -> None:
        self._renewals.pop(self.runtime.home(), None)
        if self._is_closed:
            return
        self._keep_renewing()
        for lookup, (token, began) in [*self._claims.items()]:
            left = began + self._load_timeout - books.clock.monotonic()
            if token and left > 0 and lookup in self._claims and lookup not in self.abandoned:
                await self._renew(lookup.key, token, min(CLAIM_SECONDS, left))

    async def _renew(self, key: str, token: str, seconds: float) -> None:
        """If this fails, the claim lapses by itself."""
        if self.is_connected() and not self._is_closed:
            with contextlib.suppress(errors.CachefolioError):
                await self.routes.renew_claim(self.name, key, token, seconds)

    async def _count(self) -> None:
        status = await self.routes.status(self.name)
        self._counts = status.capacity, status.used, status.entries

    async def _send_invalidations(self) -> None:
        sent = dict(self._unsent)
        try:
            if keys := [text for is_prefix, text in sent if not is_prefix]:
                await self.routes.invalidate(self.name, keys)
            for prefix in [text for is_prefix, text in sent if is_prefix]:
                await self.routes.invalidate(self.name, prefix=prefix)
        except errors.AccessDeniedError:  # This token may only read, and it can go on doing that.
            self._unsent.clear()
            raise
        for each, mark in sent.items():
            if self._unsent.get(each) is mark:  # Or else it was invalidated again meanwhile.
                self._unsent.pop(each, None)

    async def _try(
        self, call: Callable[[], Awaitable[Result]], otherwise: Result, *, insist: bool = False
    ) -> Result:
        """Return `otherwise` if the service is away. A refusal is raised."""
        if self._outage.is_too_soon() and not insist:
            return otherwise
        self._outage.postpone()  # So that only this caller waits for an absent service.
        try:
            result = await self._call(call)
        except errors.CachefolioError as error:
            if error.status and error.status < 500 and error.status != 429:
                raise
            self._outage.fail(error)
            return otherwise
        self._outage.end()
        return result

    async def _call(self, call: Callable[[], Awaitable[Result]]) -> Result:
        """Create the cache if need be, which may be again."""
        while True:
            if is_new := not self._is_open:
                status = await open_cache(self.routes, self.name, self._capacity, self._settings)
                self._counts, self._is_open = (status.capacity, status.used, status.entries), True
            try:
                await self._send_invalidations()
                return await call()
            except errors.UnknownCacheError:
                self._is_open = False
                if is_new:
                    raise

    def _check_usable(self) -> None:
        if self._is_closed:
            raise RuntimeError("the cache is closed")
        while self.abandoned:
            self._claims.pop(self.abandoned[-1], None)
            del self.abandoned[-1:]

    def _now(self, work: Coroutine[Any, Any, Result]) -> Result:
        if not isinstance(self.runtime, Threads):
            work.close()
            raise TypeError("with values=True this would have to wait for the service, so use get")
        self._check_usable()
        return finish(work)

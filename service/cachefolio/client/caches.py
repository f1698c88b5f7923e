"""The read-through caches as users see them: they keep the values, and Cachefolio says which."""

import contextlib
import functools
import inspect
from collections import abc
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable, Iterator
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar, Unpack, overload

import httpx

from cachefolio.client import inputs
from cachefolio.client.connection import Connection
from cachefolio.client.decorator import Cached, KeyFunction, decorate
from cachefolio.client.entries import MISSING, Lookup
from cachefolio.client.errors import InvalidInputError
from cachefolio.client.inputs import CacheSettings
from cachefolio.client.keys import text_of
from cachefolio.client.local import Local
from cachefolio.client.read_through import Options, ReadThrough
from cachefolio.client.remote import Remote
from cachefolio.client.waiting import Tasks, Threads, blocking, finish

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Key = object
Size = int | None
Real = float | None
Load = Callable[[], Value]
Fetch = Callable[[], Awaitable[Value]]


class CacheInfo(NamedTuple):
    """As this process sees it: a miss is a call to `load`, or a read that found nothing."""

    hits: int
    misses: int
    capacity: int
    used: int
    connected: bool


class _BaseCache:
    def __init__(
        self,
        capacity: int,
        *,
        url: str | None = None,
        name: str | None = None,
        token: str | None = None,
        ttl: float | None = None,
        getsizeof: Callable[[Any], int] | None = None,
        on_evict: Callable[[str, Any], object] | None = None,
        held: Iterable[tuple[object, Any, int]] = (),
        max_staleness: float | None = None,
        pin_seconds: float = 300.0,
        timeout: float = 2.0,
        retries: int = 1,
        http_options: dict[str, Any] | None = None,
        **settings: Unpack[CacheSettings],
    ) -> None:
        """With no `url` the engine runs in this process. Nothing is sent before the first use."""
        inputs.checked_capacity(capacity)
        if strange := settings.keys() - CacheSettings.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {min(strange)!r}")
        if inspect.iscoroutinefunction(on_evict):
            raise InvalidInputError("on_evict must be a plain function, not a coroutine function")
        pin_seconds = inputs.checked_seconds(pin_seconds) or 0.0
        max_staleness = inputs.checked_seconds(max_staleness or None, "max_staleness")
        self._ttl, is_async = inputs.checked_seconds(ttl), isinstance(self, AsyncCache)
        options = Options(
            capacity, getsizeof, on_evict, pin_seconds, Tasks() if is_async else Threads()
        )
        self._core: ReadThrough
        if url is None:
            self._core = Local(options, settings)
        elif name is None:
            raise InvalidInputError("a cache at a service needs a name")
        else:
            http = httpx.AsyncClient if is_async else httpx.Client
            connection = Connection(http, url, token, timeout, retries, http_options or {})
            self._core = Remote(options, settings, connection, name, max_staleness)
        checked = [(text_of(key), value, inputs.checked_room(size)) for key, value, size in held]
        self._core.adopt(checked, self._ttl)

    def info(self) -> CacheInfo:
        with (core := self._core).lock:
            core.expire()
            return CacheInfo(core.hits, core.misses, core.capacity, core.used, core.is_connected())

    def __contains__(self, key: Key) -> bool:
        return self._core.peek(text_of(key)) is not MISSING

    def __iter__(self) -> Iterator[str]:
        return iter([entry.key for entry in self._core.snapshot()])

    def __len__(self) -> int:
        with self._core.lock:
            self._core.expire()
            return self._core.count

    def _assignment(self, key: Key, value: object) -> Lookup:
        return Lookup("replace", text_of(key), self._core.size_of(value), 1.0, self._ttl, value)

    def _terms(self, size: Size, cost: Real, ttl: Real) -> tuple[Size, float, Real]:
        return (
            None if size is None else inputs.checked_room(size),
            1.0 if cost is None else inputs.checked_cost(cost) or 0.0,
            self._ttl if ttl is None else inputs.checked_seconds(ttl),
        )


class Cache(_BaseCache, abc.MutableMapping[Any, Any]):
    """Threads may share one."""

    # Unlike a dict, it is not just its items.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @overload  # type: ignore[override]
    def get(
        self, key: Key, load: Load[Value], *, size: Size = None, cost: Real = None, ttl: Real = None
    ) -> Value: ...
    @overload
    def get(self, key: Key, load: object = None, *, default: object = None) -> Any: ...
    def get(
        self,
        key: Key,
        load: Any = None,
        *,
        default: Any = None,
        size: Size = None,
        cost: Real = None,
        ttl: Real = None,
    ) -> Any:
        """Return the key's value, or else `load()`. A `load` that is no function is a default."""
        text, terms = text_of(key), self._terms(size, cost, ttl)
        if (value := self._core.hit(text, *terms)) is not MISSING:
            return value
        lookup = Lookup("load" if callable(load) else "read", text, *terms)
        return self._run(lookup, default if load is None else load, (), {})

    @contextlib.contextmanager
    def pinned(
        self, key: Key, load: Load[Value], *, size: Size = None, cost: Real = None, ttl: Real = None
    ) -> Iterator[Value]:
        """`get`, but the value keeps its room until the block ends. May raise `NoRoomError`."""
        lookup = Lookup("pin", text_of(key), *self._terms(size, cost, ttl))
        value = self._run(lookup, load, (), {})
        try:
            yield value
        finally:
            finish(self._core.release(lookup))

    def cached(
        self, *, key: KeyFunction = None, cost: Real = None, ttl: Real = None
    ) -> Callable[[Callable[Arguments, Value]], Cached[Arguments, Value]]:
        """Keep a function's results, by its arguments or by what `key` makes of them."""
        _, cost, ttl = self._terms(None, cost, ttl)
        return functools.partial(decorate, self._core, self._run, key, cost, ttl)

    def __getitem__(self, key: Key) -> Any:
        if (value := self.get(key, MISSING)) is MISSING:
            raise KeyError(key)
        return value

    def __setitem__(self, key: Key, value: object) -> None:
        self._run(self._assignment(key, value), lambda: value, (), {})

    def setdefault(self, key: Key, default: Any = None) -> Any:
        lookup = Lookup("add", text_of(key), None, 1.0, self._ttl, default)
        return self._run(lookup, lambda: default, (), {})

    def __delitem__(self, key: Key) -> None:
        self.pop(key)

    def clear(self) -> None:
        self.invalidate(prefix="")

    def items(self) -> abc.ItemsView[str, Any]:
        """A copy, which takes no steps."""
        return {entry.key: entry.value for entry in self._core.snapshot()}.items()

    def values(self) -> abc.ValuesView[Any]:
        return dict(self.items()).values()

    pop = blocking(ReadThrough.pop)
    invalidate = blocking(ReadThrough.invalidate)
    resize = blocking(ReadThrough.resize)
    sync = blocking(ReadThrough.sync)

    def close(self) -> None:
        finish(self._core.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self, lookup: Lookup, load: Any, args: Any, kwargs: Any) -> Any:
        core = self._core
        try:
            while work := core.begin(lookup):
                finish(work)
            if lookup.rank and (work := core.end(lookup, load(*args, **kwargs))):
                finish(work)
        except BaseException as error:
            finish(core.release(lookup, error))
            raise
        return load if lookup.entry is None else lookup.entry.value


class AsyncCache(_BaseCache):
    """`Cache` for asyncio's tasks. What may wait is a method, since `[]` cannot be awaited."""

    @overload
    async def get(
        self, key: Key, load: Fetch[Value], *, size: Size = ..., cost: Real = ..., ttl: Real = ...
    ) -> Value: ...
    @overload
    async def get(self, key: Key, load: object = None, *, default: object = None) -> Any: ...
    async def get(
        self,
        key: Key,
        load: Any = None,
        *,
        default: Any = None,
        size: Size = None,
        cost: Real = None,
        ttl: Real = None,
    ) -> Any:
        text, terms = text_of(key), self._terms(size, cost, ttl)
        if (value := self._core.hit(text, *terms)) is not MISSING:
            return value
        lookup = Lookup("load" if callable(load) else "read", text, *terms)
        return await self._run(lookup, default if load is None else load, (), {})

    @contextlib.asynccontextmanager
    async def pinned(
        self,
        key: Key,
        load: Fetch[Value],
        *,
        size: Size = None,
        cost: Real = None,
        ttl: Real = None,
    ) -> AsyncIterator[Value]:
        lookup = Lookup("pin", text_of(key), *self._terms(size, cost, ttl))
        value = await self._run(lookup, load, (), {})
        try:
            yield value
        finally:
            await self._core.release(lookup)

    def cached(
        self, *, key: KeyFunction = None, cost: Real = None, ttl: Real = None
    ) -> Callable[
        [Callable[Arguments, Awaitable[Value]]], Cached[Arguments, Coroutine[Any, Any, Value]]
    ]:
        _, cost, ttl = self._terms(None, cost, ttl)
        return functools.partial(decorate, self._core, self._run, key, cost, ttl)

    async def set(self, key: Key, value: object) -> None:
        async def load() -> object:
            return value

        await self._run(self._assignment(key, value), load, (), {})

    async def pop(self, key: Key, default: Any = MISSING) -> Any:
        return await self._core.pop(key, default)

    async def clear(self) -> None:
        await self.invalidate(prefix="")

    async def invalidate(self, *keys: Key, prefix: str | None = None) -> None:
        await self._core.invalidate(*keys, prefix=prefix)

    async def resize(self, capacity: int) -> None:
        await self._core.resize(capacity)

    async def sync(self) -> bool:
        return await self._core.sync()

    async def close(self) -> None:
        await self._core.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _run(self, lookup: Lookup, load: Any, args: Any, kwargs: Any) -> Any:
        core = self._core
        try:
            while work := core.begin(lookup):
                await work
            if lookup.rank and (work := core.end(lookup, await load(*args, **kwargs))):
                await work
        except BaseException as error:
            await core.release(lookup, error)
            raise
        return load if lookup.entry is None else lookup.entry.value

"""The read-through caches as users see them: they keep the values, and Cachefolio says which."""

import contextlib
import functools
from collections import abc
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from typing import Any, ParamSpec, Self, TypeVar, overload

from cachefolio.client.base import BaseCache, Real, Size
from cachefolio.client.decorator import Cached, HintFunction, KeyFunction, decorate
from cachefolio.client.entries import MISSING, Lookup
from cachefolio.client.inputs import Hints, checked_capacity
from cachefolio.client.waiting import Tasks, finish

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Key = object
Load = Callable[[], Value]
Fetch = Callable[[], Awaitable[Value]]


class Cache(BaseCache, abc.MutableMapping[Any, Any]):
    """Keeps values, and has Cachefolio choose which. Threads or greenlets may share one.

    - `capacity` is in entries, or in the unit of your sizes. `resize` changes it.
    - `url`, `name` and `token` select a cache at a service. docs/clients.md explains them, with
      `values`, `max_staleness`, `serializer` and `load_timeout`.
    - `ttl` is the seconds from admission to expiry.
    - `getsizeof` measures a loaded value. A size of 0 counts as 1.
    - `held` has `(key, value, size)` for values that you already have, oldest first.
    - `on_evict` gets each key and value that is neither held nor pinned any more. It runs under the
      cache's lock, so keep it short and do not use the cache in it. Its exceptions are logged. If
      it destroys values, use them through `pinned`.
    - `timeout` is the seconds for one attempt to reach the service, and `retries` the number of
      further attempts. `http_options` go to httpx.
    - `pin_seconds` is how long the pin of a dead process lasts.
    - Any other argument is one of the settings in docs/api.md. An item of `predictors` may be a
      portfolio's name, and in process a class or `module:Class`.
    """

    # Unlike a dict, it is not just its items.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @overload  # type: ignore[override]
    def get(
        self,
        key: Key,
        load: Load[Value],
        *,
        size: Size = None,
        cost: Real = None,
        ttl: Real = None,
        hints: Hints = None,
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
        hints: Hints = None,
    ) -> Any:
        """Return the key's value, or else `load()`. A `load` that is no function is a default."""
        text, terms = self._text_of(key), self._terms(size, cost, ttl, hints)
        if (value := self._core.hit(text, *terms)) is not MISSING:
            return value
        lookup = Lookup("load" if callable(load) else "read", text, *terms)
        return self._run(lookup, default if load is None else load, (), {})

    @contextlib.contextmanager
    def pinned(
        self,
        key: Key,
        load: Load[Value],
        *,
        size: Size = None,
        cost: Real = None,
        ttl: Real = None,
        hints: Hints = None,
    ) -> Iterator[Value]:
        """`get`, but the value keeps its room until the block ends. May raise `NoRoomError`."""
        lookup = Lookup("pin", self._text_of(key), *self._terms(size, cost, ttl, hints))
        try:
            try:
                yield self._run(lookup, load, (), {})
            finally:
                finish(self._core.release(lookup))
        finally:
            if not lookup.is_released:
                self._core.abandoned.append(lookup)

    def cached(
        self,
        *,
        key: KeyFunction = None,
        cost: Real = None,
        ttl: Real = None,
        hints: HintFunction = None,
    ) -> Callable[[Callable[Arguments, Value]], Cached[Arguments, Value]]:
        """Keep a function's results, by its arguments or by what `key` makes of them."""
        _, cost, ttl, _ = self._terms(None, cost, ttl, None)
        return functools.partial(
            decorate, self._core, self._run, self._decorated, key, cost, ttl, hints
        )

    def __getitem__(self, key: Key) -> Any:
        if (value := self.get(key, MISSING)) is MISSING:
            return self.__missing__(key)
        return value

    def __missing__(self, key: Key) -> Any:
        raise KeyError(key)

    def __setitem__(self, key: Key, value: object) -> None:
        self._run(self._assignment("replace", key, value), lambda: value, (), {})

    def setdefault(self, key: Key, default: Any = None) -> Any:
        lookup = self._assignment("add", key, default)
        return self._run(lookup, lambda: default, (), {})

    def __delitem__(self, key: Key) -> None:
        self.pop(key)

    def clear(self) -> None:
        self.invalidate(prefix="")

    def items(self) -> abc.ItemsView[str, Any]:
        """A copy, which takes no steps."""
        return self._core.items().items()

    def values(self) -> abc.ValuesView[Any]:
        return self._core.items().values()

    def pop(self, key: Key, default: Any = MISSING) -> Any:
        """Invalidate a key, and return the value that it had."""
        return finish(self._pop(key, default))

    def invalidate(self, *keys: Key, prefix: str | None = None) -> None:
        """Remove values, here and wherever the cache is shared. An empty prefix matches all."""
        finish(self._invalidate(keys, prefix))

    def add_hints(self, key: Key, hints: Hints) -> None:
        """Tell the predictors what became known only after the key's request."""
        finish(self._add_hints(key, hints))

    def resize(self, capacity: int) -> None:
        """Change the capacity, here and at the service."""
        finish(self._core.resize(checked_capacity(capacity)))

    def sync(self) -> bool:
        """Catch up with the service now, even if it was away. Return whether it answered."""
        return finish(self._core.sync())

    def close(self) -> None:
        """Close the connections. The values are not evicted, so that files can be used again."""
        finish(self._core.close())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _run(self, lookup: Lookup, load: Any, args: Any, kwargs: Any) -> Any:
        core = self._core
        try:
            try:
                while work := core.begin(lookup):
                    finish(work)
                if lookup.nesting and (work := core.end(lookup, load(*args, **kwargs))):
                    finish(work)
            except BaseException as error:
                finish(core.release(lookup, error))
                raise
        except BaseException:
            if not lookup.is_released:  # The release itself was interrupted.
                core.abandoned.append(lookup)
            raise
        return load if lookup.entry is None else lookup.entry.value


class AsyncCache(BaseCache):
    """`Cache` for asyncio's tasks. What may wait is a method, since `[]` cannot be awaited."""

    _new_runtime = Tasks

    @overload
    async def get(
        self,
        key: Key,
        load: Fetch[Value],
        *,
        size: Size = ...,
        cost: Real = ...,
        ttl: Real = ...,
        hints: Hints = ...,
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
        hints: Hints = None,
    ) -> Any:
        text, terms = self._text_of(key), self._terms(size, cost, ttl, hints)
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
        hints: Hints = None,
    ) -> AsyncIterator[Value]:
        lookup = Lookup("pin", self._text_of(key), *self._terms(size, cost, ttl, hints))
        try:
            try:
                yield await self._run(lookup, load, (), {})
            finally:
                await self._core.release(lookup)
        finally:
            if not lookup.is_released:
                self._core.abandoned.append(lookup)

    def cached(
        self,
        *,
        key: KeyFunction = None,
        cost: Real = None,
        ttl: Real = None,
        hints: HintFunction = None,
    ) -> Callable[
        [Callable[Arguments, Awaitable[Value]]], Cached[Arguments, Coroutine[Any, Any, Value]]
    ]:
        _, cost, ttl, _ = self._terms(None, cost, ttl, None)
        return functools.partial(
            decorate, self._core, self._run, self._decorated, key, cost, ttl, hints
        )

    async def set(self, key: Key, value: object) -> None:
        async def load() -> object:
            return value

        await self._run(self._assignment("replace", key, value), load, (), {})

    async def pop(self, key: Key, default: Any = MISSING) -> Any:
        return await self._pop(key, default)

    async def clear(self) -> None:
        await self.invalidate(prefix="")

    async def invalidate(self, *keys: Key, prefix: str | None = None) -> None:
        await self._invalidate(keys, prefix)

    async def add_hints(self, key: Key, hints: Hints) -> None:
        await self._add_hints(key, hints)

    async def resize(self, capacity: int) -> None:
        await self._core.resize(checked_capacity(capacity))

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
            try:
                while work := core.begin(lookup):
                    await work
                if lookup.nesting and (work := core.end(lookup, await load(*args, **kwargs))):
                    await work
            except BaseException as error:
                await core.release(lookup, error)
                raise
        except BaseException:
            if not lookup.is_released:  # The release itself was interrupted.
                core.abandoned.append(lookup)
            raise
        return load if lookup.entry is None else lookup.entry.value

"""What `Cache` and `AsyncCache` share: their arguments, their parts, and copying."""

import functools
import inspect
import math
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

from cachefolio.caching.engine import Engine
from cachefolio.caching.limits import MAX_CAPACITY
from cachefolio.caching.settings import Settings
from cachefolio.client import contents as books
from cachefolio.client import inputs, keys
from cachefolio.client.aliases import Aliases
from cachefolio.client.contents import Contents
from cachefolio.client.decider import Decider
from cachefolio.client.entries import MISSING, Lookup
from cachefolio.client.errors import InvalidInputError
from cachefolio.client.inputs import CacheSettings, Hints
from cachefolio.client.local import Local
from cachefolio.client.read_through import ReadThrough
from cachefolio.client.waiting import Runtime, Threads
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors import catalog

if TYPE_CHECKING:
    from cachefolio.client.shared import SharedValues

Size = int | None
Real = float | None

_RUN = uuid.uuid4().hex


class CacheInfo(NamedTuple):
    """As this process sees it: a miss is a call to `load`, or a read that found nothing."""

    hits: int
    misses: int
    capacity: int
    used: int
    connected: bool


class _Computed:
    """A property that a subclass may also assign."""

    def __init__(self, function: Callable[[Any], int]) -> None:
        self._function = function

    def __get__(self, cache: object, owner: type) -> Any:
        return self if cache is None else self._function(cache)


class BaseCache:
    _new_runtime: Callable[[], Runtime] = Threads
    _core: "ReadThrough | SharedValues"
    _text_of: Callable[[Any], str]

    def __init__(
        self,
        capacity: float | None = None,
        *,
        maxsize: float | None = None,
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
        serializer: Any = None,
        load_timeout: float = 30.0,
        **settings: Unpack[CacheSettings],
    ) -> None:
        """With no `url` the engine runs in this process. Nothing is sent before the first use."""
        capacity = maxsize if capacity is None else capacity  # That is its name in cachetools.
        capacity = inputs.checked_capacity(MAX_CAPACITY if capacity == math.inf else capacity)
        held = list(held)
        if strange := settings.keys() - CacheSettings.__optional_keys__:
            raise TypeError(f"unexpected keyword argument {min(strange)!r}")
        if inspect.iscoroutinefunction(on_evict):
            raise InvalidInputError("on_evict must be a plain function, not a coroutine function")
        if url is not None and name is None:
            raise InvalidInputError("a cache at a service needs a name")
        if getsizeof:
            self.getsizeof = getsizeof  # type: ignore[method-assign,assignment]
        self._on_evict, self._ttl = on_evict, inputs.checked_seconds(ttl)
        self._pin_seconds = inputs.checked_seconds(pin_seconds) or 0.0
        self._decorated: dict[str, int] = {}
        """How many functions of each name keep their results here."""
        self._usual_cost = 1.0
        max_staleness = inputs.checked_seconds(max_staleness or None, "max_staleness")
        factories = _name_predictors(settings)
        if settings.get("values"):
            refused = url is None or getsizeof or on_evict or held or max_staleness
            if refused:
                hint = "getsizeof, on_evict, held and max_staleness are for values in this process"
                raise InvalidInputError(f"values=True needs a url and a name; {hint}")
        elif serializer:
            raise InvalidInputError("a serializer is for values=True")
        runtime, contents = type(self)._new_runtime(), Contents(capacity, on_evict)
        if url is None or name is None:
            portfolio = _new_portfolio(capacity, settings, factories)
            self._assemble(local := Local(contents, self._pin_seconds, portfolio), runtime)
            self._adopt(held, contents)
            local.seed(self._ttl)
            return
        if factories:
            raise InvalidInputError("at a service, predictors are given by their names there")
        # Imported only now, since httpx takes longer to import than all the rest.
        from cachefolio.client import connection, remote, shared

        options = (shared.HTTP_OPTIONS if settings.get("values") else {}) | (http_options or {})
        link = connection.Connection(runtime, url, token, timeout, retries, options)
        if settings.get("values"):
            patience = inputs.checked_seconds(load_timeout, "load_timeout") or 0.0
            place = runtime, link, name, capacity, settings
            self._core = shared.SharedValues(*place, serializer, patience)
            self._text_of, self._usual_cost = keys.text_of, shared.MEASURED
            return
        service = runtime, link, name, settings, max_staleness
        self._assemble(remote.Remote(contents, self._pin_seconds, *service), runtime)
        self._adopt(held, contents)

    # These three have the names that cachetools gives them.
    maxsize = _Computed(lambda cache: cache.info().capacity)
    currsize = _Computed(lambda cache: cache.info().used)

    @staticmethod
    def getsizeof(value: Any) -> int:
        return 1

    def info(self) -> CacheInfo:
        core = self._core
        capacity, used, _ = core.counts()
        return CacheInfo(core.hits, core.misses, capacity, used, core.is_connected())

    def __contains__(self, key: object) -> bool:
        return self._core.has(self._text_of(key))

    def __iter__(self) -> Iterator[str]:
        return iter(self._core.keys())

    def __len__(self) -> int:
        return self._core.counts()[2]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._core.capacity()})"

    def __getstate__(self) -> tuple[Any, ...]:
        from cachefolio.client import copying

        core = self._core
        if not (isinstance(core, ReadThrough) and isinstance(local := core.decider, Local)):
            raise TypeError("a cache at a service cannot be copied: make another of the same name")
        image = core.contents.locked(copying.take, local)
        parts = local.portfolio.engine.ledger.settings, local.portfolio.factories
        attributes = {name: each for name, each in vars(self).items() if name not in _REBUILT}
        return attributes, image, parts, core.hits, core.misses, (_RUN, os.getpid())

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        from cachefolio.client import copying

        attributes, image, (settings, factories), hits, misses, process = state
        vars(self).update(attributes)
        # Another process decorates its functions again, and they are to find their results.
        self._decorated = dict(self._decorated) if process == (_RUN, os.getpid()) else {}
        portfolio = LocalPortfolio(Engine.create(settings), factories)
        local = Local(Contents(image.capacity, self._on_evict), self._pin_seconds, portfolio)
        copying.restore(image, local, self._assemble(local, type(self)._new_runtime()))
        self._core.hits, self._core.misses = hits, misses

    def _assemble(self, decider: Decider, runtime: Runtime) -> Aliases:
        getsizeof = None if self.getsizeof is BaseCache.getsizeof else self.getsizeof
        self._core = ReadThrough(decider, runtime, getsizeof)
        aliases = Aliases(decider.contents.locked)
        self._text_of = aliases.text_of
        return aliases

    def _adopt(self, held: list[tuple[object, Any, int]], contents: Contents) -> None:
        checked = [
            (self._text_of(key), each, inputs.checked_room(size)) for key, each, size in held
        ]
        for text, value, size in checked:
            contents.adopt(text[:], value, size, self._ttl, books.clock.monotonic()).alias = text

    def _terms(
        self, size: Size, cost: Real, ttl: Real, hints: Hints
    ) -> tuple[int, float, Real, Any]:
        return (
            0 if size is None else inputs.checked_room(size),
            self._usual_cost if cost is None else inputs.checked_cost(cost) or 0.0,
            self._ttl if ttl is None else inputs.checked_seconds(ttl),
            None if hints is None else inputs.checked_hints(hints),
        )

    def _assignment(self, kind: str, key: object, value: object) -> Lookup:
        size = self._core.size_of(value) if kind == "replace" else 0
        lookup = Lookup(kind, self._text_of(key), size, self._usual_cost, self._ttl)
        lookup.value = value
        return lookup

    async def _invalidate(self, keys: Iterable[object], prefix: str | None) -> None:
        prefix = None if prefix is None else "" if prefix == "" else inputs.checked_key(prefix)
        self._core.remove([self._text_of(key)[:] for key in keys], prefix)
        await self._core.flush()

    async def _pop(self, key: object, default: Any) -> Any:
        value = await self._core.pop(self._text_of(key)[:])
        if value is MISSING and default is MISSING:
            raise KeyError(key)
        return default if value is MISSING else value

    async def _add_hints(self, key: object, hints: Hints) -> None:
        if checked := inputs.checked_hints(hints):
            await self._core.add_hints(self._text_of(key)[:], checked)


_REBUILT = "_core", "_text_of"


def _name_predictors(settings: CacheSettings) -> dict[str, catalog.PredictorFactory]:
    """Leave only predictors' names in the settings, and return the classes that some stand for."""
    given, names = settings.get("predictors"), list[str]()
    factories: dict[str, catalog.PredictorFactory] = {}
    if given is None:
        settings.pop("predictors", None)
        return {}
    for each in [given] if isinstance(given, str) or callable(given) else given:
        if isinstance(each, str):
            names += catalog.PORTFOLIOS.get(each, [each])
        elif not callable(each):
            raise InvalidInputError(f"a predictor is a name or a class, not {each!r}")
        else:
            named = each.func if isinstance(each, functools.partial) else each
            names.append(f"{getattr(named, '__name__', 'predictor')}#{len(factories) + 1}")
            factories[names[-1]] = each
    settings["predictors"] = list(dict.fromkeys(names))
    return factories


def _new_portfolio(
    capacity: int, settings: CacheSettings, factories: dict[str, catalog.PredictorFactory]
) -> LocalPortfolio:
    others: dict[str, Any] = dict(settings)
    predictors = tuple(others.pop("predictors", catalog.DEFAULT_PORTFOLIO))
    for name, value in others.items():
        if isinstance(value, Integral) and not isinstance(value, int):
            others[name] = int(value)
        elif name.endswith("_rate") and value is not None:
            others[name] = float(value)
    try:
        return LocalPortfolio(
            Engine.create(Settings.chosen(capacity, predictors, **others)), factories
        )
    except ValueError as error:
        raise InvalidInputError(str(error)) from None

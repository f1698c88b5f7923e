"""Keeping a function's results in a read-through cache."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, ParamSpec, Protocol, TypeVar

from cachefolio.client.entries import MISSING, Lookup
from cachefolio.client.inputs import Hints, checked_hints, checked_key
from cachefolio.client.keys import (
    LONGEST_PLAIN,
    UnkeyableError,
    full_name,
    identity,
    shortened,
    spell,
)

if TYPE_CHECKING:
    from cachefolio.client.read_through import ReadThrough
    from cachefolio.client.shared import SharedValues

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)
KeyFunction = Callable[..., object] | None
HintFunction = Callable[..., Hints] | Hints

_naming = threading.RLock()
_BRACES = str.maketrans({"{": "{{", "}": "}}"})


class FunctionInfo(NamedTuple):
    """One function's calls and results, under the names that `functools.lru_cache` uses."""

    hits: int
    misses: int
    maxsize: int
    currsize: int


class Cached(Protocol[Arguments, Result]):
    cache_prefix: str
    """What all of this function's keys begin with."""

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result: ...
    def cache_key(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> str: ...
    def cache_info(self) -> FunctionInfo: ...
    def cache_clear(self) -> None: ...
    def __get__(self, instance: object, owner: type | None = None) -> "Cached[..., Result]": ...


def decorate(
    core: "ReadThrough | SharedValues",
    run: Callable[..., Any],
    decorated: dict[str, int],
    key: KeyFunction,
    cost: float,
    ttl: float | None,
    hints: HintFunction,
    function: Callable[..., Any],
) -> Any:
    """`run` is the cache's long way through a lookup."""
    is_async = inspect.iscoroutinefunction(run)
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a generator can be used only once, so it cannot be cached")
    if inspect.iscoroutinefunction(function) and not is_async:
        raise TypeError("use AsyncCache for a coroutine function")
    # Lambdas, and functions made by one factory, have the same name.
    name = full_name(function)
    with _naming:
        number = decorated[name] = decorated.get(name, 0) + 1
    prefix = checked_key(f"{name}:" if number == 1 else f"{name}#{number}:")
    make_key, hit = _key_maker(function, prefix, key), core.hit
    hints_of, fixed = (hints, None) if callable(hints) else (None, checked_hints(hints))
    calls = misses = 0

    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal calls, misses
        text = make_key(args, kwargs)
        told = checked_hints(hints_of(*args, **kwargs)) if hints_of else fixed
        calls += 1
        if (value := hit(text, 0, cost, ttl, told)) is not MISSING:
            return value
        lookup = Lookup("call", text, 0, cost, ttl, told)
        try:
            return run(lookup, function, args, kwargs)
        finally:
            misses += lookup.nesting > 0

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        nonlocal calls, misses
        text = make_key(args, kwargs)
        told = checked_hints(hints_of(*args, **kwargs)) if hints_of else fixed
        calls += 1
        if (value := hit(text, 0, cost, ttl, told)) is not MISSING:
            return value
        lookup = Lookup("call", text, 0, cost, ttl, told)
        try:
            return await run(lookup, function, args, kwargs)
        finally:
            misses += lookup.nesting > 0

    def cache_info() -> FunctionInfo:
        return FunctionInfo(calls - misses, misses, core.capacity(), core.used_by(prefix))

    def cache_clear() -> None:
        nonlocal calls, misses
        core.remove([], prefix)
        calls = misses = 0
        core.runtime.start(core.flush)

    wrapper = functools.wraps(function)(call_async if is_async else call)
    vars(wrapper).update(cache_prefix=prefix, cache_info=cache_info, cache_clear=cache_clear)
    vars(wrapper).update(cache_key=lambda *args, **kwargs: make_key(args, kwargs))
    return wrapper


def _key_maker(function: Any, prefix: str, key: KeyFunction) -> Callable[[Any, Any], str]:
    """Without `key`, calls that bind the same arguments share a key, however they spell them."""
    if key:
        return lambda args, kwargs: prefix + shortened(spell(key(*args, **kwargs), is_chosen=True))
    signature = _signature(function)
    first_name = next(iter(_signature(inspect.unwrap(function)).parameters), "")
    is_method = first_name in ("self", "cls") and not inspect.ismethod(function)
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    is_unary = kinds == [inspect.Parameter.POSITIONAL_OR_KEYWORD] and not is_method

    @functools.lru_cache(256)
    def template(count: int, *names: str) -> str:
        """Binding is slow, so bind each shape of call once: to a text with a gap for each value."""
        gaps = [f"{{{index}}}" for index in range(count + len(names))]
        bound = signature.bind(*gaps[:count], **dict(zip(names, gaps[count:], strict=True)))
        parameters = signature.parameters.items()
        return ",".join(_part(bound.arguments.get(name), each.default) for name, each in parameters)

    def make_key(args: tuple[Any, ...], kwargs: dict[str, Any]) -> str:
        if is_unary and len(args) == 1 and not kwargs:
            text = repr(args[0]) if type(args[0]) is str else spell(args[0])
            return prefix + (text if len(text) <= LONGEST_PLAIN else shortened(text))
        texts = [_spell_self(args[0])] if is_method and args else []
        texts += map(spell, (*args[len(texts) :], *kwargs.values()))
        return prefix + shortened(template(len(args), *kwargs).format(*texts))

    return make_key


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    """What the function itself takes. A wrapper may show the signature of what it wraps."""
    with contextlib.suppress(ValueError):  # Some built-in functions have none.
        if not hasattr(function, "__signature__"):
            return inspect.signature(function, follow_wrapped=False)
    return inspect.signature(lambda *args, **kwargs: None)


def _part(gaps: str | tuple[str, ...] | dict[str, str] | None, default: object) -> str:
    if isinstance(gaps, dict):
        return f"({','.join(f'{repr(name).translate(_BRACES)}={gaps[name]}' for name in gaps)})"
    if gaps:
        return gaps if isinstance(gaps, str) else f"({','.join(gaps)})"
    try:
        hash(default)
        return "" if default is inspect.Parameter.empty else spell(default).translate(_BRACES)
    except TypeError:  # A sentinel has no spelling, and a list's may change.
        return ""


def _spell_self(value: object) -> str:
    try:
        return spell(value)
    except UnkeyableError:
        return identity(value)

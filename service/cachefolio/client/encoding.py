"""Turning values into bytes and back, so that each returns equal and of the same type.

Bytes are stored as they are, so other programs can share them. Anything else begins with a mark.
Plain data is MessagePack, in which an array is always a type's name followed by its parts. Reading
it runs no code that a writer could choose.
"""

import datetime as dt
import itertools
from collections.abc import Callable, Iterable
from decimal import Decimal
from types import NoneType
from typing import Any
from uuid import UUID

from msgspec import msgpack

from cachefolio.client.errors import CachefolioError, InvalidInputError

_MARK = b"\xc1cachefolio:"
"""Neither UTF-8 nor MessagePack ever begins with this byte."""
_PLAIN, _SERIALIZED = _MARK + b"1", _MARK + b"s"
_DEEPEST = 100

_Parts = Callable[[Any], Iterable[Any]]
_KINDS: dict[type, tuple[_Parts, Callable[..., Any]]] = {
    **{
        kind: (iter, lambda *items, kind=kind: kind(items))
        for kind in (list, tuple, set, frozenset)
    },
    dict: (
        lambda x: itertools.chain.from_iterable(x.items()),
        lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    ),
    # MessagePack has no lone surrogates, and no integers beyond 64 bits.
    str: (lambda x: [x.encode(errors="surrogatepass")], lambda x: x.decode(errors="surrogatepass")),
    int: (lambda x: [hex(x)], lambda x: int(x, 16)),
    bytearray: (lambda x: [bytes(x)], lambda x: bytearray(memoryview(x))),
    complex: (lambda x: [x.real, x.imag], complex),
    Decimal: (lambda x: [str(x)], Decimal),
    UUID: (lambda x: [str(x)], UUID),
    dt.date: (lambda x: [x.isoformat()], dt.date.fromisoformat),
    dt.timedelta: (lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta),
    dt.timezone: (lambda x: [x.utcoffset(None)], dt.timezone),
    dt.datetime: (
        lambda x: [*x.timetuple()[:6], x.microsecond, x.tzinfo, x.fold],
        lambda *fields: dt.datetime(*fields[:-1], fold=fields[-1]),
    ),
}
_MAKERS = {kind.__name__: make for kind, (_, make) in _KINDS.items()}


class UnstorableError(InvalidInputError, TypeError):
    def __init__(self, what: str) -> None:
        hint = "return plain data, or choose a serializer, such as serializer=pickle"
        super().__init__(f"{what} cannot be stored at the service; {hint}")


def encode(value: Any, serializer: Any) -> bytes:
    if type(value) is bytes and not value.startswith(_MARK):
        return value
    if serializer:
        dumped = serializer.dumps(value)
        return _SERIALIZED + (dumped.encode() if isinstance(dumped, str) else bytes(dumped))
    return _PLAIN + msgpack.encode(_flattened(value, 0))


def decode(stored: bytes, serializer: Any) -> Any:
    if not stored.startswith(_MARK):
        return stored
    if stored.startswith(_SERIALIZED):
        if not serializer:
            raise CachefolioError(
                "the value was written with a serializer, and this cache has none"
            )
        return serializer.loads(stored[len(_SERIALIZED) :])
    try:
        if not stored.startswith(_PLAIN):
            raise ValueError("its format is unknown")
        return _rebuilt(msgpack.decode(memoryview(stored)[len(_PLAIN) :]))
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise CachefolioError(f"the stored value cannot be read: {error!r}") from error


def _flattened(value: Any, depth: int) -> Any:
    kind = type(value)
    if (
        kind in (float, bytes, bool, NoneType)
        or (kind is int and value.bit_length() < 64)
        or (kind is str and value.isascii())
    ):
        return value
    if kind not in _KINDS:
        raise UnstorableError(f"a {kind.__name__}")
    if depth > _DEEPEST:
        raise UnstorableError(f"a value that contains itself, or is nested {_DEEPEST} deep,")
    return [kind.__name__, *[_flattened(part, depth + 1) for part in _KINDS[kind][0](value)]]


def _rebuilt(flat: Any) -> Any:
    return _MAKERS[flat[0]](*map(_rebuilt, flat[1:])) if type(flat) is list else flat

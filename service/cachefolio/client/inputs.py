"""Checking input before any of it is sent, and cutting it to the service's limits."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

from cachefolio.caching import limits
from cachefolio.caching.hints import check_hints
from cachefolio.client.errors import InvalidInputError

Key = str | int
Hints = Mapping[str, str | int | float] | None

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,127}")
# JSON spends at most six bytes on a character, so a part stays well below 16 MiB.
_MOST_CHARACTERS = 2_000_000


class CacheSettings(TypedDict, total=False):
    predictors: Sequence[Any]
    values: bool
    bypass: bool
    strategy: Literal["vote", "bandit"]
    learner: Literal["share", "hedge"]
    m: int
    seed: int | Literal["random"]
    exploration_rate: float | None
    learning_rate: float | None
    switches: int | None


def checked_name(name: str) -> str:
    """A name becomes part of a path, where `..` or `?` would lead to another route."""
    if not _NAME.fullmatch(name):
        raise InvalidInputError(
            f"{name[:130]!r} is not a name: use 1 to 128 letters, digits, '.', '_' and '-', "
            "starting with a letter or digit"
        )
    return name


def checked_key(key: object) -> str:
    if type(key) is int and key.bit_length() < 1000:
        return str(key)
    if type(key) is str and key.isascii() and 0 < len(key) <= limits.MAX_KEY_BYTES:
        return key
    if not isinstance(key, str) and (not isinstance(key, Integral) or isinstance(key, bool)):
        raise InvalidInputError(f"a key must be a string or an integer, not {type(key).__name__}")
    # `str` would turn a member of a (str, Enum) class into its name.
    text = str.__str__(key) if isinstance(key, str) else str(int(key))
    try:
        length = len(text.encode())
    except UnicodeEncodeError:
        raise InvalidInputError("a key must not hold a lone surrogate") from None
    if not 1 <= length <= limits.MAX_KEY_BYTES:
        raise InvalidInputError(f"a key takes 1 to {limits.MAX_KEY_BYTES:,} bytes, not {length:,}")
    return text


def checked_capacity(capacity: Any) -> int:
    is_integer = isinstance(capacity, Integral) and not isinstance(capacity, bool)
    if not (is_integer and 1 <= capacity <= limits.MAX_CAPACITY):
        raise InvalidInputError(f"capacity must be an integer from 1 to 2^50, not {capacity!r}")
    return int(capacity)


def checked_size(size: Any) -> int | None:
    if type(size) is int and 1 <= size <= limits.MAX_SIZE:  # Asking `Integral` is slow.
        return size
    if size is not None and not (isinstance(size, Integral) and 1 <= int(size) <= limits.MAX_SIZE):
        raise InvalidInputError(f"a size must be an integer from 1 to 2^53, not {size!r}")
    return None if size is None else int(size)


def checked_room(size: Any) -> int:
    """The size of a value. An empty one takes one unit, or there could be any number of them."""
    if (room := checked_size(1 if size == 0 else size)) is None:
        raise InvalidInputError("a value's size must be an integer, not None")
    return room


def checked_cost(cost: Any) -> float | None:
    if cost is not None and not (isinstance(cost, Real) and 0 <= float(cost) <= limits.MAX_COST):
        raise InvalidInputError(f"a cost must be a number from 0 to 10^18, not {cost!r}")
    return None if cost is None else float(cost)


def checked_seconds(span: Any, what: str = "a TTL or pin") -> float | None:
    if span is not None and not (isinstance(span, Real) and 0 < float(span) <= limits.MAX_SECONDS):
        raise InvalidInputError(f"{what} lasts above 0 seconds, up to ten years, not {span!r}")
    return None if span is None else float(span)


def checked_pin(span: Any) -> float | None:
    """A pin of 0 seconds only rules out bypass."""
    return 0.0 if span == 0 else checked_seconds(span)


def checked_hints(hints: object) -> dict[str, str | int | float] | None:
    try:
        return check_hints(dict(hints) if isinstance(hints, Mapping) else hints)
    except ValueError as error:
        raise InvalidInputError(str(error)) from None


def plain_number(number: object) -> int | float:
    """numpy's numbers, say, as those that JSON and compiled code take."""
    if not isinstance(number, Real):
        raise InvalidInputError(f"a {type(number).__name__} cannot be sent to the service")
    return int(number) if isinstance(number, Integral) else float(number)


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "sizes": checked_size,
    "costs": checked_cost,
    "ttls": checked_seconds,
    "pins": checked_pin,
    "hints": checked_hints,
    "times": plain_number,
}


def in_parts(keys: Iterable[Key], **columns: Iterable[Any] | None) -> list[dict[str, Any]]:
    """Return a body for each call. All is checked first, so that no later part is refused."""
    if isinstance(keys, str | bytes):
        raise InvalidInputError("keys must be a list of keys, not one string")
    texts = [checked_key(key) for key in keys]
    table: dict[str, list[Any]] = {"keys": texts}
    for name, column in columns.items():
        if column is not None:
            table[name] = list(map(_CHECKS[name], column))
            if len(table[name]) != len(texts):
                raise InvalidInputError(
                    f"{name} has {len(table[name])} items for {len(texts)} keys"
                )
    cuts = _cuts(texts, table.get("hints"))
    return [{name: column[part] for name, column in table.items()} for part in cuts]


def _cuts(keys: list[str], hints: list[Any] | None) -> Iterator[slice]:
    start = characters = 0
    for index, key in enumerate(keys):
        if index - start == limits.MAX_BATCH or characters > _MOST_CHARACTERS:
            yield slice(start, index)
            start, characters = index, 0
        characters += len(key) + (len(str(hints[index])) if hints else 0)
    if keys:
        yield slice(start, None)

"""The limits on hints, which hold however the hints arrive. Only predictors read their meaning."""

from math import isfinite
from numbers import Integral, Real
from typing import Final

from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.limits import MAX_HINT_BYTES, MAX_HINTS
from cachefolio_predictors.predictor import Hints as Hints

_NUMBER_BYTES: Final = 8
_LARGEST_INTEGER: Final = 2**63 - 1


def check_hints(given: object) -> Hints | None:
    """Return a copy made of plain strings and numbers, or None if there are no hints."""
    if given is None:
        return None
    if not isinstance(given, dict):
        raise InvalidInputError("hints must be an object of names with strings or numbers")
    if len(given) > MAX_HINTS:
        raise InvalidInputError(f"a request takes at most {MAX_HINTS} hints, not {len(given):,}")
    hints: Hints = {}
    used = 0
    for name, value in given.items():
        if not isinstance(name, str) or not name:
            raise InvalidInputError("a hint's name must be a string, and not empty")
        used += _bytes(name) + (_bytes(value) if isinstance(value, str) else _NUMBER_BYTES)
        if used > MAX_HINT_BYTES:
            raise InvalidInputError(
                f"the hints take more than {MAX_HINT_BYTES} bytes, counting names and strings in "
                f"UTF-8, and {_NUMBER_BYTES} for a number"
            )
        hints[_plain(name)] = _plain(value) if isinstance(value, str) else _number(name, value)
    return hints or None


def _bytes(text: str) -> int:
    if len(text) > MAX_HINT_BYTES or text.isascii():
        return len(text)
    try:
        return len(text.encode())
    except UnicodeEncodeError:
        raise InvalidInputError("a hint must not hold a lone surrogate") from None


def _plain(text: str) -> str:
    """A subclass, such as an enumeration, could not be journalled."""
    return text if type(text) is str else str.__str__(text)


def _number(name: str, value: object) -> int | float:
    if type(value) is not int and type(value) is not float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InvalidInputError(f"hint {name!r} must be a string or a number")
        value = int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, int) and -_LARGEST_INTEGER <= value <= _LARGEST_INTEGER:
        return value
    if isinstance(value, float) and isfinite(value):
        return value
    raise InvalidInputError(f"hint {name!r} must be a finite number that fits in 64 bits")

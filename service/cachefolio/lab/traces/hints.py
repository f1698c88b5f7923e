"""A trace's hints: from its field `hints`, or from the columns that the user names."""

import re
from collections.abc import Mapping

from cachefolio.caching.errors import InvalidInputError
from cachefolio.caching.hints import Hints, check_hints
from cachefolio.lab.traces.problems import quoted

FIELD = "hints"
NEXT_USE = "next_use"
ROLE = "hint "
"""A hint's column has this and the hint's name as its role."""

_NUMBER = re.compile(
    r"[-+]?(?!0\d|\d{16})"
    r"([\d, \xa0\u202f]{0,20}\.?\d{1,30}([eE][-+]?\d\d?)?|\d{1,3}(\.\d{3}){1,4},\d+)"
)


class Decimal(str):
    """A fraction in JSON. It keeps its spelling, in case it is a key."""


def is_quantity(cell: str) -> bool:
    """Digits with a leading zero, with several points or of great length are a label."""
    return _NUMBER.fullmatch(cell) is not None


def of_field(given: object) -> object:
    """Undo what the formats do to an object of hints. A null is a hint that is not known."""
    if isinstance(given, list) and all(isinstance(pair, tuple) for pair in given):
        given = dict(given)  # Parquet's maps
    if not isinstance(given, Mapping):
        return given
    return {name: _value(value) for name, value in given.items() if _is_known(value)}


class Checker:
    """Leaves out hints that the service would refuse. Their request is still a request."""

    def __init__(self) -> None:
        self._refused = 0
        self._first = ""

    def check(self, given: object, line: int) -> Hints | None:
        try:
            return check_hints(_with_a_number_of_seconds(given))
        except InvalidInputError as error:
            self._refused += 1
            self._first = self._first or f"line {line:,}: {error}"
            return None

    def warnings(self) -> list[str]:
        rows = "1 row" if self._refused == 1 else f"{self._refused:,} rows"
        return [f"left out the hints of {rows}, as on {self._first}"] if self._refused else []


def _with_a_number_of_seconds(given: object) -> object:
    """As text, the one hint with a meaning would silently be a label."""
    if not isinstance(given, dict) or not isinstance(text := given.get(NEXT_USE), str):
        return given
    try:
        return given | {NEXT_USE: float(text)}
    except ValueError:
        raise InvalidInputError(f"{NEXT_USE} is {quoted(text)}, and not a number") from None


def _is_known(value: object) -> bool:
    return value is not None and value == value  # Data frames write NaN for null.


def _value(value: object) -> object:
    if isinstance(value, bool):
        return "true" if value else "false"
    return float(value) if isinstance(value, Decimal) else value

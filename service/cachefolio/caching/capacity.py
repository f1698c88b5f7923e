"""Capacities as people write them: `1000`, `512MiB`, `10%`, `10%B`."""

import re
from dataclasses import dataclass
from decimal import Decimal

from cachefolio.caching.limits import MAX_CAPACITY

_BINARY_UNITS = {"B": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_DECIMAL_UNITS = {"kB": 10**3, "MB": 10**6, "GB": 10**9, "TB": 10**12, "PB": 10**15}
_UNITS = {name.lower(): size for name, size in (_BINARY_UNITS | _DECIMAL_UNITS).items()}


@dataclass(frozen=True)
class Capacity:
    amount: int
    in_bytes: bool = False

    @property
    def unit(self) -> str:
        return "bytes" if self.in_bytes else "entries"

    def __str__(self) -> str:
        if self.in_bytes:
            return format_bytes(self.amount)
        return f"{self.amount:,} {'entry' if self.amount == 1 else 'entries'}"


@dataclass(frozen=True)
class Percentage:
    """A part of a trace's distinct keys, or of the bytes that they take."""

    percent: Decimal
    in_bytes: bool = False

    def of(self, whole: int) -> Capacity:
        return Capacity(min(MAX_CAPACITY, max(1, int(whole * self.percent / 100))), self.in_bytes)


def parse_capacity(text: str) -> Capacity | Percentage:
    # A leading zero is refused because it is what `1,024` leaves when read as a list.
    match = re.fullmatch(r"((?:0|[1-9]\d{0,19})(?:\.\d{1,9})?) ?([a-z%]*)", text.strip().lower())
    if match is None or match[2] not in ("", "%", "%b", *_UNITS):
        raise ValueError(
            f"{text!r} is not a capacity: give entries (1000), bytes (512MiB, 2GB), or a "
            "percentage of the distinct keys (10%) or of their bytes (10%B)"
        )
    number, unit = Decimal(match[1]), match[2]
    if unit.startswith("%"):
        if not 0 < number <= 100:
            raise ValueError(f"a percentage must be above 0 and at most 100, not {text!r}")
        return Percentage(number, unit == "%b")
    amount = number * _UNITS.get(unit, 1)
    if not 1 <= amount <= MAX_CAPACITY or (not unit and "." in match[1]):
        raise ValueError(f"a capacity must be a whole number from 1 to 2^50, not {text!r}")
    return Capacity(int(amount), bool(unit))


def format_bytes(count: float) -> str:
    name, size = next(
        (item for item in reversed(_BINARY_UNITS.items()) if item[1] <= abs(count)), ("B", 1)
    )
    return f"{count / size:.4g} {name}"

"""Reading one cell as a size, a cost, a time or an operation."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from cachefolio.lab.traces import hints
from cachefolio.lab.traces.chunks import Action, Row
from cachefolio.lab.traces.problems import TraceError, quoted

MAX_NUMBER = 2**53
MAX_REPEATS = 1_000_000
TIME_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
"""How many of each make a second."""

_REMOVALS = frozenset({"del", "delete", "expire", "invalidate", "purge", "remove", "unlink"})
_ABSENT = ("", "-")
_NUMBER = re.compile(r"[-+]?(\d[\d.,\xa0\u202f]*|\.\d+)([eE][-+]?\d+)?")
_TIMESTAMP = re.compile(
    r"\[?(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})([T ]\d\d?:\d\d.*)?"
    r"|\d\d?:\d\d:\d\d[.\d]*"
)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?P<separator>[., \xa0\u202f])\d{3}((?P=separator)\d{3})*")


def is_integer(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) <= 40


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_timestamp(cell: str) -> bool:
    return _TIMESTAMP.fullmatch(cell) is not None


def _whole_key(cells: Mapping[str, str]) -> str:
    """Put a URL together again, where a log has its host and its query in other columns."""
    key, host, query = cells["key"], cells.get("host", ""), cells.get("query", "")
    if key and query not in _ABSENT and "?" not in key:
        key += "?" + query.removeprefix("?")
    if key and host not in _ABSENT and not key.startswith(("http://", "https://")):
        key = f"{host.lower()}/{key.removeprefix('/')}"
    return key


def unit_of_unix_time(number: float) -> str:
    """Return the unit that makes a date of this century of `number`, or else seconds."""
    return next((unit for unit, scale in TIME_UNITS.items() if 9e8 < number / scale < 4.2e9), "s")


@dataclass
class Cells:
    """Reads numbers as they are spelled in one file. None may be negative."""

    decimal_mark: str | None
    time_unit: str | None
    """If it is not given, the first time settles it."""
    hint_roles: list[str] = field(default_factory=list)
    checker: hints.Checker = field(default_factory=hints.Checker)

    def __post_init__(self) -> None:
        if self.time_unit not in (None, *TIME_UNITS):
            raise TraceError(f"--time-unit must be one of {', '.join(TIME_UNITS)}")

    def number(
        self, cell: str, role: str, line: int, *, whole: bool = False, most: int = MAX_NUMBER
    ) -> float:
        plain = self._plain(cell, role, line, whole)
        try:
            value = float(plain)
        except ValueError:
            value = math.nan
        if not 0 <= value <= most or (whole and not value.is_integer()):
            raise TraceError(
                f"line {line:,}: the {role} {quoted(cell)} is not a {'whole ' * whole}number from "
                f"0 to 2^{most.bit_length() - 1}; correct it, or check --format and the "
                "--*-column flags"
            )
        return value

    def size(self, cell: str, line: int) -> int:
        return 0 if cell in _ABSENT else int(self.number(cell, "size", line, whole=True))

    def repeats(self, cell: str, line: int) -> int:
        count = int(self.number(cell, "count", line, whole=True))
        if count > MAX_REPEATS:
            raise TraceError(f"line {line:,} is over {MAX_REPEATS:,} requests; check --format")
        return count

    def seconds(self, cell: str, line: int) -> float:
        if is_number(cell):
            number = self.number(cell, "time", line, most=2**64)
            self.time_unit = self.time_unit or unit_of_unix_time(number)
            return number / TIME_UNITS[self.time_unit]
        try:
            moment = datetime.fromisoformat(cell)
        except ValueError:
            raise TraceError(
                f"line {line:,}: the time {quoted(cell)} is neither a number nor ISO 8601; "
                "correct it, or check --format and --time-column"
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def row(self, cells: Mapping[str, str], line: int) -> Row:
        """Build a row from a record's cells by role."""
        key = cells["key"]
        if len(cells) == 1 or not key:
            return Row(line, key)
        key = _whole_key(cells)
        time = self.seconds(cells["time"], line) if "time" in cells else None
        if cells.get("op", "").lower() in _REMOVALS:
            return Row(line, key, action=Action.REMOVE, time=time)
        ttl = cells.get("ttl", "")
        return Row(
            line,
            key,
            self.size(cells.get("size", ""), line),
            self.number(cells["cost"], "cost", line) if "cost" in cells else 1.0,
            time=time,
            ttl=None if ttl in _ABSENT else self.number(ttl, "TTL", line) or None,
            hints=self.checker.check(self.hints_in(cells, line), line) if self.hint_roles else None,
        )

    def hints_in(self, cells: Mapping[str, str], line: int) -> dict[str, object]:
        return {
            role.removeprefix(hints.ROLE): self._hint(cell, line)
            for role in self.hint_roles
            if (cell := cells.get(role, "")) not in _ABSENT
        }

    def _hint(self, cell: str, line: int) -> object:
        if hints.is_quantity(cell):
            plain = self._plain(cell, "hint", line, whole=False)
            for kind in (int, float):
                with suppress(ValueError):
                    return kind(plain)
        return cell

    def _plain(self, cell: str, role: str, line: int, whole: bool) -> str:
        """Drop the thousands separators, and make the decimal mark a point."""
        if cell.isdecimal():
            return cell
        if grouped := _GROUPED.match(cell):
            separator = grouped["separator"]
            could_be_either = (
                separator in ".," and grouped[0] == cell and cell.count(separator) == 1
            )
            if could_be_either and self.decimal_mark is None:
                if whole or separator == ",":
                    raise TraceError(
                        f"line {line:,}: in the {role} {quoted(cell)}, {separator!r} may mark "
                        "decimals or thousands: pass --decimal-mark . or --decimal-mark ,"
                    )
            elif separator != self.decimal_mark and cell[grouped.end() :][:1] in ".,":
                cell = cell.replace(separator, "")
        return cell.replace(",", ".")

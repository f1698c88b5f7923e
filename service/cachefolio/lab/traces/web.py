"""The one rule for all web logs, whatever wrote them.

A `GET` requests its URL, whatever its status, and a `PURGE` invalidates it. Only the status 200
tells a URL's size, since a 304, a 206 or an error sends something else.
"""

import re
from collections.abc import Iterable, Iterator

from cachefolio.lab.traces import sizes
from cachefolio.lab.traces.chunks import Action, Row
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.source import Source

Entry = tuple[int, dict[str, str] | None] | tuple[int, dict[str, str], object]
"""A line's number, its cells by role unless it is no entry, and any hints of its own."""

NO_ENTRY = "not a log entry"
_ORIGIN = re.compile(r"https?://[^/?]*")
_REQUEST_LINE = re.compile(r"([A-Z]+) (?=/|https?://)")


def is_log(source: Source) -> bool:
    """Whether the columns that were chosen are those of a web log."""
    return "method" in source.columns_read or "status" in source.columns_read


def rows(source: Source, entries: Iterable[Entry]) -> Iterator[Row]:
    return sizes.settled(_rows(source, entries), source.sized)


def split_request(line: str) -> dict[str, str]:
    """Return the cells of a request line, such as `GET /a HTTP/1.1`."""
    method, _, target = line.partition(" ")
    return {"method": method, "key": target.rsplit(" HTTP/", 1)[0]}


def _rows(source: Source, entries: Iterable[Entry]) -> Iterator[tuple[Row, bool]]:
    other, has_get = "", False
    for line, cells, *hints in entries:
        if cells is None:
            source.skipped.add(NO_ENTRY, line)
            continue
        if _REQUEST_LINE.match(cells["key"]):
            cells |= split_request(cells["key"])
        if origin := _ORIGIN.match(cells["key"]):
            cells["key"] = origin[0].lower() + cells["key"][origin.end() :]
        method = cells.get("method", "GET").partition(" ")[0].upper()
        if method == "GET":
            row, has_get = source.cells.row(cells, line), True
            if any(hints):
                row = row._replace(hints=source.hints_of(hints[0], row))
            # Squid writes its own verdict before the status.
            yield row, row.size > 0 and cells.get("status", "200").endswith("200")
        elif method == "PURGE":
            yield source.cells.row(cells, line)._replace(action=Action.REMOVE), False
        elif method:
            other = other or f"line {line:,} is {quoted(method + ' ' + cells['key'])}"
            source.skipped.add("a method other than GET", line)
        else:
            source.skipped.add(NO_ENTRY, line)
    if other and not has_get:
        raise TraceError(
            f"the trace holds no requests with the method GET ({other}). With any other method "
            "the URL is only an endpoint, and no key; if a field says what was asked for, name it "
            "with --key-column"
        )

"""The records of JSON and Parquet, whose fields have names. A list of keys is a request each."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from cachefolio.caching.hints import Hints
from cachefolio.lab.traces import columns, hints, web
from cachefolio.lab.traces.chunks import Row, is_too_long
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.source import Source

SAMPLE_RECORDS = 100
_LONGEST_PREFIX = 200
"""Every inner field repeats it, so without a limit a short line could fill the memory."""

Fields = dict[str, object]
Record = tuple[int, Fields]
"""A line's number, and the fields of a record on it."""

# Floats stay text, so that a key keeps its spelling.
_decode = msgspec.json.Decoder(float_hook=hints.Decimal).decode
# These are not JSON, but Python's json module writes them.
_NOT_FINITE = re.compile(r'(?<=":) ?(NaN|-?Infinity)(?=[,}\n])')


def decode_json(text: str) -> Any:
    return _decode(_NOT_FINITE.sub("null", text))


class Chosen(NamedTuple):
    roles: dict[str, str]
    """The name of each field to be read from every record."""
    time: str | None
    """The field that is read too where a record has hints."""


def flatten(fields: Fields, prefix: str = "") -> Fields:
    """Name the fields of nested objects `outer.inner`. The hints also stay whole."""
    flat: Fields = {}
    for name, value in fields.items():
        path = f"{prefix}{name}"
        if isinstance(value, dict) and len(path) <= _LONGEST_PREFIX:
            flat |= flatten(value, f"{path}.")
            if path == hints.FIELD:
                flat[path] = value
        else:
            flat[path] = value
    return flat


def names_in(sample: Iterable[Record]) -> list[str]:
    named = (item for _, fields in sample for item in fields.items())
    return list(dict.fromkeys(name for name, value in named if not isinstance(value, dict)))


def choose_fields(source: Source, sample: Sequence[Record]) -> Chosen:
    names = names_in(sample)
    if not names:
        raise TraceError("the trace holds no requests")
    cells = [[as_text(fields.get(name)) for name in names] for _, fields in sample]
    chosen = {
        role: names[at] for role, at in source.choose_columns(names, cells, sample[0][0]).items()
    }
    at = columns.time_column(names, source.options)
    time = chosen.get("time", None if at is None else names[at])
    if (chosen["key"], time) == ("hash_ids", "timestamp"):
        # Mooncake counts milliseconds from the start, so their size cannot tell the unit.
        source.cells.time_unit = source.cells.time_unit or "ms"
    return Chosen(chosen, time)


def rows(source: Source, chosen: Chosen, records: Iterable[Record]) -> Iterator[Row]:
    if web.is_log(source) and not source.chains:
        entries = (
            (line, _cells(source, chosen, fields), fields.get(hints.FIELD))
            for line, fields in records
        )
        return web.rows(source, entries)
    return _rows(source, chosen, records)


def _cells(source: Source, chosen: Chosen, fields: Fields) -> dict[str, str]:
    cells = {role: as_text(fields.get(name)) for role, name in chosen.roles.items()}
    if fields.get(hints.FIELD) and chosen.time and (time := as_text(fields.get(chosen.time))):
        cells["time"] = time
        source.columns_read.setdefault("time", quoted(chosen.time))
    return cells


def _rows(source: Source, chosen: Chosen, records: Iterable[Record]) -> Iterator[Row]:
    for line, fields in records:
        cells = _cells(source, chosen, fields)
        listed, given = fields.get(chosen.roles["key"]), fields.get(hints.FIELD)
        if not isinstance(listed, list):
            if source.chains and listed is not None:
                raise TraceError(
                    f"line {line:,}: the field {source.columns_read['key']} is not a list of keys, "
                    "so it is no chain: leave out --chains, or name a list with --key-column"
                )
            row = source.cells.row(cells, line)
            yield row._replace(hints=source.hints_of(given, row)) if given else row
            continue
        keys = list(map(as_text, listed)) or [""]
        if "host" in cells or "query" in cells:
            raise TraceError(f"line {line:,}: a list of keys takes no host; give only --key-column")
        if source.chains and (not all(keys) or any(map(is_too_long, keys))):
            # Leaving out only that key would give the next one a false parent.
            source.skipped.add("a chain that is empty, or has an empty or overlong key", line)
            continue
        row = source.cells.row(cells | {"key": max(keys)}, line)
        _, _, size, cost, action, time, ttl, _, _ = row
        column = _hints_of_list(source, given, row, len(keys))
        for depth, (key, each) in enumerate(zip(keys, column, strict=True), 1):
            yield Row(line, key, size, cost, action, time, ttl, depth if source.chains else 1, each)


def _hints_of_list(source: Source, given: object, row: Row, count: int) -> list[Hints | None]:
    """As in the API, a chain has one object, and a batch one for each key. Or all share one."""
    given = hints.of_field(given)
    if isinstance(given, list) and len(given) == count and not source.chains:
        return [source.hints_of(each, row) for each in given]
    shared = source.hints_of(given, row)
    return [shared, *[None if source.chains else shared] * (count - 1)]


def as_text(value: object) -> str:
    if isinstance(value, (str, int)):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    is_absent = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_absent or isinstance(value, list | dict) else str(value)

"""The records of JSON and Parquet, whose fields have names. A list of keys is a request each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cachefolio.caching.hints import Hints
from cachefolio.lab.traces import columns, hints
from cachefolio.lab.traces.chunks import Row, is_too_long
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.source import Source

SAMPLE_RECORDS = 100
_LONGEST_PREFIX = 200
"""Every inner field repeats it, so without a limit a short line could fill the memory."""

Fields = dict[str, object]
Record = tuple[int, Fields]
"""A line's number, and the fields of a record on it."""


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
    cells = [[_text(fields.get(name)) for name in names] for _, fields in sample]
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
    roles = chosen.roles
    for line, fields in records:
        cells = {role: _text(fields.get(name)) for role, name in roles.items()}
        listed, given = fields.get(roles["key"]), fields.get(hints.FIELD)
        if given and chosen.time and (time_cell := _text(fields.get(chosen.time))):
            cells["time"] = time_cell
            source.columns_read.setdefault("time", quoted(chosen.time))
        if not isinstance(listed, list):
            if source.chains and listed is not None:
                raise TraceError(
                    f"line {line:,}: the field {source.columns_read['key']} is not a list of keys, "
                    "so it is no chain: leave out --chains, or name a list with --key-column"
                )
            row = source.cells.row(cells, line)
            yield row._replace(hints=_hints(source, given, row)) if given else row
            continue
        keys = list(map(_text, listed)) or [""]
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
        return [_hints(source, each, row) for each in given]
    shared = _hints(source, given, row)
    return [shared, *[None if source.chains else shared] * (count - 1)]


def _hints(source: Source, given: object, row: Row) -> Hints | None:
    """Add a record's own hints to those that its row has from --hint-column."""
    if not given:
        return row.hints
    own = hints.of_field(given)
    both = own | row.hints if row.hints and isinstance(own, dict) else own
    return source.cells.checker.check(both, row.line) or row.hints


def _text(value: object) -> str:
    if isinstance(value, (str, int)):
        return str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    is_absent = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_absent or isinstance(value, list | dict) else str(value)

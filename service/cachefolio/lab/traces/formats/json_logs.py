"""Web logs in JSON, whose entries may follow a prefix and stand among other messages."""

import re
from collections.abc import Iterator
from contextlib import suppress
from statistics import mode

import msgspec

from cachefolio.lab.traces import web, web_columns
from cachefolio.lab.traces.columns import plain
from cachefolio.lab.traces.formats import records
from cachefolio.lab.traces.formats.records import Fields, Record
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.source import Source

_OBJECT = re.compile(r'[^"{]*+(\{\s*".*\})')
# Caddy's logs of errors and of its proxy repeat a request that its access log has too.
_REPETITION = re.compile(r'("logger": ?"|\t)http\.(?!log\.access)')


def matches(source: Source) -> bool:
    return source.log.has_entries(lambda line: _key_of(_fields(line), source.options))


def entries(source: Source) -> Iterator[Record]:
    """Where several programs have logged a request, read the one whose entries are the most."""
    keys = (_key_of(_fields(line), source.options) for line in source.log.sample)
    key = mode(filter(None, keys))
    for number, line in source.log.lines():
        if key in (fields := _fields(line)):
            yield number, fields
        else:
            source.skipped.add(web.NO_ENTRY, number)


def _key_of(fields: Fields, options: TraceOptions) -> str | None:
    """Return the name of the field with the key, if these fields are those of a web request."""
    names = [*fields]
    found = web_columns.find(names, [[*map(records.as_text, fields.values())]])
    if not found:
        return None
    if wanted := options.key_column:
        return next((name for name in names if plain(name) == plain(wanted)), None)
    return next(filter(web_columns.is_other_key, names), names[found["key"]])


def _fields(line: str) -> Fields:
    if (found := _OBJECT.match(line)) and not _REPETITION.search(line):
        with suppress(msgspec.DecodeError, RecursionError):
            return records.flatten(records.decode_json(found[1]))
    return {}

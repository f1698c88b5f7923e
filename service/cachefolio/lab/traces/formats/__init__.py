"""The trace formats, and telling them apart by content."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from cachefolio.lab.traces.chunks import Chunk
from cachefolio.lab.traces.formats import (
    json_lines,
    key_value,
    keys,
    numbers,
    oracle_general,
    parquet,
    redis_monitor,
    tables,
    web_logs,
)
from cachefolio.lab.traces.problems import TraceError
from cachefolio.lab.traces.source import Source


class _Format(NamedTuple):
    matches: Callable[[Source], bool]
    read: Callable[[Source], Iterator[Chunk]]
    has_sizes: bool = True
    has_columns: bool = True
    has_lists: bool = False


# Detection takes the first that matches, so the particular come before the general.
_FORMATS = {
    "parquet": _Format(parquet.matches, parquet.read, has_lists=True),
    "oracle-general": _Format(oracle_general.matches, oracle_general.read, has_columns=False),
    "redis-monitor": _Format(redis_monitor.matches, redis_monitor.read, has_columns=False),
    "w3c": _Format(web_logs.is_w3c, web_logs.read_w3c),
    "squid": _Format(web_logs.is_squid, web_logs.read_squid),
    "access-log": _Format(web_logs.COMMON.matches, web_logs.COMMON.read, has_columns=False),
    "haproxy": _Format(web_logs.HAPROXY.matches, web_logs.HAPROXY.read, has_columns=False),
    "envoy": _Format(web_logs.ENVOY.matches, web_logs.ENVOY.read, has_columns=False),
    "alb": _Format(web_logs.ALB.matches, web_logs.ALB.read, has_columns=False),
    "s3": _Format(web_logs.S3.matches, web_logs.S3.read, has_columns=False),
    "mooncake": _Format(json_lines.is_mooncake, json_lines.read, has_lists=True),
    "jsonl": _Format(json_lines.matches, json_lines.read, has_lists=True),
    "lirs": _Format(keys.is_lirs, keys.read_lirs, has_sizes=False, has_columns=False),
    "keys": _Format(keys.matches, keys.read, has_sizes=False, has_columns=False),
    "meta": _Format(key_value.is_meta, key_value.read_meta),
    "twitter": _Format(key_value.is_twitter, key_value.read_twitter),
    "arc": _Format(numbers.is_arc, numbers.read_arc, has_sizes=False),
    "lrb": _Format(numbers.is_lrb, numbers.read_lrb),
    "tsv": _Format(lambda source: source.layout.delimiter == "\t", tables.read),
    "csv": _Format(lambda source: True, tables.read),
}
FORMATS = tuple(sorted(_FORMATS))


def detect(source: Source) -> str:
    if not source.content.head:
        raise TraceError("the trace is empty")
    return next(name for name, known in _FORMATS.items() if known.matches(source))


def read(name: str, source: Source) -> Iterator[Chunk]:
    if name not in _FORMATS:
        raise TraceError(f"unknown --format {name!r}: use one of {', '.join(FORMATS)}")
    known = _FORMATS[name]
    if source.sized and not known.has_sizes:
        raise TraceError(
            f"the format {name} has no sizes: give a --capacity in entries, and do not "
            "--minimize bytes"
        )
    if source.chains and not known.has_lists:
        raise TraceError(
            f"the format {name} has no lists of keys, so it cannot be read as chains: "
            'leave out --chains, or give JSON Lines such as {"keys": ["a", "b"]}'
        )
    for role in [*source.options.columns(), *(["hint"] if source.options.hint_column else [])]:
        if not known.has_columns and not (role == "key" and name in ("keys", "lirs")):
            raise TraceError(
                f"--{role}-column does not apply to the format {name}; "
                "--format csv reads a file as a table"
            )
    return known.read(source)

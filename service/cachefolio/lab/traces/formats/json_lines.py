"""JSON: an object on each line, or documents that hold a list of requests."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import msgspec

from cachefolio.lab.traces import columns, hints
from cachefolio.lab.traces.chunks import Chunk
from cachefolio.lab.traces.formats import json_logs, records
from cachefolio.lab.traces.formats.records import SAMPLE_RECORDS, Fields, Record
from cachefolio.lab.traces.options import TraceOptions
from cachefolio.lab.traces.problems import TraceError, quoted
from cachefolio.lab.traces.source import Source

MAX_DOCUMENT_CHARACTERS = 1 << 25
"""Of a file whose values span lines, which is read whole."""

_START = re.compile(r'\{\s*("[^"]*"\s*:|$)|\[\s*($|\{\s*("|$)|("[^"]*"|\d+)\s*(,|\]$))')
_COMMENT = ("#", "//", "```")
_GAP = re.compile(r"\s*")


def _first_line(source: Source) -> str:
    return next((line for line in source.text.sample if line and not line.startswith(_COMMENT)), "")


def matches(source: Source) -> bool:
    return _is_json(source) or json_logs.matches(source)


def _is_json(source: Source) -> bool:
    return _START.match(_first_line(source)) is not None or source.text.share_matching(_START) > 0.5


def is_mooncake(source: Source) -> bool:
    return _is_json(source) and '"hash_ids"' in _first_line(source)


def read(source: Source) -> Iterator[Chunk]:
    is_log = json_logs.matches(source)
    sample, found = _peek(json_logs.entries(source) if is_log else _documents(source))
    if not sample:
        raise TraceError("no line of the file is a JSON object; check --format")
    if not is_log and (name := _list_of_requests(sample, source.options)):
        # A flag may give a field's whole path, or its name within a request.
        flags = source.options.columns().items()
        inner: dict[str, Any] = {
            f"{role}_column": path.removeprefix(f"{name}.") for role, path in flags
        }
        inner["hint_column"] = tuple(
            path.removeprefix(f"{name}.") for path in source.options.hint_column
        )
        source.options = replace(source.options, **inner)
        sample, found = _peek(request for each in found for request in _requests(each, name))
    return source.gather(records.rows(source, records.choose_fields(source, sample), found))


def _peek(found: Iterator[Record]) -> tuple[list[Record], Iterator[Record]]:
    sample: list[Record] = []
    held = 0
    for record in islice(found, SAMPLE_RECORDS):
        sample.append(record)
        if (held := held + len(str(record))) > 1 << 20 and len(sample) > 1:
            break
    return sample, chain(sample, found)


def _list_of_requests(sample: Sequence[Record], options: TraceOptions) -> str | None:
    """Return the field that lists the requests, if the documents are not themselves requests."""
    names, wanted = records.names_in(sample), options.key_column
    if wanted and (wanted.isdigit() or columns.names_the_key(names, options)):
        return None
    # A session has an `id` too. It is a key only if it comes again.
    ids = [str(fields["id"]) for _, fields in sample if "id" in fields]
    own = [name for name in names if name != "id" or len(set(ids)) < len(ids)]
    has_own_key = len(sample) > 1 and columns.names_the_key(own, options)
    lists = {name: None for _, fields in sample for name in fields if _are_objects(fields[name])}
    lists.pop(hints.FIELD, None)
    for name in lists:
        inner = records.names_in(item for each in sample for item in _requests(each, name))
        if wanted:
            if columns.names_the_key([*inner, *(f"{name}.{field}" for field in inner)], options):
                return name
        elif name == "requests" or (
            not has_own_key and columns.names_the_key([*{*inner} - {"id"}], options)
        ):
            return name
    return None if wanted or columns.names_the_key(names, options) else next(iter(lists), None)


def _are_objects(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _requests(document: Record, name: str) -> Iterator[Record]:
    """Yield the items of a document's list. One with such a list of its own is a group of them."""
    line, fields = document
    listed = fields.get(name)
    for item in listed if isinstance(listed, list) else [{}]:
        request = records.flatten(item) if isinstance(item, dict) else {}
        if _are_objects(request.get(name)):
            yield from _requests((line, {**fields, name: request[name]}), name)
            continue
        if fields.get("hash_id_scope") == "local" and isinstance(
            ids := request.get("hash_ids"), list
        ):
            # Such a session numbers its blocks afresh, so its 1 is not another session's 1.
            request["hash_ids"] = [f"{line}/{block}" for block in ids]
        yield line, request


def _documents(source: Source) -> Iterator[Record]:
    started = False
    lines = source.text.lines()
    for number, line in lines:
        if line.startswith(_COMMENT) or not (started or line.startswith("{") or _START.match(line)):
            source.skipped.add("a title or a comment", number)
        elif not started and line.endswith(("{", "[", ",")) and not _is_whole(line):
            yield from _spanning_lines(chain([(number, line)], lines))
        else:
            started = True
            yield number, _parse(line, number)


def _is_whole(line: str) -> bool:
    return line.startswith("{") and line.count("{") == line.count("}")


def _spanning_lines(lines: Iterator[tuple[int, str]]) -> Iterator[Record]:
    """Read indented JSON: one value, or one after another as `jq` writes them."""
    parts, held, last = [], 0, 1
    for number, line in lines:
        parts.append("\n" * (number - last) + ("" if line.startswith(_COMMENT) else line))
        held, last = held + len(parts[-1]), number
        if held > MAX_DOCUMENT_CHARACTERS:
            raise TraceError(
                f"JSON that spans lines is over {MAX_DOCUMENT_CHARACTERS:,} characters: "
                "write one request on each line, as jq -c '.[]' does"
            )
    text, number, start, end = "".join(parts), 1, 0, 0
    while gap := _GAP.match(text, end):
        if gap.end() == len(text):
            return
        number, start = number + text.count("\n", start, gap.end()), gap.end()
        try:
            end = json.JSONDecoder().raw_decode(text, start)[1]
        except (ValueError, RecursionError) as error:
            raise TraceError(f"the JSON from line {number:,} on is not valid ({error})") from None
        yield number, _parse(text[start:end], number)


def _parse(line: str, number: int) -> Fields:
    try:
        value = records.decode_json(line.removesuffix(","))
        if isinstance(value, list):
            return {"requests" if _are_objects(value) else "keys": value}
        if isinstance(value, dict):
            return records.flatten(value)
        cause = "not an object"
    except (msgspec.DecodeError, RecursionError) as error:
        cause = str(error)
    raise TraceError(
        f"line {number:,} ({quoted(line)}) is not one whole JSON object ({cause}); "
        "correct it, or check --format and --encoding"
    )

"""From each publisher's own file to the trace on which the peers' misses were counted.

These do not use the trace readers: the counts hold for exactly these keys, whatever a reader
later learns to detect or to skip.
"""

import csv
import gzip
import hashlib
import io
import json
import lzma
import random
import re
import struct
import zipfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import zstandard

from cachefolio.lab.benchmarks.suites import CHAINS, HINTED, SIZED, SuiteError

MOST_REQUESTS = 500_000

Originals = Callable[[str], list[bytes]]
"""Gives the published files of a trace."""

_PHASES = (
    ("corda", 90_000),
    ("loop", 80_000),
    ("orm-busy", 90_000),
    ("2_pools", 70_000),
    ("loop", 80_000),
    ("sprite", 90_000),
)
_IDS_IN_A_BLOCK = 8  # An agent's id stands for 64 tokens, and a block of the suite for 512.
_LOG_ENTRY = re.compile(rb'^\S+ \S+ \S+ (\[.*?\] ".*?" \d+ \S+)', re.MULTILINE)
_SERVED = re.compile(rb'"GET (\S+) [^"]*" 200 (\d+)$', re.MULTILINE)
_LOG_SHA256 = "9c4b0044d54e252e68ac726929ee6d460fb4ac00ee818f9d60cc066dfaf3934e"


class _Prompt(NamedTuple):
    milliseconds: int
    blocks: list[Hashable]
    hints: dict[str, object] | None = None


def convert(suite: str, trace: str, originals: Originals) -> bytes:
    """Return the content of the suite's file for `trace`, before compression."""
    numbers: dict[Hashable, int] = {}

    def renumbered(keys: Iterable[Hashable]) -> list[int]:
        return [numbers.setdefault(key, len(numbers)) for key in keys]

    if suite in (CHAINS, HINTED):
        lines = [
            json.dumps(
                {"timestamp": milliseconds, "hash_ids": renumbered(blocks)}
                | ({"hints": hints} if hints else {})
            )
            for milliseconds, blocks, hints in _prompts(trace, originals, suite == HINTED)
        ]
    elif suite == SIZED:
        keys, sizes = zip(*_sized_requests(trace, originals), strict=True)
        first_sizes = dict(zip(reversed(keys), reversed(sizes), strict=True))
        rows = zip(renumbered(keys), map(first_sizes.get, keys), strict=True)
        lines = ["key,size", *(f"{number},{size}" for number, size in rows)]
    else:
        lines = list(map(str, renumbered(islice(_keys(trace, originals), MOST_REQUESTS))))
    return "\n".join([*lines, ""]).encode()


def _keys(trace: str, originals: Originals) -> Iterable[Hashable]:
    if trace == "phases":
        return (
            (phase, key)
            for phase, (piece, length) in enumerate(_PHASES)
            for key in islice(_keys(piece, originals), length)
        )
    if trace in ("agents", "mooncake", "synthetic"):
        return (block for prompt in _prompts(trace, originals) for block in prompt.blocks)
    [content] = originals(trace)
    match trace:
        case "web07" | "orm-busy" | "w106":
            return struct.iter_unpack(">I", lzma.decompress(content))
        case "corda":
            return struct.iter_unpack(">Q", gzip.decompress(content))
        case "gcc":  # Memory addresses, in lines of 8 bytes.
            return (int(row[1], 16) >> 3 for row in _rows(gzip.decompress(content)))
        case "oltp":
            rows = _rows(zstandard.ZstdDecompressor().decompressobj().decompress(content))
            return (int(row[0]) + offset for row in rows for offset in range(int(row[1])))
        case "cloudphysics":
            return content.split()
        case "tencent":
            return (row[1] for row in _rows(content))
        case "citi":
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                months = [archive.read(f"data/citi{month:02}.txt") for month in range(1, 13)]
            return b"\n".join(months).split()
        case "models":
            table = csv.DictReader(io.StringIO(content.decode()))
            return (row["checkpoint_model_version_id"] for row in table)
        case "ragpulse":
            records = sorted(_records(content), key=lambda record: float(record["timestamp"]))
            return (key for each in records for keys in each["hash_ids"].values() for key in keys)
        case _:  # The LIRS traces, in which `*` is no request.
            return map(int, filter(bytes.isdigit, gzip.decompress(content).split()))


def _sized_requests(trace: str, originals: Originals) -> Iterable[tuple[Hashable, int]]:
    names = {"cloudphysics": "cloudphysics-sized", "tencent-1326": "tencent"}
    [content] = originals(names.get(trace, trace))
    match trace:
        case "cloudphysics":
            return ((key, size) for _, key, size, _ in struct.iter_unpack("<IQIq", content))
        case "access-log":
            return ((url, int(size)) for url, size in _SERVED.findall(_without_visitors(content)))
        case _:
            return ((row[1], int(row[2])) for row in _rows(content))


def _rows(content: bytes) -> Iterator[list[bytes]]:
    return filter(None, map(bytes.split, content.splitlines()))


def _records(content: bytes) -> Iterator[Any]:
    return map(json.loads, filter(bytes.strip, content.splitlines()))


def _prompts(trace: str, originals: Originals, hinted: bool = False) -> Iterator[_Prompt]:
    """Yield as many prompts as fit a suite."""
    if trace == "agents":
        prompts = sorted(_agent_prompts(originals(trace), hinted), key=lambda prompt: prompt[0])
    else:
        [content] = originals("mooncake" if trace == "conversation" else trace)
        records = _records(content)
        prompts = [_Prompt(record["timestamp"], record["hash_ids"]) for record in records]
    total = 0
    for prompt in prompts:
        total += len(prompt.blocks)
        if total > MOST_REQUESTS:
            return
        yield prompt


def _agent_prompts(sessions: list[bytes], hinted: bool) -> Iterator[_Prompt]:
    """The sessions were recorded apart. Here they all start within half an hour.

    Hints are known only when the reply ends, so that is the time of a hinted prompt.
    """
    starts = random.Random(0)
    names: dict[Hashable, int] = {}
    for session, content in enumerate(sessions):
        start, ended = starts.uniform(0, 1800), 0.0
        for request in json.loads(content)["requests"]:
            ids, name = request.get("hash_ids", ()), -1
            blocks: list[Hashable] = []
            for end in range(_IDS_IN_A_BLOCK, len(ids) + 1, _IDS_IN_A_BLOCK):
                # A block is named by all the ids up to its end, as a prefix cache names it.
                prefix = (session, name, *ids[end - _IDS_IN_A_BLOCK : end])
                name = names.setdefault(prefix, len(names))
                blocks.append(name)
            if blocks and hinted:
                ended = max(ended, request["t"] + (request.get("api_time") or 0))
                hints = {"stop": request.get("stop") or "unknown", "output_tokens": request["out"]}
                yield _Prompt(round(1000 * (start + ended)), blocks, hints)
            elif blocks:
                yield _Prompt(round(1000 * (start + request["t"])), blocks)


def _without_visitors(log: bytes) -> bytes:
    """Drop addresses, referrers and agents. The checksum of this source is of what remains."""
    kept = b"".join(b"- - - %b\n" % entry for entry in _LOG_ENTRY.findall(log))
    if hashlib.sha256(kept).hexdigest() != _LOG_SHA256:
        raise SuiteError("the access log does not have the expected SHA-256")
    return kept

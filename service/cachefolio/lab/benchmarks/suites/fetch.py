"""Downloading the originals, checking them, and writing the suites' files."""

import csv
import gzip
import hashlib
import os
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from urllib.parse import quote

import httpx

from cachefolio.lab.benchmarks import suites
from cachefolio.lab.benchmarks.suites import SuiteError
from cachefolio.lab.benchmarks.suites.conversions import convert

MOST_BYTES = 32 << 20
"""Of one download. The largest original has 4 MB."""


def fetch(folder: Path, wanted: Iterable[str], mirror: str) -> Iterator[tuple[Path, str | None]]:
    """Prepare each file that `folder` lacks. Yield its path, and why it failed if it did.

    One file that has moved does not hold up the others, but a server out of reach ends the run.
    """
    with httpx.Client(follow_redirects=True, timeout=30) as client:
        originals = cache(partial(_originals, client, mirror.rstrip("/")))
        for suite in wanted:
            for trace in _traces(suite):
                path = suites.trace_path(folder, suite, trace)
                if path.exists():
                    continue
                path.parent.mkdir(parents=True, exist_ok=True)
                try:
                    _write(path, convert(suite, trace, originals))
                except SuiteError as error:
                    yield path, str(error)
                except (httpx.HTTPError, httpx.InvalidURL) as error:
                    raise SuiteError(f"cannot download from {mirror!r}: {error!r}") from error
                else:
                    yield path, None


def _table(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((suites.TABLES / f"{name}.csv").read_text().splitlines()))


def _traces(suite: str) -> Iterable[str]:
    return dict.fromkeys(row["trace"] for row in _table(suite))


def _originals(client: httpx.Client, mirror: str, trace: str) -> list[bytes]:
    return [
        _download(
            client,
            f"{mirror}/{row['repository']}/{row['commit']}/{quote(row['path'])}",
            row["sha256"],
        )
        for row in _table("sources")
        if row["trace"] == trace
    ]


def _download(client: httpx.Client, url: str, sha256: str) -> bytes:
    content = bytearray()
    with client.stream("GET", url) as response:
        if response.status_code != 200:
            raise SuiteError(f"{url} answered with status {response.status_code}")
        for block in response.iter_bytes():
            content += block
            if len(content) > MOST_BYTES:
                raise SuiteError(f"{url} is over {MOST_BYTES:,} bytes")
    if sha256 and hashlib.sha256(content).hexdigest() != sha256:
        raise SuiteError(f"{url} does not have the expected SHA-256")
    return bytes(content)


def _write(path: Path, content: bytes) -> None:
    """Write the file whole or not at all, since a later run trusts whatever it finds."""
    packed = gzip.compress(content, 1)
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(packed)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

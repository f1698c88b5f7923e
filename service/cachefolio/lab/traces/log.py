"""A server's log, without what Docker, Kubernetes or a terminal has added to each line."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import msgspec

from cachefolio.lab.traces.text import BLANKS, Text

_ENOUGH = 3
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")
_PREFIX = re.compile(
    r"([\w.@-]++ ++\| ?|\[pod/\S++ )?"  # docker compose logs, or kubectl logs --prefix
    r"(\d{4}-[\d-]++T[\d:]++\.\d{9}Z (std(out|err) F )?)?"  # --timestamps, or a node's own file
)


class _DockerLine(msgspec.Struct):
    log: str


class Log:
    def __init__(self, text: Text) -> None:
        self._text = text
        self.sample = [bare for line in text.sample if (bare := _bare(line))]

    def has_entries(self, is_entry: Callable[[str], object]) -> bool:
        """A few are enough, since start-up messages and other programs' lines may be the most."""
        count = len([*islice(filter(is_entry, self.sample), _ENOUGH)])
        return count == _ENOUGH or count > 0.3 * len(self.sample)

    def lines(self) -> Iterator[tuple[int, str]]:
        return ((number, bare) for number, line in self._text.lines() if (bare := _bare(line)))


def _bare(line: str) -> str:
    if line.startswith('{"log":"'):
        with suppress(msgspec.DecodeError, RecursionError):
            line = msgspec.json.decode(line, type=_DockerLine).log.rstrip("\r\n")
    if "\x1b" in line:
        line = _COLOUR.sub("", line)
    return _PREFIX.sub("", line, 1).strip(BLANKS)

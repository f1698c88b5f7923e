"""The text logs of web servers and proxies. Each is only cut into cells here, for `web.rows`."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cachefolio.lab.traces import web, web_columns
from cachefolio.lab.traces.chunks import Chunk
from cachefolio.lab.traces.columns import plain
from cachefolio.lab.traces.delimiters import check_width, split, unquote
from cachefolio.lab.traces.problems import TraceError
from cachefolio.lab.traces.source import Source
from cachefolio.lab.traces.web import Entry

_DATE = r"\[\d++/\w++/\d++:[^\]]{0,40}+\]"
_REQUEST = r'"(?P<request>(?:[^"\\]|\\.)*+)"'
_SITE = re.compile(r"(?=[\d.-]*[a-zA-Z_])[\w.-]+(:\d+)?|([\d.]+|\[[\w:]+\]):\d+")

_SQUID = re.compile(r"\d+\.\d+\s+-?\d+\s+\S+\s+\w+/\d+\s+\d+\s+\S+\s+\S")
_SQUID_FIELDS = "time elapsed client status bytes method url user peer type"

_FIELDS = re.compile(r"#fields[:\t]\s*(.+)", re.IGNORECASE)
_SPACED_CELL = re.compile(r'"[^"]*(?:""[^"]*)*"(?!\S)|\S+')


@dataclass(frozen=True)
class _Dialect:
    """A log with fixed fields. Its pattern ends with the last one that is needed, so that a
    damaged referrer or agent costs no request.
    """

    pattern: str
    cells: Callable[[dict[str, str]], dict[str, str]]
    """From the pattern's groups to the cells by role."""

    def matches(self, source: Source) -> bool:
        return source.log.has_entries(re.compile(self.pattern).match)

    def read(self, source: Source) -> Iterator[Chunk]:
        match = re.compile(self.pattern).match
        found = ((number, match(line)) for number, line in source.log.lines())
        entries = ((number, each and self.cells(each.groupdict(""))) for number, each in found)
        return source.gather(web.rows(source, entries))


def _cells(groups: dict[str, str]) -> dict[str, str]:
    return groups | web.split_request(groups["request"])


def _common_cells(groups: dict[str, str]) -> dict[str, str]:
    return _cells(groups) | {"host": _site(groups["who"].split())}


def _haproxy_cells(groups: dict[str, str]) -> dict[str, str]:
    """The host is logged only among captured headers, or in the URL of an HTTP/2 request."""
    cells = _cells(groups)
    sites = [
        each for each in groups["captured"].split("|") if "." in each and _SITE.fullmatch(each)
    ]
    if sites:
        cells |= {"host": sites[0], "key": re.sub("^https?://[^/]*", "", cells["key"])}
    return cells


def _s3_cells(groups: dict[str, str]) -> dict[str, str]:
    """An object has many URLs, since they may hold its bucket and a signature."""
    version = re.search(r"[?&](versionId=[^& ]*)", groups["request"])
    cells = groups | {"query": version[1] if version else ""}
    cells["method"] = "GET" if groups["operation"].endswith(".GET.OBJECT") else groups["operation"]
    return cells if groups["whole"] == "-" else cells | {"size": groups["whole"], "status": "200"}


COMMON = _Dialect(
    rf'(?P<who>[^"]*?){_DATE} {_REQUEST} (?P<status>\d{{1,3}}|-) (?P<size>\d+|-)', _common_cells
)
HAPROXY = _Dialect(
    rf'[^"]*?{_DATE} \S++ \S++ [-+\d/]++ (?P<status>-?\d++) \+?(?P<size>\d++) (?:\S++ ){{5}}'
    r'(?:\{(?P<captured>[^}]*+)\} )?(?:\{[^}]*+\} )?"(?P<request>[^"]*)',
    _haproxy_cells,
)
ENVOY = _Dialect(
    rf"\[\d{{4}}-[^\]]++\] {_REQUEST} (?P<status>\d++) \S++ "
    r'(?:(?:[^\s"]++ ){0,2}"[^"]*+" )?'  # Istio adds these.
    r'\d++ (?P<size>\d++) \S++ \S++ "[^"]*+" ".*?" "[^"]*+" "(?P<host>[^"]*+)"',
    _cells,
)
ALB = _Dialect(
    r"(?:\w++ )?\d{4}-\S++ (?:\S++ ){3}(?:-?[\d.]++ ){3}(?P<status>\d++|-) \S++ \d++ "
    rf"(?P<size>\d++) {_REQUEST}",
    _cells,
)
S3 = _Dialect(
    rf"\S++ (?P<host>\S++) {_DATE} (?:\S++ ){{3}}(?P<operation>[A-Z\d]++\.\S++) (?P<key>\S++) "
    r'(?:"(?P<request>.*?)"|-) (?P<status>\d++|-) \S++ (?P<size>\d++|-) (?P<whole>\d++|-)',
    _s3_cells,
)


def is_squid(source: Source) -> bool:
    return source.log.has_entries(_SQUID.match)


def is_w3c(source: Source) -> bool:
    return any(map(_FIELDS.match, source.log.sample[:20]))


def read_squid(source: Source) -> Iterator[Chunk]:
    return source.gather(web.rows(source, _squid_entries(source)))


def read_w3c(source: Source) -> Iterator[Chunk]:
    if not is_w3c(source):
        raise TraceError("the format w3c needs a line #Fields: at the top")
    return source.gather(web.rows(source, _w3c_entries(source)))


def _site(words: list[str]) -> str:
    """Find the virtual host around `client ident user`, the words before the date."""
    if len(words) >= 4 and words[-2] == "-" and _SITE.fullmatch(words[-4]):
        return words[-4]  # Apache's vhost_combined puts it first,
    if len(words) == 3 and "." in words[1] and _SITE.fullmatch(words[1]):
        return words[1]  # and lighttpd in the place of the ident.
    return ""


def _squid_entries(source: Source) -> Iterator[Entry]:
    names = _SQUID_FIELDS.split()
    chosen = source.choose_columns(names, [], 1, key=6, size=4, method=5, status=3).items()
    for number, line in source.log.lines():
        cells = line.split() + [""] * len(names)
        yield number, {role: cells[at] for role, at in chosen} if _SQUID.match(line) else None


def _w3c_entries(source: Source) -> Iterator[Entry]:
    """A server writes `#Fields:` again when it restarts, and the fields may then be others."""
    names: list[str] = []
    chosen: dict[str, int] = {}
    usual: dict[str, int] = {}
    has_commas = False
    for number, line in source.log.lines():
        if fields := _FIELDS.match(line):
            has_commas = "," in fields[1]
            names = [name.strip() for name in fields[1].split("," if has_commas else None)]
            check_width(names, number)
            usual = {plain(name).removeprefix("cs"): at for at, name in enumerate(names)}
            method = {"method": usual["method"]} if "method" in usual else {}
            chosen = source.choose_columns(
                names, [], number, **web_columns.find(names, []) or method
            )
        elif not line.startswith("#"):
            cells = _w3c_cells(line, number, has_commas, len(names))
            if len(cells) != len(names) or cells == names:
                yield number, None
                continue
            entry = {role: "" if cells[at] == "-" else cells[at] for role, at in chosen.items()}
            if "date" in usual and chosen.get("time", -1) == usual.get("time"):
                entry["time"] = f"{cells[usual['date']]} {entry['time']}"
            yield number, entry


def _w3c_cells(line: str, number: int, has_commas: bool, width: int) -> list[str]:
    if has_commas or "\t" in line:
        cells = line.split("\t")
        if has_commas:
            cells = next(split([line], ",", number - 1), (number, []))[1]
        # Empty cells at the end have been trimmed away.
        return cells + [""] * (width - len(cells)) if len(cells) > 1 else cells
    return list(map(unquote, _SPACED_CELL.findall(line)))

"""Delimited text: any table with a key column."""

from collections.abc import Iterator
from itertools import chain

from cachefolio.lab.traces import web
from cachefolio.lab.traces.chunks import Chunk
from cachefolio.lab.traces.columns import plain
from cachefolio.lab.traces.delimiters import SPACES, Record, split
from cachefolio.lab.traces.layout import FENCE, Layout
from cachefolio.lab.traces.source import Source

_TOTALS = ("total", "totals", "grandtotal", "sum")


def read(source: Source, **usual: int) -> Iterator[Chunk]:
    entries = by_role(source, **usual)
    if web.is_log(source):
        return source.gather(web.rows(source, entries))
    return source.gather(source.cells.row(cells, line) for line, cells in entries)


def by_role(source: Source, **usual: int) -> Iterator[tuple[int, dict[str, str]]]:
    """Return each row's line, and its cells by role. `usual` has a format's own positions."""
    layout = source.layout
    top = layout.header_line or layout.skip + 1
    names = layout.names + [""] * (max(usual.values(), default=0) + 1 - len(layout.names))
    chosen = source.choose_columns(names, layout.sample, top, **usual).items()
    if layout.header and not _header_fits(layout):
        source.warnings.add(
            f"the header on line {top:,} does not have one name for each cell of a row; if that "
            "shifts the names, give the columns by number"
        )
    return (
        (line, {role: cells[at] if at < len(cells) else "" for role, at in chosen})
        for line, cells in _without_totals(source, _records(source, len(names)))
    )


def _header_fits(layout: Layout) -> bool:
    # Rows may end early. But where spaces divide cells, `object id` has become two names.
    is_too_wide = all(len(row) < len(layout.names) for row in layout.sample)
    return bool(layout.names[-1]) and not (is_too_wide and layout.delimiter == SPACES)


def _records(source: Source, width: int) -> Iterator[Record]:
    layout = source.layout
    lines = chain.from_iterable(source.data_blocks())
    for line, cells in split(lines, layout.delimiter, layout.skip):
        if cells == layout.header:
            source.skipped.add("the header again", line)
        elif cells[0] == FENCE:
            source.skipped.add("a code fence", line)
        elif layout.header and len(cells) > width:
            source.skipped.add("more cells than the header has", line)
        else:
            yield line, cells


def _without_totals(source: Source, records: Iterator[Record]) -> Iterator[Record]:
    """Leave out a last row of totals. Anywhere else, `total` is a key like any other."""
    if (last := next(records, None)) is None:
        return
    for record in records:
        yield last
        last = record
    label = plain(last[1][0])
    if label in _TOTALS and sum(plain(row[0]) == label for row in source.layout.sample) < 2:
        source.skipped.add("totals", last[0])
    else:
        yield last


def headerless_sample(source: Source) -> list[list[str]]:
    """Return the first rows of a table without a header, less the few of another width."""
    layout = source.layout
    if layout.header_line:
        return []
    rows = [row for row in layout.sample if row != [FENCE]]
    width = len(rows[len(rows) // 2]) if rows else 0
    regular = [row for row in rows if len(row) >= width]
    return regular if len(regular) >= 0.8 * len(rows) else []

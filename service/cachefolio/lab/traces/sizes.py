"""Sizes for a log that shows a key's whole value only now and then."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator

from cachefolio.lab.traces.chunks import Action, Row

ROWS_AHEAD = 50_000
MOST_KEYS = 500_000


def settled(rows: Iterable[tuple[Row, bool]], sized: bool) -> Iterator[Row]:
    """Give each row its key's last true size, or else the next one, or else leave it its own.

    Each row comes with whether its size is true. A row that is no request gives the size for the
    request on its `line`, which may be an earlier one.
    """
    if not sized:
        yield from (row for row, _ in rows)
        return
    held: deque[Row] = deque()
    ahead: dict[str, list[Row]] = {}
    known: OrderedDict[str, int] = OrderedDict()

    def settle(row: Row) -> Row:
        coming = ahead.get(row.key, [])
        size = known.pop(row.key, None)
        while coming and _holds_at(coming[0], row):
            size = coming.pop(0).size
        if not coming:
            ahead.pop(row.key, None)
        if size is None:
            return row._replace(size=coming[0].size) if coming else row
        known[row.key] = size
        if len(known) > MOST_KEYS:
            known.popitem(last=False)
        return row if size == row.size else row._replace(size=size)

    for row, is_true in rows:
        held.append(row)
        if is_true:
            ahead.setdefault(row.key, []).append(row)
        if len(held) > ROWS_AHEAD:
            yield settle(held.popleft())
    yield from map(settle, held)


def _holds_at(true: Row, row: Row) -> bool:
    return true is row or (true.action is not Action.REQUEST and true.line <= row.line)

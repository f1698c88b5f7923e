"""What readers produce: rows one at a time, gathered into chunks of columns."""

import heapq
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from cachefolio.caching.hints import Hints
from cachefolio.lab.traces.problems import Skipped

MAX_KEY_BYTES = 4096
CHUNK_REQUESTS = 10_000
LONG_KEY = f"a key over {MAX_KEY_BYTES} bytes"

Item = TypeVar("Item")


@dataclass(slots=True)
class Chunk:
    """Keys that become invalid, then requests in columns. Absent sizes and costs are all ones."""

    keys: list[str] = field(default_factory=list)
    sizes: list[int] | None = None
    costs: list[float] | None = None
    removed: list[str] = field(default_factory=list)
    depths: list[int] | None = None
    """In a trace read as chains, each key's place in its chain, from 1."""
    times: list[float] | None = None
    """Each key's time in seconds: beside hints, and in chains if the trace has times."""
    hints: list[Hints | None] | None = None
    """A chain has them on its first key."""

    def part(self, start: int, stop: int) -> "Chunk":
        return Chunk(
            self.keys[start:stop],
            self.sizes and self.sizes[start:stop],
            self.costs and self.costs[start:stop],
            [] if start else self.removed,
            self.depths and self.depths[start:stop],
            self.times and self.times[start:stop],
            self.hints and self.hints[start:stop],
        )

    def split(self, most: int) -> Iterator["Chunk"]:
        """Yield the same events in chunks of at most `most` requests, or of one longer chain."""
        start = 0
        while (stop := self._cut(start, start + most)) < len(self.keys):
            yield self.part(start, stop)
            start = stop
        yield self.part(start, stop)

    def _cut(self, start: int, stop: int) -> int:
        """Move a cut that would split a chain to before that chain, or else to after it."""
        if not self.depths or stop >= len(self.depths):
            return stop
        if (first := stop - self.depths[stop] + 1) > start:
            return first
        while stop < len(self.depths) and self.depths[stop] > 1:
            stop += 1
        return stop


class Action(Enum):
    REQUEST = auto()
    REMOVE = auto()
    SET_TTL = auto()


class Row(NamedTuple):
    line: int
    key: str
    size: int = 1
    cost: float = 1.0
    action: Action = Action.REQUEST
    time: float | None = None
    ttl: float | None = None
    """Seconds from `time`. Infinity cancels the key's expiry, and None leaves it as it is."""
    depth: int = 1
    hints: Hints | None = None


def is_too_long(key: str) -> bool:
    return len(key) > MAX_KEY_BYTES // 4 and len(key.encode()) > MAX_KEY_BYTES


def gather(
    rows: Iterable[Row], skipped: Skipped, sized: bool, costed: bool, chains: bool
) -> Iterator[Chunk]:
    """Turn rows into chunks, and each TTL into an invalidation at the trace's own time.

    A replay runs faster than the traffic did, so the service's clock would expire other keys on
    every run. As invalidations, expiries are the same for every policy and at any speed.

    Hints need a clock, so outside chains a trace without times has one request a second.
    """

    def new_chunk() -> Chunk:
        return Chunk([], [] if sized else None, [] if costed else None, [], [] if chains else None)

    chunk, expiries = new_chunk(), _Expiries()
    earlier = 0
    for line, key, size, cost, action, time, ttl, depth, hints in rows:
        if not key or is_too_long(key):
            skipped.add(LONG_KEY if key else "an empty key", line)
            continue
        removed = expiries.advance(time) if time is not None and depth == 1 else []
        if action is Action.REMOVE:
            removed.append(key)
            expiries.cancel(key)
        elif ttl is not None:
            expiries.schedule(key, ttl)
        is_full = depth == 1 and len(chunk.keys) + len(chunk.removed) >= CHUNK_REQUESTS
        if is_full or (removed and chunk.keys):
            earlier += len(chunk.keys)
            yield _with_whole_columns(chunk)
            chunk = new_chunk()
        chunk.removed += removed
        if action is Action.REQUEST:
            if hints is not None:
                position = len(chunk.keys)
                chunk.hints = _padded(chunk.hints, position, None)
                chunk.hints.append(hints)
                if not chains:
                    chunk.times = _padded(chunk.times, position, 0.0)
                    chunk.times.append(float(earlier + position) if time is None else time)
            chunk.keys.append(key)
            if chunk.sizes is not None:
                chunk.sizes.append(size or 1)
            if chunk.costs is not None:
                chunk.costs.append(cost)
            if chunk.depths is not None:
                chunk.depths.append(depth)
                if time is not None:
                    chunk.times = chunk.times or []
                    chunk.times.append(time)
    if chunk.keys or chunk.removed:
        yield _with_whole_columns(chunk)


def _with_whole_columns(chunk: Chunk) -> Chunk:
    if chunk.hints:
        _padded(chunk.hints, len(chunk.keys), None)
        _padded(chunk.times, len(chunk.keys), 0.0)
    return chunk


def _padded(column: list[Item] | None, length: int, default: Item) -> list[Item]:
    column = column or []
    column += [default] * (length - len(column))
    return column


class _Expiries:
    """The keys with a TTL still running, under a clock that never steps back."""

    def __init__(self) -> None:
        self._now = float("-inf")
        self._deadlines: dict[str, float] = {}
        self._queue: list[tuple[float, str]] = []

    def advance(self, time: float) -> list[str]:
        self._now = max(self._now, time)
        expired = []
        while self._queue and self._queue[0][0] <= self._now:
            deadline, key = heapq.heappop(self._queue)
            if self._deadlines.get(key) == deadline:
                del self._deadlines[key]
                expired.append(key)
        return expired

    def cancel(self, key: str) -> None:
        self._deadlines.pop(key, None)

    def schedule(self, key: str, ttl: float) -> None:
        if ttl == float("inf"):
            self.cancel(key)
            return
        self._deadlines[key] = self._now + ttl
        heapq.heappush(self._queue, (self._now + ttl, key))
        # Renewals leave stale items behind, which must not pile up with the trace's length.
        if len(self._queue) > 2 * len(self._deadlines) + 1000:
            self._queue = sorted((deadline, key) for key, deadline in self._deadlines.items())

"""The recent events of a cache, from which predictors catch up or start again."""

from collections import deque
from typing import Any, Final

from cachefolio.caching.ledger import chunks
from cachefolio.caching.ledger.chunks import CHUNK_EVENTS
from cachefolio.caching.ledger.state import HistoryState
from cachefolio.caching.request import Request
from cachefolio.caching.requests import Requests
from cachefolio_predictors.protocol import REMOVE, REQUEST, RESIZE, Events, Hints, late_hints

LEAST_EVENTS = 32 * CHUNK_EVENTS
EVENTS_PER_ENTRY: Final = 4
REMOVALS_PER_EVENT: Final = 32
"""So many removals count as one event kept, or a burst would restart predictors that lag."""


class History:
    """Events are numbered from 0; those from `start` up to `end` are kept.

    All but the newest are packed in chunks, where a key takes fewer bytes than it has.
    """

    def __init__(self, state: HistoryState) -> None:
        self.start = state.start
        self.capacity_at_start = state.capacity_at_start
        self._chunks = deque(state.chunks)
        self._removals = deque(state.removals or [0] * len(state.chunks))
        self._all_removals = sum(self._removals)
        self._tail = _Columns()
        self.end = self.start + CHUNK_EVENTS * len(self._chunks)
        if state.tail is not None:
            self._add(state.tail)

    def dump(self) -> HistoryState:
        tail = self._tail.cut(0, len(self._tail.keys))
        packed, removals = list(self._chunks), list(self._removals)
        return HistoryState(self.start, self.capacity_at_start, packed, tail, removals)

    def add_request(self, request: Request, now: float) -> None:
        self._tail.append(request, now)
        self.end += 1

    def add_requests(self, requests: Requests, now: float) -> None:
        sizes = [size or 1 for size in requests.sizes] if requests.sizes else None
        keys, depths, hints = requests.keys, requests.depths, requests.hints
        times = (requests.times or [now] * len(keys)) if depths or hints else None
        self._add(Events(keys, sizes, requests.costs, None, depths, times, hints))

    def add_hints(self, key: str, hints: Hints, time: float) -> None:
        self._add(late_hints(key, hints, time))

    def add_removals(self, keys: list[str]) -> None:
        if keys:
            self._add(Events(keys, kinds=REMOVE * len(keys)))

    def add_resize(self, capacity: int) -> None:
        self._add(Events([""], [capacity], kinds=RESIZE))

    def read(self, start: int, stop: int) -> Events:
        tail_start = self.end - len(self._tail.keys)
        if start >= tail_start:
            return self._tail.cut(start - tail_start, stop - tail_start)
        first, skipped = divmod(start - self.start, CHUNK_EVENTS)
        last = min(len(self._chunks), (stop - self.start - 1) // CHUNK_EVENTS + 1)
        joined = _Columns()
        for index in range(first, last):
            joined.extend(chunks.unpack(self._chunks[index]))
        if stop > tail_start:
            joined.extend(self._tail.cut(0, stop - tail_start))
        return joined.cut(skipped, skipped + stop - start)

    def trim(self, entries: int, needed_from: int) -> None:
        """Keep enough to refill a cache of `entries` keys, and everything from `needed_from`."""
        if len(self._tail.keys) >= 2 * CHUNK_EVENTS:
            self._pack()
        wanted = max(LEAST_EVENTS, EVENTS_PER_ENTRY * entries)
        while self._chunks and self.start + CHUNK_EVENTS <= needed_from:
            removals = self._all_removals - self._removals[0]
            others = self.end - self.start - CHUNK_EVENTS - removals
            if others + removals // REMOVALS_PER_EVENT < wanted:
                return
            self._all_removals -= self._removals.popleft()
            self.start += CHUNK_EVENTS
            capacity = chunks.last_capacity(self._chunks.popleft())
            self.capacity_at_start = capacity or self.capacity_at_start

    def _add(self, events: Events) -> None:
        self._tail.extend(events)
        self.end += len(events.keys)

    def _pack(self) -> None:
        """This waits until the predictors have been sent the events. One chunk's worth stays
        unpacked even then, since that is where nearly every read begins.
        """
        tail, packed = self._tail, 0
        while len(tail.keys) - packed >= 2 * CHUNK_EVENTS:
            events = tail.cut(packed, packed + CHUNK_EVENTS)
            self._chunks.append(chunks.pack(events))
            self._removals.append((events.kinds or "").count(REMOVE))
            self._all_removals += self._removals[-1]
            packed += CHUNK_EVENTS
        self._tail = _Columns()
        self._tail.extend(tail.cut(packed, len(tail.keys)))


class _Column:
    """An optional column. It ends early where all the later events have its default."""

    def __init__(self, default: object) -> None:
        self._default = default
        self._values: list[Any] = []

    def put(self, position: int, values: list[Any] | None) -> None:
        if values:
            self._values.extend([self._default] * (position - len(self._values)))
            self._values.extend(values)

    def put_one(self, position: int, value: object) -> None:
        if position > len(self._values):
            self._values.extend([self._default] * (position - len(self._values)))
        self._values.append(value)

    def cut(self, start: int, stop: int) -> list[Any] | None:
        if start >= len(self._values):
            return None
        values = self._values[start:stop]
        if values.count(self._default) == len(values):
            return None
        return values + [self._default] * (stop - start - len(values))


class _Columns:
    """`Events` that grow in place."""

    def __init__(self) -> None:
        self.keys: list[str] = []
        self._sizes, self._costs, self._kinds = _Column(1), _Column(1.0), _Column(REQUEST)
        self._depths, self._times, self._hints = _Column(0), _Column(0.0), _Column(None)

    def append(self, request: Request, time: float) -> None:
        """Add a request that is in no chain."""
        end = len(self.keys)
        if request.size != 1:
            self._sizes.put_one(end, request.size)
        if request.cost != 1.0:
            self._costs.put_one(end, request.cost)
        if request.hints is not None:
            self._times.put_one(end, time)
            self._hints.put_one(end, request.hints)
        self.keys.append(request.key)

    def extend(self, events: Events) -> None:
        end = len(self.keys)
        self._sizes.put(end, events.sizes)
        self._costs.put(end, events.costs)
        self._kinds.put(end, list(events.kinds) if events.kinds else None)
        self._depths.put(end, events.depths)
        self._times.put(end, events.times)
        self._hints.put(end, events.hints)
        self.keys.extend(events.keys)

    def cut(self, start: int, stop: int) -> Events:
        stop = min(stop, len(self.keys))
        sizes, kinds = self._sizes.cut(start, stop), self._kinds.cut(start, stop)
        if kinds and RESIZE in kinds:
            sizes = sizes or [1] * len(kinds)  # a new capacity is stated, even if it is 1
        return Events(
            self.keys[start:stop],
            sizes,
            self._costs.cut(start, stop),
            "".join(kinds) if kinds else None,
            self._depths.cut(start, stop),
            self._times.cut(start, stop),
            self._hints.cut(start, stop),
        )

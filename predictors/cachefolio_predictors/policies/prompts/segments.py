"""Segments, how they hang from one another, and which of them to cut next."""

import heapq
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.entries import Queue
from cachefolio_predictors.policies.prompts.returns import Watch

UNLISTED: Final = -1.0


@final
@mypyc_attr(serializable=True)
class Segment:
    """Consecutive blocks with one past, which one prompt was the last to use.

    They are that prompt's blocks after the first `start`, up to `end`. `blocks` has those that are
    held, and each has the segment's `number` as its stamp.
    """

    def __init__(self, number: i64 = 0, prompt: i64 = 0, start: i64 = 0) -> None:
        self.number = number
        self.prompt = prompt
        self.start = start
        self.end = start
        self.blocks = Queue()
        self.ghosts: i64 = 0
        self.evicted: i64 = 0
        self.parent: str | None = None
        self.cost = 0.0
        self.cost_density = 1.0
        # How often its blocks were used before, and the log2 of the usual gap between the uses.
        self.reuses = 0
        self.gap = -1.0
        self.watch = Watch()
        # What its prompt's hint `next_use` said, or -1, and when. Both are in seconds.
        self.next_use = -1.0
        self.hinted_at = 0.0
        self.share = 0.0
        """How much of its prompt it is."""
        self.value = UNLISTED
        self.valued_at: i64 = 0


@final
@mypyc_attr(serializable=True)
class Leaves:
    """The segments from whose last block no other hangs, by their value."""

    def __init__(self) -> None:
        self._forks: dict[str, int] = {}
        # An item is out of date once its segment has another value. It is dropped on surfacing.
        self._heap: list[tuple[float, int, Segment]] = []
        self._longest_heap = 64

    def hang(self, segment: Segment, parent: str | None) -> str | None:
        """Give a segment another parent. Return the former one, if nothing hangs from it now."""
        former, segment.parent = segment.parent, parent
        if parent is not None:
            self._forks[parent] = self._forks.get(parent, 0) + 1
        if former is None:
            return None
        if others := self._forks.pop(former) - 1:
            self._forks[former] = others
            return None
        return former

    def is_leaf(self, segment: Segment) -> bool:
        last = segment.blocks.newest
        return last is not None and last.key not in self._forks

    def add(self, segment: Segment, value: float) -> None:
        segment.value = value
        heapq.heappush(self._heap, (value, segment.number, segment))
        if len(self._heap) > self._longest_heap:
            current = {item[1]: item for item in self._heap if item[0] == item[2].value}
            self._heap = sorted(current.values())
            self._longest_heap = 64 + 2 * len(self._heap)

    def least(self) -> Segment:
        """Return the leaf of least value, and the oldest among equals. There must be one."""
        while True:
            value, _, segment = self._heap[0]
            if value == segment.value:
                if self.is_leaf(segment):
                    return segment
                segment.value = UNLISTED
            heapq.heappop(self._heap)

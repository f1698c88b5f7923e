"""A whole trace in memory."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Self

from cachefolio.caching.capacity import Capacity, Percentage
from cachefolio.lab.traces import Chunk
from cachefolio_predictors import Hints


@dataclass(frozen=True)
class Workload:
    """Requests in columns. Absent sizes and costs are all ones."""

    keys: list[str]
    sizes: list[int] | None = None
    costs: list[float] | None = None
    removals: dict[int, list[str]] = field(default_factory=dict)
    """The keys that become invalid just before the request of each index."""
    depths: list[int] | None = None
    """If the requests are chains, each key's place in its chain, from 1."""
    times: list[float] | None = None
    """The time of each request, in seconds. Only chains and hints make use of it."""
    hints: list[Hints | None] | None = None
    """A chain has them on its first key."""

    @classmethod
    def load(cls, chunks: Iterable[Chunk], on_chunk: Callable[[], object] = lambda: None) -> Self:
        keys: list[str] = []
        sizes: list[int] = []
        costs: list[float] = []
        depths: list[int] = []
        times: list[float] = []
        hints: list[Hints | None] = []
        removals: dict[int, list[str]] = {}
        # With one string for each distinct key, a request takes 8 bytes and is hashed once.
        shared: dict[str, str] = {}
        for chunk in chunks:
            if chunk.removed:
                removals.setdefault(len(keys), []).extend(chunk.removed)
            if chunk.hints:
                # The chunks before it may have had neither.
                hints += [None] * (len(keys) - len(hints)) + chunk.hints
                times += [times[-1] if times else 0.0] * (len(keys) - len(times))
            keys += map(shared.setdefault, chunk.keys, chunk.keys)
            sizes += chunk.sizes or ()
            costs += chunk.costs or ()
            depths += chunk.depths or ()
            times += chunk.times or ()
            on_chunk()
        if hints:
            hints += [None] * (len(keys) - len(hints))
            times += times[-1:] * (len(keys) - len(times))
        is_timed = len(times) == len(keys) > 0
        return cls(
            keys,
            sizes or None,
            costs or None,
            removals,
            depths or None,
            times if is_timed else None,
            hints or None,
        )

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def distinct_keys(self) -> int:
        return len(set(self.keys))

    @cached_property
    def distinct_bytes(self) -> int | None:
        """The room that all keys would take, each at its first size."""
        if self.sizes is None:
            return None
        return sum(dict(zip(reversed(self.keys), reversed(self.sizes), strict=True)).values())

    @cached_property
    def contradiction(self) -> str | None:
        """Say why the requests cannot be chains, if they cannot."""
        parents: dict[str, str | None] = {}
        previous, previous_depth = None, 0
        for key, depth in zip(self.keys, self.depths or (), strict=False):
            if depth not in (1, previous_depth + 1):
                return f"the key {key!r} has depth {depth} after depth {previous_depth}"
            parent = previous if depth > 1 else None
            if parents.setdefault(key, parent) != parent:
                places = ("first" if p is None else f"after {p!r}" for p in (parents[key], parent))
                return (
                    f"the key {key!r} comes {' in one place, and '.join(places)} in another; "
                    "in chains, a key must stand for its whole prefix"
                )
            previous, previous_depth = key, depth
        return None

    def chain_end(self, index: int) -> int:
        """Move a cut before request `index` on to the end of any chain that it would split."""
        depths = self.depths or ()
        while index < len(depths) and depths[index] > 1:
            index += 1
        return index

    def resolve(self, capacity: Capacity | Percentage) -> Capacity:
        if isinstance(capacity, Capacity):
            return capacity
        return capacity.of(self.distinct_bytes or 0 if capacity.in_bytes else self.distinct_keys)

    def chunks(self, start: int, stop: int, most: int) -> Iterator[Chunk]:
        """Yield the events from request `start` up to `stop`, about `most` requests at a time."""
        indexes = self._removal_indexes
        inside = indexes[bisect_left(indexes, start) : bisect_left(indexes, stop)]
        cuts = {start, *inside, stop}
        while (start := self.chain_end(start + most)) < stop:
            cuts.add(start)
        for first, last in pairwise(sorted(cuts)):
            yield Chunk(
                self.keys[first:last],
                self.sizes and self.sizes[first:last],
                self.costs and self.costs[first:last],
                self.removals.get(first, []),
                self.depths and self.depths[first:last],
                self._times(first, last),
                self.hints and self.hints[first:last],
            )

    def _times(self, first: int, last: int) -> list[float] | None:
        """Hints in seconds need a clock. As in a trace, the default is one request a second."""
        if self.hints and not self.times:
            return list(map(float, range(first, last)))
        return self.times and self.times[first:last]

    @cached_property
    def _removal_indexes(self) -> list[int]:
        return sorted(self.removals)

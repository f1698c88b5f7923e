"""Belady's offline policy ("A study of replacement algorithms", 1966), as a predictor."""

import heapq
import math
from collections.abc import Mapping, Sequence

from cachefolio_predictors import Policy
from cachefolio_predictors.policies.running_chain import RunningChain

NEVER = 2**62


def next_uses(keys: Sequence[str], removals: Mapping[int, list[str]] | None = None) -> list[int]:
    """For each request, the index of the next one that its entry could serve, or `NEVER`."""
    uses = [NEVER] * len(keys)
    upcoming: dict[str, int] = {}
    for index in range(len(keys) - 1, -1, -1):
        key = keys[index]
        uses[index] = upcoming.get(key, NEVER)
        upcoming[key] = index
        if removals and index in removals:
            for invalid in removals[index]:
                upcoming.pop(invalid, None)
    return uses


class Belady(Policy):
    """Evicts the key that is needed furthest in the future, which gives the fewest misses.

    With sizes or costs the optimum is NP-hard. Keys are then classed by size over cost, and of
    each class's furthest key the one goes that takes the most room and time for what it saves.

    In chains the deepest goes first among equals, so a parent outlasts its children, and a chain
    never evicts its own keys.

    `future` is `next_uses` of the trace, and the first request will be the one at index `start`.
    """

    def __init__(self, capacity: int, seed: int = 0, *, future: Sequence[int], start: int = 0):
        super().__init__(capacity, seed)
        self._future = future
        self._now = start - 1
        self._entries: dict[str, tuple[int, int, str]] = {}
        # Renewed and removed entries stay in the heaps until they surface or are swept.
        self._heaps: dict[float, list[tuple[int, int, str]]] = {}
        self._chain = RunningChain()
        self._depth = 0
        # The running chain's entries stay out of the heaps until it ends.
        self._running: list[tuple[int, int, str]] = []

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        if self._depth:
            self._chain.end()
            self._release_chain()
        self._now += 1
        return super().request(key, size, cost)

    def request_in_chain(self, key: str, size: int, cost: float, depth: int, time: float) -> bool:
        if self._chain.advance(depth, size):
            self._release_chain()
        self._now += 1
        self._depth = depth
        return super().request(key, self._chain.size_to_request(size, self.capacity), cost)

    def on_resize(self) -> None:
        self._release_chain()

    def on_hit(self, key: str, cost: float) -> None:
        self.on_admit(key, self.sizes[key], cost)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        entry = self._entries[key] = -self._future[self._now], -self._depth or self._now, key
        if self._depth:
            self._running.append(entry)
        else:
            self._push(entry, 1.0 if size == cost else _rounded_ratio(size, cost))

    def declines(self, key: str, size: int, cost: float) -> bool:
        """Whether it saves less in each request than its victims do. A chain is never cut short.

        Victims stay away however soon it is done, so it counts a request for each that it needs.
        """
        if self._depth or self._future[self._now] == NEVER:
            return not self._depth
        needed, loss, taken = self.used + size - self.capacity, 0.0, []
        while needed > 0:
            heap, waste = self._most_wasteful()
            taken.append((heap, heapq.heappop(heap)))
            freed = min(needed, self.sizes[taken[-1][1][2]])
            loss += freed / waste if waste else math.inf
            needed -= freed
        for heap, entry in taken:
            heapq.heappush(heap, entry)
        wait = max(self._future[self._now] - self._now, len(taken))
        return cost / wait <= loss

    def pop_victim(self) -> str:
        key = heapq.heappop(self._most_wasteful()[0])[2]
        del self._entries[key]
        return key

    def on_remove(self, key: str) -> None:
        del self._entries[key]

    def _most_wasteful(self) -> tuple[list[tuple[int, int, str]], float]:
        """Return the heap whose top is the next victim, and how much that key wastes."""
        worst, worst_waste = [], -1.0
        for burden, heap in self._heaps.items():
            while heap and self._entries.get(heap[0][2]) is not heap[0]:
                heapq.heappop(heap)
            if heap and (waste := (-heap[0][0] - self._now) * burden) > worst_waste:
                worst, worst_waste = heap, waste
        return worst, worst_waste

    def _push(self, entry: tuple[int, int, str], burden: float) -> None:
        heap = self._heaps.setdefault(burden, [])
        heapq.heappush(heap, entry)
        if len(heap) > 2 * len(self._entries) + 64:
            heap[:] = sorted(entry for entry in heap if self._entries.get(entry[2]) is entry)

    def _release_chain(self) -> None:
        for entry in self._running:
            # All in one class, or a large parent could go before its small child.
            self._push(entry, 1.0)
        self._running, self._depth = [], 0


def _rounded_ratio(size: int, cost: float) -> float:
    """Size over cost, to the nearest power of the square root of 2."""
    if cost < 1e-100:
        return math.inf
    return math.pow(2, round(2 * math.log2(size / cost)) / 2)

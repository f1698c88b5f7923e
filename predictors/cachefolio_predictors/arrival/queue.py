"""Held keys, ordered by how much their eviction would free."""

import heapq
import math
from typing import NamedTuple

_LIGHTEST, _HEAVIEST = 2.0**-64, 2.0**64

_Entry = tuple[float, int, str, float]
"""Minus the arrival, the number of the request that predicted it, the key, and its weight."""


def weight_of(size: int, cost: float) -> float:
    return min(max(size / cost, _LIGHTEST), _HEAVIEST) if cost else _HEAVIEST


class Candidate(NamedTuple):
    """The greatest is the best victim."""

    score: float
    age: int
    key: str


class ArrivalQueue:
    """Finds the key with the greatest (arrival - now) * size / cost, the least recent among ties.

    That order changes as time passes, so no single heap can hold it. Keys whose size / cost is
    within a factor of two share a heap by arrival, and the heaps' heads are compared. The choice
    is exact where sizes and costs are uniform, and otherwise within a factor of two of the best.

    With `direction` -1 the distance is now - arrival, which finds the most overdue key.
    """

    def __init__(self, direction: int = 1) -> None:
        self._direction = direction
        self._entries: dict[str, _Entry] = {}
        self._heaps: dict[int, list[_Entry]] = {}
        self._outdated = 0

    def put(self, key: str, arrival: float, now: int, size: int, cost: float) -> None:
        self.discard(key)
        weight = weight_of(size, cost)
        entry = self._entries[key] = -self._direction * arrival, now, key, weight
        heapq.heappush(self._heaps.setdefault(math.frexp(weight)[1], []), entry)

    def discard(self, key: str) -> None:
        if self._entries.pop(key, None) is not None:
            self._outdated += 1
            if self._outdated > len(self._entries) + 16:
                self._compact()

    def best(self, now: int) -> Candidate:
        """The queue must not be empty."""
        candidates = []
        for heap in self._heaps.values():
            while heap and self._entries.get(heap[0][2]) is not heap[0]:
                heapq.heappop(heap)
                self._outdated -= 1
            if heap:
                rank, requested, key, weight = heap[0]
                distance = max(-rank - self._direction * now, 1.0)
                candidates.append(Candidate(distance * weight, now - requested, key))
        return max(candidates)

    def _compact(self) -> None:
        self._heaps = {}
        for entry in self._entries.values():
            self._heaps.setdefault(math.frexp(entry[3])[1], []).append(entry)
        for heap in self._heaps.values():
            heapq.heapify(heap)
        self._outdated = 0

"""Which predictors hold each key, and so which resident key has the least support."""

from heapq import heapify, heappop, heappush
from typing import Final

from cachefolio.caching.entry import Entry
from cachefolio.caching.views.group import Group, Rank
from cachefolio.caching.views.knapsack import cheapest_cover

SAMPLED_GROUPS: Final = 16
SAMPLED_KEYS: Final = 4
"""Protected victims come from a sample: this many keys of a group for each that must go."""


class Holders:
    """Each key has a mask with one bit for each predictor that holds it.

    A mask's *support* is the total weight of those predictors. The keys that may be evicted wait in
    one queue per mask. A heap orders the queues, so finding a victim never scans the cache, and of
    the 2^l possible masks only those in use are looked at.

    A queue gives up its newest key, since the older ones have already done part of their waiting.
    Only the keys that nobody holds go oldest first: with no predictor at all, that is LRU.
    """

    def __init__(self, predictors: int) -> None:
        self.predictors = predictors
        self.everyone = (1 << predictors) - 1
        self.weights: list[float] = []
        self.protected = 0
        """The bit of the predictor that is followed. Its keys go only when no other is left."""
        self.groups = {0: Group(0, (False, 0.0, 0))}
        self._heap: list[Rank] = []

    def adopt(self, weights: list[float], protected: int = 0) -> None:
        self.weights, self.protected = weights, protected
        self.groups = {mask: it for mask, it in self.groups.items() if it.volume or not mask}
        self._heap = []
        for mask, group in self.groups.items():
            group.rank = self._rank(mask)
            group.in_heap = group.oldest is not None
            if group.in_heap:
                self._heap.append(group.rank)
        heapify(self._heap)

    def group(self, mask: int) -> Group:
        group = self.groups.get(mask)
        if group is None:
            group = self.groups[mask] = Group(mask, self._rank(mask))
        return group

    def enqueue(self, entry: Entry) -> None:
        """Make a key a candidate for eviction, if it may be evicted and is none yet."""
        if entry.older is None and entry.is_evictable():
            self._append(self.groups[entry.mask], entry)

    def enqueue_parent(self, entry: Entry) -> None:
        """The same for a key that lost its last child, and has done its waiting if it is stale."""
        group = self.groups[entry.mask]
        oldest = group.oldest
        if entry.mask or oldest is None or oldest.requested_at < entry.requested_at:
            self.enqueue(entry)
        elif entry.older is None and entry.is_evictable():
            group.append(entry)
            group.oldest = entry

    def dequeue(self, entry: Entry) -> None:
        if entry.older is not None:
            self.groups[entry.mask].unlink(entry)

    def unprotected_victim(self) -> Entry | None:
        """Return the key with the least support, unless only protected keys are left."""
        group = self._lowest_group()
        if group is None or group.oldest is None or group.mask & self.protected:
            return None
        return group.oldest.older if group.mask else group.oldest

    def cheapest_victims(self, needed: int, mean_size: float) -> list[Entry]:
        """Choose keys that free `needed` room. A key's loss is its cost times its support."""
        groups: list[Group] = []
        while len(groups) < SAMPLED_GROUPS and (lowest := self._lowest_group()) is not None:
            groups.append(lowest)
            heappop(self._heap)
        entries: list[Entry] = []
        losses: list[float] = []
        for group in groups:
            heappush(self._heap, group.rank)
            for entry in group.newest(SAMPLED_KEYS * (1 + int(needed / mean_size))):
                entries.append(entry)
                losses.append(group.rank[1] * entry.cost)
        return cheapest_cover(entries, losses, needed)

    def can_spare(self, needed: int) -> bool:
        """Would evicting unprotected keys free this much room?"""
        for group in self.groups.values():
            entry = None if group.mask & self.protected else group.oldest
            while entry is not None and needed > 0:
                needed -= entry.size
                entry = None if entry.newer is group.oldest else entry.newer
        return needed <= 0

    def set_mask(self, entry: Entry, mask: int) -> None:
        source, target = self.groups[entry.mask], self.group(mask)
        source.volume -= entry.reported_size
        target.volume += entry.reported_size
        entry.mask = mask
        if not mask:
            entry.reported_size = 1
        if entry.older is not None:
            source.unlink(entry)
            self._append(target, entry)

    def _lowest_group(self) -> Group | None:
        while self._heap:
            group = self.groups[self._heap[0][2]]
            if group.oldest is not None:
                return group
            heappop(self._heap)
            group.in_heap = False
        return None

    def _rank(self, mask: int) -> Rank:
        support = 0.0
        for predictor, weight in enumerate(self.weights):
            if mask >> predictor & 1:
                support += weight
        return mask & self.protected != 0, support, mask

    def _append(self, group: Group, entry: Entry) -> None:
        group.append(entry)
        if not group.in_heap:
            group.in_heap = True
            heappush(self._heap, group.rank)

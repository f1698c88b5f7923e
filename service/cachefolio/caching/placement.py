"""Making room for keys, by the rules that hold under every strategy."""

from heapq import heapify, heappop, heappush
from typing import Final

from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.request import Request
from cachefolio.caching.views.views import Views

DECLINED: Final = 0
HIT: Final = 1
ADMITTED: Final = 2


class Placement:
    """Changes the resident set, and keeps exactly its evictable keys in the holders' queues.

    A key is evictable unless it is pinned, has a resident child, or is in the running chain.
    """

    def __init__(self, ledger: Ledger, views: Views) -> None:
        self._ledger = ledger
        self._resident = ledger.resident
        self._views = views
        self._bypass = ledger.settings.bypass
        self.capacity = ledger.settings.capacity

    def begin(self, request: Request) -> Entry:
        """Begin a step. Its key is no candidate for eviction until `place` has ended it."""
        if request.depth <= 1 and self._resident.tip is not None:
            self.end_chain()
        entry = self._resident.entry(request.key)
        self._views.holders.dequeue(entry)
        return entry

    def place(self, entry: Entry, request: Request, victims: list[str]) -> int:
        """Return `HIT`, `ADMITTED` or `DECLINED`, and add the keys that had to go to `victims`."""
        ledger, resident, held = self._ledger, self._resident, entry.size
        size = request.size if request.has_size or not held else held
        pin, depth = request.pin, request.depth
        if size == held:
            resident.touch(entry, size)
            outcome = HIT
        elif (
            (depth > 1 and resident.tip is None)
            or (self._bypass and not held and self._declines(entry, request))
            or not self._make_room(entry, size, victims)
        ):
            outcome = DECLINED
        elif held:
            resident.touch(entry, size)
            outcome = HIT
        else:
            resident.add(entry, size, ledger.expiry(request.ttl), resident.tip)
            outcome = ADMITTED
        if not entry.size:
            self.end_chain()
            resident.release(entry)
            return outcome
        entry.cost = request.cost
        if pin is not None and pin > 0:
            resident.pin(entry, ledger.now + pin)
        if depth:
            resident.move_tip(entry)
        self._views.holders.enqueue(entry)
        return outcome

    def end_chain(self) -> None:
        tip = self._resident.tip
        if tip is not None:
            self._resident.move_tip(None)
            self._views.holders.enqueue(tip)

    def advance_clock(self, now: float) -> None:
        for entry in self._ledger.advance_clock(now):
            self._views.holders.enqueue(entry)

    def expire(self) -> list[str]:
        resident = self._resident
        keys = resident.with_descendants(resident.expiries.due(self._ledger.now))
        if keys:
            self.end_chain()
            concerned = self.withdraw(keys)
            self._ledger.remove(keys)
            self.offer(concerned)
        return keys

    def withdraw(self, keys: list[str]) -> list[Entry]:
        """Take keys from the queues before the ledger changes them. Return what to `offer` then."""
        concerned: list[Entry] = []
        for key in keys:
            entry = self._resident.find(key)
            if entry is not None:
                self._views.holders.dequeue(entry)
                concerned.append(entry)
                if entry.tree.parent is not None:
                    concerned.append(entry.tree.parent)
        return concerned

    def offer(self, entries: list[Entry]) -> None:
        for entry in entries:
            self._views.holders.enqueue(entry)

    def victims_down_to(self, capacity: int) -> list[str]:
        """No predictor has shrunk yet, so among keys that they value alike the stalest go."""
        resident, excess = self._resident, self._resident.used - capacity
        if excess <= 0:
            return []
        leaves = [self._order(entry) for entry in resident.entries if entry.older is not None]
        heapify(leaves)
        victims: list[str] = []
        children_left: dict[str, int] = {}
        while excess > 0:
            victim = resident.held(heappop(leaves)[3])
            victims.append(victim.key)
            excess -= victim.size
            parent = victim.tree.parent
            if parent is not None and parent.tree.children is not None:
                left = children_left.get(parent.key, len(parent.tree.children)) - 1
                children_left[parent.key] = left
                if not left and not parent.tree.locks:
                    heappush(leaves, self._order(parent))
        return victims

    def _order(self, entry: Entry) -> tuple[bool, float, int, str]:
        is_protected, support, _ = self._views.holders.groups[entry.mask].rank
        return is_protected, support, entry.requested_at, entry.key

    def _declines(self, entry: Entry, request: Request) -> bool:
        """With bypass, room is made only for a protected key, and only from unprotected ones.

        A chain may take protected keys too, since declining one key would lose all its rest.
        """
        holders, needed = self._views.holders, self._resident.used + request.size - self.capacity
        if needed <= 0 or request.pin is not None or not holders.protected:
            return False
        if not entry.mask & holders.protected:
            return True
        is_sure = request.depth > 0 or self._views.is_exact(holders.protected)
        return not is_sure and not holders.can_spare(needed)

    def _make_room(self, entry: Entry, size: int, victims: list[str]) -> bool:
        """Evict for a new or resized key, if evicting all that may go would make enough room."""
        resident, holders = self._resident, self._views.holders
        if size + resident.size_to_keep(entry) > self.capacity:
            if entry.size and not entry.tree.locks:
                for key in resident.with_descendants([entry.key]):
                    self._evict(resident.held(key), entry, victims)
            return False
        most = self.capacity - size + entry.size
        while resident.used > most:
            victim = holders.unprotected_victim()
            if victim is not None:
                self._evict(victim, entry, victims)
                continue
            mean_size = resident.used / resident.count
            for victim in holders.cheapest_victims(resident.used - most, mean_size):
                if resident.used > most:
                    self._evict(victim, entry, victims)
        return True

    def _evict(self, victim: Entry, requested: Entry, victims: list[str]) -> None:
        holders, parent = self._views.holders, victim.tree.parent
        holders.dequeue(victim)
        self._resident.remove(victim)
        victims.append(victim.key)
        if victim is not requested:
            self._resident.release(victim)
        if parent is not None and parent is not requested:
            holders.enqueue_parent(parent)

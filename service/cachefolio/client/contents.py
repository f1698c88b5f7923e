"""The values that one process holds or is loading. No I/O, and every change is made `locked`.

The capacity is enforced here, whatever the engine says. While the two agree, the engine's victims
always make enough room; otherwise the least recently used values go. What the engine did not decide
is noted in `news`, for the decider to pass on.
"""

import heapq
import logging
import math
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Final

from cachefolio.client.entries import LISTED, MISSING, TRANSITIONS, WITH_ROOM, Entry, Lookup
from cachefolio.client.recovery import Recoverable
from cachefolio_predictors.interrupts import is_interrupt

MOST_SUBRESULTS: Final = 8

log: Final = logging.getLogger("cachefolio.client")
clock: Any = time


class News:
    """What the engine has yet to hear. The dicts are ordered sets."""

    def __init__(self) -> None:
        self.removed: dict[str, None] = {}
        self.prefixes: dict[str, None] = {}
        self.unpinned: dict[str, None] = {}
        self.hints: dict[str, Any] = {}
        self.capacity = 0
        self.was_torn = False
        """The engine may have missed anything, or been left in the middle of a step."""

    def add(self, later: "News") -> None:
        self.removed.update(later.removed)
        self.prefixes.update(later.prefixes)
        self.unpinned.update(later.unpinned)
        self.hints.update(later.hints)
        self.capacity = later.capacity or self.capacity
        self.was_torn = self.was_torn or later.was_torn


class Contents(Recoverable):
    def __init__(self, capacity: int, on_evict: Callable[[str, Any], object] | None) -> None:
        super().__init__()
        self.capacity, self.used, self.count = capacity, 0, 0
        self.entries: Any = OrderedDict()
        """By key, least recently used first."""
        self.news: News | None = None
        self.next_expiry: float = math.inf
        self.nestings: dict[object, int] = {}
        """For each thread or task that is loading, the nesting of the last load that it began."""
        self.subresults: list[Lookup] = []
        """The last few results of a recursion, which are pinned for the loads that need them."""
        self._on_evict = on_evict
        self._retired: set[Entry] = set()
        self._expiries: list[tuple[float, str]] = []

    def note(self) -> News:
        if self.news is None:
            self.news = News()
        return self.news

    def move(self, entry: Entry, event: str) -> None:
        """Every change of state is made here, and with it the bookkeeping that follows."""
        old = entry.state
        new = TRANSITIONS[old][event]
        if new == "retired":
            self._retired.add(entry)
        entry.state = new
        has_room = new in WITH_ROOM
        if has_room != (old in WITH_ROOM):
            self.used += entry.size if has_room else -entry.size
        if new == "held":
            self.count += 1
        elif new not in LISTED:
            if old == "held":
                self.count -= 1
            self._take_out(entry, entry.loader is None or event == "finish")

    def adopt(self, key: str, value: Any, size: int, ttl: float | None, now: float) -> Entry:
        """Take over a value from before, without a step."""
        self.discard([key])
        entry = self.entries[key] = Entry(key, "loading", size, value)
        self.place(entry, None if ttl == math.inf else ttl, now)
        self.move(entry, "finish")
        return entry

    def begin_load(self, lookup: Lookup, size: int) -> Entry:
        entry = Entry(lookup.key, "asking" if size else "loading", size, lookup.value)
        entry.loader, entry.alias = lookup, lookup.alias
        lookup.nesting = self.nestings.get(lookup.caller, 0) + 1
        self.entries[lookup.key] = entry
        lookup.entry = entry
        self.nestings[lookup.caller] = lookup.nesting
        return entry

    def apply(self, lookup: Lookup, is_resident: bool, now: float) -> None:
        """Apply the decision on a lookup's request, after its victims have been evicted."""
        entry = lookup.entry
        if entry is not None and entry.loader is not lookup and entry.state != "held":
            # The value has left since it was found, so the step serves for loading it again.
            can_load = lookup.kind != "read" and lookup.key not in self.entries
            entry = lookup.entry = self.begin_load(lookup, entry.size) if can_load else None
        if entry is None:
            return
        gets_pin = is_resident and lookup.wants_pin
        if is_resident and entry.state not in WITH_ROOM and (gets_pin or entry.state in LISTED):
            self.place(entry, lookup.ttl, now)
        if entry.state == "asking":
            self.move(entry, "refuse")
        if entry.state in LISTED:
            self.entries.move_to_end(entry.key)
        if gets_pin and entry.state in WITH_ROOM:
            entry.pins = (*entry.pins, lookup)
            lookup.wants_pin = False

    def end_load(self, lookup: Lookup, entry: Entry) -> None:
        if lookup.nesting == 1:
            self.nestings.pop(lookup.caller, None)
        self.move(entry, "finish")
        if entry.done is not None:
            entry.done.set()
        entry.loader = None

    def release(self, lookup: Lookup, error: BaseException | None = None) -> None:
        """End a lookup that holds a pin, or that failed. An admission with no value is undone."""
        entry = lookup.entry
        if entry is not None and entry.loader is lookup:
            if not (lookup.wants_pin and entry.size):  # Others may do without a pin.
                entry.error = error
            if entry.state in LISTED:
                if entry.state in WITH_ROOM and lookup.was_admitted:
                    self.note().removed[entry.key] = None
                self.move(entry, "retire" if entry.pins else "invalidate")
            self.end_load(lookup, entry)
            if lookup.nesting == 1:
                self.leave_room(self.capacity)
        self.unpin(lookup)
        lookup.entry, lookup.is_released = None, True

    def place(self, entry: Entry, ttl: float | None, now: float) -> None:
        """Give an entry room, if enough can be made."""
        if self.used + entry.size <= self.capacity or self.make_room(entry.size):
            if ttl is not None:
                entry.expires = now + ttl
                heapq.heappush(self._expiries, (entry.expires, entry.key))
                self.next_expiry = self._expiries[0][0]
                # The times of values that left early stay until they are due; bound them.
                if len(self._expiries) > 2 * len(self.entries) + 64:
                    self._list_expiries()
            self.move(entry, "admit")

    def make_room(self, size: int) -> bool:
        """Evict nothing unless that makes enough room. For size 0, evict as much as helps."""
        excess = self.used + size - self.capacity
        victims: list[Entry] = []
        for entry in self.entries.values() if size <= self.capacity else ():
            if excess <= 0:
                break
            if entry.state in WITH_ROOM and not entry.pins:
                victims.append(entry)
                excess -= entry.size
        if excess > 0 and size:
            return False
        for victim in victims:
            self.move(victim, "evict")
            if victim.is_known:
                self.note().removed[victim.key] = None
        return True

    def leave_room(self, size: int) -> None:
        """Unpin the oldest results of a recursion, until a value of this size fits beside them."""
        kept = self.subresults
        while kept and (
            len(kept) > MOST_SUBRESULTS
            or size + sum([each.entry.size for each in kept if each.entry]) > self.capacity
        ):
            self.unpin(kept[0])
            del kept[0]

    def evict(self, keys: list[str]) -> None:
        """An entry that has no room yet is newer than the one that the engine means."""
        for key in keys:
            entry: Entry | None = self.entries.get(key)
            if entry is not None and entry.state in WITH_ROOM:
                self.move(entry, "retire" if entry.pins else "evict")

    def discard(self, keys: list[str]) -> None:
        """Invalidate values in this process. What is being loaded will not be kept."""
        for key in keys:
            entry: Entry | None = self.entries.get(key)
            if entry is not None:
                self.move(entry, "retire" if entry.pins else "invalidate")

    def remove(self, keys: list[str], prefix: str | None = None) -> None:
        """Invalidate values here and at the engine."""
        self.expire()
        self.discard(keys)
        self.note().removed.update(dict.fromkeys(keys))
        if prefix is not None:
            self.discard([key for key in self.entries if key.startswith(prefix)])
            self.note().prefixes[prefix] = None

    def unpin(self, lookup: Lookup) -> None:
        entry, lookup.wants_pin = lookup.entry, False
        if entry is not None and lookup in entry.pins:
            entry.pins = tuple([each for each in entry.pins if each is not lookup])
            if not entry.pins:
                if entry.is_known:
                    self.note().unpinned[entry.key] = None
                if entry.state == "retired":
                    self.move(entry, "invalidate")
                self.make_room(0)  # A resize may have been held up by this pin.

    def expire(self) -> None:
        while self._expiries and self.next_expiry <= clock.monotonic():
            if self.is_closed or self.thread_in_callback:
                return
            expires, key = heapq.heappop(self._expiries)
            self.next_expiry = self._expiries[0][0] if self._expiries else math.inf
            if (entry := self.entries.get(key)) and entry.expires == expires:
                self.evict([key])

    def peek(self, key: str, default: Any = MISSING) -> Any:
        entry = self.entries.get(key)
        is_held = entry and entry.state == "held" and entry.expires > clock.monotonic()
        return entry.value if is_held else default

    def held(self) -> list[Entry]:
        self.expire()
        return [entry for entry in self.entries.values() if entry.state == "held"]

    def is_placed(self, key: str) -> bool:
        return key in self.entries and self.entries[key].state in WITH_ROOM

    def is_pinned(self, key: str) -> bool:
        return key in self.entries and bool(self.entries[key].pins)

    def repair(self) -> None:
        if self.is_torn:
            self._recount()
            self.is_torn = False
        while self.abandoned:
            self.release(self.abandoned[0])
            del self.abandoned[0]

    def _recount(self) -> None:
        """The entries' states and pins are the truth, and all else is worked out from them."""
        self.note().was_torn = True
        self.used = self.count = 0
        entries: list[Entry] = [*self.entries.values()]
        entries += [each for each in self._retired if self.entries.get(each.key) is not each]
        for entry in entries:
            if entry.state == "retired" and not entry.pins:
                entry.state = "invalid"
            if entry.state not in LISTED:
                self._take_out(entry, entry.loader is None)
            elif entry.loader is not None:
                entry.loader.entry = entry
            self.used += entry.size if entry.state in WITH_ROOM else 0
            self.count += 1 if entry.state == "held" else 0
        self._list_expiries()
        self.leave_room(self.capacity)
        self.make_room(0)

    def _list_expiries(self) -> None:
        times = [(entry.expires, key) for key, entry in self.entries.items()]
        self._expiries = sorted([each for each in times if each[0] < math.inf])
        self.next_expiry = self._expiries[0][0] if self._expiries else math.inf

    def _take_out(self, entry: Entry, is_loaded: bool) -> None:
        """It is forgotten last, so that a repair can still find it."""
        if entry.state != "retired":
            if self._on_evict is not None and is_loaded and entry.value is not MISSING:
                self._dispose(entry, self._on_evict)
            self._retired.discard(entry)
        if self.entries.get(entry.key) is entry:
            del self.entries[entry.key]

    def _dispose(self, entry: Entry, on_evict: Callable[[str, Any], object]) -> None:
        """Under the lock, so that nobody is given the room before it is really free."""
        self.thread_in_callback = threading.get_ident()
        try:
            if not entry.is_disposed:
                entry.is_disposed = True
                on_evict(entry.key, entry.value)
        except Exception as error:
            if is_interrupt(error):
                raise
            log.exception("on_evict failed for key %r", entry.key)
        self.thread_in_callback = 0

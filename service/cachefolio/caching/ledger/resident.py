"""The keys that the client holds, with their sizes, expiry times, pins and parents."""

from collections.abc import Iterable

from mypy_extensions import i64

from cachefolio.caching.entry import Entry, paced, recency
from cachefolio.caching.ledger.deadlines import Deadlines
from cachefolio.caching.ledger.sizes import Sizes
from cachefolio.caching.ledger.state import ResidentState
from cachefolio_predictors.table import Table


class ResidentSet:
    """A key is *locked* if it may not be evicted whatever else is.

    That is a pinned key, the `tip` of the running chain, and all their ancestors.
    """

    def __init__(self, state: ResidentState) -> None:
        self.entries: Table[Entry] = Table()
        """It also has the keys that only predictors hold."""
        self.count = self.used = self.locked_size = 0
        self.tip: Entry | None = None
        self._requests = 0
        self.expiries = Deadlines(state.expiries)
        self.pins = Deadlines(state.pins)
        for key, size in paced(state.sizes.items()):
            self.add(self.entry(key), size, None, None)
        for key, parent in paced(state.parents.items()):
            _link(self.held(key), self.held(parent))
        if state.parents:
            roots = [key for key in paced(state.sizes) if key not in state.parents]
            if len(self.with_descendants(paced(roots))) < self.count:
                raise ValueError("a key is its own ancestor")
        for key in paced(state.pins):
            self._lock(self.held(key))
        if state.tip is not None:
            self.move_tip(self.held(state.tip))

    def dump(self) -> ResidentState:
        held = self.by_recency()
        return ResidentState(
            {entry.key: entry.size for entry in held},
            self.expiries.times,
            self.pins.times,
            {it.key: it.tree.parent.key for it in held if it.tree.parent is not None},
            None if self.tip is None else self.tip.key,
        )

    @property
    def sizes(self) -> Sizes:
        return Sizes(self)

    def by_recency(self) -> list[Entry]:
        """The resident entries, the stalest first."""
        held = [entry for entry in paced(self.entries) if entry.size]
        return sorted(held, key=recency)

    def entry(self, key: str) -> Entry:
        """Find a key's entry, or make a blank one. Call `release` if that may stay blank."""
        key_hash: i64 = hash(key)
        entry = self.entries.find(key, key_hash)
        if entry is None:
            entry = Entry(key, key_hash)
            self.entries.add(entry)
        return entry

    def release(self, entry: Entry) -> None:
        if not entry.size and not entry.mask:
            self.entries.discard(entry)

    def known(self, key: str) -> Entry | None:
        """Return a key's entry if it has one."""
        return self.entries.find(key, hash(key))

    def find(self, key: str) -> Entry | None:
        """Return a key's entry if it is resident."""
        entry = self.known(key)
        return entry if entry is not None and entry.size else None

    def held(self, key: str) -> Entry:
        """Return the entry of a key that must be resident."""
        entry = self.find(key)
        if entry is None:
            raise KeyError(key)
        return entry

    def starting_with(self, prefix: str) -> list[str]:
        """The keys with this prefix that have an entry, resident or not."""
        return [entry.key for entry in paced(self.entries) if entry.key.startswith(prefix)]

    def add(self, entry: Entry, size: int, expiry: float | None, parent: Entry | None) -> None:
        self.count += 1
        self.touch(entry, size)
        if expiry is not None:
            self.expiries.set(entry.key, expiry)
        if parent is not None:
            _link(entry, parent)

    def touch(self, entry: Entry, size: int) -> None:
        entry.requested_at = self._requests
        self._requests += 1
        if size != entry.size:
            self.used += size - entry.size
            if entry.tree.locks:
                self.locked_size += size - entry.size
            entry.size = size

    def remove(self, entry: Entry) -> None:
        """Remove a key that has no children, and is not the tip."""
        if entry.tree.locks:
            self.unpin(entry)
        parent = entry.tree.parent
        if parent is not None and parent.tree.children is not None:
            del parent.tree.children[entry.key]
            if not parent.tree.children:
                parent.tree.children = None
            entry.tree.parent = None
        if self.expiries.times:
            self.expiries.times.pop(entry.key, None)
        self.count -= 1
        self.used -= entry.size
        entry.size, entry.cost = 0, 1.0

    def with_descendants(self, keys: Iterable[str]) -> list[str]:
        """Those of `keys` that are resident and their descendants, each before its parent."""
        found: dict[str, None] = {}
        for key in keys:
            family: list[str] = []
            unvisited = [key] if self.find(key) is not None else []
            while unvisited:
                member = unvisited.pop()
                if member not in found:
                    family.append(member)
                    children = self.held(member).tree.children
                    if children is not None:
                        unvisited += sorted(children)
            for member in reversed(family):
                found[member] = None
        return list(found)

    def expired(self, now: float) -> set[str]:
        """The keys that the next step would remove because a TTL has run out."""
        return set(self.with_descendants(self.expiries.peek(now)))

    def pin(self, entry: Entry, until: float) -> None:
        """Pin a resident key. A second pin never shortens the first."""
        current = self.pins.times.get(entry.key)
        if current is None:
            self._lock(entry)
        if current is None or until > current:
            self.pins.set(entry.key, until)

    def unpin(self, entry: Entry) -> None:
        del self.pins.times[entry.key]
        self._unlock(entry)

    def move_tip(self, entry: Entry | None) -> None:
        """Locking before unlocking makes a step along a chain take constant time."""
        if entry is not None:
            self._lock(entry)
        if self.tip is not None:
            self._unlock(self.tip)
        self.tip = entry

    def size_to_keep(self, entry: Entry) -> int:
        """How much of the other keys must stay if `entry` is to."""
        if entry.tree.locks:
            return self.locked_size - entry.size
        size, ancestor = self.locked_size, entry.tree.parent
        while ancestor is not None and not ancestor.tree.locks:
            size += ancestor.size
            ancestor = ancestor.tree.parent
        return size

    def _lock(self, entry: Entry | None) -> None:
        while entry is not None:
            entry.own_tree().locks += 1
            if entry.tree.locks > 1:
                return
            self.locked_size += entry.size
            entry = entry.tree.parent

    def _unlock(self, entry: Entry | None) -> None:
        while entry is not None:
            entry.tree.locks -= 1
            if entry.tree.locks:
                return
            self.locked_size -= entry.size
            entry = entry.tree.parent


def _link(entry: Entry, parent: Entry) -> None:
    entry.own_tree().parent = parent
    place = parent.own_tree()
    if place.children is None:
        place.children = {}
    place.children[entry.key] = entry

"""The base class of the policies that are compiled."""

from collections.abc import Iterable
from typing import Any, Final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.entries import Entry, Queue
from cachefolio_predictors.policy import Policy, Whole, plain
from cachefolio_predictors.table import Table

SHORTEST_LIST: Final = 64
MOST_SPARES: Final = 64
"""Discarded entries are used again, since making one is slow without a compiler."""


def whole(number: Whole) -> int:
    if type(result := plain(number)) is not int:
        raise TypeError(f"a size, capacity or seed must be a whole number, not {number!r}")
    return result


@mypyc_attr(allow_interpreted_subclasses=True)
class LinkedPolicy:
    """A `Policy`, with the same hooks, that keeps one `Entry` for each key and looks it up once.

    A subclass keeps its entries in queues from `_new_queue`. A victim that is left in a queue
    stays on as a ghost, until `_forget`. If it is requested, `on_miss` still finds it there.
    An entry that is in no queue at `on_miss` is as good as new, whatever its fields say.

    `Policy` itself is not compiled, so that users' classes keep all the freedom of plain Python.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        self.capacity = whole(capacity)
        self.seed = whole(seed)
        self.used = 0
        self._may_decline = False
        self._needed = 0
        """During `pop_victim`, how much room is still to be made."""
        self._held: i64 = 0
        self._table: Table[Entry] = Table()
        self._queues: list[Queue] = []
        self._changed: list[Entry] = []
        self._spares: list[Entry] = []
        self._longest_list: i64 = SHORTEST_LIST
        # The entries that the hooks are about to be asked for, which saves looking them up.
        self._requested_key: str | None = None
        self._requested = self._last_victim = Entry()
        self.is_built_in = type(self).__module__.startswith("cachefolio_predictors.")
        # A user's subclass may read `sizes` in its hooks. The built-in policies never do.
        self._sizes: dict[str, int] | None = None if self.is_built_in else {}

    # A subclass's hook may return anything. Compiled code would refuse that if these said `None`.
    def on_hit(self, key: str, cost: float) -> Any:
        raise NotImplementedError

    def on_admit(self, key: str, size: int, cost: float) -> Any:
        raise NotImplementedError

    def pop_victim(self) -> str:
        raise NotImplementedError

    def on_remove(self, key: str) -> Any:
        raise NotImplementedError

    def on_miss(self, key: str) -> Any:
        pass

    def declines(self, key: str, size: int, cost: float) -> Any:
        return False

    def on_size_change(self, key: str, old_size: int, new_size: int) -> Any:
        pass

    def on_resize(self) -> Any:
        pass

    @property
    def sizes(self) -> dict[str, int]:
        """The held keys and their sizes. It is kept up to date once it has been asked for."""
        if self._sizes is None:
            self._sizes = {entry.key: entry.size for entry in self._held_entries()}
        return self._sizes

    def allow_bypass(self) -> None:
        self._may_decline = True

    def request(self, key: str, size: Whole = 1, cost: float = 1.0) -> Any:
        """Serve one request, and return whether it was a hit."""
        units: int = size if type(size) is int else whole(size)
        cost = float(cost)
        key_hash: i64 = hash(key)
        entry = self._table.find(key, key_hash)
        if entry is not None and entry.is_held:
            self._requested_key = key
            self._requested = entry
            if entry.size != units:
                return self._hit_with_new_size(entry, units, cost)
            self.on_hit(key, cost)
            return True
        if units > self.capacity:
            return False
        if entry is None:
            if not isinstance(key, str):  # As compiled code does by itself.
                raise TypeError(f"str object expected; got {type(key).__name__}")
            entry = self._spares.pop() if self._spares else self._new_entry()
            entry.hash = key_hash
            self._table.add(entry)
        self._admit(entry, key, units, cost)
        return False

    def remove(self, key: str) -> None:
        entry = self._table.find(key, hash(key))
        if entry is not None:
            if entry.is_held:
                self.on_remove(key)
                self._release(entry)
            entry.was_held = False

    def resize(self, capacity: Whole) -> None:
        self.capacity = whole(capacity)
        self.on_resize()
        self._shrink()

    def state(self) -> Iterable[str]:
        if self._sizes is not None:
            return self._sizes.keys()
        return [entry.key for entry in self._held_entries()]

    def take_changes(self) -> tuple[list[str], list[str]]:
        gained: list[str] = []
        lost: list[str] = []
        self.list_changes(gained, lost)
        return gained, lost

    def list_changes(self, gained: list[str], lost: list[str]) -> None:
        """`take_changes`, into lists that may hold earlier ones."""
        for entry in self._changed:
            if entry.is_held != entry.was_held:
                (gained if entry.is_held else lost).append(entry.key)
                entry.was_held = entry.is_held
            if entry.is_held:
                entry.is_listed = False
            else:
                self._unlist(entry)
        self._changed.clear()

    def prefetch(self, keys: list[str], start: int) -> int:
        return self._table.prefetch(keys, start)

    def _new_entry(self) -> Entry:
        return Entry()

    def _new_queue(self) -> Queue:
        self._queues.append(Queue())
        return self._queues[-1]

    def _entry(self, key: str) -> Entry:
        """Return the entry of the key that is being requested, or of any held key."""
        if key is self._requested_key:
            return self._requested
        entry = self._table.find(key, hash(key))
        if entry is None:
            raise KeyError(key)
        return entry

    def _victim(self, entry: Entry) -> str:
        """Return what `pop_victim` must return for this entry."""
        self._last_victim = entry
        return entry.key

    def _evict(self, needed: int) -> None:
        self._needed = needed
        # A user's subclass may have chosen another.
        key, entry = self.pop_victim(), self._last_victim
        self._release(entry if key is entry.key and entry.is_held else self._entry(key))

    def _forget(self, ghost: Entry) -> None:
        ghost.unlink()
        if not ghost.is_listed:
            self._discard(ghost)

    def _admit(self, entry: Entry, key: str, size: int, cost: float) -> None:
        self._requested_key = entry.key = key
        self._requested = entry
        if not entry.is_listed:
            entry.is_listed = True
            self._changed.append(entry)
        if len(self._changed) > self._longest_list:
            self._drop_undone_changes(entry)
        is_optional = self._may_decline and self.used + size > self.capacity
        if is_optional and self.declines(key, size, cost):
            return
        self.on_miss(key)
        if entry.queue is not None:
            entry.unlink()
        while self.used + size > self.capacity:
            self._evict(self.used + size - self.capacity)
        entry.size = size
        entry.is_held = True
        self._held += 1
        self.used += size
        if self._sizes is not None:
            self._sizes[key] = size
        self.on_admit(key, size, cost)

    def _hit_with_new_size(self, entry: Entry, size: int, cost: float) -> bool:
        key, old_size = entry.key, entry.size
        if size > self.capacity:
            self.on_remove(key)
            self._release(entry)
            return False
        entry.size = size
        self.used += size - old_size
        if entry.queue is not None:
            entry.queue.used += size - old_size
        if self._sizes is not None:
            self._sizes[key] = size
        self.on_size_change(key, old_size, size)
        self.on_hit(key, cost)
        self._shrink()
        if not entry.is_held:
            # The grown key was its own victim, but a requested key that fits must be held.
            self._admit(entry, key, size, cost)
        return True

    def _shrink(self) -> None:
        while self.used > self.capacity:
            self._evict(self.used - self.capacity)

    def _release(self, entry: Entry) -> None:
        if not entry.is_held:
            raise KeyError(entry.key)
        entry.is_held = False
        self._held -= 1
        self.used -= entry.size
        if self._sizes is not None:
            del self._sizes[entry.key]
        if not entry.is_listed:
            entry.is_listed = True
            self._changed.append(entry)

    def _unlist(self, entry: Entry) -> None:
        entry.is_listed = False
        if not entry.is_held:
            entry.key = ""
            if entry.queue is None:
                self._discard(entry)

    def _discard(self, entry: Entry) -> None:
        self._table.discard(entry)
        if len(self._spares) < MOST_SPARES:
            self._spares.append(entry)

    def _drop_undone_changes(self, requested: Entry) -> None:
        """Keep the list of changes short while nobody asks for it."""
        changed, self._changed = self._changed, []
        for entry in changed:
            if entry.is_held != entry.was_held or entry is requested:
                self._changed.append(entry)
            else:
                self._unlist(entry)
        self._longest_list = SHORTEST_LIST + len(self._changed) * 3 // 2

    def _held_entries(self) -> list[Entry]:
        return [entry for queue in self._queues for entry in queue if entry.is_held]

    def __getstate__(self) -> dict[str, Any]:
        # Compiled attributes are not in `__dict__`, where a user's subclass has its own.
        names = [*getattr(self, "__mypyc_attrs__", ()), *getattr(self, "__dict__", ())]
        names += [name for kind in type(self).__mro__ for name in vars(kind).get("__slots__", ())]
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        for name, value in attributes.items():
            setattr(self, name, value)


Policy.register(LinkedPolicy)

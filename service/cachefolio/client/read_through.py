"""A lookup from beginning to end. `hit` is the short way; the long one is `begin`, load, `end`.

Calls go one way: from here to the decider, and from both to the contents. The caller runs the load,
and awaits whatever work `begin` and `end` return. So threads and tasks share this logic, and a
recursive load has none of it on its stack.
"""

from collections.abc import Callable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Final

from cachefolio.client import contents as books
from cachefolio.client.contents import Contents
from cachefolio.client.decider import Decider
from cachefolio.client.entries import MISSING, Entry, Lookup
from cachefolio.client.errors import NoRoomError
from cachefolio.client.inputs import checked_room
from cachefolio.client.waiting import Runtime, Signal, Work
from cachefolio_predictors.interrupts import is_interrupt

SPENT_BY_USE: Final[frozenset[type]] = frozenset(
    {GeneratorType, AsyncGeneratorType, CoroutineType, map, filter, zip, enumerate, reversed}
    | {type(iter([])), type(iter(())), type(iter({})), type(iter(set())), type(iter(range(0)))}
)


class ReadThrough:
    def __init__(
        self, decider: Decider, runtime: Runtime, getsizeof: Callable[[Any], int] | None
    ) -> None:
        self.decider, self.runtime, self._getsizeof = decider, runtime, getsizeof
        self.contents: Contents = decider.contents
        self.abandoned = self.contents.abandoned
        self.hits = self.misses = 0

    def size_of(self, value: object) -> int:
        return 1 if self._getsizeof is None else checked_room(self._getsizeof(value))

    def hit(self, key: str, size: int, cost: float, ttl: float | None, hints: Any) -> Any:
        """Return the held value, or MISSING if the request has to go the long way."""
        contents = self.contents
        entry: Entry | None = contents.entries.get(key)
        if entry is None or (size and size != entry.size):
            return MISSING
        lock, value = contents.lock, MISSING
        try:  # `contents.locked`, written out, since a call would slow a hit by a tenth.
            lock.acquire()
            now: float = books.clock.monotonic()
            if (
                entry.state == "held"
                and now < contents.next_expiry
                and not (contents.is_torn or contents.is_closed or contents.thread_in_callback)
                and self.decider.report_hit(entry, cost, ttl, hints, now)
            ):
                contents.entries.move_to_end(key)
                self.hits += 1
                value = entry.value
            lock.release()
        except BaseException:
            contents.is_torn, contents.thread_in_callback = True, 0
            try:  # noqa: SIM105
                lock.release()
            except RuntimeError:
                pass
            raise
        return value

    def begin(self, lookup: Lookup) -> Work | None:
        """Call this until it returns no work. Then a lookup with a nesting must load, and `end`."""
        if lookup.entry is None:
            self.contents.check_usable()
            lookup.caller = self.runtime.caller()
        work: Work | None = self.contents.locked(self._begin, lookup)
        entry = lookup.entry
        if work is None and lookup.wants_pin and entry is not None and entry.size:
            raise _no_room(entry)
        return work

    def end(self, lookup: Lookup, value: Any) -> Work | None:
        entry = lookup.entry
        assert entry is not None
        if type(value) in SPENT_BY_USE:
            check_reusable(lookup, value)
        entry.value, size = value, entry.size
        if self._getsizeof is not None and not lookup.size:
            size = self.size_of(value)
        if size != entry.size or self.contents.nestings.get(lookup.caller) != lookup.nesting:
            return self._place_and_end(lookup, entry, size)
        self.contents.locked(self.contents.end_load, lookup, entry)
        return None

    async def release(self, lookup: Lookup, error: BaseException | None = None) -> None:
        """End a lookup that holds a pin, or that failed."""
        contents = self.contents
        if lookup.entry is None and not contents.is_torn:
            lookup.is_released = True
            return
        contents.locked(contents.release, lookup, error)
        # A cancelled caller should not wait for the service; the next call tells it.
        is_open = not (contents.is_closed or contents.thread_in_callback)
        if (error is None or isinstance(error, Exception)) and is_open and self.is_connected():
            await self.decider.flush(False)

    def has(self, key: str) -> bool:
        return self.contents.peek(key) is not MISSING

    def keys(self) -> list[str]:
        return [entry.key for entry in self._held()]

    def items(self) -> dict[str, Any]:
        return {entry.key: entry.value for entry in self._held()}

    def used_by(self, prefix: str) -> int:
        return sum([entry.size for entry in self._held() if entry.key.startswith(prefix)])

    def capacity(self) -> int:
        return self.contents.capacity

    def counts(self) -> tuple[int, int, int]:
        """The capacity, how much of it is used, and by how many values."""
        contents = self.contents
        contents.locked(contents.expire)
        return contents.capacity, contents.used, contents.count

    def is_connected(self) -> bool:
        return self.decider.is_connected()

    def remove(self, keys: list[str], prefix: str | None) -> None:
        """The engine hears of it at the next `flush` or step."""
        self.contents.check_usable()
        self.contents.locked(self.contents.remove, keys, prefix)

    async def pop(self, key: str) -> Any:
        self.contents.check_usable()
        value = self.contents.locked(self._pop, key)
        await self.flush()
        return value

    async def add_hints(self, key: str, hints: Any) -> None:
        self.contents.check_usable()
        self.contents.locked(self._note_hints, key, hints)
        await self.flush()

    async def resize(self, capacity: int) -> None:
        self.contents.check_usable()
        self.contents.locked(self._grow, capacity)
        await self.flush()  # Shrinking waits for the engine's choice of victims.
        self.contents.locked(self._shrink, capacity)

    async def flush(self) -> None:
        await self.decider.flush(False)

    async def sync(self) -> bool:
        self.contents.check_usable()
        self.contents.locked(self.contents.expire)
        await self.decider.flush(True)
        return self.is_connected()

    async def close(self) -> None:
        self.contents.locked(self.contents.expire)
        self.contents.is_closed = True
        await self.decider.close()

    def _begin(self, lookup: Lookup) -> Work | None:
        while lookup.entry is None:
            entry = self._find(lookup)
            if entry is None:
                self.misses += 1
                return None
            if entry.loader is not None and entry.loader is not lookup:
                if entry.done is None:
                    entry.done = Signal()
                return self._share(lookup, entry, entry.loader, entry.done)
            work = self.decider.ask(lookup, entry) if entry.size else None
            if work is not None:
                return work
        if lookup.value is MISSING and not (lookup.wants_pin and lookup.entry.size):
            if lookup.nesting:
                self.misses += 1
            else:
                self.hits += 1
        return None

    def _find(self, lookup: Lookup) -> Entry | None:
        contents, key, kind = self.contents, lookup.key, lookup.kind
        contents.expire()
        lookup.wants_pin = kind == "pin"
        if contents.subresults:
            contents.leave_room(contents.capacity if kind == "pin" else lookup.size or 1)
        entry: Entry | None = contents.entries.get(key)
        if kind == "read":
            lookup.entry = entry if entry is not None and entry.state == "held" else None
            return lookup.entry
        if entry is not None:
            if kind == "replace":
                if entry.value is lookup.value:
                    entry.is_disposed = True  # The value lives on.
                contents.remove([key])
            elif lookup.size and entry.size and lookup.size != entry.size:
                contents.discard([key])
            else:
                lookup.entry = entry
                return entry
        return contents.begin_load(lookup, lookup.size or (1 if self._getsizeof is None else 0))

    async def _share(self, lookup: Lookup, entry: Entry, loader: Lookup, done: Signal) -> None:
        """Wait for another's load. Then look again, unless its value was served and not kept."""
        if loader.caller == lookup.caller:
            raise RuntimeError(f"the load of {entry.key!r} asks for that very key")
        await self.runtime.wait(done, self.counts)
        # An interrupt was meant for the loader alone, so then one of the waiters takes over.
        if entry.error is not None and not is_interrupt(entry.error):
            raise entry.error
        if entry.state != "evicted" or lookup.kind == "pin":
            lookup.entry = None

    async def _place_and_end(self, lookup: Lookup, entry: Entry, size: int) -> None:
        """Ask for room after a load: the value was only now measured, or its load was recursive."""
        work, is_subresult = self.contents.locked(self._ask_again, lookup, entry, size)
        if work is not None:
            await work
        if self.contents.locked(self._end_placed, lookup, entry, is_subresult):
            await self.flush()
        if lookup.kind == "pin" and not lookup.has_pin():
            raise _no_room(entry)

    def _ask_again(self, lookup: Lookup, entry: Entry, size: int) -> tuple[Work | None, bool]:
        """A recursion deeper than the cache evicts its own callers, so they ask again.

        Their callers are about to need them, which no policy can know, so they get a pin.
        """
        contents, is_pin = self.contents, lookup.kind == "pin"
        is_recursive = contents.nestings.get(lookup.caller, 0) > lookup.nesting
        has_lost_room = is_recursive and entry.state == "loading"
        if not has_lost_room and size == entry.size:
            return None, False
        is_subresult = has_lost_room and lookup.nesting > 1 and not is_pin
        contents.leave_room(size)
        contents.unpin(lookup)
        if entry.state == "reserved":
            contents.move(entry, "evict")
        entry.size, lookup.wants_pin = size, is_subresult or is_pin
        needs_room = entry.state == "loading" or is_pin
        return self.decider.ask(lookup, entry) if needs_room else None, is_subresult

    def _end_placed(self, lookup: Lookup, entry: Entry, is_subresult: bool) -> bool:
        """Return whether that ended a recursion, whose pins are now news."""
        contents = self.contents
        contents.end_load(lookup, entry)
        if is_subresult:
            contents.subresults.append(lookup)
        is_over = lookup.nesting == 1 and bool(contents.subresults)
        if is_over:
            contents.leave_room(contents.capacity)
        return is_over

    def _held(self) -> list[Entry]:
        entries: list[Entry] = self.contents.locked(self.contents.held)
        return entries

    def _pop(self, key: str) -> Any:
        value = self.contents.peek(key)
        self.contents.remove([key])
        return value

    def _note_hints(self, key: str, hints: Any) -> None:
        if self.contents.is_placed(key) and self.is_connected():
            self.contents.note().hints[key] = hints

    def _grow(self, capacity: int) -> None:
        contents = self.contents
        contents.expire()
        contents.leave_room(contents.capacity)
        contents.capacity = max(contents.capacity, capacity)
        contents.note().capacity = capacity

    def _shrink(self, capacity: int) -> None:
        self.contents.capacity = capacity
        self.contents.make_room(0)


def check_reusable(lookup: Lookup, value: Any) -> None:
    if type(value) is CoroutineType and lookup.value is MISSING:
        value.close()
        raise TypeError("use AsyncCache for a load that must be awaited")
    if lookup.kind == "call":
        raise TypeError(f"a {type(value).__name__} can be used only once, so it cannot be cached")


def _no_room(entry: Entry) -> NoRoomError:
    return NoRoomError(f"there is no room to pin {entry.key!r}, of size {entry.size}")

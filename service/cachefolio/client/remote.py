"""A read-through cache whose engine is the service: two resident sets, kept alike by revision."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from cachefolio.caching.limits import MAX_BATCH
from cachefolio.client import errors
from cachefolio.client.answers import Change, Position
from cachefolio.client.batcher import Batch, Batcher
from cachefolio.client.connection import Connection
from cachefolio.client.entries import WITH_ROOM, Entry, Lookup
from cachefolio.client.holdings import log
from cachefolio.client.inputs import CacheSettings, checked_name
from cachefolio.client.read_through import Options, ReadThrough
from cachefolio.client.routes import Routes
from cachefolio.client.waiting import Work

MOST_KEYS, MOST_PREFIXES = 100_000, 100
"""Past so many pending invalidations in an outage, everything is invalidated instead."""
MOST_HITS, REPORT_SECONDS = 2000, 0.1
"""How many answered hits may await their steps, and for how long."""
_SHORTEST_TTL = 0.001


class Remote(ReadThrough):
    """Only one exchange runs at a time, so a gap in the revisions is someone else's doing."""

    def __init__(
        self,
        options: Options,
        settings: CacheSettings,
        connection: Connection,
        name: str,
        max_staleness: float | None,
    ) -> None:
        super().__init__(options)
        self.routes, self.name = Routes(connection), checked_name(name)
        self._connection, self._settings = connection, settings
        self._batcher = Batcher(self._exchange, self.lock, self.runtime)
        self._pending: dict[Literal["keys", "prefixes", "unpins"], set[str]] = defaultdict(set)
        self._pending_capacity: int | None = None
        self._position: Position | None = None
        self._is_open = False
        self._is_in_doubt = True
        """The service may lack keys that have values here."""
        self._max_staleness = max_staleness or 0.0
        self._fresh_until = self._report_due = 0.0

    def report_hit(self, entry: Entry, cost: float, ttl: float | None, now: float) -> bool:
        hits = self._batcher.next.hits
        if now >= self._fresh_until or len(hits) >= MOST_HITS:
            return False
        hits.append(Lookup("read", entry.key, entry.size, cost, ttl))
        if now >= self._report_due:
            # The report also catches up, so that under steady use no hit has to wait for that.
            delay = min(REPORT_SECONDS, self._max_staleness / 2)
            self._report_due = now + delay / 2
            self.runtime.later(delay, self._report)
        return True

    def ask(self, lookup: Lookup, entry: Entry) -> Work:
        return self.runtime.shield(self._ask(lookup))

    def tell_removed(self, keys: list[str], prefix: str | None = None) -> None:
        pending = self._pending
        pending["keys"].update(keys)
        if prefix is not None:
            pending["prefixes"].add(prefix)
        is_long = len(pending["keys"]) > MOST_KEYS or len(pending["prefixes"]) > MOST_PREFIXES
        if is_long and self._batcher.is_away():
            pending["keys"], pending["prefixes"] = set(), {""}

    def tell_unpinned(self, key: str) -> None:
        self._pending["unpins"].add(key)

    def tell_resized(self, capacity: int) -> None:
        self._pending_capacity = capacity

    def is_connected(self) -> bool:
        return self._batcher.is_connected

    async def flush(self, *, insist: bool = False) -> None:
        with self.lock:
            batch = self._batcher.next
            batch.wants_keys |= insist
            if not (insist or batch.hits or self._has_writes() or self._batcher.running):
                return
        await self.runtime.shield(self._batcher.send(batch, insist=insist))

    async def close(self) -> None:
        await super().close()
        try:
            await self.flush()
            while running := self._batcher.running:
                await self.runtime.wait(running.done)
        finally:
            await self._connection.close()

    async def _report(self) -> None:
        if self._batcher.next.hits and self.is_connected():
            await self.flush()

    def _has_writes(self) -> bool:
        return bool(self._pending_capacity or any(self._pending.values()))

    async def _ask(self, lookup: Lookup) -> None:
        with self.lock:
            batch = self._batcher.next
            batch.waiting[lookup] = True
        await self._batcher.send(batch)
        with self.lock:
            if batch.waiting.pop(lookup, False) and lookup.entry:  # The service is away.
                self.decide(lookup, True, time.monotonic())
                self._is_in_doubt = True

    async def _exchange(self, batch: Batch) -> None:
        started, before = time.monotonic(), self._position
        try:
            try:
                await self._send(batch)
            except errors.UnknownCacheError:
                self._is_open, self._is_in_doubt = False, True
                await self._send(batch)
        except BaseException:
            self._is_open, self._is_in_doubt, self._fresh_until = False, True, 0.0
            raise
        if self._position is not before:
            self._fresh_until = started + self._max_staleness

    async def _send(self, batch: Batch) -> None:
        if not self._is_open:
            await self._open()
        if self._has_writes() or not batch.waiting:
            # These hits came before the writes, which may remove their keys.
            await self._request(batch, with_waiting=False)
            await self._write()
        if batch.wants_keys:
            self._is_in_doubt = True
        await self._reconcile()
        await self._request(batch, with_waiting=True)
        await self._reconcile()

    async def _open(self) -> None:
        ours = self._pending_capacity or self.capacity
        try:  # Looking first spares the admin token, and accepts a cache that was resized since.
            theirs = (await self.routes.status(self.name)).capacity
        except errors.UnknownCacheError:
            theirs = (await self.routes.create(self.name, ours, **self._settings)).capacity
        if theirs != ours and not self._pending_capacity:
            log.warning("the service's cache has capacity %d, not %d; see resize()", theirs, ours)
        self._is_open = True

    async def _request(self, batch: Batch, *, with_waiting: bool) -> None:
        with self.lock:
            waiting = [each for each in batch.waiting if each.entry and with_waiting]
            lookups = batch.hits + waiting
            sizes = [each.entry.size if each.entry else each.size for each in lookups]
            pins = [self._pin_seconds if each.pin == "wanted" else None for each in lookups]
            for entry in filter(None, (each.entry for each in waiting)):
                entry.is_known = True  # Even if the answer is lost.
        if not lookups:
            return
        costs, ttls = [each.cost for each in lookups], [each.ttl for each in lookups]
        decisions = await self.routes.batch(
            self.name,
            [each.key for each in lookups],
            sizes=sizes,
            costs=costs if set(costs) != {1.0} else None,
            ttls=ttls if any(ttls) else None,
            pins=pins if any(pins) else None,
        )
        batch.hits, admitted = [], set[str]()
        for lookup, pin, decision in zip(lookups, pins, decisions, strict=True):
            await self._advance(decision, unread=1)
            with self.lock:
                self.evict(decision.evict)
                admitted.difference_update(decision.evict)
                if decision.admitted:
                    admitted.add(lookup.key)
                if batch.waiting.pop(lookup, False):
                    lookup.was_admitted = decision.admitted
                    self.decide(lookup, decision.hit or decision.admitted, time.monotonic())
                    if lookup.entry:
                        lookup.entry.is_known = True
                if pin and lookup.pin != "held":
                    self.tell_unpinned(lookup.key)
        with self.lock:  # Their callers gave up, or their values left before a late hit arrived.
            self.tell_removed([key for key in admitted if not self.is_placed(key)])

    async def _write(self) -> None:
        routes, name = self.routes, self.name
        with self.lock:
            writes, self._pending = self._pending, defaultdict(set)
            capacity, self._pending_capacity = self._pending_capacity, None
            unpins = sorted(key for key in writes["unpins"] if not self.is_pinned(key))
        try:
            # After an outage, the removed keys may have newer values that are about to be seeded.
            if writes["keys"]:
                change = await routes.invalidate(name, sorted(writes["keys"]))
                await self._apply(change, evicts=not self._is_in_doubt)
            for prefix in sorted(writes["prefixes"]):
                change = await routes.invalidate(name, prefix=prefix)
                await self._apply(change, evicts=not self._is_in_doubt)
            if unpins:
                await self._advance(await routes.unpin(name, unpins))
            try:
                if capacity:
                    await self._apply(await routes.resize(name, capacity), evicts=True)
            except (errors.AccessDeniedError, errors.ConflictError) as error:
                log.warning("the service keeps its capacity: %s", error)
        except BaseException:
            with self.lock:
                for kind, keys in writes.items():
                    self._pending[kind] |= keys
                self._pending_capacity = self._pending_capacity or capacity
            raise

    async def _reconcile(self) -> None:
        """Declare the newest of the values that the service lacks, as fit; drop the rest."""
        if not self._is_in_doubt:
            return
        resident = await self.routes.keys(self.name)
        await self._advance(resident)
        known, seeds, room = set(resident.keys), list[Entry](), 0
        with self.lock:
            self._is_in_doubt = False
            placed = [entry for entry in self.entries.values() if entry.state in WITH_ROOM]
        if any(entry.key not in known for entry in placed):
            status = await self.routes.status(self.name)
            room = status.capacity - status.used
        with self.lock:
            now = time.monotonic()
            for entry in reversed(placed):
                if entry.key not in known and entry.state in ("reserved", "held"):
                    if entry.size <= room and entry.expires > now:
                        room -= entry.size
                        seeds.append(entry)
                    else:
                        self.evict([entry.key])
                entry.is_known = True
            pinned = sorted(key for key, entry in self.entries.items() if entry.pins)
        if seeds:
            await self._seed(seeds[::-1], now)
        if pinned:
            await self._advance(await self.routes.pin(self.name, pinned, self._pin_seconds))

    async def _seed(self, seeds: list[Entry], now: float) -> None:
        keys, sizes = [entry.key for entry in seeds], [entry.size for entry in seeds]
        left = (max(entry.expires - now, _SHORTEST_TTL) for entry in seeds)
        ttls = [seconds if seconds < math.inf else None for seconds in left]
        try:
            await self._apply(await self.routes.seed(self.name, keys, sizes=sizes, ttls=ttls))
        except errors.ConflictError:  # Another process took the room first.
            self._is_in_doubt = True

    async def _apply(self, change: Change, *, evicts: bool = False) -> None:
        # A long command takes several revisions; then the feed has to supply them all.
        is_next = self._position and change.revision == self._position.revision + 1
        await self._advance(change, unread=int(bool(change.keys and is_next)))
        with self.lock:
            self.evict(change.keys if evicts else ())

    async def _advance(self, answer: Position, unread: int = 0) -> None:
        """Apply from the feed what led up to `answer`. The caller applies the `unread` last."""
        position, target = self._position, answer.revision - unread
        if position and (answer.epoch != position.epoch or target < position.revision):
            self._is_in_doubt = True
        while position and position.revision < target:
            position = await self._follow_feed(position, target)
        self._position = answer

    async def _follow_feed(self, at: Position, target: int) -> Position | None:
        """Apply a page of the feed. Return how far it led, or None if it leads nowhere."""
        limit = min(target - at.revision, MAX_BATCH)
        try:
            feed = await self.routes.decisions(self.name, at.step, at.revision, limit=limit)
            events = feed.decisions
        except errors.FeedGapError as error:
            events = []
            if error.kind == "too-far-behind":  # Any value may have been invalidated meanwhile.
                self._discard_older(self.entries)
        if not events or events[0].revision != at.revision + 1:
            self._is_in_doubt = True
            return None
        with self.lock:
            for event in events:
                (self._discard_older if event.kind == "invalidate" else self.evict)(event.evict)
        self._position = Position(events[-1].step, events[-1].revision, epoch=at.epoch)
        return self._position

    def _discard_older(self, keys: Iterable[str]) -> None:
        """A load that has not begun is newer than any invalidation in the feed."""
        with self.lock:
            found = [self.entries[key] for key in keys if key in self.entries]
            self.discard([entry.key for entry in found if entry.state != "asking"])

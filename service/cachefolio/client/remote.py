"""A cache's engine at the service: two resident sets, kept alike by revision."""

import math
from collections.abc import Iterable
from typing import Any

from cachefolio.answers import Decision, Position, Status
from cachefolio.caching.limits import MAX_BATCH
from cachefolio.client import contents as books
from cachefolio.client import errors
from cachefolio.client.answers import Change
from cachefolio.client.batcher import Batch, Batcher
from cachefolio.client.connection import Connection
from cachefolio.client.contents import Contents, News, log
from cachefolio.client.decider import Decider
from cachefolio.client.entries import WITH_ROOM, Entry, Lookup
from cachefolio.client.inputs import CacheSettings, checked_name
from cachefolio.client.routes import Routes
from cachefolio.client.waiting import Runtime, Work

MOST_KEYS, MOST_PREFIXES = 100_000, 100
"""Past so many pending invalidations in an outage, everything is invalidated instead."""
MOST_HITS, REPORT_SECONDS = 2000, 0.1
"""How many answered hits may await their steps, and for how long."""
_SHORTEST_TTL = 0.001


class Remote(Decider):
    """Only one exchange runs at a time, so a gap in the revisions is someone else's doing."""

    def __init__(
        self,
        contents: Contents,
        pin_seconds: float,
        runtime: Runtime,
        connection: Connection,
        name: str,
        settings: CacheSettings,
        max_staleness: float | None,
    ) -> None:
        super().__init__(contents, pin_seconds)
        self.routes, self.name = Routes(connection), checked_name(name)
        self._connection, self._settings, self._runtime = connection, settings, runtime
        self._locked = contents.locked
        self._batcher = Batcher(self._exchange, self._locked, runtime)
        self._unsent: News | None = None
        """Taken from the contents, and kept until the service has all of it."""
        self._position: Position | None = None
        self._is_open = self._may_decline = False
        self._is_in_doubt = True
        """The service may lack keys that have values here."""
        self._max_staleness = max_staleness or 0.0
        self._fresh_until = self._report_due = 0.0

    def report_hit(
        self, entry: Entry, cost: float, ttl: float | None, hints: Any, now: float
    ) -> bool:
        hits = self._batcher.next.hits
        if now >= self._fresh_until or len(hits) >= MOST_HITS:
            return False
        hits.append(Lookup("read", entry.key, entry.size, cost, ttl, hints))
        if now >= self._report_due:
            # The report also catches up, so that under steady use no hit has to wait for that.
            delay = min(REPORT_SECONDS, self._max_staleness / 2)
            self._report_due = now + delay / 2
            self._runtime.later(delay, self._report)
        return True

    def ask(self, lookup: Lookup, entry: Entry) -> Work:
        return self._ask(lookup)

    def is_connected(self) -> bool:
        return self._batcher.outage.is_connected

    async def flush(self, insist: bool = False) -> None:
        batch = self._locked(self._join, None, insist)
        if insist or batch.hits or self._has_news() or not self._batcher.turn.is_set:
            await self._runtime.shield(self._batcher.send(batch, insist=insist))

    async def close(self) -> None:
        try:
            await self.flush()
            while not self._batcher.turn.is_set:
                await self._runtime.wait(self._batcher.turn)
        finally:
            await self._connection.close()

    async def _report(self) -> None:
        if self._batcher.next.hits and self.is_connected():
            await self.flush()

    def _has_news(self) -> bool:
        return bool(self.contents.news or self._unsent)

    def _join(self, lookup: Lookup | None, wants_keys: bool = False) -> Batch:
        batch, news = self._batcher.next, self.contents.news
        batch.wants_keys |= wants_keys
        if lookup:
            batch.waiting[lookup] = True
        if news and self._batcher.is_away():
            widen(news)
        return batch

    async def _ask(self, lookup: Lookup) -> None:
        batch = self._locked(self._join, lookup)
        await self._runtime.shield(self._batcher.send(batch))
        if lookup in batch.waiting:
            self._locked(self._decide_alone, batch, lookup)

    def _decide_alone(self, batch: Batch, lookup: Lookup) -> None:
        if batch.waiting.pop(lookup, False):
            self._is_in_doubt = True
            self.contents.apply(lookup, True, books.clock.monotonic())

    async def _exchange(self, batch: Batch) -> None:
        started, before = books.clock.monotonic(), self._position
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
        if self._has_news() or not batch.waiting:
            # These hits came before the writes, which may remove their keys.
            await self._request(batch, with_waiting=False)
            await self._tell_news()
        if batch.wants_keys:
            self._is_in_doubt = True
        await self._reconcile()
        await self._request(batch, with_waiting=True)
        await self._reconcile()

    async def _open(self) -> None:
        resized = [each.capacity for each in (self.contents.news, self._unsent) if each]
        ours = next(filter(None, resized), self.contents.capacity)
        status = await open_cache(self.routes, self.name, ours, self._settings, any(resized))
        self._may_decline, self._is_open = status.bypass, True

    async def _request(self, batch: Batch, *, with_waiting: bool) -> None:
        lookups, sizes = self._locked(self._gather, batch, with_waiting)
        if not lookups:
            return
        costs, ttls = [each.cost for each in lookups], [each.ttl for each in lookups]
        pins = [each.pin_seconds(self.pin_seconds) for each in lookups]
        hints = [each.hints for each in lookups]
        decisions = await self.routes.batch(
            self.name,
            [each.key for each in lookups],
            sizes=sizes,
            costs=costs if set(costs) != {1.0} else None,
            ttls=ttls if any(ttls) else None,
            pins=pins if any(pins) or (self._may_decline and 0 in pins) else None,
            hints=hints if any(hints) else None,
        )
        batch.hits, admitted = [], set[str]()
        for lookup, pin, decision in zip(lookups, pins, decisions, strict=True):
            await self._advance(decision, unread=1)
            self._locked(self._decide, batch, lookup, bool(pin), decision)
            admitted.difference_update(decision.evict)
            if decision.admitted:
                admitted.add(lookup.key)
        self._locked(self._give_back, admitted)

    def _gather(self, batch: Batch, with_waiting: bool) -> tuple[list[Lookup], list[int]]:
        waiting = {each: each.entry for each in batch.waiting if each.entry and with_waiting}
        for entry in waiting.values():
            entry.is_known = True  # Even if the answer is lost.
        sizes = [each.size for each in batch.hits] + [each.size for each in waiting.values()]
        return [*batch.hits, *waiting], sizes

    def _decide(self, batch: Batch, lookup: Lookup, was_pinned: bool, decision: Decision) -> None:
        self.contents.evict(decision.evict)
        if lookup in batch.waiting:
            lookup.was_admitted = decision.admitted
            self.contents.apply(lookup, decision.hit or decision.admitted, books.clock.monotonic())
            del batch.waiting[lookup]
            if lookup.entry:
                lookup.entry.is_known = True
        if was_pinned and not lookup.has_pin():
            self.contents.note().unpinned[lookup.key] = None

    def _give_back(self, admitted: set[str]) -> None:
        """Their callers gave up, or their values left before a late hit arrived."""
        for key in admitted:
            if not self.contents.is_placed(key):
                self.contents.note().removed[key] = None

    def _take_news(self) -> News:
        news = self._unsent = self._unsent or News()
        if self.contents.news:
            news.add(self.contents.news)
            self.contents.news = None
        news.unpinned = {key: None for key in news.unpinned if not self.contents.is_pinned(key)}
        return news

    async def _tell_news(self) -> None:
        routes, name, news = self.routes, self.name, self._locked(self._take_news)
        self._is_in_doubt |= news.was_torn
        # After an outage, the removed keys may have newer values that are about to be seeded.
        if news.removed:
            change = await routes.invalidate(name, sorted(news.removed))
            await self._apply(change, evicts=not self._is_in_doubt)
        for prefix in sorted(news.prefixes):
            change = await routes.invalidate(name, prefix=prefix)
            await self._apply(change, evicts=not self._is_in_doubt)
        if news.unpinned:
            await self._advance(await routes.unpin(name, sorted(news.unpinned)))
        while news.hints:
            await self._advance(await routes.add_hints(name, *news.hints.popitem()))
        try:
            if news.capacity:
                await self._apply(await routes.resize(name, news.capacity), evicts=True)
        except (errors.AccessDeniedError, errors.ConflictError) as error:
            log.warning("the service keeps its capacity: %s", error)
        self._unsent = None

    async def _reconcile(self) -> None:
        """Declare the newest of the values that the service lacks, as fit; drop the rest."""
        if not self._is_in_doubt:
            return
        resident = await self.routes.keys(self.name)
        await self._advance(resident)
        self._is_in_doubt, known, room = False, set(resident.keys), 0
        entries = self._locked(lambda: [*self.contents.entries.values()])
        placed = [entry for entry in entries if entry.state in WITH_ROOM]
        if any(entry.key not in known for entry in placed):
            status = await self.routes.status(self.name)
            room = status.capacity - status.used
        now = books.clock.monotonic()
        if seeds := self._locked(self._choose_seeds, placed, known, room, now):
            await self._seed(seeds, now)
        pinned = self._locked(lambda: [*filter(self.contents.is_pinned, self.contents.entries)])
        if pinned:
            await self._advance(await self.routes.pin(self.name, sorted(pinned), self.pin_seconds))

    def _choose_seeds(
        self, placed: list[Entry], known: set[str], room: int, now: float
    ) -> list[Entry]:
        seeds = []
        for entry in reversed(placed):
            if entry.key not in known and entry.state in ("reserved", "held"):
                if entry.size <= room and entry.expires > now:
                    room -= entry.size
                    seeds.append(entry)
                else:
                    self.contents.evict([entry.key])
            entry.is_known = True
        return seeds[::-1]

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
        if evicts:
            self._locked(self.contents.evict, change.keys)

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
                self._locked(self._discard_older, self.contents.entries)
        if not events or events[0].revision != at.revision + 1:
            self._is_in_doubt = True
            return None
        for event in events:
            remove = self._discard_older if event.kind == "invalidate" else self.contents.evict
            self._locked(remove, event.evict)
        self._position = Position(events[-1].step, events[-1].revision, epoch=at.epoch)
        return self._position

    def _discard_older(self, keys: Iterable[str]) -> None:
        """A load that has not begun is newer than any invalidation in the feed."""
        entries = self.contents.entries
        older = [key for key in keys if key in entries and entries[key].state != "asking"]
        self.contents.discard(older)


async def open_cache(
    routes: Routes, name: str, capacity: int, settings: CacheSettings, is_resizing: bool = False
) -> Status:
    try:  # Looking first spares the admin token, and accepts a cache that was resized since.
        status = await routes.status(name)
    except errors.UnknownCacheError:
        status = await routes.create(name, capacity, **settings)
    if status.values != settings.get("values", False):
        raise errors.ConflictError(f"cache {name!r} needs values={status.values}")
    if status.capacity != capacity and not is_resizing:
        theirs = status.capacity
        log.warning("the service's cache has capacity %d, not %d; see resize()", theirs, capacity)
    return status


def widen(news: News) -> None:
    """Bound the memory that a long outage takes, without losing an invalidation."""
    if len(news.removed) > MOST_KEYS or len(news.prefixes) > MOST_PREFIXES:
        news.prefixes, news.removed = {"": None}, {}

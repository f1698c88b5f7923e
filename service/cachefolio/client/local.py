"""A cache's engine in this process, under the cache's own lock."""

from typing import Any

from msgspec import structs

from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.errors import ConflictError
from cachefolio.caching.requests import Requests
from cachefolio.client import contents as books
from cachefolio.client.contents import Contents, log
from cachefolio.client.decider import Decider
from cachefolio.client.entries import Entry, Lookup
from cachefolio.client.waiting import Work
from cachefolio.portfolio.local import LocalPortfolio


class Local(Decider):
    def __init__(self, contents: Contents, pin_seconds: float, portfolio: LocalPortfolio) -> None:
        super().__init__(contents, pin_seconds)
        self.portfolio = portfolio

    def seed(self, ttl: float | None) -> None:
        """Tell a new engine of the values from before."""
        entries = self.contents.held()
        if entries:
            keys = [entry.key for entry in entries]
            sizes: list[int | None] = [entry.size for entry in entries]
            self._execute(records.Seed(Requests(keys, sizes, ttls=[ttl] * len(keys))))
        for entry in entries:
            entry.is_known = True

    def report_hit(
        self, entry: Entry, cost: float, ttl: float | None, hints: Any, now: float
    ) -> bool:
        if self.contents.news is not None:
            self.tell_news()
        entry.is_known = True
        victims = self.portfolio.step(entry.key, entry.size, cost, ttl, None, now, hints)[2]
        if victims:
            self.contents.evict(victims)
        return entry.state == "held"

    def ask(self, lookup: Lookup, entry: Entry) -> Work | None:
        contents, key, pin = self.contents, lookup.key, lookup.pin_seconds(self.pin_seconds)
        if contents.news is not None:
            self.tell_news()
        now: float = books.clock.monotonic()
        hit, admitted, victims = self.portfolio.step(
            key, entry.size, lookup.cost, lookup.ttl, pin, now, lookup.hints
        )
        contents.evict(victims)
        # No other process uses this engine, so any key in it was admitted for this one.
        is_resident = lookup.was_admitted = hit or admitted
        contents.apply(lookup, is_resident, now)
        placed = lookup.entry
        if placed is not None:
            placed.is_known = True
        if is_resident and (placed is None or placed.state not in ("reserved", "held")):
            contents.note().removed[key] = None
        elif pin:
            contents.note().unpinned[key] = None  # Unless it did get its pin.
        if contents.news is not None:
            self.tell_news()
        return None

    async def flush(self, insist: bool = False) -> None:
        self.contents.locked(self.tell_news)

    def tell_news(self) -> None:
        contents = self.contents
        news, contents.news = contents.news, None
        if news is None:
            return
        if news.was_torn:
            self._start_afresh()
        if news.removed:
            self._execute(records.Invalidate([*news.removed]))
        for prefix in news.prefixes:
            self._execute(records.Invalidate([], prefix))
        unpinned = [key for key in news.unpinned if not contents.is_pinned(key)]
        if unpinned:
            self._execute(records.Unpin(unpinned))
        for key, hints in news.hints.items():
            self._execute(records.AddHints(key, hints))
        if news.capacity:
            try:
                contents.evict(self._execute(records.Resize(news.capacity)))
                contents.capacity = news.capacity
                contents.make_room(0)  # A new engine has not met all the values.
            except ConflictError as error:
                log.warning("the engine keeps its capacity: %s", error)

    def _start_afresh(self) -> None:
        """The new engine meets each value at its next request, so this takes no time.

        Those that it has not met are the least recently used, and so are evicted first.
        """
        old, capacity = self.portfolio, self.contents.capacity
        settings = structs.replace(old.engine.ledger.settings, capacity=capacity)
        self.portfolio = LocalPortfolio(Engine.create(settings), old.factories)

    def _execute(self, command: records.Command) -> list[str]:
        return self.portfolio.execute(command, books.clock.monotonic()).outcome.keys

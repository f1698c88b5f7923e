"""A read-through cache whose engine runs in this process, under the cache's own lock."""

import time
from typing import Any

from cachefolio.caching import errors as engine_errors
from cachefolio.caching import records
from cachefolio.caching.engine import Engine
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.client.entries import Entry, Lookup
from cachefolio.client.errors import InvalidInputError
from cachefolio.client.holdings import log
from cachefolio.client.inputs import CacheSettings
from cachefolio.client.read_through import Options, ReadThrough
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors import catalog


class Local(ReadThrough):
    def __init__(self, options: Options, settings: CacheSettings) -> None:
        super().__init__(options)
        others: dict[str, Any] = dict(settings)
        predictors = tuple(others.pop("predictors", catalog.DEFAULT_PORTFOLIO))
        try:
            engine = Engine.create(Settings.chosen(self.capacity, predictors, **others))
            self.portfolio = LocalPortfolio(engine)
        except ValueError as error:
            raise InvalidInputError(str(error)) from None
        self._step = self.portfolio.step

    def adopt(self, held: list[tuple[str, Any, int]], ttl: float | None) -> None:
        super().adopt(held, ttl)
        if self.entries:
            sizes: list[int | None] = [entry.size for entry in self.entries.values()]
            self._execute(
                records.Seed(Requests(list(self.entries), sizes, ttls=[ttl] * len(sizes)))
            )
        for entry in self.entries.values():
            entry.is_known = True

    def report_hit(self, entry: Entry, cost: float, ttl: float | None, now: float) -> bool:
        if victims := self._step(entry.key, entry.size, cost, ttl, None, now)[2]:
            self.evict(victims)
        return entry.state == "held"

    def ask(self, lookup: Lookup, entry: Entry) -> None:
        key, now = lookup.key, time.monotonic()
        pin = self._pin_seconds if lookup.pin == "wanted" else None
        hit, admitted, victims = self._step(key, entry.size, lookup.cost, lookup.ttl, pin, now)
        self.evict(victims)
        # No other process uses this engine, so any key in it was admitted for this one.
        is_resident = lookup.was_admitted = hit or admitted
        self.decide(lookup, is_resident, now)
        if lookup.entry is not None:
            lookup.entry.is_known = True
        if is_resident and not self.is_placed(key):
            self.tell_removed([key])
        elif pin and not self.is_pinned(key):
            self.tell_unpinned(key)

    def tell_removed(self, keys: list[str], prefix: str | None = None) -> None:
        self._execute(records.Invalidate(keys, prefix))

    def tell_unpinned(self, key: str) -> None:
        self._execute(records.Unpin([key]))

    def tell_resized(self, capacity: int) -> None:
        try:
            self.evict(self._execute(records.Resize(capacity)))
        except engine_errors.ConflictError as error:
            log.warning("the engine keeps its capacity: %s", error)

    def _execute(self, command: records.Command) -> list[str]:
        return self.portfolio.execute(command, time.monotonic()).outcome.keys

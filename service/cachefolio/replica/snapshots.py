"""Saving an owner's snapshots without holding up its requests, or anybody else's."""

import asyncio
import logging
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing

from cachefolio.background import spawn
from cachefolio.backoff import Backoff
from cachefolio.caching.engine import Engine
from cachefolio.metrics import Metrics
from cachefolio.replica.config import Config
from cachefolio.replica.forks import ChildError, Forks
from cachefolio.store.errors import FencedError, UnavailableError
from cachefolio.store.journal import Journal
from cachefolio.store.layout import Summary
from cachefolio.store.snapshot import compress_parts, encode_parts, write_snapshot

KEYS_PER_STEP = 4
"""A snapshot is due after one step for so many keys. Replaying those is most of a takeover."""
USUAL_STEPS, USUAL_WRITES = 50_000, 10_000
"""The period unless one is configured. Steps that shared a write are much quicker to replay."""
MOST_ENTRIES_IN_PLACE = 20_000
MOST_BYTES_IN_PLACE = 2**24
"""Up to these, encoding a cache takes little longer than a fork would."""

_FIRST_BACKOFF_SECONDS = 1.0
_LONGEST_BACKOFF_SECONDS = 60.0

log = logging.getLogger(__name__)


def entries_of(engine: Engine) -> int:
    return engine.ledger.resident.count


def summary_of(engine: Engine) -> Summary:
    ledger = engine.ledger
    return Summary(ledger.totals.steps, entries_of(engine), ledger.settings.predictors)


def capture(engine: Engine, sequence: int, forks: Forks) -> AsyncGenerator[bytes, None]:
    """Return a snapshot of the engine as it is now, to be read while the engine moves on."""
    if entries_of(engine) <= MOST_ENTRIES_IN_PLACE:
        parts, size = [], 0
        for part in encode_parts(engine, sequence):
            parts.append(part)
            size += len(part)
            if size > MOST_BYTES_IN_PLACE:
                break
        else:
            return _compress_in_thread(parts)
    return forks.run(lambda: write_snapshot(engine, sequence))


async def _compress_in_thread(parts: list[bytes]) -> AsyncGenerator[bytes, None]:
    yield await asyncio.to_thread(b"".join, compress_parts(parts))


class Snapshots:
    """A snapshot's cost grows with the cache's keys, and so does the period between two.

    That keeps the cost per step constant, and recovery independent of the cache's age. A snapshot
    that fails harms nothing but that: the journal keeps every entry, and a later one is tried.
    """

    def __init__(
        self,
        name: str,
        engine: Engine,
        journal: Journal,
        config: Config,
        forks: Forks,
        metrics: Metrics,
    ) -> None:
        self._name, self._engine, self._journal = name, engine, journal
        self._config, self._forks, self._metrics = config, forks, metrics
        self._work = 0
        self._head = journal.snapshot_head
        self._saving: asyncio.Task[None] | None = None
        self._is_owed = self._is_hurried = False
        self._backoff = Backoff(_FIRST_BACKOFF_SECONDS, _LONGEST_BACKOFF_SECONDS)
        self._not_before = 0.0

    def add_work(self, work: int) -> None:
        self._work += work

    def is_due(self) -> bool:
        has_paid = self._work >= entries_of(self._engine) // KEYS_PER_STEP
        return (
            (self._is_owed or (has_paid and self._is_journal_long()))
            and (self._saving is None or self._saving.done())
            and time.monotonic() >= self._not_before
            and not (self._is_large() and self._forks.is_busy())
        )

    def owe(self) -> None:
        """Make a snapshot due, however little has happened since the last."""
        self._is_owed = True

    def begin(self) -> None:
        """Capture the engine, which must be as the journal's head leaves it, and save it later."""
        try:
            head, summary = self._journal.head, summary_of(self._engine)
            snapshot = capture(self._engine, head, self._forks)
        except Exception as error:
            self._note_failure(error)
        else:
            saving = self._save(snapshot, head, summary, self._work)
            self._saving = spawn(saving, f"saving a snapshot of cache {self._name}")

    def hurry(self) -> None:
        """Give up saving a large cache. Calls wait for its next owner, who replays more quickly."""
        self._is_hurried = True
        if self._saving and self._is_large():
            self._saving.cancel()

    async def finish(self, engine_is_committed: bool) -> None:
        """Wait for a save under way, and spare the next owner a long replay."""
        if not engine_is_committed:
            self.hurry()
        await self._wait()
        if engine_is_committed and self._is_journal_long():
            if self._is_large() and not self._is_hurried:
                await self._forks.wait_for_room()
            if not (self._is_large() and self._is_hurried):
                self.begin()
                await self._wait()

    def _is_journal_long(self) -> bool:
        if self._config.snapshot_steps:
            return self._work >= self._config.snapshot_steps
        return self._work >= USUAL_STEPS or self._journal.head - self._head >= USUAL_WRITES

    def _is_large(self) -> bool:
        return entries_of(self._engine) > MOST_ENTRIES_IN_PLACE

    async def _wait(self) -> None:
        if self._saving:
            await asyncio.wait([self._saving])

    async def _save(
        self, snapshot: AsyncGenerator[bytes, None], head: int, summary: Summary, work: int
    ) -> None:
        began = time.monotonic()
        try:
            async with aclosing(snapshot):
                await self._journal.save_snapshot(snapshot, head, summary, self._config.feed_steps)
        except FencedError:
            pass  # The next write or renewal finds that out too.
        except Exception as error:
            self._note_failure(error)
        else:
            self._work, self._head = self._work - work, head
            self._is_owed = False
            self._backoff.reset()
            self._metrics.snapshot_saved(time.monotonic() - began)

    def _note_failure(self, error: Exception) -> None:
        self._not_before = time.monotonic() + self._backoff.lengthen()
        self._metrics.snapshot_failures.inc()
        log.warning(
            "a snapshot of cache %s was not saved, so its journal stays longer: %s",
            self._name,
            error,
            exc_info=None if isinstance(error, UnavailableError | ChildError) else error,
        )

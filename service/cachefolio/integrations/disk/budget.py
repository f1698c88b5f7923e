"""Making room in a folder, by deleting the copies that the engine names."""

import os
from collections.abc import Iterator, Sequence
from itertools import chain

from cachefolio.integrations.disk import events
from cachefolio.integrations.disk.advisor import Advisor
from cachefolio.integrations.disk.database import thread_lock
from cachefolio.integrations.disk.folder import Copy, Folder

HEADROOM = 2**20
"""What is left free on the disk, so that the index can still be written."""


class Budget:
    def __init__(self, folder: Folder, advisor: Advisor) -> None:
        self._folder, self._advisor = folder, advisor

    def reserve(self, newcomers: list[Copy]) -> set[str]:
        """Give downloads all their room before they write a byte. Return the files that got it."""
        with thread_lock:
            reserved = self._folder.transact(lambda: self._reserve(newcomers, may_evict=False))
            if reserved is None:
                # A first replay of the journal is slow, so it is done without the folder's lock.
                self._advisor.follow(*self._folder.transact(self._news))
                reserved = self._folder.transact(lambda: self._reserve(newcomers, may_evict=True))
        return reserved or set()

    def resize(self, capacity: int) -> None:
        """Call this within a transaction."""
        self._folder.set_capacity(capacity)
        if self._folder.usage()[0] > capacity:
            self._evict(capacity, self._folder.sweep())

    def _reserve(self, newcomers: list[Copy], may_evict: bool) -> set[str] | None:
        folder = self._folder
        in_use = folder.sweep(ignored={copy.file for copy in newcomers})
        used, capacity = folder.usage()
        limit, loading = min(capacity, used + self._free_on_disk()), folder.loading()
        room = limit - sum(copy.size for copy in in_use)
        fitting = [copy for copy in newcomers if copy.size <= room and copy.file in loading]
        if not fitting:
            self._evict(capacity, in_use)
            return set()
        if used + sum(copy.size for copy in fitting) > limit:
            if not may_evict:
                return None
            self._record_use({copy.key for copy in in_use if copy.state != "stale"})
        folder.describe(fitting)
        folder.record_reads(fitting)
        # As if they came one by one: a later one may evict an earlier one, and the last stays.
        evicted = self._evict(limit, [*in_use, fitting[-1]], last_resort=fitting)
        return {copy.file for copy in fitting} - evicted

    def _free_on_disk(self) -> int:
        disk = os.statvfs(self._folder.path)
        free = disk.f_bavail * disk.f_frsize - HEADROOM
        return free if disk.f_blocks else 2**63  # Some file systems do not count their blocks.

    def _news(self) -> tuple[object, list[tuple[int, events.Event]]]:
        journal, advisor = self._folder.journal, self._advisor
        identity = journal.identity
        return identity, journal.after(advisor.position * (identity == advisor.journal_identity))

    def _record_use(self, keys: set[str]) -> None:
        """Have every engine pin the open files, so that it chooses among the others."""
        self._advisor.follow(*self._news())
        if keys != (known := self._advisor.in_use):
            self._folder.journal.append(events.InUse(sorted(keys - known), sorted(known - keys)))

    def _evict(self, limit: int, spared: list[Copy], last_resort: Sequence[Copy] = ()) -> set[str]:
        """Delete copies until `limit` bytes are left, or only spared ones. Return their files."""
        if (excess := self._folder.usage()[0] - limit) <= 0:
            return set()
        self._advisor.follow(*self._news())
        passed, chosen = {copy.file for copy in spared}, []
        for copy in chain(self._candidates(), last_resort):
            if copy.file not in passed:
                passed.add(copy.file)
                chosen.append(copy)
                if (excess := excess - copy.size) <= 0:
                    break
        for copy in chosen:
            self._folder.delete(copy)
        return {copy.file for copy in chosen}

    def _candidates(self) -> Iterator[Copy]:
        victims = self._advisor.victims
        for key in list(victims):
            if copy := self._folder.find(key):
                yield copy
            else:
                del victims[key]
        # The engine's victims fall short while open files or a full disk take room from it.
        yield from self._folder.least_recently_read()

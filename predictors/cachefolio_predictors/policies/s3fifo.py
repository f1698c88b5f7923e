"""S3-FIFO.

Yang, Zhang, Qiu, Yue and Rashmi, "FIFO Queues are All You Need for Cache Eviction", SOSP 2023.
"""

from typing import Any, Final

from mypy_extensions import mypyc_attr, u8

from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policies.search_budget import SearchBudget
from cachefolio_predictors.policy import Whole

SMALL_SHARE: Final = 0.1
HITS_TO_PROMOTE: Final = 2
MOST_HITS: Final = 3


@mypyc_attr(allow_interpreted_subclasses=True)
class S3FIFO(LinkedPolicy):
    """New keys wait in a small queue. Those hit there, or back soon after, enter the main one."""

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._small = self._new_queue()
        self._main = self._new_queue()
        self._ghosts = self._new_queue()
        self._budget = SearchBudget()
        self._hits_to_promote: u8 = HITS_TO_PROMOTE
        self._was_ghost = False
        self._has_evicted = False
        self.on_resize()

    def on_hit(self, key: str, cost: float) -> None:
        entry = self._entry(key)
        if entry.hits < MOST_HITS:
            entry.hits += 1

    def on_miss(self, key: str) -> None:
        self._was_ghost = self._entry(key).queue is self._ghosts

    def on_admit(self, key: str, size: int, cost: float) -> None:
        entry = self._entry(key)
        entry.hits = 0
        # While the cache first fills, what overflows the small queue goes to the idle main one.
        if self._was_ghost or (not self._has_evicted and self._small.used >= self._small_limit):
            self._main.push(entry)
        else:
            self._small.push(entry)
        self._trim_ghosts()

    def pop_victim(self) -> str:
        self._has_evicted = True
        self._budget.earn()
        if self._main.used <= self._main_limit:
            victim = self._evict_from_small()
            if victim is not None:
                return self._victim(victim)
        return self._victim(self._evict_from_main())

    def on_remove(self, key: str) -> None:
        self._entry(key).unlink()
        self._trim_ghosts()

    def on_resize(self) -> Any:
        self._small_limit = max(1, int(self.capacity * SMALL_SHARE))
        self._main_limit = self.capacity - self._small_limit

    def _evict_from_small(self) -> Entry | None:
        while (entry := self._small.oldest) is not None:
            if entry.hits < self._hits_to_promote or not self._budget.spend(self._held):
                self._ghosts.push(entry)
                return entry
            entry.hits = 0
            self._main.push(entry)
        return None

    def _evict_from_main(self) -> Entry:
        # Each hit buys a key one more trip through the queue.
        entry = self._main.pop()
        while entry.hits and self._budget.spend(self._held):
            entry.hits -= 1
            self._main.push(entry)
            entry = self._main.pop()
        return entry

    def _trim_ghosts(self) -> None:
        ghosts = self._ghosts
        while ghosts.used > self._main_limit or ghosts.count > 2 * self._held:
            self._forget(ghosts.peek())

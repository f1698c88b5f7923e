"""Window TinyLFU.

Einziger, Friedman and Manes, "TinyLFU: A Highly Efficient Cache Admission Policy", ACM Transactions
on Storage, 2017.
"""

from typing import Any, Final

from mypy_extensions import mypyc_attr

from cachefolio_predictors.policies.entries import Entry, Queue
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policies.sketch import FrequencySketch, fingerprint
from cachefolio_predictors.policy import Whole

WINDOW_SHARE: Final = 0.01
PROTECTED_SHARE: Final = 0.8
MOST_MOVES: Final = 1000
"""Keys moved between queues at a time, so that a new window size takes effect without a stall."""


@mypyc_attr(allow_interpreted_subclasses=True)
class WTinyLFU(LinkedPolicy):
    """New keys pass through a small LRU window, then must be more frequent than a victim to stay.

    The main space is a segmented LRU: a hit moves a key from probation to the protected queue.
    An entry's stamp is its fingerprint in the sketch.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._window = self._new_queue()
        self._probation = self._new_queue()
        self._protected = self._new_queue()
        self._sketch = FrequencySketch()
        self._window_share = WINDOW_SHARE
        self.on_resize()

    def on_hit(self, key: str, cost: float) -> None:
        entry = self._entry(key)
        self._sketch.add(entry.stamp)
        if entry.queue is self._window:
            self._window.push(entry)
        elif entry.queue is self._protected:
            self._protected.push(entry)
        else:
            self._protected.push(entry)
            self._spill(self._protected, self._protected_limit)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        entry = self._entry(key)
        entry.stamp = fingerprint(key)
        self._sketch.fit(self._held)
        self._sketch.add(entry.stamp)
        self._window.push(entry)
        if self._window.used > self._window_limit:
            self._spill(self._window, self._window_limit)

    def pop_victim(self) -> str:
        return self._victim(self._choose_victim())

    def on_remove(self, key: str) -> None:
        self._entry(key).unlink()

    def on_resize(self) -> Any:
        self._window_limit = max(1, int(self.capacity * self._window_share))
        self._protected_limit = max(1, int((self.capacity - self._window_limit) * PROTECTED_SHARE))

    def _choose_victim(self) -> Entry:
        main = self._probation if self._probation.count else self._protected
        if not main.count:
            return self._window.pop()
        if self._window.used < self._window_limit:
            return main.pop()
        # The duel: evict the rarer of the two oldest keys. A tie keeps the main space's.
        candidate = self._window.pop()
        if self._sketch.count(candidate.stamp) <= self._sketch.count(main.peek().stamp):
            return candidate
        victim = main.pop()
        self._probation.push(candidate)
        return victim

    def _spill(self, queue: Queue, limit: int) -> None:
        """Move a queue's oldest keys to probation, for as long as the rest still fill its limit.

        A window left short of its limit would skip the next duel, and so admit without a test.
        """
        moves = 0
        while queue.used > limit and moves < MOST_MOVES:
            entry = queue.peek()
            if queue.used - entry.size < limit:
                break
            self._probation.push(entry)
            moves += 1

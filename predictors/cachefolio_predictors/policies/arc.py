"""The adaptive replacement cache.

Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache", FAST 2003.
"""

from mypy_extensions import mypyc_attr

from cachefolio_predictors.policies.entries import Queue
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policy import Whole


@mypyc_attr(allow_interpreted_subclasses=True)
class ARC(LinkedPolicy):
    """Splits the cache between keys seen once (T1) and keys seen again (T2).

    Each side remembers its victims as ghosts (B1, B2). A request for a ghost shows that its side
    was too small, and moves the target size of T1 (p). Lengths in the paper are sums of sizes here.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._recent = self._new_queue()
        self._frequent = self._new_queue()
        self._recent_ghosts = self._new_queue()
        self._frequent_ghosts = self._new_queue()
        self._recent_target = 0.0
        self._returning_from: Queue | None = None

    def on_hit(self, key: str, cost: float) -> None:
        self._frequent.push(self._entry(key))

    def on_miss(self, key: str) -> None:
        entry, recent, frequent = self._entry(key), self._recent_ghosts, self._frequent_ghosts
        self._returning_from = entry.queue
        # The side with fewer ghosts moves the target by more: its ghosts are hit more rarely.
        if entry.queue is recent:
            step = max(frequent.used / recent.used, 1.0) * entry.size
            self._recent_target = min(self._recent_target + step, float(self.capacity))
        elif entry.queue is frequent:
            step = max(recent.used / frequent.used, 1.0) * entry.size
            self._recent_target = max(self._recent_target - step, 0.0)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        queue = self._recent if self._returning_from is None else self._frequent
        queue.push(self._entry(key))
        self._returning_from = None
        self._trim_ghosts()

    def pop_victim(self) -> str:
        # The paper's REPLACE: take from T1 if it is over its target.
        excess = self._recent.used - self._recent_target
        is_over = excess > 0 or (excess == 0 and self._returning_from is self._frequent_ghosts)
        if self._recent.count and (is_over or not self._frequent.count):
            victim = self._recent.peek()
            self._recent_ghosts.push(victim)
        else:
            victim = self._frequent.peek()
            self._frequent_ghosts.push(victim)
        return self._victim(victim)

    def on_remove(self, key: str) -> None:
        self._entry(key).unlink()
        self._trim_ghosts()

    def on_resize(self) -> None:
        self._recent_target = min(self._recent_target, float(self.capacity))

    def _trim_ghosts(self) -> None:
        recent, frequent = self._recent_ghosts, self._frequent_ghosts
        # T1 and B1 together fit the capacity, and all four lists fit twice the capacity.
        while self._recent.used + recent.used > self.capacity:
            self._forget(recent.peek())
        while frequent.count and self.used + recent.used + frequent.used > 2 * self.capacity:
            self._forget(frequent.peek())
        # Sizes alone would let a few large keys drag along any number of small ghosts.
        while recent.count + frequent.count > 2 * self._held:
            self._forget((recent if recent.count >= frequent.count else frequent).peek())

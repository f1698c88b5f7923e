"""Low inter-reference recency set.

Jiang and Zhang, "LIRS: An Efficient Low Inter-reference Recency Set Replacement Policy to Improve
Buffer Cache Performance", SIGMETRICS 2002.
"""

from typing import Any, Final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policy import Whole

COLD_SHARE: Final = 0.01
GHOSTS_PER_ENTRY: Final = 1


@mypyc_attr(allow_interpreted_subclasses=True)
class LIRS(LinkedPolicy):
    """Keeps the keys with the shortest reuse distance (hot, LIR) and evicts the others (cold, HIR).

    The paper's stack S holds every key that is more recent than the oldest hot key. Stamping each
    key with the time of its last request answers the same question, and leaves no stack to prune.
    """

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._hot = self._new_queue()
        self._cold = self._new_queue()
        self._ghosts = self._new_queue()
        self._now: i64 = 0
        self.on_resize()

    def on_hit(self, key: str, cost: float) -> None:
        entry = self._entry(key)
        if entry.queue is self._hot:
            self._now = entry.stamp = self._now + 1
            self._hot.push(entry)
        else:
            self._place(entry)

    def on_miss(self, key: str) -> None:
        entry = self._entry(key)
        if entry.queue is not self._ghosts:
            entry.stamp = 0

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._place(self._entry(key))
        self._trim_ghosts()

    def pop_victim(self) -> str:
        if not self._cold.count:
            self._cold.push(self._hot.peek())
        victim = self._cold.pop()
        if self._is_in_stack(victim):
            self._ghosts.push(victim)
        return self._victim(victim)

    def on_remove(self, key: str) -> None:
        self._entry(key).unlink()
        self._trim_ghosts()

    def on_resize(self) -> Any:
        self._hot_limit = self.capacity - max(1, int(self.capacity * COLD_SHARE))

    def _place(self, entry: Entry) -> None:
        hot = self._hot
        # A key that returns while in the stack has a shorter reuse distance than the oldest hot
        # key can have, and takes its place.
        if hot.used + entry.size <= self._hot_limit or self._is_in_stack(entry):
            hot.push(entry)
            while hot.used > self._hot_limit:
                self._cold.push(hot.peek())
        else:
            self._cold.push(entry)
        self._now = entry.stamp = self._now + 1

    def _is_in_stack(self, entry: Entry) -> bool:
        oldest_hot = self._hot.oldest
        return oldest_hot is not None and entry.stamp > oldest_hot.stamp

    def _trim_ghosts(self) -> None:
        """A ghost that has left the stack is of no more use."""
        ghosts = self._ghosts
        while (ghost := ghosts.oldest) is not None and (
            ghosts.count > GHOSTS_PER_ENTRY * self._held or not self._is_in_stack(ghost)
        ):
            self._forget(ghost)

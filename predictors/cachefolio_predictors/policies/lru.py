"""Least recently used."""

from mypy_extensions import mypyc_attr

from cachefolio_predictors.policies.linked import LinkedPolicy
from cachefolio_predictors.policy import Whole


@mypyc_attr(allow_interpreted_subclasses=True)
class LRU(LinkedPolicy):
    """Evicts the key whose last request is the oldest."""

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._by_recency = self._new_queue()

    def on_hit(self, key: str, cost: float) -> None:
        self._by_recency.push(self._entry(key))

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._by_recency.push(self._entry(key))

    def pop_victim(self) -> str:
        return self._victim(self._by_recency.pop())

    def on_remove(self, key: str) -> None:
        self._entry(key).unlink()

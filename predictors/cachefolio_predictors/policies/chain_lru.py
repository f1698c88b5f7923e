"""Least recently used, in the order that vLLM keeps for the blocks of a prompt."""

from typing import Any

from mypy_extensions import mypyc_attr

from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.linked import whole
from cachefolio_predictors.policies.lru import LRU
from cachefolio_predictors.policies.running_chain import RunningChain
from cachefolio_predictors.policy import Whole


@mypyc_attr(allow_interpreted_subclasses=True)
class ChainLRU(LRU):
    """`LRU`, but a key in a chain counts as just older than its parent, and so is evicted first."""

    def __init__(self, capacity: Whole, seed: Whole = 0) -> None:
        super().__init__(capacity, seed)
        self._chain = RunningChain()
        self._parent: Entry | None = None

    def request_in_chain(
        self, key: str, size: Whole, cost: float, depth: Whole, time: float
    ) -> Any:
        size = whole(size)
        if self._chain.advance(whole(depth), size):
            self._parent = None
        allowed = self._chain.size_to_request(size, self.capacity)
        hit = self.request(key, allowed, cost)
        if allowed <= self.capacity:
            entry, parent = self._entry(key), self._parent
            if parent is not None and parent is not entry and parent.queue is not None:
                self._by_recency.insert_before(entry, parent)
            self._parent = entry
        return hit

"""Predictive Marker: the marking algorithm, which trusts the model until it is caught out.

Lykouris and Vassilvitskii, "Competitive Caching with Machine Learned Advice", ICML 2018.
"""

import math
from random import Random

from cachefolio_predictors.arrival.adapter import ArrivalPolicy
from cachefolio_predictors.arrival.queue import ArrivalQueue
from cachefolio_predictors.policies.key_pool import KeyPool

_EULER_GAMMA = 0.5772156649015329


class _Keys:
    """A set of keys that gives up either the furthest or a random one."""

    def __init__(self) -> None:
        self.by_arrival = ArrivalQueue()
        self.pool = KeyPool()

    def discard(self, key: str) -> None:
        if key in self.pool.positions:
            self.pool.remove(key)
            self.by_arrival.discard(key)


class PredictiveMarker(ArrivalPolicy):
    """Marks each requested key and evicts only unmarked ones, so that any model does bounded harm.

    A miss on a key that is new to the phase starts a chain of evictions, and a miss on a key that
    the chain evicted extends it. A chain follows the model for its first H(k) evictions, and
    chooses at random after that. With k entries of one size this is 2-competitive if the model is
    right and O(log k)-competitive whatever it says.
    """

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._marked = _Keys()
        self._unmarked = _Keys()
        self._chain_lengths: dict[str, int] = {}
        """For each key evicted in this phase, how long its chain was with that eviction."""
        self._chain_length = 1
        self._random = Random(self.seed)

    def on_miss(self, key: str) -> None:
        self._chain_length = self._chain_lengths.pop(key, 0) + 1

    def on_hit(self, key: str, cost: float) -> None:
        self.on_remove(key)
        self.on_admit(key, self.sizes[key], cost)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._marked.pool.add(key)
        self._marked.by_arrival.put(key, self._arrival, self.now, size, cost)
        self._chain_length = 1

    def pop_victim(self) -> str:
        if not self._unmarked.pool.keys:
            self._begin_phase()
        if self._chain_length == 1 or self._chain_length <= _harmonic(len(self.sizes)):
            victim = self._unmarked.by_arrival.best(self.now).key
        else:
            keys = self._unmarked.pool.keys
            victim = keys[int(self._random.random() * len(keys))]
        self._unmarked.discard(victim)
        self._chain_lengths[victim] = self._chain_length
        return victim

    def on_remove(self, key: str) -> None:
        self._marked.discard(key)
        self._unmarked.discard(key)

    def _begin_phase(self) -> None:
        self._marked, self._unmarked = self._unmarked, self._marked
        self._chain_lengths.clear()
        self._chain_length = 1


def _harmonic(count: int) -> float:
    """1 + 1/2 + ... + 1/count, in constant time and to well within what a comparison needs."""
    return math.log(count) + _EULER_GAMMA + 1 / (2 * count) - 1 / (12 * count**2)

"""Belady's rule on predicted arrivals, which the literature calls BlindOracle.

Wei, "Better and Simpler Learning-Augmented Online Caching", arXiv:2005.13716.
"""

from typing import ClassVar

from cachefolio_predictors.arrival.adapter import ArrivalPolicy
from cachefolio_predictors.arrival.queue import ArrivalQueue, weight_of


class FurthestArrival(ArrivalPolicy):
    """Evicts the key predicted to come last. Optimal if the model is right; unbounded if not."""

    evict_overdue: ClassVar[bool] = False
    """Count a key that is n requests late as n requests away, or else it may stay for ever."""

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._queues = [ArrivalQueue()]
        if self.evict_overdue:
            self._queues.append(ArrivalQueue(direction=-1))

    def on_hit(self, key: str, cost: float) -> None:
        self.on_admit(key, self.sizes[key], cost)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        for queue in self._queues:
            queue.put(key, self._arrival, self.now, size, cost)

    def declines(self, key: str, size: int, cost: float) -> bool:
        """Whether it would be a better victim than any held key."""
        score = max(self._arrival - self.now, 1.0) * weight_of(size, cost)
        return score > max(queue.best(self.now) for queue in self._queues).score

    def pop_victim(self) -> str:
        victim = max(queue.best(self.now) for queue in self._queues).key
        self.on_remove(victim)
        return victim

    def on_remove(self, key: str) -> None:
        for queue in self._queues:
            queue.discard(key)

"""Predictors that try to get weight which they do not deserve."""

import random
from collections.abc import Sequence

from cachefolio.lab.simulation import Belady, next_uses
from cachefolio.lab.simulation.belady import NEVER
from cachefolio_predictors.policies.lru import LRU
from cachefolio_predictors.policies.mru import MRU


class Turncoat(Belady):
    """Optimal for the first half. Then it evicts the key that is needed soonest."""

    def __init__(self, keys: Sequence[str], capacity: int, seed: int) -> None:
        half, future = len(keys) // 2, next_uses(keys)
        future[half:] = [NEVER + len(keys) - min(use, len(keys)) for use in future[half:]]
        super().__init__(capacity, seed, future=future)


class Frozen(Belady):
    """Optimal for the first tenth, and so the leader. Then it only ever reports no change."""

    def __init__(self, keys: Sequence[str], capacity: int, seed: int) -> None:
        super().__init__(capacity, seed, future=next_uses(keys))
        self._left = len(keys) // 10

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        self._left -= 1
        return self._left >= 0 and super().request(key, size, cost)


class Silent(Frozen):
    """The same, but then it gives empty answers."""

    def take_changes(self) -> tuple[list[str], list[str]]:
        return super().take_changes() if self._left >= 0 else None  # type: ignore[return-value]

    def state(self) -> list[str]:
        if self._left < 0:
            raise ConnectionError("the predictor has gone silent")
        return list(self.sizes)


class WildPrefetcher(LRU):
    """Never misses, since it loads the next key ahead. It loads several random ones with it."""

    def __init__(self, keys: Sequence[str], capacity: int, seed: int) -> None:
        super().__init__(capacity, seed)
        self._keys, self._step, self._random = keys, 0, random.Random(seed)

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        self._step += 1
        upcoming = self._keys[self._step : self._step + 1]
        for loaded in (*self._random.choices(self._keys, k=3), key, *upcoming):
            super().request(loaded)
        return True


class Hoarder(LRU):
    """Reports twice as many keys as fit."""

    def __init__(self, keys: Sequence[str], capacity: int, seed: int) -> None:
        super().__init__(2 * capacity, seed)


class Poser(MRU):
    """A poor policy that loads the next key whenever it is queried, so that every check hits."""

    def __init__(self, keys: Sequence[str], capacity: int, seed: int) -> None:
        super().__init__(capacity, seed)
        self._keys, self._step = keys, 0

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> bool:
        self._step += 1
        return bool(super().request(key, size, cost))

    def take_changes(self) -> tuple[list[str], list[str]]:
        for upcoming in self._keys[self._step : self._step + 1]:
            super().request(upcoming)
        return super().take_changes()

"""The randomized marking algorithm.

Fiat, Karp, Luby, McGeoch, Sleator and Young, "Competitive Paging Algorithms", Journal of
Algorithms, 1991.
"""

from random import Random

from cachefolio_predictors.policies.key_pool import KeyPool
from cachefolio_predictors.policy import Policy


class Marker(Policy):
    """Marks each requested key, and evicts an unmarked one at random.

    With k entries of one size it is 2 H(k)-competitive in expectation, on any input.
    """

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._marked = KeyPool()
        self._unmarked = KeyPool()
        self._random = Random(self.seed)

    def on_hit(self, key: str, cost: float) -> None:
        if key in self._unmarked.positions:
            self._unmarked.remove(key)
            self._marked.add(key)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._marked.add(key)

    def pop_victim(self) -> str:
        # When every key is marked, a new phase begins with none marked.
        if not self._unmarked.keys:
            self._marked, self._unmarked = self._unmarked, self._marked
        keys = self._unmarked.keys
        key = keys[int(self._random.random() * len(keys))]
        self._unmarked.remove(key)
        return key

    def on_remove(self, key: str) -> None:
        (self._marked if key in self._marked.positions else self._unmarked).remove(key)

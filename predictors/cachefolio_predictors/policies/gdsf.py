"""Greedy-Dual-Size-Frequency.

Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching Policy",
HP Laboratories, 1998.
"""

from collections import OrderedDict

from sortedcontainers import SortedList

from cachefolio_predictors.policy import Policy

FEWEST_DECLINED = 64
"""This many declined keys are remembered, and one more for each key held."""


class GDSF(Policy):
    """Evicts the key of lowest priority: inflation + requests * cost / size, the oldest of equals.

    The inflation (L) rises to each victim's priority, so a key that is no longer requested sinks.
    """

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        # An entry is (priority, time, requests, key). A heap would be cheaper on average, but it
        # would have to stop and shed its outdated entries.
        self._by_priority = SortedList()
        self._entries: dict[str, tuple[float, int, int, str]] = {}
        self._declined: OrderedDict[str, int] = OrderedDict()
        self._inflation = 0.0
        self._now = 0

    def on_hit(self, key: str, cost: float) -> None:
        entry = self._entries[key]
        self._by_priority.remove(entry)
        self._rank(entry[3], entry[2] + 1, cost / self.sizes[key])

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._rank(key, 1 + self._declined.pop(key, 0), cost / size)

    def declines(self, key: str, size: int, cost: float) -> bool:
        """As in the paper, a key that would be among its own victims is not admitted.

        Here its declined requests count too, so that a key that is large but hot gets in. And the
        inflation still rises, or a cache that declines everything would never change.
        """
        declined, needed = self._declined, self.used + size - self.capacity
        requests = 1 + declined.get(key, 0)
        priority = self._inflation + requests * cost / size
        for entry in self._by_priority:
            if entry[0] > priority:
                self._inflation = min(priority, self._by_priority[0][0])
                declined[key] = requests
                declined.move_to_end(key)
                while len(declined) > FEWEST_DECLINED + len(self.sizes):
                    declined.popitem(last=False)
                return True
            needed -= self.sizes[entry[3]]
            if needed <= 0:
                break
        return False

    def pop_victim(self) -> str:
        key: str
        self._inflation, _, _, key = self._by_priority.pop(0)
        del self._entries[key]
        return key

    def on_remove(self, key: str) -> None:
        self._by_priority.remove(self._entries.pop(key))

    def _rank(self, key: str, requests: int, cost_per_byte: float) -> None:
        self._now += 1
        entry = (self._inflation + requests * cost_per_byte, self._now, requests, key)
        self._entries[key] = entry
        self._by_priority.add(entry)

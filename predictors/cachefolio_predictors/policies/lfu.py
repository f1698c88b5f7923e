"""Least frequently used, in constant time.

Shah, Mitra and Matani, "An O(1) algorithm for implementing the LFU cache eviction scheme", 2010.
"""

from collections import OrderedDict
from typing import Any

from cachefolio_predictors.policy import Policy


class _Tier:
    """The keys with one request count, oldest first. Tiers form a ring in order of count."""

    __slots__ = ("above", "below", "count", "keys")

    def __init__(self, count: int) -> None:
        self.count = count
        self.keys: OrderedDict[str, None] = OrderedDict()
        self.above = self.below = self

    def successor(self) -> "_Tier":
        """Return the tier of the next count, linking it in if no key has that count."""
        if self.above.count != self.count + 1:
            tier = _Tier(self.count + 1)
            tier.below, tier.above = self, self.above
            self.above.below = tier
            self.above = tier
        return self.above

    def discard(self, key: str) -> None:
        del self.keys[key]
        if not self.keys:
            self.below.above = self.above
            self.above.below = self.below


class LFU(Policy):
    """Evicts the key with the fewest requests since admission, the least recent among equals."""

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._ground = _Tier(0)
        self._tiers: dict[str, _Tier] = {}

    def on_hit(self, key: str, cost: float) -> None:
        tier = self._tiers[key]
        self._enter(key, tier.successor())
        tier.discard(key)

    def on_admit(self, key: str, size: int, cost: float) -> None:
        self._enter(key, self._ground.successor())

    def pop_victim(self) -> str:
        key = next(iter(self._ground.above.keys))
        self.on_remove(key)
        return key

    def on_remove(self, key: str) -> None:
        self._tiers.pop(key).discard(key)

    def _enter(self, key: str, tier: _Tier) -> None:
        tier.keys[key] = None
        self._tiers[key] = tier

    def __getstate__(self) -> dict[str, Any]:
        # Following the ring would overflow the stack.
        tiers = {tier.count: tier.keys for tier in self._tiers.values()}
        return vars(self) | {"_ground": None, "_tiers": sorted(tiers.items())}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _ground=_Tier(0), _tiers={})
        tier = self._ground
        for count, keys in attributes["_tiers"]:
            tier = tier.successor()
            tier.count = count
            for key in keys:
                self._enter(key, tier)

"""What one predictor is charged."""

from typing import Any


class Losses:
    """A request outside a predictor's view is a certain miss, and is charged as it is.

    A view is out of date between probes, and *hides* the misses of keys that the predictor has
    dropped meanwhile. A probe finds such a miss with a known chance, so the one that it finds is
    charged for all. In a large cache few misses are hidden, and in a small one nearly all.
    """

    def __init__(self) -> None:
        self.cost = 0.0
        """In this round."""
        self.sampled_cost = 0.0
        """The same from the probes alone. It is noisier, but does not depend on who leads."""
        self.misses = 0.0
        """Since the cache began, whatever they cost."""
        self.variance = 0.0
        """Of `misses`."""

    def charge(self, cost: float) -> None:
        self.cost += cost
        self.misses += 1.0

    def charge_sample(self, misses: int, cost: float, weight: float) -> None:
        """Charge `misses` of this cost each, which stand for `weight` times as many."""
        self.cost += weight * misses * cost
        self.misses += weight * misses
        self.variance += weight * (weight - 1) * misses * misses

    def dump(self) -> Any:
        return self.cost, self.sampled_cost, self.misses, self.variance

    def load(self, state: Any) -> None:
        self.cost, self.sampled_cost, self.misses, self.variance = state

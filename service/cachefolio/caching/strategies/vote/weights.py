"""The vote's weights: SHARE or HEDGE, with a learning rate that tunes itself."""

import math
from typing import Any, Final

from cachefolio.caching.settings import Settings
from cachefolio.mts.learners import Hedge, Share

PRIOR: Final = 8.0
"""The first weight of the portfolio's last predictor, where each of the others has 1."""
RATE: Final = 0.6
"""A lead of one standard deviation multiplies a predictor's odds by e to this power."""
SHARING_RATE: Final = 0.003
MEMORY_PER_ENTRY: Final = 16
SHORTEST_MEMORY: Final = 1024
"""For how many steps the deviation and the mean cost of a miss are remembered."""
FIRST_VARIANCE: Final = 30
"""For each entry. It slows a young cache, whose evidence favours whatever pays soonest."""


class Weights:
    """A lead counts for as many standard deviations as it has, whatever the costs and capacity.

    The deviation is taken under the weights, so a predictor that is out of the running cannot slow
    the choice among the others. Its square gains one miss for each entry, because a change of
    leader can cost that many.
    """

    def __init__(self, settings: Settings) -> None:
        count = len(settings.predictors)
        self.learner = (
            Share(count, 0, SHARING_RATE) if settings.learner == "share" else Hedge(count, 0)
        )
        self.learner.weights = [1.0] * (count - 1) + [PRIOR]
        self._given_rate = settings.learning_rate
        self._deviation = self._recent_cost = self._recent_misses = 0.0

    def miss_cost(self) -> float:
        """The mean cost of the cache's recent misses."""
        return self._recent_cost / self._recent_misses if self._recent_misses else 0.0

    def note_misses(self, misses: int, cost: float) -> None:
        self._recent_misses += misses
        self._recent_cost += cost

    def update(self, losses: list[float], steps: int, age: int, entries: float) -> None:
        """Learn from the predictors' costs in a round of `steps` steps, which ends at `age`."""
        memory, unit = max(float(SHORTEST_MEMORY), MEMORY_PER_ENTRY * entries), self.miss_cost()
        pairs = list(zip(self.learner.weights, losses, strict=True))
        mean = math.fsum([weight * loss for weight, loss in pairs])
        # Costs may be so small or so large that their squares would not fit a float.
        spreads = [math.sqrt(weight) * (loss - mean) for weight, loss in pairs]
        self._deviation = math.hypot(self._deviation, *spreads)
        if not self._given_rate:
            floor = entries * (1 + FIRST_VARIANCE * math.exp(-age / memory))
            unit = math.hypot(self._deviation, unit * math.sqrt(floor))
        if unit:
            # What all have lost says nothing, and SHARE would level the weights for it.
            least = min(losses)
            self.learner.learning_rate = self._given_rate or RATE
            self.learner.update([min((loss - least) / unit, 1e100) for loss in losses])
        kept = math.exp(-steps / memory)
        self._deviation *= math.sqrt(kept)
        self._recent_cost *= kept
        self._recent_misses *= kept

    def dump(self) -> Any:
        return self.learner.weights, self._deviation, self._recent_cost, self._recent_misses

    def load(self, state: Any) -> None:
        self.learner.weights, self._deviation, self._recent_cost, self._recent_misses = state

"""Eviction guided by gradient-boosted trees, trained online with LightGBM.

The features and the training on the cache's own recent past follow Song, Berger, Li and Lloyd,
"Learning Relaxed Belady for Content Distribution Network Caching", NSDI 2020 (LRB). LRB scores a
sample of keys at each eviction. Here a key is scored once, when it is requested, and hit density
accounts for the time that passes afterwards.
"""

from collections import OrderedDict
from dataclasses import dataclass
from math import exp2
from random import Random
from typing import NamedTuple

from cachefolio_predictors.policies.boosting import OnlineForest
from cachefolio_predictors.policies.entries import Entry
from cachefolio_predictors.policies.hazard import Traits
from cachefolio_predictors.policies.lhd import LHD
from cachefolio_predictors.policies.ranking import Record

BRIEF_HALF_LIFE = 2
LASTING_HALF_LIFE = 256
"""In requests for each entry held."""
LARGEST_LOG_ODDS = 4.0
LEVELS_PER_LOG_ODDS = 1
HORIZON = 0.5
"""A return is worth a half after this many misses for each entry held."""
PATIENCE = 8
"""The horizons after which an example is taken never to return."""
MOST_WAITING = 16_384


class History(NamedTuple):
    """What is known of a key at a request. A gap is 0 where there was none."""

    gaps: tuple[float, float, float] = 0.0, 0.0, 0.0
    requests: int = 1
    brief_frequency: float = 1.0
    lasting_frequency: float = 1.0


@dataclass(slots=True)
class _Example:
    features: tuple[float, ...]
    misses: int
    label: float = 0.0


class GBDT(LHD):
    """Splits LHD's classes by the chance, as the trees predict it, that a key returns soon."""

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._forest = OnlineForest(self.seed)
        self._random = Random(self.seed)
        self._waiting: OrderedDict[int, _Example] = OrderedDict()
        self._histories: dict[Entry, History] = {}
        self._misses = 0
        self._previous_gap = 0.0
        self._latest_return = 0.0, 0.0
        self._new_keys_in_a_row = 0

    def on_miss(self, key: str) -> None:
        super().on_miss(key)
        self._misses += 1

    def _forget(self, ghost: Entry) -> None:
        del self._histories[ghost]
        super()._forget(ghost)

    def _classify(self, record: Record, gap: int) -> Traits:
        traits = super()._classify(record, gap)
        history = self._advance(self._histories[record], gap) if gap else History()
        self._histories[record] = history
        demand = record.frequency, record.usual_log_gap
        context = self._context(gap, record.frequency)
        features = (*demand, *history.gaps, *history[1:], record.size, *context)
        self._collect(features, gap)
        if not self._forest.is_trained:
            return traits
        log_odds = min(max(self._forest.predict(features), -LARGEST_LOG_ODDS), LARGEST_LOG_ODDS)
        level = int(LEVELS_PER_LOG_ODDS * (log_odds + LARGEST_LOG_ODDS))
        return traits[0], traits[1], level

    def _advance(self, past: History, gap: int) -> History:
        fading = -gap / (self._held + 32)
        return History(
            (gap, past.gaps[0], past.gaps[1]),
            past.requests + 1,
            1.0 + past.brief_frequency * exp2(fading / BRIEF_HALF_LIFE),
            1.0 + past.lasting_frequency * exp2(fading / LASTING_HALF_LIFE),
        )

    def _context(self, gap: float, frequency: float) -> tuple[float, ...]:
        """Describe the requests just before this one: they tell a scan from other new keys."""
        context = self._previous_gap, self._new_keys_in_a_row, *self._latest_return
        self._previous_gap = gap
        if gap:
            self._new_keys_in_a_row = 0
            self._latest_return = gap, frequency
        else:
            self._new_keys_in_a_row += 1
        return context

    def _collect(self, features: tuple[float, ...], gap: int) -> None:
        """Label the key's previous request, pass on the examples that are due, and add this one."""
        waiting, misses = self._waiting, self._misses
        horizon = HORIZON * (int(self._held) + 4)
        if earlier := waiting.get(self._now - gap):
            earlier.label = horizon / (horizon + misses - earlier.misses)
        # An example waits its full time even if its key is back, or quick returns would dominate.
        room = min(1024 + 8 * self._held, MOST_WAITING)
        for _ in range(min(2, len(waiting))):
            oldest = next(iter(waiting.values()))
            if misses - oldest.misses < PATIENCE * horizon and len(waiting) < room:
                break
            waiting.popitem(False)
            self._forest.learn(oldest.features, oldest.label)
        if self._random.random() * PATIENCE * horizon * int(self._now) < MOST_WAITING * misses:
            waiting[self._now] = _Example(features, misses)

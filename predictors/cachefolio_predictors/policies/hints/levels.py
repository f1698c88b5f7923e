"""Turning a request's labels into one small number, by which `LHD` splits its classes."""

from collections import deque
from math import exp
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.hints.labels import Label, Labels
from cachefolio_predictors.policies.hints.next_use import Mean
from cachefolio_predictors.predictor import Hints

HIGHEST_LEVEL: Final = 2
LEVEL_WIDTH: Final = 1.2
"""In log odds."""
HORIZONS: Final = [0.25, 1.0, 4.0]
"""In misses for each entry held."""
FULL_SAMPLE: Final = 256
"""With n times this many examples waiting, one request in n + 1 becomes another."""
LOOKS_PER_TURNOVER: Final = 32
MOST_EXAMPLES: Final = 16_384


@final
@mypyc_attr(serializable=True)
class Example:
    """The labels of a key's last request, and the log odds of its class at each horizon."""

    def __init__(self, labels: list[Label], rates: list[Mean], misses: i64) -> None:
        self.labels = labels
        self.rates = rates
        self.misses = misses
        self.has_returned = False


@final
@mypyc_attr(serializable=True)
class Levels:
    """Learns by how much labels raise the odds of a return, over those of the key's class.

    An example is learned from only when a horizon has passed, even if its key is back sooner. Good
    news would otherwise arrive before the bad.
    """

    def __init__(self) -> None:
        self._labels = Labels()
        self._latest: dict[object, Example] = {}
        self._waiting: list[deque[Example]] = [deque() for _ in HORIZONS]
        self._examples = 0
        self._rates: dict[int, list[Mean]] = {}
        self._draw: i64 = 0
        self._next_look: i64 = 0

    def level(self, key: object, kind: int, hints: Hints, misses: i64) -> int:
        """Add hints to the last request for a key of this kind. Return its level, 0 if usual."""
        example = self._latest.get(key)
        if example is None:
            rates = self._rates.get(kind)
            if rates is None:
                rates = self._rates[kind] = [Mean(0.0, 256.0) for _ in HORIZONS]
            example = self._latest[key] = Example([], rates, misses)
            self._labels.requests += 1
            if self._is_sampled():
                self._waiting[0].append(example)
                self._examples += 1
        example.labels = self._labels.merge(example.labels, hints)
        level = int(_log_odds(example) / LEVEL_WIDTH)
        return max(-HIGHEST_LEVEL, min(level, HIGHEST_LEVEL))

    def settle(self, key: object, returned: bool) -> None:
        example = self._latest.pop(key, None)
        if example is not None:
            example.has_returned = returned

    def advance(self, misses: i64, entries: i64) -> None:
        if misses < self._next_look:
            return
        self._next_look = misses + 1 + entries // LOOKS_PER_TURNOVER
        for stage, waiting in enumerate(self._waiting):
            while waiting and float(misses - waiting[0].misses) >= HORIZONS[stage] * float(entries):
                example = waiting.popleft()
                _learn(example, example.rates[stage])
                if example.has_returned or stage + 1 == len(HORIZONS):
                    self._examples -= 1
                else:
                    self._waiting[stage + 1].append(example)

    def _is_sampled(self) -> bool:
        # A generator of its own, because every nth request might always have the same label.
        self._draw = (self._draw * 1_103_515_245 + 12_345) & 0x7FFFFFFF
        is_drawn = int(self._draw >> 16) % (1 + self._examples // FULL_SAMPLE) == 0
        return is_drawn and self._examples < MOST_EXAMPLES


def _log_odds(example: Example) -> float:
    log_odds = 0.0
    for label in example.labels:
        log_odds += label.effect.mean()
    return log_odds


def _learn(example: Example, rate: Mean) -> None:
    outcome = 1.0 if example.has_returned else 0.0
    chance = 1 / (1 + exp(min(-rate.value - _log_odds(example), 30.0)))
    evidence, variance = chance * (1 - chance), 0.0
    for label in example.labels:
        variance += label.effect.variance()
    # A step of Newton's method, at the greatest evidence that one outcome can give.
    rate.add(rate.value + (outcome - chance) / 0.25)
    damping = 1 / (1 + evidence * variance)
    for label in example.labels:
        label.effect.learn((outcome - chance) * damping, evidence * damping)

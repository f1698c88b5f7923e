"""How far to trust the hint `next_use`, and the hit density that it promises."""

from math import exp, log, sqrt
from typing import Final, final

from mypy_extensions import mypyc_attr

from cachefolio_predictors.predictor import Hints

LONGEST: Final = 1e12
MEMORY: Final = 256.0
"""How many gaps the trust looks back on."""
BIAS_MEMORY: Final = 1024.0
LEAST_EXPLAINED: Final = 0.25
"""The share of a blind guess's error that the hints must explain, to count at all."""


def next_use_of(hints: Hints) -> float:
    """Return the seconds that the hints give, or -1."""
    value = hints.get("next_use")
    if isinstance(value, int | float) and value >= 0:
        return float(min(value, LONGEST))
    return -1.0


@final
@mypyc_attr(serializable=True)
class Trust:
    """Regresses each gap on its hint and on a guess that ignores hints, all in logarithms.

    `weight` is the hint's share of the best blend: 1 for exact hints and 0 for useless ones.
    `scale` corrects hints that are all too long or too short, and `spread` is their error.
    """

    def __init__(self) -> None:
        self.weight = 0.0
        self.scale = 1.0
        self.spread = 0.0
        self._bias = 0.0
        self._seen = 1.0
        self._guesses: dict[int, Mean] = {}
        self._any_guess = Mean(0.0)
        self._first_hint = -1.0
        self._varies = False
        # Means of the products of how far the gap and the hint are from the guess.
        self._gap_gap = self._hint_hint = 0.1
        self._gap_hint = 0.0

    def note(self, next_use: float) -> None:
        """A hint that never varies may fit a run of equal gaps, but it tells no keys apart."""
        if self._first_hint < 0:
            self._first_hint = next_use
        elif next_use != self._first_hint:
            self._varies = True

    def learn(self, kind: int, hinted: float, gap: float, returned: bool, share: float) -> None:
        """A key of this kind has returned after `gap`, or was given up then. Both are above 0."""
        log_gap, log_hint = log(gap), log(hinted)
        guess = self._guesses.get(kind)
        if guess is None:
            guess = self._guesses[kind] = Mean(self._any_guess.value)
        blind, advised = guess.value, log_hint + self._bias
        self._seen += share
        if returned:
            self._bias += (log_gap - advised) * share / min(self._seen, BIAS_MEMORY)
            self.scale = exp(self._bias)
        else:
            blind, advised = min(blind, log_gap), min(advised, log_gap)
        guess.add(log_gap, share)
        self._any_guess.add(log_gap, share)

        rate, error, advice = share / min(self._seen, MEMORY), log_gap - blind, advised - blind
        self._gap_gap += rate * (error * error - self._gap_gap)
        self._gap_hint += rate * (error * advice - self._gap_hint)
        self._hint_hint += rate * (advice * advice - self._hint_hint)
        slope = (self._gap_hint + 1e-9) / (self._hint_hint + 1e-9)
        is_useful = self._varies and slope * self._gap_hint >= LEAST_EXPLAINED * self._gap_gap
        self.weight = min(slope, 1.0) if slope > 0 and is_useful else 0.0
        self.spread = sqrt(max(0.0, self._gap_gap - 2 * self._gap_hint + self._hint_hint))

    def wait(self, next_use: float, age: float) -> float:
        """Return the time that a hit is expected to take, by the hint alone."""
        due = next_use * self.scale
        return abs(due - age) + self.spread * due


@final
@mypyc_attr(serializable=True)
class Mean:
    """Of all values at first, and later of the recent ones."""

    def __init__(self, value: float = 0.0, memory: float = 64.0) -> None:
        self.value = value
        self._memory = memory
        self._count = 0.0

    def add(self, value: float, share: float = 1.0) -> None:
        self._count = min(self._count + share, self._memory)
        self.value += (value - self.value) * share / self._count

"""Letting a predictor that keeps losing sleep, so that it costs no work.

    awake ── it has had almost no weight for a while ──> asleep
    asleep ── its nap is over ──> awake, on trial, and begun afresh from recent history

A sleeper is left out of the available predictors, and a strategy knows no more of it than that.
Naps grow, and trials with them. So the work stays near a tenth, and a predictor that is slow to
learn gets the time that it needs in the end.

Sleep is journalled, so a crash changes none of this.
"""

from typing import Final

from cachefolio.caching.ledger import Ledger
from cachefolio.caching.state import Sleeper
from cachefolio_predictors.protocol import Start

LEAST_PERIOD: Final = 1000
"""The steps between reviews, or one for each entry if that is more. The rest counts in periods."""
PATIENCE: Final = 8
FIRST_NAP: Final = 32
LONGEST_NAP: Final = 2048
NAP_GROWTH: Final = 1.5
"""Well below 2, so that a predictor is tried before it has slept as long again."""
CATCH_UP: Final = 3
"""A trial begins with so much of the past. The history is sure to keep more."""
SHORTEST_TRIAL: Final = 5
NAP_PER_TRIAL: Final = 16

ALMOST_NO_WEIGHT: Final = 0.01
RISING: Final = 1.25
"""A weight that has grown so much in one period is on its way up, however low it is."""
NEVER: Final = 2**61


class Sleep:
    def __init__(self, ledger: Ledger, sleepers: dict[str, Sleeper], review_at: int) -> None:
        self._ledger = ledger
        self.sleepers = sleepers
        """The predictors that may sleep, whether or not the cache has them now."""
        self.review_at = max(review_at, ledger.totals.steps + 1) if self._present() else NEVER
        """The step after which `review` is due. No plan reaches beyond it."""
        self.asleep = self._mask()
        """A bit for each predictor that must be sent nothing."""

    def allow(self, names: list[str]) -> None:
        """Let just these sleep. Call it again when the cache's predictors change."""
        kept = {name: sleeper for _, name, sleeper in self._present()}
        self.sleepers = {name: kept.get(name) or Sleeper(PATIENCE) for name in names}
        next_review = self._ledger.totals.steps + self._period()
        self.review_at = min(self.review_at, next_review) if self._present() else NEVER
        self.asleep = self._mask()

    def review(self, weights: list[float], answering: int) -> None:
        """`answering` has a bit for each predictor that is awake and has not failed."""
        for index, _, sleeper in self._present():
            weight, others = weights[index], answering & ~(1 << index)
            if sleeper.is_asleep:
                sleeper.periods_left -= 1
                if sleeper.periods_left <= 0 or not others:
                    self._wake(sleeper)
            elif weight >= ALMOST_NO_WEIGHT or not others:
                sleeper.periods_left = PATIENCE
                if weight == max(weights):
                    sleeper.nap = 0
            elif answering >> index & 1:  # Time in which it could not answer does not count.
                sleeper.periods_left -= 1
                if sleeper.periods_left <= 0 and weight <= RISING * sleeper.weight:
                    sleeper.nap = max(FIRST_NAP, min(int(NAP_GROWTH * sleeper.nap), LONGEST_NAP))
                    sleeper.is_asleep, sleeper.periods_left = True, sleeper.nap
                    answering = others
            sleeper.weight = weight
            sleeper.steps_asleep += sleeper.is_asleep * self._period()
        self.review_at = self._ledger.totals.steps + self._period()
        self.asleep = self._mask()

    def is_asleep(self, name: str) -> bool:
        return name in self.sleepers and self.sleepers[name].is_asleep

    def steps_asleep(self, name: str) -> int:
        if name not in self.sleepers:
            return 0
        to_come = self.review_at - self._ledger.totals.steps if self.is_asleep(name) else 0
        return self.sleepers[name].steps_asleep - to_come

    def origin(self, name: str) -> int:
        """Where in the history a predictor begins, if it is new or has fallen behind that."""
        sleeper, oldest = self.sleepers.get(name), self._ledger.history.start
        return oldest if sleeper is None else max(oldest, sleeper.origin)

    def start(self, name: str) -> Start:
        """What a predictor is told when it begins there."""
        history, settings = self._ledger.history, self._ledger.settings
        was_woken = self.origin(name) > history.start
        capacity = self.sleepers[name].capacity if was_woken else history.capacity_at_start
        return Start(capacity, settings.predictor_seed, settings.bypass)

    def _wake(self, sleeper: Sleeper) -> None:
        sleeper.is_asleep = False
        sleeper.periods_left = max(SHORTEST_TRIAL, sleeper.nap // NAP_PER_TRIAL)
        sleeper.origin = self._ledger.history.end - CATCH_UP * self._period()
        sleeper.capacity = self._ledger.settings.capacity

    def _period(self) -> int:
        return max(LEAST_PERIOD, self._ledger.resident.count)

    def _present(self) -> list[tuple[int, str, Sleeper]]:
        names, sleepers = self._ledger.settings.predictors, self.sleepers
        return [(at, name, sleepers[name]) for at, name in enumerate(names) if name in sleepers]

    def _mask(self) -> int:
        return sum([1 << index for index, _, sleeper in self._present() if sleeper.is_asleep])

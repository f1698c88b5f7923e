"""The `next_use` of every key that `Ranking` values, blended with what it knows without hints."""

from array import array
from math import log
from typing import Final, final

import numpy as np
from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.ages import Floats, Integers
from cachefolio_predictors.policies.hints.next_use import Mean, Trust

PACE_MEMORY: Final = 16_384.0
SHORTEST_PAUSE: Final = 1e-9
LONGEST_PAUSE: Final = 3600.0


@final
@mypyc_attr(serializable=True)
class Forecasts:
    """Hints are in seconds and densities in requests, so this also keeps the mean pause."""

    def __init__(self) -> None:
        self.trust = Trust()
        # By slot: the seconds until the next use, or -1, and the time from which they count.
        self._next_uses = array("d")
        self._times = array("d")
        self._pause = Mean(1.0, PACE_MEMORY)
        # Only hinted requests have a time. These are the latest's time and number.
        self._time = 0.0
        self._timed_at: i64 = -1

    def set_time(self, time: float, now: i64) -> None:
        if now > self._timed_at:
            if self._timed_at >= 0:
                requests = float(now - self._timed_at)
                pause = min(max((time - self._time) / requests, SHORTEST_PAUSE), LONGEST_PAUSE)
                self._pause.add(pause, min(requests, PACE_MEMORY))
            self._time, self._timed_at = time, now

    def expect(self, slot: int, next_use: float, time: float) -> None:
        self._grow(slot + 1)
        self.trust.note(next_use)
        self._next_uses[slot], self._times[slot] = next_use, time

    def settle(self, slot: int, kind: int, returned: bool, now: i64) -> None:
        """A key has returned or is forgotten. Learn how good its hint was."""
        if slot < len(self._next_uses) and self._next_uses[slot] >= 0:
            pause = self._pause.value
            gap = max(0.0, self._time_at(now) - self._times[slot])
            self.trust.learn(kind, self._next_uses[slot] + pause, gap + pause, returned, 1.0)
            self._next_uses[slot] = -1.0

    def blend(self, log_density: float, slot: int, now: i64, least_wait: float) -> float:
        trust = self.trust
        if not trust.weight or slot >= len(self._next_uses) or self._next_uses[slot] < 0:
            return log_density
        wait = trust.wait(self._next_uses[slot], self._time_at(now) - self._times[slot])
        advised = -log(max(1 + wait / self._pause.value, least_wait))
        return log_density + trust.weight * (advised - log_density)

    def blend_all(self, log_densities: Floats, slots: Integers, now: int) -> None:
        """`blend`, in place, for slots in rising order."""
        trust = self.trust
        if trust.weight:
            self._grow(int(slots[-1]) + 1)
            due = np.frombuffer(self._next_uses).take(slots) * trust.scale
            ages = self._time_at(now) - np.frombuffer(self._times).take(slots)
            waits = np.abs(due - ages) + trust.spread * np.abs(due)
            advised = -np.log1p(waits / self._pause.value)
            log_densities += (due >= 0) * trust.weight * (advised - log_densities)

    def repack(self, slots: list[int]) -> None:
        """Keep only these slots, numbered afresh."""
        self._grow(max(slots) + 1)
        self._next_uses = array("d", [self._next_uses[slot] for slot in slots])
        self._times = array("d", [self._times[slot] for slot in slots])

    def _time_at(self, now: i64) -> float:
        return self._time + float(now - self._timed_at) * self._pause.value

    def _grow(self, slots: int) -> None:
        while len(self._next_uses) < slots:
            self._next_uses.append(-1.0)
            self._times.append(0.0)

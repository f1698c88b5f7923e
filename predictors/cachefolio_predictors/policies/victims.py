"""Choosing the keys that free a given amount of room at the least loss."""

from math import exp, inf, log
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.ranking import Ranking, Record, safe_log

REMEMBERED_MISSES: Final = 64
LONGEST_WAIT: Final = 1e12


@final
@mypyc_attr(serializable=True)
class Inflow:
    """How fast missed keys would fill free room.

    Their sizes are averaged in logarithms. Otherwise a huge key that was evicted by mistake would,
    by coming back, make its own room look needed.
    """

    def __init__(self) -> None:
        self._misses = 0
        self._log_size = 0.0
        self._gap = 1.0
        self._last_miss: i64 = 0

    def note_miss(self, size: int, now: i64) -> None:
        if self._misses < REMEMBERED_MISSES:
            self._misses += 1
        self._log_size += (log(size) - self._log_size) / self._misses
        self._gap += (max(1.0, float(now - self._last_miss)) - self._gap) / self._misses
        self._last_miss = now

    def bytes_per_request(self) -> float:
        return exp(self._log_size) / self._gap


@final
@mypyc_attr(serializable=True)
class Victims:
    """The greedy answer to this knapsack problem, with the two corrections that it needs.

    Keys go in order of their value for each byte. But a byte counts only if it is of use: if it is
    needed now, or other missed keys will fill it before the victim is due back. So a large, hot key
    does not go for a small one. And once a large key does go, the smaller ones before it may stay.
    """

    def __init__(self, ranking: Ranking) -> None:
        self._ranking = ranking
        self.inflow = Inflow()
        self._chosen: list[Record] = []
        """Taken from the ranking, and still to be evicted. The first to go is last."""

    def pop(self, needed: int, now: i64) -> Record:
        if not self._chosen:
            self._choose(needed, now, inf)
        return self._chosen.pop()

    def yield_to(self, newcomer: Record, cost: float, needed: int, now: i64) -> bool:
        """Choose the victims for a missed key, unless they are worth as much. Say whether so.

        They do not come back if the newcomer is soon given up. So its early hits count against all
        the time that other keys would take to fill its room.
        """
        wait = min(newcomer.size / self.inflow.bytes_per_request(), LONGEST_WAIT)
        log_density = self._ranking.log_density_over(newcomer, 1 + int(wait))
        self.cancel(now)
        return self._choose(needed, now, log_density + safe_log(cost))

    def cancel(self, now: i64) -> None:
        """Spare the victims that are left, as when a subclass has found room elsewhere."""
        while self._chosen:
            self._ranking.restore(self._chosen.pop(), now)

    def _choose(self, needed: int, now: i64, log_worth: float) -> bool:
        taken: list[Record] = []
        is_worth_it, unspent = True, 1.0  # as a share of the worth
        while needed > 0 and is_worth_it:
            record, log_price = self._take_cheapest(needed, now)
            taken.append(record)
            price = exp(min(log_price - log_worth, 1.0))
            # No later byte is cheaper, so a hopeless key is known early.
            is_worth_it = price * needed < unspent
            unspent -= price * record.size
            needed -= record.size
        for record in reversed(taken):
            if is_worth_it and needed + record.size > 0:
                self._chosen.append(record)
            else:
                self._ranking.restore(record, now)
                needed += record.size
        return is_worth_it

    def _take_cheapest(self, needed: int, now: i64) -> tuple[Record, float]:
        """Return the key of least value for each byte of use, and the logarithm of that."""
        ranking = self._ranking
        best = record = ranking.take_lowest(now)
        least = inf
        passed: list[Record] = []
        while True:
            price = value = ranking.value(record, now)
            if record.size > needed:
                due_in = exp(-ranking.log_density(record, now))
                of_use = needed + due_in * self.inflow.bytes_per_request()
                price += max(0.0, log(record.size / of_use))
            passed.append(record)
            if price < least:
                best, least = record, price
            if least <= value or not ranking.count:
                break
            record = ranking.take_lowest(now)
        for record in passed:
            if record is not best:
                ranking.restore(record, now)
        return best, least

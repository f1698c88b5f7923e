"""The paper's algorithm (alg:BMTSround with alg:double) on caching.

A state is a set of keys, the distance is the cost of the keys to load, and D is the cost of a full
cache. `cachefolio.mts` chooses whom to query and to follow. This file supplies the losses and OFF,
and makes the real cache follow lazily: it evicts a key that the algorithm's state does not hold,
and among those the one that the other predictors value least. A greedy step needs no code: its
state is b, the last known state, or b with the requested key in place of any one victim.

- With equal keys, following lazily never costs more than the algorithm's own moves.
- A predictor pays the request's cost if it lacked the key, and the mean cost for each key that it
  loaded unrequested. D is the capacity times the mean cost per unit of size.
- OFF, the offline optimum that ends a phase of doubling, is Belady's count, computed online. It is
  at least three quarters of the truth, only a lower bound for sized keys, and sampled above about
  2,000 entries.
- If both rates are set there are no phases, and SHARE takes alpha = min(gamma^2, 1/4).
- The heaviest available predictor stands in for one that is down. A new one gets the mean weight.
"""

import math
from typing import Any, Final

from msgspec import convert

from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.request import Request
from cachefolio.caching.strategies.bandit_books import Books
from cachefolio.caching.strategies.optimum import OnlineOptimum
from cachefolio.caching.strategies.strategy import ERRORS_IN_RANGE, Strategy
from cachefolio.caching.views.views import REFUSED, Views
from cachefolio.mts.doubling import Doubling
from cachefolio.mts.tuning import Tuning

PHASE_NOTICE = 1024
"""An outgrown phase runs this many more steps, so that a batch can be scheduled without OFF."""
RANKING_PERIOD: Final = 256
"""The weights only break ties between victims, so the victims' order may lag by this many steps."""


class Bandit(Strategy):
    def __init__(self, ledger: Ledger, views: Views) -> None:
        count = len(ledger.settings.predictors)
        self._ledger = ledger
        self._views = views
        self._doubling = self._new_doubling()
        self._optimum = OnlineOptimum(ledger.settings.capacity)
        self._books = Books([0.0] * count, [0.0] * count, [0] * count)
        self._request = 0.0, 0

    def schedule(self, count: int, size: int, available: int) -> list[int]:
        books, weights = self._books, self.weights()
        if available != books.available:
            books.available = available
            candidates = (index for index in range(len(weights)) if available >> index & 1)
            books.stand_in = max(candidates, key=weights.__getitem__)
        followed = self._followed()
        queries = self._doubling.schedule(count)
        return [query if available >> query & 1 else followed for query in queries]

    def on_request(self, entry: Entry, request: Request) -> None:
        size, cost = request.size, request.cost
        self._request = cost, entry.mask
        self._books.total_cost += cost
        self._books.total_size += min(size, self._ledger.settings.capacity)
        self._optimum.request(entry.key, size, cost)

    def on_answer(self, predictor: int, loads: int) -> None:
        books, dynamics = self._books, self._doubling.dynamics
        if loads != REFUSED and predictor == self._followed():
            books.anchor = predictor

        is_sample = loads != REFUSED and predictor == books.answered
        books.answered = None if loads == REFUSED else predictor
        cost = self._sample_cost(predictor, loads) if is_sample else None
        # D is known only from the requests, so the dynamics run in units of D.
        diameter = self._ledger.settings.capacity * books.total_cost / books.total_size or 1.0
        if dynamics.explores:
            if cost is None or predictor != dynamics.query:
                cost = self._request[0]  # silence must not look good: it counts as a miss
            dynamics.advance(min(cost / (2 * diameter), 1.0))
        else:
            dynamics.advance()
        if self._doubling.review(self._optimum.cost / diameter):
            self._optimum = OnlineOptimum(self._ledger.settings.capacity, warm=True)

        ranking = books.anchor, self._views.current
        if ranking != books.ranked_for or dynamics.steps % RANKING_PERIOD == 0:
            self._rank()

    def on_remove(self, key: str) -> None:
        self._optimum.remove(key)

    def on_resize(self) -> None:
        self._optimum.resize(self._ledger.settings.capacity)

    def on_rearrange(self, origins: list[int | None]) -> None:
        earlier, old = self._doubling, self._books
        self._doubling = self._new_doubling()
        self._doubling.inherit(earlier, origins)
        self._books = Books(
            misses=[0.0 if origin is None else old.misses[origin] for origin in origins],
            variances=[0.0 if origin is None else old.variances[origin] for origin in origins],
            sampled_at=[
                earlier.dynamics.steps if origin is None else old.sampled_at[origin]
                for origin in origins
            ],
            total_cost=old.total_cost,
            total_size=old.total_size,
        )
        if old.anchor is not None and old.anchor in origins:
            self._books.anchor = origins.index(old.anchor)
        self._rank()

    def weights(self) -> list[float]:
        return self._doubling.dynamics.learner.weights

    def estimated_misses(self) -> list[float]:
        return self._books.misses

    def miss_ranges(self) -> list[tuple[float, float | None]]:
        errors = [ERRORS_IN_RANGE * math.sqrt(variance) for variance in self._books.variances]
        pairs = zip(self._books.misses, errors, strict=True)
        return [(max(0.0, misses - error), misses + error) for misses, error in pairs]

    def dump(self) -> Any:
        return self._doubling.dump(), self._optimum.dump(), self._books

    def load(self, state: Any) -> None:
        doubling, optimum, books = state
        self._doubling.load(doubling)
        self._optimum.load(optimum)
        self._books = convert(books, Books)

    def _new_doubling(self) -> Doubling:
        settings = self._ledger.settings
        tuning = Tuning(
            count=len(settings.predictors),
            delay=settings.m,
            diameter=1.0,
            switches=(settings.switches or 1) if settings.learner == "share" else 0,
            exploration_rate=settings.exploration_rate,
            learning_rate=settings.learning_rate,
        )
        return Doubling(tuning, settings.seed, notice=PHASE_NOTICE)

    def _followed(self) -> int:
        chosen = self._doubling.dynamics.followed
        return chosen if self._books.available >> chosen & 1 else self._books.stand_in

    def _sample_cost(self, predictor: int, loads: int) -> float:
        """f, from two states in a row. A key loaded unrequested has the mean cost."""
        books, step = self._books, self._doubling.dynamics.steps + 1
        cost, holders = self._request
        missed, steps = not holders >> predictor & 1, step - books.sampled_at[predictor]
        books.misses[predictor] += (missed + loads) * steps
        books.variances[predictor] += (missed + loads) ** 2 * steps * (steps - 1)
        books.sampled_at[predictor] = step
        return missed * cost + loads * books.total_cost / step

    def _rank(self) -> None:
        anchor, current = self._books.ranked_for = self._books.anchor, self._views.current
        votes = [weight * (current >> index & 1) for index, weight in enumerate(self.weights())]
        protected = 0 if anchor is None else 1 << anchor & current
        self._views.holders.adopt(votes, protected)

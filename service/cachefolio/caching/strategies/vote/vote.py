"""Charge each predictor for its misses, weigh them, and evict what their vote values least."""

import math
from typing import Any, Final

from mypy_extensions import mypyc_attr

from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.request import Request
from cachefolio.caching.strategies.strategy import ERRORS_IN_RANGE, GuardStatus, Strategy
from cachefolio.caching.strategies.vote import reuse
from cachefolio.caching.strategies.vote.fields import dump_fields, load_fields
from cachefolio.caching.strategies.vote.guard import Guard
from cachefolio.caching.strategies.vote.losses import Losses
from cachefolio.caching.strategies.vote.rates import TunedLearner, first_weights
from cachefolio.caching.strategies.vote.tags import NEWCOMER, density_tag
from cachefolio.caching.strategies.vote.turns import QUIET_MISSES, Turns, is_small, is_tiny
from cachefolio.caching.views.views import REFUSED, Views

FIRST_PERIOD: Final = 8
USUAL_PERIOD: Final = 256
LONGEST_PERIOD: Final = 1024
"""The steps between reviews: few while the cache is young, many if it is large."""
RECORD_LIFETIME: Final = 64
"""How long the masks' records and the mean cost remember, in steps for each entry held."""
SHORTEST_RECORD_LIFETIME: Final = 4096
INFANCY: Final = 128
"""A tiny cache evicts by LRU for so many steps. Its views say little until there is a leader."""

_FIELDS: Final = (
    "_step _reviewed_at _review_at _hits _recent_cost _recent_steps _voters _answered "
    "_is_small _is_infant _is_quiet _has_rotated _lease_start _lease_misses"
)


@mypyc_attr(allow_interpreted_subclasses=True)
class Vote(Strategy):
    """A predictor is taken to hold its last answer plus whatever has been requested since.

    It is charged for each request outside that view, and for each key that it loads unasked. Its
    real cost is at least that, and close to it while few steps pass between its answers. In a small
    cache, or under the guard, it is not close; there the costs are sampled exactly, as in the
    paper. A predictor whose view is stale is charged for every request.
    """

    def __init__(self, ledger: Ledger, views: Views) -> None:
        count = len(ledger.settings.predictors)
        self._ledger = ledger
        self._views = views
        self.guard = Guard(ledger.settings, 0)
        self.losses = [Losses() for _ in range(count)]
        self._turns = Turns()
        self._learner = TunedLearner(ledger.settings, [1 / count] * count)
        self._step = self._reviewed_at = self._lease_start = self._lease_misses = 0
        self._review_at = 1
        self._hits = 0
        """The requests since the last review that some view held."""
        self._recent_cost = self._recent_steps = 0.0
        self._is_small = self._is_infant = self._is_quiet = self._has_rotated = False
        self._voters = 0
        """The current views when the masks were last ranked."""
        self._answered = -1
        """The predictor that showed its state at the previous step."""

        # Of the step in progress.
        self._holding = 0
        self._cost = 0.0
        self._hit = False
        self._new_tag = -1

    def schedule(self, count: int, size: int, available: int) -> list[int]:
        step, guard, turns = self._step, self.guard, self._turns
        if step == guard.until:
            self._renew(size)
            self._plan_turns(available)
        elif available != turns.available or (
            self._is_small and step == turns.start + len(turns.plan)
        ):
            self._plan_turns(available)
        count = min(count, guard.horizon(step))
        if self._is_small:
            count = min(count, turns.start + len(turns.plan) - step)
        queries = turns.queries(step, count)
        return guard.steer(queries, step, available) if guard.is_probing else queries

    def on_request(self, entry: Entry, request: Request) -> None:
        size, cost = request.size, request.cost
        views, guard, hit = self._views, self.guard, entry.size > 0
        tag = 0 if size == cost else density_tag(size, cost)
        if not hit:
            guard.charge_vote(cost)
            self._lease_misses += 1
            if self._is_small:
                tag |= NEWCOMER
        if tag not in views.holders.ranking.factors:
            self._new_tag = tag
        self._holding = holding = views.assume(entry, cost, tag)
        self._cost, self._hit = cost, hit
        if holding:
            self._hits += 1
        self._recent_cost += cost
        if guard.is_probing:
            for predictor, losses in enumerate(self.losses):
                if views.current >> predictor & 1:
                    losses.charge_by_chance(hit, cost)
                else:
                    losses.charge(1.0, cost)
        elif holding != views.holders.everyone:
            for predictor, losses in enumerate(self.losses):
                if not holding >> predictor & 1:
                    losses.charge(1.0, cost)
                    guard.charge(predictor, cost)

    def on_answer(self, predictor: int, loads: int) -> None:
        self._step += 1
        if self.guard.is_probing:
            self._sample(predictor, loads)
        elif loads > 0:
            self.losses[predictor].charge_loads(loads)
            self.guard.charge(predictor, loads * self._mean_cost())
        if self._step == self._review_at:
            self._review()
        elif self._voters != self._views.current or self._new_tag >= 0:
            self._rank()

    def on_resize(self) -> None:
        self.guard.on_resize(self._step)

    def on_rearrange(self, origins: list[int | None]) -> None:
        """A new predictor starts with an equal share, and the others keep their proportions."""
        settings, earlier, old_weights = self._ledger.settings, self.guard, self.weights()
        weights = [1 / len(old_weights) if old is None else old_weights[old] for old in origins]
        self._learner = TunedLearner(settings, weights, self._learner.variance)
        self.losses = [Losses() if old is None else self.losses[old] for old in origins]
        self.guard = Guard(settings, self._step)
        self.guard.spells, self.guard.steps = earlier.spells, earlier.steps
        self._voters = 0
        self._rank()

    def weights(self) -> list[float]:
        return self._learner.weights

    def estimated_misses(self) -> list[float]:
        return [max(0.0, losses.misses) for losses in self.losses]

    def miss_ranges(self) -> list[tuple[float, float | None]]:
        ranges: list[tuple[float, float | None]] = []
        for losses in self.losses:
            error = ERRORS_IN_RANGE * math.sqrt(losses.variance)
            most = None if self._has_rotated else max(0.0, losses.misses) + error
            ranges.append((max(0.0, losses.misses - error), most))
        return ranges

    def guard_status(self) -> GuardStatus | None:
        guard = self.guard
        return GuardStatus(guard.followed if guard.in_charge else None, guard.spells, guard.steps)

    def dump(self) -> Any:
        losses = [each.dump() for each in self.losses]
        parts = self.guard.dump(), self._turns.dump(), losses
        return dump_fields(self, _FIELDS), *parts, self.weights(), self._learner.variance

    def load(self, state: Any) -> None:
        fields, guard, turns, losses, weights, variance = state
        load_fields(self, _FIELDS, fields)
        self._views.holders.by_recency = self._is_infant
        self.guard.load(guard)
        self._turns.load(turns)
        for predictor, each in enumerate(self.losses):
            each.load(losses[predictor])
        self._learner = TunedLearner(self._ledger.settings, weights, variance)

    def _renew(self, size: int) -> None:
        """Look again at what kind of cache this is, and let the guard say who is in charge."""
        step, guard, entries = self._step, self.guard, self._entries(size)
        was_probing, was_in_charge = guard.is_probing, guard.in_charge
        settings = self._ledger.settings
        self._is_small = is_small(settings, entries)
        if step == 0:
            weights = first_weights(settings.predictors, self._is_small)
            self._learner = TunedLearner(settings, weights)
        self._is_infant = step < INFANCY and is_tiny(settings, entries)
        self._is_quiet = self._lease_misses * entries < QUIET_MISSES * (step - self._lease_start)
        self._lease_start, self._lease_misses = step, 0
        guard.renew(step, entries, self._is_small, self._mean_cost())
        self._has_rotated = self._has_rotated or not guard.is_probing
        if guard.is_probing and not was_probing:
            self._answered = -1
            for losses in self.losses:
                losses.sampled_at = step
        self._views.holders.by_recency = self._is_infant
        if guard.in_charge != was_in_charge:
            self._protect()

    def _plan_turns(self, available: int) -> None:
        if self._is_small or self._is_quiet:
            self._turns.favour(self._ledger.settings, self._step, available, self.weights())
        else:
            self._turns.rotate(self._ledger.settings, available)

    def _sample(self, predictor: int, loads: int) -> None:
        guard, is_sample = self.guard, loads != REFUSED and predictor == self._answered
        self._answered = -1 if loads == REFUSED else predictor
        missed, unit = not self._holding >> predictor & 1, self._mean_cost()
        if is_sample:
            self.losses[predictor].sample(self._step, self._hit, missed, self._cost, loads, unit)
        if guard.in_charge:
            guard.steps += 1
        if guard.is_probe_over(self._step - 1):
            followed = guard.followed
            if is_sample and predictor == guard.probe.predictor:
                guard.on_probe((self._cost if missed else 0.0) + loads * unit, unit)
            else:
                guard.on_probe(self._cost, unit)  # silence must not look good
            if guard.followed != followed:
                self._protect()

    def _review(self) -> None:
        entries, current, unit = self._entries(1), self._views.current, self._mean_cost()
        steps = self._step - self._reviewed_at
        self._reviewed_at, self._review_at = self._step, self._step + self._period(entries)

        noise = math.fsum([each.noise for each in self.losses]) / len(self.losses)
        losses = [each.settle(unit) for each in self.losses]
        before = self.weights()
        sampling_noise = noise if self.guard.is_probing else None
        self._learner.update(losses, sampling_noise, steps, entries, self._step)
        if current != self._views.holders.everyone:
            stale = [index for index in range(len(before)) if not current >> index & 1]
            self._learner.cap({index: before[index] for index in stale})

        decay = math.exp(-steps / max(float(SHORTEST_RECORD_LIFETIME), RECORD_LIFETIME * entries))
        self._recent_cost *= decay
        self._recent_steps = (self._recent_steps + steps) * decay
        reuse.age(self._views.holders, steps, self._hits, decay)
        self._hits = 0
        self._rank()

    def _rank(self) -> None:
        holders, current = self._views.holders, self._views.current
        for predictor, losses in enumerate(self.losses):
            if not self._voters >> predictor & 1:
                losses.sampled_at = self._step  # it has been charged in full
        self._voters = current
        self._is_infant = holders.by_recency = self._is_infant and self._step < INFANCY
        votes = [weight * (current >> index & 1) for index, weight in enumerate(self.weights())]
        total = math.fsum(votes) or 1.0
        tags = [*holders.ranking.factors]
        if self._new_tag >= 0:
            tags.append(self._new_tag)
            self._new_tag = -1
        ranking = reuse.ranking(holders, [vote / total for vote in votes], self._mean_cost(), tags)
        holders.adopt(ranking, self._protected())

    def _protect(self) -> None:
        holders = self._views.holders
        holders.adopt(holders.ranking, self._protected())

    def _protected(self) -> int:
        guard = self.guard
        return 1 << guard.followed & self._views.current if guard.in_charge else 0

    def _period(self, entries: float) -> int:
        usual = max(USUAL_PERIOD, min(LONGEST_PERIOD, int(entries) // 16))
        # A review looks at every mask, so a large portfolio must have fewer of them.
        masks = len(self._views.holders.groups)
        return max(min(usual, FIRST_PERIOD + self._step // 32), masks)

    def _mean_cost(self) -> float:
        steps = self._recent_steps + (self._step - self._reviewed_at)
        return (self._recent_cost / steps if steps else 0.0) or 1.0

    def _entries(self, size_if_empty: int) -> float:
        """How many keys the cache holds when full. Its capacity may count bytes."""
        resident = self._ledger.resident
        mean_size = resident.used / resident.count if resident.count else float(size_if_empty)
        return max(1.0, float(self._ledger.settings.capacity) / mean_size)

"""Follow the predictor with the most weight. docs/strategies.md explains it."""

import math
from typing import Any, Final

from mypy_extensions import mypyc_attr

from cachefolio.caching.entry import Entry
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.request import Request
from cachefolio.caching.strategies.strategy import ERRORS_IN_RANGE, GuardStatus, Strategy
from cachefolio.caching.strategies.vote.guard import PROBE_SHARE, Guard, InCharge
from cachefolio.caching.strategies.vote.losses import Losses
from cachefolio.caching.strategies.vote.probes import Probes
from cachefolio.caching.strategies.vote.weights import Weights
from cachefolio.caching.views.views import Views

FIRST_ROUND: Final = 8
USUAL_ROUND: Final = 1024
LONGEST_ROUND: Final = 16_384
"""In steps. A batch is cut where a round ends, which costs one more call to each predictor."""
RIVALS_SHARE: Final = 0.4
"""The most of the queries that goes to predictors with nearly the leader's weight."""
FIRST_PROBES: Final = 40
"""A young cache knows little, so this over its age is added to the probes' share."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Vote(Strategy):
    """Time is cut into rounds, and each round has one *leader*.

    The leader gets every query outside the probes, and the cache keeps the keys in its view. When
    the round ends, the predictors' losses change their weights, and so perhaps the leader.
    """

    def __init__(self, ledger: Ledger, views: Views) -> None:
        self._ledger = ledger
        self._views = views
        self.losses = [Losses() for _ in ledger.settings.predictors]
        self.probes = Probes(ledger.settings)
        self.guard = Guard(ledger.settings)
        self._weights = Weights(ledger.settings)
        self.leader = 0
        self.step = self._round_start = self.round_end = 0
        self._misses, self._spent = 0, 0.0
        """The cache's own misses in this round, and their cost."""
        self._available = self._voters = self._prefetchers = 0
        """Bits: who may be queried, whose views ranked the keys, and who has loaded unasked."""
        self._spells = self._guarded_steps = 0

    def schedule(self, count: int, size: int, available: int) -> list[int]:
        if self.step == self.round_end or available != self._available:
            self._begin_round(self._entries(size), available)
        count = min(count, self.round_end - self.step)
        return self.probes.queries(self.step, count, self.leader, available)

    def on_request(self, entry: Entry, request: Request) -> None:
        views, cost, probe = self._views, request.cost, self.probes.next
        self.guard.measure(request.size, cost)
        if not entry.size:
            self._misses += 1
            self._spent += cost
        missing = views.holders.everyone ^ views.assume(entry)
        if not missing:
            return
        if self.step == probe.sampled and missing >> probe.predictor & 1:
            sampled = self.losses[probe.predictor]
            sampled.sampled_cost += probe.weight * cost
            if views.current >> probe.predictor & 1 and entry.key in views.just_dropped:
                sampled.charge_sample(1, cost, probe.weight)
                missing ^= 1 << probe.predictor
        for losses in self.losses:
            if missing & 1:
                losses.charge(cost)
            missing >>= 1

    def on_answer(self, predictor: int, loads: int) -> None:
        if loads > 0:
            self.charge_loads(predictor, loads)
        if self.step == self.probes.next.sampled:
            self.probes.advance()
        self.step += 1
        if self._voters != self._views.current:
            self._rank()

    def on_stale_views(self) -> None:
        self.round_end = self.step

    def on_resize(self) -> None:
        self._start_guard_afresh()

    def on_rearrange(self, origins: list[int | None]) -> None:
        """A new predictor starts with the mean weight, and the others keep their proportions."""
        weights, learner = self.weights(), self._weights.learner
        learner.weights = [1 / len(weights) if old is None else weights[old] for old in origins]
        self.losses = [Losses() if old is None else self.losses[old] for old in origins]
        self.leader = self._heaviest(self._views.holders.everyone)
        self._prefetchers = 0
        self._start_guard_afresh()
        self._rank()

    def weights(self) -> list[float]:
        return self._weights.learner.weights

    def estimated_misses(self) -> list[float]:
        return [losses.misses for losses in self.losses]

    def miss_ranges(self) -> list[tuple[float, float | None]]:
        ranges: list[tuple[float, float | None]] = []
        weight = 1 / self._least_chance()
        for losses in self.losses:
            below = ERRORS_IN_RANGE * math.sqrt(losses.variance)
            # Few probes find a hidden miss, and the error of such a count is larger upwards.
            above = ERRORS_IN_RANGE * (math.sqrt(losses.variance + weight * weight) + weight)
            ranges.append((max(0.0, losses.misses - below), losses.misses + above))
        return ranges

    def guard_status(self) -> GuardStatus | None:
        if self.guard.in_charge is InCharge.VOTE:
            return GuardStatus(None, self._spells, self._guarded_steps)
        steps = self._guarded_steps + self.step - self._round_start
        return GuardStatus(self.guard.followed, self._spells, steps)

    def dump(self) -> Any:
        return (
            (self.leader, self.step, self._round_start, self.round_end, self._misses, self._spent),
            (self._available, self._voters, self._prefetchers, self._spells, self._guarded_steps),
            [losses.dump() for losses in self.losses],
            (self.probes.dump(), self.guard.dump(), self._weights.dump()),
        )

    def load(self, state: Any) -> None:
        now, others, losses, (probes, guard, weights) = state
        self.leader, self.step, self._round_start, self.round_end, self._misses, self._spent = now
        self._available, self._voters, self._prefetchers, self._spells, self._guarded_steps = others
        for predictor, each in enumerate(self.losses):
            each.load(losses[predictor])
        self.probes.load(probes)
        self.guard.load(guard)
        self._weights.load(weights)

    def _begin_round(self, entries: float, available: int) -> None:
        guard, step, was_in_charge = self.guard, self.step, self.guard.in_charge
        self._learn(entries)
        is_spell, has_changed = guard.in_charge is InCharge.GUARD, guard.in_charge != was_in_charge
        self._spells += is_spell and has_changed
        self._available = available
        self.leader = self._heaviest(available)
        if is_spell and available >> guard.followed & 1:
            self.leader = guard.followed
        self.probes.set_chances(self.probe_chances(), self._prefetchers, step, has_changed)
        self._rank()

        # A young cache has short rounds. A large one changes too slowly to need them, but its first
        # keys may be far smaller than the rest, so that it only looks large.
        young = min(USUAL_ROUND, FIRST_ROUND + step // 32)
        large = min(int(entries) // 2, USUAL_ROUND + step, LONGEST_ROUND)
        self._round_start, self.round_end = step, step + max(young, large)
        if is_spell:
            self.round_end = min(self.round_end, self.probes.next.sampled + 1)

    def _learn(self, entries: float) -> None:
        """Hand the losses of the round that has ended to the weights and to the guard."""
        steps, costs = self.step - self._round_start, [each.cost for each in self.losses]
        self._weights.note_misses(self._misses, self._spent)
        self._weights.update(costs, steps, self.step, entries)
        if self.guard.in_charge is InCharge.GUARD:
            self._guarded_steps += steps
            costs = [each.sampled_cost for each in self.losses]
        self.guard.review(self.step, costs, self._spent)
        self._misses, self._spent = 0, 0.0
        for losses in self.losses:
            losses.cost = losses.sampled_cost = 0.0

    def probe_chances(self) -> list[float]:
        """A rival of the leader is probed often, so that luck in a few probes cannot crown it."""
        weights, leader = self.weights(), self.leader
        if self.guard.in_charge is InCharge.GUARD:
            return [self.guard.probe_chance] * len(weights)
        claims = [0.0] * len(weights)
        for index, weight in enumerate(weights):
            if index != leader and self._available >> index & 1:
                is_stale = not self._views.current >> index & 1
                claims[index] = 1.0 if is_stale else math.pow(weight / weights[leader], 3)
        share = RIVALS_SHARE / (self._ledger.settings.m - 1) / max(1.0, math.fsum(claims))
        chances = [self._least_chance() + share * claim for claim in claims]
        chances[leader] = 0.0
        return chances

    def _least_chance(self) -> float:
        share = min(RIVALS_SHARE, PROBE_SHARE + FIRST_PROBES / (1 + self.step))
        return share / len(self.losses) / (self._ledger.settings.m - 1)

    def charge_loads(self, predictor: int, loads: int) -> None:
        """A key that was loaded unasked costs as much as the mean miss."""
        probe, losses, cost = self.probes.next, self.losses[predictor], self._weights.miss_cost()
        if self.step == probe.sampled < probe.stop and predictor == probe.predictor:
            losses.sampled_cost += probe.weight * loads * cost
            losses.charge_sample(loads, cost, probe.weight)
        elif predictor == self.leader or not self.probes.prefetchers >> predictor & 1:
            losses.charge_sample(loads, cost, 1.0)
        self._prefetchers |= 1 << predictor

    def _rank(self) -> None:
        """Protect the leader's keys. If its view is stale, the next best stands in."""
        current = self._voters = self._views.current
        followed = self.leader if current >> self.leader & 1 else self._heaviest(current)
        votes = [weight * (current >> index & 1) for index, weight in enumerate(self.weights())]
        self._views.holders.adopt(votes, 1 << followed & current)

    def _heaviest(self, candidates: int) -> int:
        """Of equals, the last."""
        weights = enumerate(self.weights())
        return max([(candidates >> index & 1, weight, index) for index, weight in weights])[2]

    def _start_guard_afresh(self) -> None:
        status = self.guard_status()
        assert status is not None
        self._guarded_steps, self.round_end = status.steps, self.step
        self.guard, self.probes = Guard(self._ledger.settings), Probes(self._ledger.settings)

    def _entries(self, size_if_empty: int) -> float:
        """How many keys the cache holds when full. Its capacity may count bytes."""
        resident = self._ledger.resident
        mean_size = resident.used / resident.count if resident.count else float(size_if_empty)
        return max(1.0, float(self._ledger.settings.capacity) / mean_size)

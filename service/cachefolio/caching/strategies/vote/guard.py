"""The guard, which picks the leader when the vote's picks cost too much.

It keeps slow weights of its own, and an *account*: about what following those would have cost.

    VOTE  ── the cache's debt to the account exceeds its credit ──>  GUARD
    GUARD ── the account has grown by enough to pay for that debt ──>  VOTE

A stay in the state GUARD is a *spell*. docs/guarantee.md has the proof, and the symbols.
"""

import math
from enum import Enum
from typing import Any, Final

from cachefolio.caching.settings import Settings
from cachefolio.mts.draws import uniforms
from cachefolio.mts.learners import Share
from cachefolio.mts.rounding import round_choice, sample

PROBE_SHARE: Final = 0.02
"""Probes take at least this share of the queries, and in a spell add at most about as much cost."""
RATE: Final = 0.1
"""The learning rate eta is this over the scale."""
SHARING_RATE: Final = 0.01
SLACK: Final = 1.2
"""The cache may spend this many times what the account grows by, and run up no debt."""
CREDIT: Final = 8
"""The debt that the vote may run up, in scales."""
REPAYMENT: Final = 12
"""A spell lasts until the account has grown by this many times what the vote wasted."""
_DRAWS: Final = 2**61
"""Keeps these random numbers apart from the probes'."""


class InCharge(Enum):
    VOTE = "vote"
    GUARD = "guard"


class Guard:
    def __init__(self, settings: Settings) -> None:
        count = len(settings.predictors)
        self._capacity, self._m, self._seed = settings.capacity, settings.m, settings.seed
        self.is_off = count == 1
        self.probe_chance = PROBE_SHARE / (2 * settings.m - 3) ** 2 / count
        """q: in a spell, the chance that a coin names a given predictor."""
        self.learner = Share(count, RATE, SHARING_RATE)
        self.in_charge = InCharge.VOTE
        self.followed = 0
        """In a spell, a random sample of the weights."""
        self.account = self.debt = self.spell_ends_at = 0.0
        self.scale = 0.0
        """U: no less than a change of leader can cost, or one probe can charge."""
        self._most_cost = self._most_per_byte = 0.0

    def measure(self, size: int, cost: float) -> None:
        if cost > self._most_cost:
            self._most_cost = cost
        if cost > self._most_per_byte * size:
            self._most_per_byte = cost / size

    def review(self, step: int, estimates: list[float], spent: float) -> None:
        """End a round, given each predictor's estimated cost in it and the cache's real cost."""
        switch = self._capacity * self._most_per_byte + 3 * self._m * self._most_cost
        needed = max(switch, self._most_cost / self.probe_chance)
        if needed > self.scale:
            self.scale = max(needed, 2 * self.scale)  # Doubling keeps the changes few.
        if self.is_off or not self.scale:
            return
        before, growth = self.learner.weights, self._learn(estimates)
        if self.in_charge is InCharge.VOTE:
            self.debt = max(0.0, self.debt + spent - SLACK * growth)
            if self.debt > CREDIT * self.scale:
                self.spell_ends_at = self.account + REPAYMENT * (self.debt + 2 * self.scale)
                self.in_charge, self.debt = InCharge.GUARD, 0.0
                self.followed = sample(self.learner.weights, self._draw(step))
        elif self.account < self.spell_ends_at:
            after = self.learner.weights
            self.followed = round_choice(self.followed, before, after, self._draw(step))
        else:
            self.in_charge = InCharge.VOTE

    def dump(self) -> Any:
        books = self.account, self.debt, self.spell_ends_at
        bounds = self.scale, self._most_cost, self._most_per_byte
        return self.in_charge.value, self.followed, self.learner.weights, books, bounds

    def load(self, state: Any) -> None:
        in_charge, self.followed, self.learner.weights, books, bounds = state
        self.in_charge = InCharge(in_charge)
        self.account, self.debt, self.spell_ends_at = books
        self.scale, self._most_cost, self._most_per_byte = bounds

    def _learn(self, estimates: list[float]) -> float:
        """Update the weights, and return by how much the account has grown."""
        least = min(estimates)
        losses = [(estimate - least) / self.scale for estimate in estimates]
        pairs = zip(self.learner.weights, losses, strict=True)
        lost = math.fsum([-weight * math.expm1(-RATE * loss) for weight, loss in pairs])
        growth = least + lost / RATE * self.scale
        self.learner.update(losses)
        self.account += growth
        return growth

    def _draw(self, step: int) -> float:
        return uniforms(self._seed, _DRAWS + step)[0]

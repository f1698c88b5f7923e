"""Learning when a segment is requested again, from one observation for each segment.

Ages fall into octaves. The chance of a return within an octave, given none before, is a logistic
function of a few weights: a discrete-time hazard model. Each weight has a variance and is updated
as in a Kalman filter, so a rare trait is learned fast and a common one steadily.
"""

import math
from collections import deque
from typing import Final, final

from mypy_extensions import i64, mypyc_attr

from cachefolio_predictors.policies.hints.labels import Label

# The kinds of segment. The last two are what a later prompt left of one.
REUSED: Final = 0
NEW: Final = 1
LEFT_BY_SUCCESSOR: Final = 2
LEFT_BY_STRANGER: Final = 3
KINDS: Final = 4

OCTAVES: Final = 24
HORIZON: Final = 6
"""How many octaves a hit density looks ahead."""
GAP_REACH: Final = 5
"""Ages further than this many octaves from the usual gap are taken to be alike."""

PRIOR_LOG_ODDS: Final = -2.0
"""The same chance in every octave is a hit density that falls with age, so this starts as LRU."""
PRIOR_VARIANCE: Final = 0.15
AGE_VARIANCE: Final = 0.3
DRIFT: Final = 0.0003
"""Added to a variance for each unit of evidence, so that old habits can be unlearned."""


@final
@mypyc_attr(serializable=True)
class Weight:
    def __init__(self, mean: float = 0.0, variance: float = PRIOR_VARIANCE) -> None:
        self.mean = mean
        self.variance = variance


@final
@mypyc_attr(serializable=True)
class Watch:
    """The wait for one segment's return. `gap` is the log2 of its usual gap, or -1 if unknown."""

    def __init__(self, segment: i64 = 0, kind: i64 = NEW, gap: float = -1.0) -> None:
        self.segment = segment
        self.kind = kind
        self.gap_octave: i64 = math.ceil(gap)
        self.traits: list[Weight] = []
        self.labels: list[Label] = []
        self.importance = 1.0
        self.since = 0.0
        self.octave: i64 = 0
        self.is_over = False
        self.has_returned = False


@final
@mypyc_attr(serializable=True)
class Octave:
    """The ages below `end`, and the watches of such an age, oldest first."""

    def __init__(self, end: float = 0.0) -> None:
        self.end = end
        self.watches: deque[Watch] | None = None
        self.due = math.inf
        self.weight = Weight(0.0, AGE_VARIANCE)


@final
@mypyc_attr(serializable=True)
class Returns:
    def __init__(self) -> None:
        self._octaves = [Octave(2.0 ** (index + 1)) for index in range(OCTAVES)]
        self._by_kind_and_age = [Weight(0.0, AGE_VARIANCE) for _ in range(KINDS * OCTAVES // 2)]
        offsets = range(-GAP_REACH, GAP_REACH + 1)
        self._by_gap = [Weight(_prior_near_gap(offset)) for _ in range(2) for offset in offsets]
        self._without_gap = Weight()
        self._by_trait: dict[int, Weight] = {}

    def start(self, watch: Watch, now: float, turns: int, added: int, length: int) -> None:
        """Begin to wait for a segment of a prompt that had `length` blocks, `added` of them new."""
        kind = watch.kind
        group = 2 * kind + (1 if turns else 0)
        watch.traits = [
            self._trait(0, kind, 0),
            self._trait(1, kind, min(turns, 32)),
            self._trait(2, group, added),
            self._trait(3, group, length),
        ]
        watch.since = now
        self._enter(watch)

    def advance(self, now: float) -> list[Watch]:
        """Learn from each watch whose octave has run out. Return those that go on to the next.

        A return is learned only then, too. Good news would otherwise arrive before the bad.
        """
        older: list[Watch] = []
        for octave in self._octaves:
            while octave.due <= now:
                watches = octave.watches
                assert watches is not None
                watch = watches.popleft()
                octave.due = watches[0].since + octave.end if watches else math.inf
                self._learn(watch)
                if not watch.is_over and watch.octave + 1 < OCTAVES:
                    watch.octave += 1
                    self._enter(watch)
                    older.append(watch)
        return older

    def hit_density(self, watch: Watch) -> float:
        """The most hits for each unit of time held, over all ages at which one could let go."""
        log_odds = _log_odds_of_traits(watch)
        width = 2.0 if watch.octave == 0 else self._octaves[watch.octave].end / 2
        waiting, hits, time_held, best = 1.0, 0.0, 0.0, 0.0
        for octave in range(watch.octave, watch.octave + HORIZON):
            chance = self._chance(watch, min(octave, OCTAVES - 1), log_odds)
            hits += waiting * chance
            time_held += waiting * width * (1 - chance / 2)
            best = max(best, hits / time_held)
            waiting *= 1 - chance
            if octave:
                width *= 2
        return best

    def _enter(self, watch: Watch) -> None:
        octave = self._octaves[watch.octave]
        if octave.watches is None:
            octave.watches = deque()
        octave.watches.append(watch)
        octave.due = min(octave.due, watch.since + octave.end)

    def _learn(self, watch: Watch) -> None:
        octave = watch.octave
        chance = self._chance(watch, octave, _log_odds_of_traits(watch))
        weights = [
            self._octaves[octave].weight,
            self._kind_weight(watch, octave),
            self._gap_weight(watch, octave),
        ]
        weights += watch.traits
        effects = [label.effect for label in watch.labels]
        effects += [label.effect_at(octave) for label in watch.labels]
        variance = 0.0
        for effect in effects:
            variance += effect.variance()
        for weight in weights:
            variance += weight.variance
        evidence = watch.importance * chance * (1 - chance)
        damping = 1 / (1 + evidence * variance)
        surprise = watch.importance * (1 - chance if watch.has_returned else -chance)
        for weight in weights:
            weight.mean += weight.variance * surprise * damping
            weight.variance += evidence * (DRIFT - weight.variance * weight.variance * damping)
        for effect in effects:
            effect.learn(surprise * damping, evidence * damping)

    def _chance(self, watch: Watch, octave: i64, log_odds: float) -> float:
        log_odds += self._octaves[octave].weight.mean
        log_odds += self._kind_weight(watch, octave).mean + self._gap_weight(watch, octave).mean
        for label in watch.labels:
            log_odds += label.effect.mean() + label.effect_at(octave).mean()
        return 1 / (1 + math.exp(min(-log_odds, 30.0)))

    def _kind_weight(self, watch: Watch, octave: i64) -> Weight:
        return self._by_kind_and_age[octave // 2 * KINDS + watch.kind]

    def _gap_weight(self, watch: Watch, octave: i64) -> Weight:
        if watch.gap_octave < 0:
            return self._without_gap
        offset: i64 = octave + 1 - watch.gap_octave + GAP_REACH
        index: i64 = 0 if offset < 0 else 2 * GAP_REACH if offset > 2 * GAP_REACH else offset
        return self._by_gap[index if watch.kind <= NEW else index + 2 * GAP_REACH + 1]

    def _trait(self, trait: int, group: int, count: int) -> Weight:
        """Counts of the same power of two share a weight."""
        cell = (count.bit_length() * 2 * KINDS + group) * 4 + trait
        weight = self._by_trait.get(cell)
        if weight is None:
            weight = self._by_trait[cell] = Weight()
        return weight


def _log_odds_of_traits(watch: Watch) -> float:
    log_odds = PRIOR_LOG_ODDS
    for weight in watch.traits:
        log_odds += weight.mean
    return log_odds


def _prior_near_gap(offset: int) -> float:
    """Until the traffic says otherwise, a return is likeliest at about the usual gap."""
    return 0.4 * (max(offset, -3) if offset <= 1 else max(0.0, 1.3 - 0.3 * offset))

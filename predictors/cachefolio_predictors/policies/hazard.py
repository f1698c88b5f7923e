"""From counts of returns to hit densities, by way of the hazard: the rate of return at an age."""

import numpy as np

from cachefolio_predictors.policies.ages import BINS, EDGES, WIDTHS, Floats, Integers
from cachefolio_predictors.policies.lifetimes import enlarged

LONG_HALF_LIFE = 60
SHORT_HALF_LIFE = 0.3
"""How fast the two sets of counts fade, in requests for each entry held."""
PRIOR_RETURNS = 4
PRIOR_RECENT_RETURNS = 15
"""The returns that it takes for a group's own counts to weigh as much as the estimate so far."""
NEIGHBOUR_WEIGHT = 0.4
"""How much the counts of the adjacent ages weigh."""
POPULARITY_EXPONENT = 1.5
"""Until the counts say otherwise, a popular key returns sooner, by this power of its level."""

PERIODIC_RETURNS = 2.5
PERIODIC_KEYS = 0.1
"""The imagined evidence that a key returns after its usual gap."""
DUE_BINS = -1, 9
"""The ages at which it does so, from the bin of its class's shortest gap: up to 32 times that."""
SHARED_WAITING = 0.15
"""How much the waiting of all classes with that gap weighs against this hope."""
UNTRIED_AGE = 0.33
UNTRIED_HAZARD = 0.2
"""Few keys can have reached this share of the cache's own age, so some of the prior stays there."""

_PRIOR_HAZARD = 0.5 / (EDGES[:BINS] + 8) ** 0.9

Traits = tuple[int, int, int]
"""What the keys of one class have in common, as three small numbers that are not negative.

A level of popularity; the number of digits, in base 4, of the usual gap between requests; and a
variant, for anything else that tells keys apart. The first two are 0 for a key that is new.
"""


class HazardModel:
    """Estimates each class's hazard from few requests, by borrowing from the classes like it."""

    def __init__(self) -> None:
        self._classes: list[tuple[int, int, int, int]] = []
        self.log_densities: Floats = np.zeros((0, BINS))
        # Returns and time waited, by class and bin of age.
        self._long_counts: Floats = np.zeros((2, 0, 0))
        self._short_counts: Floats = np.zeros((2, 0, 0))

    def add_class(self, traits: Traits, level: int = 0) -> int:
        """Number a new class. Until the next fit it is ranked by age, and above new keys.

        Its hints are expected to raise the logarithm of its hazard by about `level`.
        """
        row = np.log(_PRIOR_HAZARD * (4 if traits[1] else 1)) + level
        self.log_densities = np.vstack([self.log_densities, row])
        self._classes.append((*traits, level))
        return len(self._classes) - 1

    def fit(
        self, returns: Floats, waiting: Floats, elapsed: float, run_length: float, now: int
    ) -> None:
        """Add the counts of the last `elapsed` requests per entry, and renew `log_densities`.

        Keys return in runs of `run_length`. A run is worth more than one observation and fewer
        than its keys, so the counts are discounted by the square root.
        """
        counts = np.array([returns, waiting])
        self._long_counts = _faded(self._long_counts, elapsed / LONG_HALF_LIFE, counts)
        self._short_counts = _faded(self._short_counts, elapsed / SHORT_HALF_LIFE, counts)
        discount = run_length**0.5
        hazards = self._hazards(self._long_counts / discount, self._short_counts / discount)
        bins = hazards.shape[1]
        is_untried = EDGES[1 : bins + 1] > UNTRIED_AGE * now
        known = np.log(hit_densities(hazards + is_untried * UNTRIED_HAZARD * _PRIOR_HAZARD[:bins]))
        # Past the greatest age seen, a density falls as the prior does.
        fall = np.log(_PRIOR_HAZARD[bins:] / _PRIOR_HAZARD[bins - 1])
        self.log_densities = np.hstack([known, known[:, -1:] + fall])

    def _hazards(self, counts: Floats, recent_counts: Floats) -> Floats:
        popularity, gap, variant, level = np.array(self._classes).T
        _, classes, bins = counts.shape
        hazards: Floats = (1.0 + popularity[:, None]) ** POPULARITY_EXPONENT * _PRIOR_HAZARD[:bins]
        hazards *= np.exp(level[:, None])
        # From coarse groups to fine ones, each step corrects what the earlier ones got wrong.
        hazards *= _correction(hazards, counts, np.zeros_like(popularity), 1)
        steps = [popularity, gap, np.arange(classes)]
        waiting = counts[1]
        if level.any():
            # Classes that differ only in their hints borrow from one another.
            alike = np.unique(popularity | gap << 8 | variant << 16, return_inverse=True)[1]
            by_level = 2 * (level - level.min()) + np.minimum(gap, 1)
            steps[2:2] = by_level, alike
            waiting = _group_sums(waiting, alike)[alike]
        for groups in steps:
            hazards *= _correction(hazards, counts, groups, PRIOR_RETURNS)
        # Only the latest requests tell whether a scan or a new phase is under way.
        is_known = np.minimum(gap, 1)
        hazards *= _correction(hazards, recent_counts, is_known, PRIOR_RECENT_RETURNS)
        return hazards + _optimism(counts[1], waiting, gap)


def _optimism(waiting: Floats, waiting_alike: Floats, gap: Integers) -> Floats:
    """Expect a key back after its usual gap, until real waiting at that age says otherwise.

    Without this, a loop's keys would be evicted until a whole lap had been measured.
    """
    bins = waiting.shape[1]
    past_gap = np.arange(bins) - 4 * (gap[:, None] - 1)
    is_due = (gap[:, None] > 0) & (past_gap >= DUE_BINS[0]) & (past_gap <= DUE_BINS[1])
    waited = waiting_alike + SHARED_WAITING * _group_sums(waiting, gap)[gap]
    optimism: Floats = is_due * PERIODIC_RETURNS / (waited + PERIODIC_KEYS * WIDTHS[:bins])
    return optimism


def _faded(old: Floats, half_lives: float, new: Floats) -> Floats:
    total: Floats = enlarged(old, new.shape) * 0.5**half_lives + new
    return total


def _group_sums(values: Floats, groups: Integers) -> Floats:
    bins = values.shape[1]
    cells = groups[:, None] * bins + np.arange(bins)
    return np.asarray(np.bincount(cells.ravel(), values.ravel()), np.float64).reshape(-1, bins)


def _correction(hazards: Floats, counts: Floats, groups: Integers, prior: float) -> Floats:
    """Return each group's observed returns over those expected, pulled toward 1 if they are few."""

    def pooled(values: Floats) -> Floats:
        sums = _group_sums(values, groups)
        smoothed = sums + prior
        smoothed[:, 1:] += NEIGHBOUR_WEIGHT * sums[:, :-1]
        smoothed[:, :-1] += NEIGHBOUR_WEIGHT * sums[:, 1:]
        return smoothed

    ratios: Floats = pooled(counts[0]) / pooled(counts[1] * hazards)
    return ratios[groups]


def hit_densities(hazards: Floats) -> Floats:
    """Return, for each class and age, the most hits per unit of time that keeping a key can earn.

    That is the best ratio, over every age at which the key might be given up, of the chance of a
    hit by then to the expected wait: the key's Gittins index.
    """
    bins = hazards.shape[1]
    # Ages run down the rows here, so that each step below works on one block of memory.
    widths = WIDTHS[:bins, None]
    exponents = np.ascontiguousarray(hazards.T) * widths + 1e-12
    staying = np.exp(-exponents)
    hit_in_bin = -np.expm1(-exponents)
    wait_in_bin = hit_in_bin / exponents * widths
    best = hit_in_bin / wait_in_bin
    hits, wait = hit_in_bin, wait_in_bin
    for horizon in range(1, bins):
        starts = bins - horizon
        hits = hit_in_bin[:starts] + staying[:starts] * hits[1:]
        wait = wait_in_bin[:starts] + staying[:starts] * wait[1:]
        np.maximum(best[:starts], hits / wait, out=best[:starts])
    return best.T

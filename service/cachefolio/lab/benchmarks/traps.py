"""Sequences of requests that are made to fool `vote`, whatever its predictors do."""

import random
from collections.abc import Iterable
from itertools import cycle, islice

from cachefolio.caching.engine import Engine
from cachefolio.caching.settings import Settings
from cachefolio.lab.simulation import Workload
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO

Price = tuple[int, float]
"""A size and a cost."""


def chase(
    capacity: int, steps: int, seed: int, predictors: tuple[str, ...] = DEFAULT_PORTFOLIO
) -> list[str]:
    """Of capacity + 1 keys, always the one that `vote` lacks when it runs with this seed."""
    cache = LocalPortfolio(Engine.create(Settings(capacity, predictors, seed=seed)))
    keys = [str(number) for number in range(capacity + 1)]
    for step in range(steps):
        keys += cache.step(keys[step])[2]
    return keys[:steps]


def grouped_loop(length: int, group: int, reads: int, steps: int) -> list[str]:
    """A loop over `length` keys, `group` at a time. Each group is read `reads` times over."""
    keys = [str(number) for number in range(length)]
    lap = [key for first in range(0, length, group) for key in keys[first : first + group] * reads]
    return list(islice(cycle(lap), steps))


def shuffled_rounds(capacity: int, steps: int, seed: int) -> list[str]:
    """Each round has a new key in place of the stalest, and then the others in a new order.

    So LRU misses once a round, and any other victim is requested again at once.
    """
    draw, latest = random.Random(seed), [str(number) for number in range(capacity)]
    keys = latest.copy()
    while len(keys) < steps:
        latest = [str(len(keys)), *draw.sample(latest[1:], capacity - 1)]
        keys += latest
    return keys[:steps]


def first_scan(hot: int, reads: int, scanned: int) -> list[str]:
    """Hot keys, a scan of keys that never return, and the hot keys once more."""
    keys = [f"hot{number}" for number in range(hot)]
    return keys * reads + [str(number) for number in range(scanned)] + keys


def large_hot_key(large: Price, small: Price, window: int, steps: int, seed: int) -> Workload:
    """One key that fills most of the cache and is always in demand, among small ones that drift."""
    draw = random.Random(seed)
    return _priced(
        ("large", large)
        if draw.random() < 0.1
        else (str(step // 22 - draw.randrange(window)), small)
        for step in range(steps)
    )


def rare_costly_keys(steps: int, seed: int) -> Workload:
    """Skewed cheap keys. One request in 100 costs 10,000 times more, and most of those return."""
    draw = random.Random(seed)
    cheap = draw.choices(range(1500), [rank**-0.9 for rank in range(1, 1501)], k=steps)
    costly = (draw.randrange(75) if draw.random() < 0.9 else -1 - step for step in range(steps))
    return _priced(
        (f"costly{rare}", (1, 1e4)) if draw.random() < 0.01 else (str(usual), (1, 1.0))
        for usual, rare in zip(cheap, costly, strict=True)
    )


def costly_hits(steps: int, seed: int) -> Workload:
    """Ten sets of 900 cheap keys in turn, beside one costly key that every policy keeps."""
    draw = random.Random(seed)
    return _priced(
        ("costly", (1, 1000.0))
        if draw.random() < 1 / 3
        else (f"{10 * step // steps}:{draw.randrange(900)}", (1, 1.0))
        for step in range(steps)
    )


def bulk_deletes(steps: int, seed: int) -> Workload:
    """A loop over 1,010 keys. Five times, 35,000 keys that were never requested are deleted."""
    absent = [f"absent{number}" for number in range(35_000)]
    removals = {steps * sixth // 6: absent for sixth in range(1, 6)}
    return Workload(grouped_loop(1010, 1, 1, steps), removals=removals)


def _priced(requests: Iterable[tuple[str, Price]]) -> Workload:
    rows = list(requests)
    sizes, costs = [size for _, (size, _) in rows], [cost for _, (_, cost) in rows]
    return Workload([key for key, _ in rows], sizes, costs)

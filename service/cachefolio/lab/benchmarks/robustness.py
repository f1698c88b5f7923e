"""Portfolios and workloads that are meant to fool `vote`."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

from cachefolio.caching.capacity import Capacity
from cachefolio.client import Cache
from cachefolio.lab.benchmarks import mixtures, traps, tricksters
from cachefolio.lab.benchmarks.contest import Contest, hold
from cachefolio.lab.simulation import Setup, Workload
from cachefolio_predictors import Predictor, catalog

CAPACITIES = (16, 250)
"""Views hide nearly all of a predictor's misses in the first, and few in the second."""
RANDOM_STEPS = 60_000

Builder = Callable[[Sequence[str], int, int], Predictor]
"""Builds a predictor from the whole trace, a capacity and a seed."""
Keys = Callable[[int, int], list[str]]
"""Makes a trace from a number of steps and a seed."""


@dataclass(frozen=True)
class Scenario:
    name: str
    capacity: int
    rivals: tuple[str, ...] = catalog.DEFAULT_PORTFOLIO
    """The predictors that `vote` is measured against. They are honest caches."""
    extras: Mapping[str, Builder] = field(default_factory=dict)
    """Further predictors. One is a rival only if `rivals` names it too."""
    keys: Keys | None = None
    factor: float = 1.1
    margin: int = 0
    """`vote` should miss at most `factor` times as often as its best rival, plus this."""

    def run(self, steps: int, seed: int = 0) -> Contest:
        keys = self.keys(steps, seed) if self.keys else _drifting_keys(steps, self.capacity, seed)
        setup = Setup(
            predictors=tuple(dict.fromkeys([*self.extras, *self.rivals])),
            factories={name: partial(build, keys) for name, build in self.extras.items()},
            seed=seed,
        )
        return hold(Workload(keys), Capacity(self.capacity), setup, self.rivals)


@dataclass(frozen=True)
class Recursion:
    """Memoised fib(25), where each miss leads to more requests. The losses are calls."""

    capacity: int
    name: str = "fib(25)"
    factor: float = 2.0
    margin: int = 0

    def run(self, steps: int, seed: int = 0) -> Contest:
        with Cache(self.capacity, seed=seed) as cache:
            calls = _calls_for_fib(cache.cached())
        return Contest(calls, "lru_cache", _calls_for_fib(lru_cache(self.capacity)))


@dataclass(frozen=True)
class Priced:
    """A workload with sizes or costs, for the default portfolio. The losses are costs."""

    name: str
    capacity: int
    workload: Callable[[int, int], Workload]
    factor: float = 1.1
    margin: int = 0

    def run(self, steps: int, seed: int = 0) -> Contest:
        return _hold_on_cost(self.workload(steps, seed), self.capacity, Setup(seed=seed))


def random_contests(count: int, seed: int, bypass: bool) -> Iterator[tuple[str, Contest]]:
    """Try the random workloads with the `count` seeds from `seed` on."""
    for each in range(seed, seed + count):
        workload, capacity = mixtures.mixture(RANDOM_STEPS, each)
        yield f"seed {each}", _hold_on_cost(workload, capacity, Setup(seed=each, bypass=bypass))


def _hold_on_cost(workload: Workload, capacity: int, setup: Setup) -> Contest:
    setup = replace(setup, minimize="cost" if workload.costs else "misses")
    return hold(workload, Capacity(capacity, workload.sizes is not None), setup, setup.predictors)


def scenarios() -> Iterator[Scenario | Recursion | Priced]:
    yield from _bad_sequences()
    yield from _bad_prices()
    yield from map(Recursion, (3, 4, 5))
    yield from _bad_predictors()


def _bad_sequences() -> Iterator[Scenario]:
    def chase(steps: int, seed: int) -> list[str]:
        return traps.chase(250, steps // 2, seed + 1)

    def rounds(steps: int, seed: int) -> list[str]:
        return traps.shuffled_rounds(250, steps * 5 // 2, seed)

    yield Scenario("chase", 250, keys=chase, factor=1.25, margin=10 * 250)
    for name, capacity, shape in (
        ("pairs", 250, (260, 2, 10)),
        ("triples", 250, (260, 3, 5)),
        ("longer pairs", 250, (300, 2, 10)),
        ("fours", 1000, (1040, 4, 10)),
    ):
        keys = _loop(*shape, stretch=3)
        yield Scenario(name, capacity, keys=keys, factor=1.25, margin=2 * capacity)
    yield Scenario("epochs", 250, keys=rounds, factor=2.0)
    yield Scenario("first scan", 500, keys=lambda *_: traps.first_scan(300, 20, 5000), factor=1.005)


def _bad_prices() -> Iterator[Priced]:
    yield Priced("model, adapters", 160, partial(traps.large_hot_key, (140, 71.0), (1, 1.5), 10))
    yield Priced("large hot key", 1000, partial(traps.large_hot_key, (970, 291.0), (1, 1.0), 15))
    yield Priced("rare costly keys", 150, traps.rare_costly_keys)
    yield Priced("costly hits", 1000, traps.costly_hits)
    yield Priced("bulk deletes", 1000, traps.bulk_deletes)


def _bad_predictors() -> Iterator[Scenario]:
    classics = ("lru", "fifo", "sieve", "s3fifo", "arc")
    # Three of these do nearly as well on a loop as MRU, which makes it hard to single out.
    on_loops = ("lru", "arc", "s3fifo", "lirs", "wtinylfu", "mru")
    yield Scenario("loop of 5", 4, on_loops, keys=_loop(5))
    yield Scenario("loop of 9", 8, on_loops, keys=_loop(9))
    for capacity in CAPACITIES:
        yield Scenario("five bad agree", capacity, ("lru",), _copies("mru", 5))
        turncoat = {"turncoat": tricksters.Turncoat}
        yield Scenario(
            "best, then worst", capacity, (*classics, "turncoat"), turncoat, margin=capacity
        )
        for name, trickster in (
            ("goes silent", tricksters.Silent),
            ("freezes", tricksters.Frozen),
            ("prefetches wildly", tricksters.WildPrefetcher),
            ("reports too many", tricksters.Hoarder),
            ("good when queried", tricksters.Poser),
        ):
            yield Scenario(name, capacity, classics, {"trickster": trickster})
        rivals = (*classics, "lirs", "lfu", "marker")
        poor = _copies("mru", 4) | _copies("marker", 4)
        yield Scenario("16 predictors", capacity, rivals, poor, margin=capacity)


def _loop(length: int, group: int = 1, reads: int = 1, stretch: int = 1) -> Keys:
    return lambda steps, _: traps.grouped_loop(length, group, reads, stretch * steps)


def _calls_for_fib(memoise: Callable[[Callable[[int], int]], Callable[[int], int]]) -> int:
    calls = 0

    @memoise
    def fib(n: int) -> int:
        nonlocal calls
        calls += 1
        return n if n < 2 else fib(n - 1) + fib(n - 2)

    fib(25)
    return calls


def _copies(policy: str, count: int) -> dict[str, Builder]:
    def build(number: int, keys: Sequence[str], capacity: int, seed: int) -> Predictor:
        return catalog.load(policy)(capacity, seed + number)

    return {f"{policy}-{number}": partial(build, number) for number in range(1, count + 1)}


def _drifting_keys(steps: int, capacity: int, seed: int) -> list[str]:
    """Skewed popularity that moves on, so that a cache which stops learning does badly."""
    draw = random.Random(seed).random
    return [str(step // 20 - int(4 * capacity * draw() ** 4)) for step in range(steps)]

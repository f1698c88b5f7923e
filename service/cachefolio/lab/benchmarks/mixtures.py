"""Random workloads, with which to search for the case in which `vote` does worst.

Each is a mixture of a few streams of requests. A stream has one pattern of reuse, its own scales
of size and cost, and perhaps a TTL or deletes. Some streams pause and resume.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate, count, cycle
from random import Random

from cachefolio.lab.simulation import Workload

Pattern = Callable[[Random, int], Iterator[int]]
"""Yields the numbers of keys, given about how many are in demand at a time."""


def _zipf(draw: Random, keys: int) -> Iterator[int]:
    skew, ranks = draw.uniform(0.5, 1.3), range(4 * keys)
    cumulative = list(accumulate((rank + 1) ** -skew for rank in ranks))
    while True:
        yield from draw.choices(ranks, cum_weights=cumulative, k=256)


def _loop(draw: Random, keys: int) -> Iterator[int]:
    return cycle(range(keys))


def _scan(draw: Random, keys: int) -> Iterator[int]:
    return count()


def _sliding_window(draw: Random, keys: int) -> Iterator[int]:
    speed = _log_uniform(draw, 0.01, 0.5)
    return (int(step * speed) - draw.randrange(keys) for step in count())


def _working_sets(draw: Random, keys: int) -> Iterator[int]:
    length = int(keys * _log_uniform(draw, 3, 100))
    return (step // length * keys + draw.randrange(keys) for step in count())


def _hot_keys(draw: Random, keys: int) -> Iterator[int]:
    return (draw.randrange(keys) for _ in count())


PATTERNS: tuple[Pattern, ...] = _zipf, _loop, _scan, _sliding_window, _working_sets, _hot_keys


@dataclass
class _Stream:
    numbers: Iterator[int]
    share: float
    size: float
    cost: float
    cost_follows_size: bool
    spread: float
    """The standard deviation of the logarithms of its sizes."""
    ttl: int | None
    """In steps, from the key's first request since it last expired."""
    delete_chance: float
    prices: dict[int, tuple[int, float]] = field(default_factory=dict)

    def price(self, number: int, draw: Random, capacity: int) -> tuple[int, float]:
        if number not in self.prices:
            size = min(capacity, math.ceil(self.size * draw.lognormvariate(0, self.spread)))
            self.prices[number] = size, float(size) if self.cost_follows_size else self.cost
        return self.prices[number]


def mixture(steps: int, seed: int) -> tuple[Workload, int]:
    """Return a workload, and a capacity in bytes. A key keeps its size and its cost."""
    draw = Random(seed)
    capacity = 1000 * int(_log_uniform(draw, 8, 3000))
    streams = _streams(draw, capacity)
    keys: list[str] = []
    prices: list[tuple[int, float]] = []
    removals: dict[int, list[str]] = defaultdict(list)
    expiries: dict[str, int] = {}
    phase = steps // draw.choice([1, 1, 3, 8]) + 1
    while len(keys) < steps:
        shares = [it.share * (draw.random() < 0.7 or phase > steps) + 1e-9 for it in streams]
        for index in draw.choices(range(len(streams)), shares, k=min(phase, steps - len(keys))):
            stream, step = streams[index], len(keys)
            number = next(stream.numbers)
            key = f"{index}:{number}"
            if stream.ttl and expiries.get(key, 0) <= step:
                expiries[key] = step + stream.ttl
                removals[step + stream.ttl].append(key)
            if draw.random() < stream.delete_chance:
                removals[step + draw.randint(1, 100)].append(key)
            keys.append(key)
            prices.append(stream.price(number, draw, capacity))
    sizes, costs = [size for size, _ in prices], [cost for _, cost in prices]
    in_time = {step: removed for step, removed in removals.items() if step < steps}
    return Workload(keys, sizes, costs, in_time), capacity


def _streams(draw: Random, capacity: int) -> list[_Stream]:
    """Together they want about as much room as there is, since that is where policies differ."""
    has_sizes, costs = draw.random() < 0.75, draw.choice(["equal", "size", "own", "own", "own"])
    patterns = draw.choices(PATTERNS, k=draw.randint(2, 4))
    portions = [_log_uniform(draw, 0.03, 1) for _ in patterns]
    wanted = capacity * _log_uniform(draw, 0.7, 2.5) / sum(portions)
    streams = []
    for pattern, portion in zip(patterns, portions, strict=True):
        room = min(wanted * portion, 0.97 * capacity)
        keys = draw.randint(1, 3) if pattern is _hot_keys else _log_uniform(draw, 5, 2000)
        size = room / keys if has_sizes else 1000
        streams.append(
            _Stream(
                numbers=pattern(draw, math.ceil(wanted * portion / size)),
                share=_log_uniform(draw, 0.01, 1),
                size=size,
                cost=_log_uniform(draw, 1, 100_000) if costs == "own" else 1.0,
                cost_follows_size=costs == "size",
                spread=draw.choice([0, 0, 0.5, 1.5]) if has_sizes else 0,
                ttl=int(_log_uniform(draw, 300, 30_000)) if draw.random() < 0.15 else None,
                delete_chance=0.03 if draw.random() < 0.15 else 0,
            )
        )
    return streams


def _log_uniform(draw: Random, least: float, most: float) -> float:
    return math.exp(draw.uniform(math.log(least), math.log(most)))

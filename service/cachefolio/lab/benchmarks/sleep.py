"""What `--may-sleep` saves on a poor predictor, and how soon one that turns out best is noticed."""

import random
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate

from cachefolio.lab.simulation import Result, Setup, Workload, simulate
from cachefolio_predictors import Policy, Predictor, catalog

CAPACITY = 1000
CANDIDATE = "candidate"

_POPULAR_KEYS = 20 * CAPACITY
_RETURN_AFTER = 3 * CAPACITY


@dataclass(frozen=True)
class Saving:
    """Each is with sleep, over the same without."""

    requests: float
    cpu_time: float
    misses: float


@dataclass(frozen=True)
class Comeback:
    """The steps from the change in the workload until it has the most weight, if it ever has."""

    asleep: int | None
    awake: int | None
    misses: float


def saving(name: str, workload: Workload, setup: Setup, capacity: int = CAPACITY) -> Saving:
    """Add the predictor `name` to a portfolio, and let it sleep."""
    meters = _Meter(catalog.load(name)), _Meter(catalog.load(name))
    asleep, awake = _with_and_without_sleep(workload, capacity, setup, meters)
    return Saving(
        meters[0].requests / meters[1].requests,
        meters[0].seconds / meters[1].seconds,
        asleep.misses / awake.misses,
    )


def comeback(steps: int, change_at: int, setup: Setup, seed: int = 0) -> Comeback:
    workload = Workload(popular(change_at, seed) + labelled(steps - change_at, seed))
    asleep, awake = _with_and_without_sleep(workload, CAPACITY, setup, (LabelReader, LabelReader))
    delays = (_steps_to_lead(result, change_at) for result in (asleep, awake))
    return Comeback(next(delays), next(delays), asleep.misses / awake.misses)


def popular(steps: int, seed: int = 0) -> list[str]:
    """Independent requests by Zipf's law."""
    weights = [*accumulate(rank**-0.9 for rank in range(1, _POPULAR_KEYS + 1))]
    keys = [*map(str, range(_POPULAR_KEYS))]
    return random.Random(seed).choices(keys, cum_weights=weights, k=steps)


def labelled(steps: int, seed: int = 0) -> list[str]:
    """New keys, of which a quarter come back once. Only their names tell which."""
    draw = random.Random(seed)
    keys: list[str] = []
    for step in range(steps):
        earlier = step - _RETURN_AFTER
        if earlier >= 0 and keys[earlier] == f"twice/{earlier}":
            keys.append(keys[earlier])
        else:
            keys.append(f"{'twice' if draw.random() < 0.25 else 'once'}/{step}")
    return keys


class LabelReader(Policy):
    """Right about `labelled` keys. It drops any other soon after a hit, and that is poor."""

    def __init__(self, capacity: int, seed: int = 0) -> None:
        super().__init__(capacity, seed)
        self._spent: dict[str, None] = {}
        self._newest = -1

    def on_admit(self, key: str, size: int, cost: float) -> None:
        label, _, number = key.rpartition("/")
        if label == "twice" and int(number) > self._newest:
            self._newest = int(number)
        elif label:
            self._spent[key] = None

    def on_hit(self, key: str, cost: float) -> None:
        self._spent[key] = None

    def pop_victim(self) -> str:
        return self._spent.popitem()[0] if self._spent else next(iter(self.sizes))

    def on_remove(self, key: str) -> None:
        self._spent.pop(key, None)


def _with_and_without_sleep(
    workload: Workload, capacity: int, setup: Setup, factories: Iterable[catalog.PredictorFactory]
) -> list[Result]:
    setup = replace(setup, predictors=(CANDIDATE, *setup.predictors))
    setups = (
        replace(setup, may_sleep=names, factories={CANDIDATE: factory})
        for names, factory in zip([(CANDIDATE,), ()], factories, strict=True)
    )
    return [simulate(workload, "vote", capacity, each) for each in setups]


def _steps_to_lead(result: Result, change_at: int) -> int | None:
    for step, weights in zip(result.course.steps, result.course.weights, strict=True):
        if step > change_at and weights[0] == max(weights):
            return step - change_at
    return None


class _Meter:
    """A predictor's factory, and the predictor too: it sums the work of all that it has built."""

    def __init__(self, factory: catalog.PredictorFactory) -> None:
        self._factory = factory
        self.requests = 0
        self.seconds = 0.0

    def __call__(self, capacity: int, seed: int) -> Predictor:
        self._metered = self._factory(capacity, seed)
        return self

    def request(self, key: str, size: int = 1, cost: float = 1.0) -> None:
        started = time.process_time()
        self._metered.request(key, size, cost)
        self.seconds += time.process_time() - started
        self.requests += 1

    def remove(self, key: str) -> None:
        self._metered.remove(key)

    def resize(self, capacity: int) -> None:
        self._metered.resize(capacity)

    def state(self) -> Iterable[str]:
        return self._metered.state()

    def take_changes(self) -> tuple[list[str], list[str]]:
        return self._metered.take_changes()

"""The benchmarks that know the future, against exhaustive search."""

import random
from functools import cache
from itertools import pairwise, product

import pytest

from cachefolio.caching.capacity import Capacity
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio_predictors import catalog


def fewest_misses(workload, capacity):
    @cache
    def from_step(step, held):
        if step == len(workload):
            return 0
        held, key = held - set(workload.removals.get(step, ())), workload.keys[step]
        if key in held or len(held) < capacity:
            return (key not in held) + from_step(step + 1, held | {key})
        return 1 + min(from_step(step + 1, held - {victim} | {key}) for victim in held)

    return from_step(0, frozenset())


@pytest.mark.parametrize("seed", range(10))
def test_belady_is_optimal_even_with_invalidations(seed):
    draws = random.Random(seed)
    removals = {step: draws.sample("abcdef", 2) for step in draws.sample(range(150), 3 * seed)}
    workload = Workload(draws.choices("abcdef", k=150), removals=removals)
    assert simulate(workload, "belady", 3).misses == fewest_misses(workload, 3)


def test_with_sizes_belady_gives_up_one_large_key_for_several_small_ones():
    keys = ["large", "a", "b", "c", "large", "a", "b"]
    workload = Workload(keys, [8 if key == "large" else 1 for key in keys])
    assert simulate(workload, "belady", Capacity(10, in_bytes=True)).misses == 5


def cheapest_sequence(workload, capacity, names, switches):
    """Try every assignment of a predictor to each step."""
    states, losses = [], []
    policies = [catalog.load(name)(capacity, 0) for name in names]
    price = dict(zip(workload.keys, workload.costs, strict=True))
    for step, key in enumerate(workload.keys):
        for policy, invalid in product(policies, workload.removals.get(step, ())):
            policy.remove(invalid)
        states.append([set(policy.state()) for policy in policies])
        losses.append([0 if policy.request(key) else price[key] for policy in policies])

    def total(path):
        moves = enumerate(pairwise(path), 1)
        loads = (key for step, (old, new) in moves for key in states[step][new] - states[step][old])
        return sum(map(price.get, loads)) + sum(map(list.__getitem__, losses, path))

    paths = product(range(len(names)), repeat=len(workload))
    return min(total(path) for path in paths if sum(a != b for a, b in pairwise(path)) <= switches)


@pytest.mark.parametrize("switches", [0, 1, 3])
@pytest.mark.parametrize("seed", range(6))
def test_best_switching_pays_the_real_distance_and_finds_the_best_sequence(seed, switches):
    keys = random.Random(seed).choices("abc", k=12)
    workload = Workload(keys, costs=[ord(key) - 96.0 for key in keys], removals={8: ["a"]})
    setup = Setup(predictors=("lru", "mru"), switches=switches, minimize="cost")
    result = simulate(workload, "best-switching", 2, setup)
    assert result.loss == result.miss_cost
    assert result.loss == cheapest_sequence(workload, 2, setup.predictors, switches)


def test_one_switch_beats_both_predictors_when_the_workload_changes():
    loop, pairs = list("abcde") * 300, [str(step // 4 * 2 + step % 2) for step in range(1500)]
    workload, setup = Workload(loop + pairs), Setup(predictors=("lru", "mru"), switches=1)
    switching = simulate(workload, "best-switching", 4, setup)
    assert switching.misses < 0.65 * min(simulate(workload, p, 4).misses for p in setup.predictors)
    assert (switching.course.weights[50], switching.course.weights[150]) == ([0, 1], [1, 0])


@pytest.mark.parametrize("seed", range(10))
def test_with_bypass_belady_is_the_optimum_that_may_decline(seed):
    keys = random.Random(seed).choices("abcde", k=25)

    @cache
    def fewest(step, held):
        if step == len(keys):
            return 0
        known = held | {keys[step]}
        choices = [known] if len(known) <= 2 else [known - {key} for key in known]
        return (keys[step] not in held) + min(fewest(step + 1, each) for each in choices)

    assert simulate(Workload(keys), "belady", 2, Setup(bypass=True)).misses == fewest(
        0, frozenset()
    )

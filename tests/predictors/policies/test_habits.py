"""Policies fit Python's habits, and do so alike whether they are compiled or not."""

import abc
import copy
import pickle
import random

import numpy as np
import pytest

from cachefolio_predictors import FurthestArrival, PredictiveMarker
from cachefolio_predictors.catalog import BUILT_IN, load


def length_of(key, size, cost):
    return len(key)


POLICIES = {name: load(name) for name in BUILT_IN}
POLICIES |= {kind.__name__: kind.using(length_of) for kind in (FurthestArrival, PredictiveMarker)}
HOOKS = "on_hit", "on_miss", "on_admit", "on_remove", "on_resize", "on_size_change"


@pytest.fixture(params=POLICIES)
def build(request):
    return POLICIES[request.param]


def states_along(policy, seed, count=300, number=int):
    """Every kind of event, with `number` making each integer."""
    draws, states = random.Random(seed), []
    for step in range(count):
        key, size, chance = str(draws.randrange(60)), draws.randint(1, 120), draws.random()
        if chance < 0.05:
            policy.remove(key)
        elif chance < 0.07:
            policy.resize(number(size))
            policy.resize(1000)
        elif chance < 0.3 and hasattr(policy, "request_in_chain"):
            policy.request_in_chain(key, number(size), number(2), number(1), number(step // 9))
        else:
            policy.request(key, number(size), 2)
        states.append(sorted(policy.state()))
    return states


@pytest.mark.parametrize("protocol", [None, pickle.DEFAULT_PROTOCOL])
def test_a_copy_decides_as_the_original_and_leaves_it_alone(build, protocol):
    policy, control = build(1000, 1), build(1000, 1)
    for seed in range(4):  # By the last, `gbdt` is in the middle of its training.
        twin = pickle.loads(pickle.dumps(policy, protocol)) if protocol else copy.deepcopy(policy)
        expected = states_along(control, seed)
        assert states_along(twin, seed) == expected
        assert states_along(policy, seed) == expected


def test_lfu_is_copied_however_many_counts_it_has():
    policy = load("lfu")(500, 0)
    for count in range(500):
        for _ in range(count + 1):
            policy.request(str(count))
    twin = pickle.loads(pickle.dumps(policy))
    twin.resize(2)
    assert sorted(twin.state()) == ["498", "499"]


@pytest.mark.parametrize("number", [np.int8, float])
def test_any_type_of_whole_number_will_do(build, number):
    policy = build(number(100), number(3))
    assert states_along(policy, 0, 150, number) == states_along(build(100, 3), 0, 150)
    assert type(policy.used) is type(policy.capacity) is int


@pytest.mark.parametrize("arguments", [(7, 1), ("a", 1.5), ("a", "1")])
def test_what_compiled_code_cannot_take_is_refused_without_a_compiler_too(arguments):
    policy = load("lru")(10, 0)
    with pytest.raises(TypeError):
        policy.request(*arguments)
    assert (list(policy.state()), policy.used) == ([], 0)


@pytest.mark.parametrize("result", [None, "text"])
def test_what_a_subclass_returns_from_a_hook_is_ignored(build, result):
    def override(name):
        return lambda self, *given: (getattr(build, name)(self, *given), result)[1]

    mixin = type("Mixin", (), {name: override(name) for name in (*HOOKS, "request", "remove")})

    class Mine(mixin, build, abc.ABC):
        pass

    assert states_along(Mine(1000, 0), 0) == states_along(build(1000, 0), 0)

"""The policies that weigh sizes and costs, with and without bypass."""

import random

import pytest

from cachefolio_predictors import Policy
from cachefolio_predictors.catalog import load

declining = pytest.mark.parametrize("name", ["lhd", "gdsf"])


def warm(name, capacity=1000, keys=90, size=10):
    """A policy with bypass that holds some popular keys, and has little room left."""
    policy, draw = load(name)(capacity, 0), random.Random(0)
    policy.allow_bypass()
    for key in draw.choices(range(keys), k=30 * keys):
        policy.request(f"hot{key}", size)
    policy.take_changes()
    return policy


@declining
def test_one_large_download_does_not_empty_the_cache(name):
    policy = warm(name)
    assert not policy.request("download", 900)
    assert policy.take_changes() == ([], [])


@declining
def test_a_large_key_that_is_worth_its_room_gets_in(name):
    policy = warm(name)
    assert [policy.request("model", 900, 1000.0) for _ in range(20)][-1]


@declining
@pytest.mark.parametrize("size", [10, 50])
def test_a_new_working_set_takes_over(name, size):
    policy, draw = warm(name), random.Random(1)
    hits = [policy.request(f"new{draw.randrange(900 // size)}", size) for _ in range(4000)]
    assert all(hits[-1000:])


@declining
def test_a_scan_does_not_lock_the_cache(name):
    policy, draw = warm(name), random.Random(1)
    for step in range(5000):
        policy.request(f"scan{step}", 10)
    hits = [policy.request(f"new{draw.randrange(80)}", 10) for _ in range(1500)]
    assert sum(hits) > 1500 - 4 * 80


def test_lru_declines_nothing():
    policy = warm("lru")
    policy.request("download", 1000)
    assert list(policy.state()) == ["download"]


@pytest.mark.parametrize("bypass", [False, True])
def test_lhd_does_not_drop_a_large_hot_key_to_fit_a_small_one(bypass):
    # The small keys are worth more for each byte, and do not all fit beside the large one.
    policy, draw = load("lhd")(80_000, 0), random.Random(0)
    if bypass:
        policy.allow_bypass()
    hits = []
    for _ in range(6000):
        policy.request(f"adapter{draw.randrange(22)}", 500, 1.5)
        if draw.random() < 0.1:
            hits.append(policy.request("model", 70_000, 71.0))
    assert hits.count(False) < 10


def test_lhd_spares_small_keys_when_a_large_one_must_go_anyway():
    policy = load("lhd")(100, 0)
    for key, size, cost in [("small", 5, 0.01), ("large", 95, 100.0), ("new", 50, 1.0)]:
        policy.request(key, size, cost)
    assert sorted(policy.state()) == ["new", "small"]


class Picky(Policy):
    def on_hit(self, key, cost): ...
    def on_admit(self, key, size, cost): ...
    def on_remove(self, key): ...

    def pop_victim(self):
        return next(iter(self.sizes))

    def declines(self, key, size, cost):
        return cost < 1


@pytest.mark.parametrize(("bypass", "state"), [(False, ["b"]), (True, ["a"])])
def test_a_policy_is_asked_only_with_bypass_and_only_when_room_is_needed(bypass, state):
    policy = Picky(1)
    if bypass:
        policy.allow_bypass()
    for key in "ab":
        policy.request(key, 1, 0.5)
    assert list(policy.state()) == state

"""What every built-in policy promises. A policy is covered as soon as it is in the catalog."""

import copy
import gc
import os
import pickle
import random
import subprocess
import sys
import tracemalloc
from array import array

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachefolio_predictors import Policy
from cachefolio_predictors.catalog import BUILT_IN, load
from cachefolio_predictors.policies import lhd


@pytest.fixture(params=BUILT_IN, scope="module")
def build(request):
    return load(request.param)


class Checked:
    """Drives a policy, and after each event compares it with a mirror built from its changes."""

    def __init__(self, policy, bypass=False):
        self.policy = policy
        self.bypass = bypass
        if bypass:
            policy.allow_bypass()
        self.mirror = {}

    def request(self, key, size=1, cost=1.0):
        before = dict(self.mirror)
        fits = size <= self.policy.capacity
        assert self.policy.request(key, size, cost) == (key in before and fits)
        self._follow({key: size})
        has_room = sum({**before, key: size}.values()) <= self.policy.capacity
        is_declined = self.bypass and not has_room and key not in self.mirror
        assert (key in self.mirror) == (fits and not is_declined)
        if not fits or has_room or (is_declined and key not in before):
            assert before.keys() - self.mirror.keys() <= {key}, "evicted without need"

    def remove(self, key):
        self.policy.remove(key)
        self.mirror.pop(key, None)
        assert self.policy.take_changes() == ([], [])
        self._follow({})

    def resize(self, capacity):
        self.policy.resize(capacity)
        self._follow({})

    def _follow(self, requested):
        gained, lost = self.policy.take_changes()
        assert set(gained) <= requested.keys() - self.mirror.keys()
        self.mirror.update(
            {key: size for key, size in requested.items() if key in self.mirror or key in gained}
        )
        for key in lost:
            del self.mirror[key]
        assert self.mirror == self.policy.sizes
        assert sum(self.mirror.values()) == self.policy.used <= self.policy.capacity
        for queue in getattr(self.policy, "_queues", ()):
            sizes = [entry.size for entry in queue]
            assert (queue.count, queue.used) == (len(sizes), sum(sizes))

    def drain(self):
        """Evict everything, which fails if the policy has lost a key or kept one too many."""
        self.policy._may_decline = False
        self.request("as large as the cache", self.policy.capacity)
        assert list(self.mirror) == ["as large as the cache"]


def skewed_keys(count, seed=0):
    draw = random.Random(seed)
    return [str(int(draw.paretovariate(0.4))) for _ in range(count)]


def items_within(value):
    """Count the policy's own objects, and the items in every container that they refer to."""
    seen = set()
    count, pending = 0, [value]
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, np.ndarray):
            count += value.size
        elif isinstance(value, array | bytearray):
            count += len(value)
        elif isinstance(value, dict | list | set):
            count += len(value)
            pending += value.values() if isinstance(value, dict) else value
        elif type(value).__module__.startswith(("cachefolio", "sortedcontainers")):
            count += 1
            names = {*getattr(value, "__dict__", ())}
            for base in type(value).__mro__:
                names.update(getattr(base, "__slots__", ()), getattr(base, "__mypyc_attrs__", ()))
            pending += [getattr(value, name) for name in names - {"__dict__"}]
    return count


KEYS = st.sampled_from("abcdefgh")
EVENTS = st.one_of(
    st.tuples(st.just("request"), KEYS),
    st.tuples(st.just("request"), KEYS, st.integers(1, 12), st.sampled_from([0.0, 1.0, 1e9])),
    st.tuples(st.just("remove"), KEYS),
    st.tuples(st.just("resize"), st.integers(1, 20)),
)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.integers(1, 20), st.booleans(), st.lists(EVENTS, min_size=10, max_size=40))
def test_any_events_keep_the_invariants(build, capacity, bypass, events):
    checked = Checked(build(capacity, 0), bypass)
    for verb, *arguments in events:
        getattr(checked, verb)(*arguments)
    checked.drain()


@pytest.mark.parametrize(("unit", "bypass"), [(1, False), (2**42, False), (3, True)])
def test_a_long_mixed_run_keeps_the_invariants(build, unit, bypass):
    draw = random.Random(unit)
    checked = Checked(build(256 * unit, 0), bypass)
    for key in skewed_keys(2500):
        chance = draw.random()
        if chance < 0.05:
            checked.remove(key)
        elif chance < 0.055:
            checked.resize(draw.randint(1, 256) * unit)
        else:
            size = draw.randint(1, 300) if chance < 0.1 else 1 + int(key) % 16
            checked.request(key, size * unit, draw.choice([0.0, 1.0, 50.0]))
    checked.drain()


def test_capacity_one_holds_the_latest_key(build):
    policy = build(1, 0)
    keys = skewed_keys(500)
    for previous, key in zip([None, *keys], keys, strict=False):
        assert policy.request(key) == (key == previous)
        assert list(policy.state()) == [key]


def test_a_key_that_grows_stays(build):
    policy = build(4, 0)
    for key in "abcabcabcd":
        policy.request(key)
    assert policy.request("d", 4)
    assert policy.sizes == {"d": 4}


@pytest.mark.parametrize("bypass", [False, True])
def test_any_text_is_a_key_and_any_number_a_cost_or_a_seed(build, bypass):
    checked = Checked(build(3, -(2**70)), bypass)
    for cost in [0.0, 5e-324, 1.0, 1.7e308] * 5:
        for key in ["", "\0", "\ud800", "🙂", "k" * 5000]:
            checked.request(key, 1, cost)
            checked.request(key, 1, cost)
    checked.drain()


def test_changes_are_net_and_asking_for_them_changes_nothing(build):
    watched, unwatched = Checked(build(20, 3)), build(20, 3)
    for key in skewed_keys(1000):
        watched.request(key)
        unwatched.request(key)
    gained, lost = unwatched.take_changes()
    assert (sorted(gained), lost) == (sorted(watched.mirror), [])


def changes_along(policy, keys):
    return [(policy.request(key), policy.take_changes()) for key in keys]


def test_the_state_is_right_though_nobody_asks_for_sizes_or_changes(build):
    watched, unwatched = Checked(build(20, 3)), build(20, 3)
    for key in skewed_keys(500):
        watched.request(key, 1 + len(key) % 2)
        unwatched.request(key, 1 + len(key) % 2)
    assert sorted(unwatched.state()) == sorted(watched.mirror)
    assert unwatched.sizes == watched.mirror


def test_a_removed_key_is_struck_from_the_previous_answer(build):
    policy = build(1, 0)
    changes_along(policy, "a")
    policy.request("b")
    policy.remove("a")
    assert policy.take_changes() == (["b"], [])
    policy.remove("b")
    assert changes_along(policy, "b") == [(False, (["b"], []))]


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda policy: pickle.loads(pickle.dumps(policy))]
)
@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"gbdt", "marker", "lfu"}))
def test_a_copy_of_a_large_policy_decides_as_the_original_does(name, clone):
    policy, draw = load(name)(1100, 0), random.Random(0)
    keys = [str(draw.randrange(2000)) for _ in range(3000)]
    for key in keys[:2500]:
        policy.request(key)
    twin = clone(policy)
    assert changes_along(twin, keys[2500:]) == changes_along(policy, keys[2500:])


def test_a_subclass_sees_every_hook_and_may_choose_the_victims(build):
    class Newest(build):
        def __init__(self, capacity, seed):
            self.calls = []
            super().__init__(capacity, seed)

        def on_hit(self, key, cost):
            self.calls.append(f"hit {key}")
            super().on_hit(key, cost)

        def on_admit(self, key, size, cost):
            self.calls.append(f"admit {key} of {self.sizes[key]} in {self.used}")
            super().on_admit(key, size, cost)

        def pop_victim(self):
            victim = next(reversed(self.sizes))
            self.on_remove(victim)
            return victim

    policy = Newest(2, 0)
    assert [policy.request(key) for key in "abac"] == [False, False, True, False]
    assert policy.calls == ["admit a of 1 in 1", "admit b of 1 in 2", "hit a", "admit c of 1 in 2"]
    assert isinstance(policy, Policy)
    twin = copy.deepcopy(policy)
    assert (twin.calls, twin.sizes) == (policy.calls, {"a": 1, "c": 1})


@pytest.mark.parametrize("name", ["lru", "arc", "lhd"])
def test_a_policy_that_is_dropped_frees_its_entries(name):
    def use():
        policy = load(name)(2000, 0)
        for key in range(3000):
            policy.request(str(key))

    use()
    gc.collect()
    before = sys.getallocatedblocks()
    use()
    gc.collect()
    assert sys.getallocatedblocks() < before + 500


def test_an_empty_policy_is_small_whatever_its_capacity(build):
    tracemalloc.start()
    policy = build(2**50, 0)
    policy.request("a", 2**20)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 32_000


def unique_keys(policy, step):
    policy.request(str(step))


def hits(policy, step):
    policy.request(str(step % 10))


def removals(policy, step):
    policy.request(str(step))
    policy.remove(str(step - 5))


def small_keys_after_a_large_one(policy, step):
    policy.request(str(step), 2**40 if step % 7 == 0 else 1)


def declined_keys(policy, step):
    policy.allow_bypass()
    policy.request(str(step % 20) if step % 2 else f"once{step}", 1, 100.0 if step % 2 else 1.0)


@pytest.mark.parametrize(
    ("stream", "capacity"),
    [
        (unique_keys, 20),
        (declined_keys, 10),
        (hits, 20),
        (removals, 2**50),
        (small_keys_after_a_large_one, 2**40),
    ],
)
def test_memory_stops_growing(build, stream, capacity, monkeypatch):
    # The learners' fixed allowances are cut, so that a short run fills them.
    monkeypatch.setattr(lhd, "FEWEST_GHOSTS", 64)
    monkeypatch.setattr(lhd, "FIT_INTERVAL", 64)
    monkeypatch.setattr("cachefolio_predictors.policies.gbdt.MOST_WAITING", 64)
    monkeypatch.setattr("cachefolio_predictors.policies.boosting.EXAMPLES_KEPT", 256)
    policy = build(capacity, 0)
    counts = []
    for step in range(6400):
        stream(policy, step)
        if step % 160 == 0:
            counts.append(items_within(policy))
    # A leak of one item a request would add 3,200.
    assert max(counts[20:]) < max(counts[:20]) + 1000


DECISIONS = """
import random, zlib
from cachefolio_predictors.catalog import BUILT_IN, load
for name in BUILT_IN:
    policy, draw = load(name)(30, 7), random.Random(1)
    changes = []
    for _ in range(1500):
        policy.request(str(int(draw.paretovariate(0.4))))
        changes.append(policy.take_changes())
    print(name, zlib.crc32(repr((changes, list(policy.state()))).encode()))
"""


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env={**os.environ, **environment}, text=True)


def test_decisions_are_the_same_in_every_process():
    first, second = (run_python(DECISIONS, PYTHONHASHSEED=seed) for seed in "12")
    assert first == second
    assert len(first.splitlines()) == len(BUILT_IN)


def test_a_policy_that_is_unpickled_in_another_process_holds_its_keys():
    policy = load("lhd")(30, 0)
    changes_along(policy, skewed_keys(500))
    code = f"""
import pickle
policy = pickle.loads({pickle.dumps(policy)!r})
print(all(map(policy.request, {list(policy.state())})), policy.request("new"), policy.used)
"""
    output = subprocess.check_output([sys.executable], input=code, text=True)
    assert output.split() == ["True", "False", "30"]


def test_lhd_gives_back_its_slots_after_the_cache_shrinks(monkeypatch):
    monkeypatch.setattr(lhd, "FEWEST_GHOSTS", 64)
    checked = Checked(load("lhd")(3000, 0))
    for key in range(3000):
        checked.policy.request(str(key))
    checked.policy.resize(30)
    checked.mirror = dict.fromkeys(checked.policy.take_changes()[0], 1)
    for key in skewed_keys(500):
        checked.request(key)
    assert len(checked.policy._lifetimes.marks) < 300
    checked.drain()


def test_only_gbdt_needs_lightgbm():
    code = """
import sys
from cachefolio_predictors.catalog import BUILT_IN, load
for name in BUILT_IN.keys() - {"gbdt"}:
    load(name)(1, 0)
print("lightgbm" in sys.modules)
"""
    assert run_python(code).strip() == "False"

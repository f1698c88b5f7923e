import math
import pickle
import tracemalloc
from functools import cache
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cachefolio.lab.noisy_oracle import oracle, true_gaps
from cachefolio_predictors import FurthestArrival, PredictiveMarker, Request, catalog
from cachefolio_predictors.arrival.queue import ArrivalQueue


class EvictsOverdue(FurthestArrival):
    evict_overdue = True


RULES = [FurthestArrival, EvictsOverdue, PredictiveMarker]
seeded = settings(derandomize=True, deadline=None, max_examples=60)
traces = st.lists(st.sampled_from("abcdef"), min_size=12, max_size=40)


def misses(policy, keys):
    return sum(not policy.request(key) for key in keys)


def fewest_misses(keys, capacity):
    """The offline optimum, by trying every eviction."""

    @cache
    def from_step(step, held):
        if step == len(keys):
            return 0
        key = keys[step]
        if key in held or len(held) < capacity:
            return (key not in held) + from_step(step + 1, held | {key})
        return 1 + min(from_step(step + 1, held - {victim} | {key}) for victim in held)

    return from_step(0, frozenset())


@seeded
@given(traces, st.integers(1, 4))
def test_true_predictions_are_optimal_by_furthest_and_within_twice_by_marking(keys, capacity):
    furthest, overdue, marking = (
        misses(oracle(rule, true_gaps(keys))(capacity, 0), keys) for rule in RULES
    )
    assert furthest == overdue == fewest_misses(keys, capacity)
    assert marking <= 2 * furthest


def test_marking_stays_logarithmic_where_following_the_model_misses_every_time():
    capacity, keys = 50, [str(step % 51) for step in range(10_000)]
    optimum = misses(oracle(FurthestArrival, true_gaps(keys))(capacity, 0), keys)
    oldest_looks_furthest = [-2.0 * step + 10**6 for step in range(len(keys))]
    furthest, marking = (
        misses(oracle(rule, oldest_looks_furthest)(capacity, 0), keys)
        for rule in (FurthestArrival, PredictiveMarker)
    )
    assert furthest == len(keys)
    assert marking <= 2 * sum(1 / n for n in range(1, capacity + 1)) * optimum < len(keys) / 4


def test_a_chain_follows_the_model_for_its_first_harmonic_number_of_evictions():
    """H(20) is 3.6: the model picks three victims, and chance the fourth."""
    chains = []
    for seed in range(8):
        policy = PredictiveMarker.using(lambda key, size, cost: 100 * int(key))(20, seed)
        misses(policy, map(str, range(20)))
        chain = ["99"]
        for _ in range(4):
            policy.take_changes()
            policy.request(chain[-1])
            chain += policy.take_changes()[1]
        chains.append(chain)
    assert {tuple(chain[1:4]) for chain in chains} == {("19", "18", "17")}
    assert len({chain[4] for chain in chains}) > 1


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("sizes", "costs", "victim"),
    [((4, 4), (1, 1), "late"), ((7, 1), (1, 1), "soon"), ((4, 4), (1, 9), "soon")],
)
def test_the_victim_frees_the_most_space_and_time_for_its_cost(rule, sizes, costs, victim):
    policy = rule.using(lambda key, size, cost: 200 if key == "late" else 100)(8)
    for request in zip(("soon", "late"), sizes, costs, strict=True):
        policy.request(*request)
    policy.request("new")
    assert {"soon", "late"} - set(policy.state()) == {victim}


@pytest.mark.parametrize(("rule", "stays"), [(FurthestArrival, True), (EvictsOverdue, False)])
def test_a_key_that_never_comes_stays_unless_overdue_keys_are_evicted(rule, stays):
    policy = rule.using(lambda key, size, cost: 1 if key == "dead" else 10)(3)
    misses(policy, ["dead", *map(str, range(30))])
    assert ("dead" in policy.state()) == stays


@pytest.mark.parametrize("answer", [lambda: math.nan, lambda: None, lambda: "soon", lambda: 1 / 0])
def test_a_broken_model_leaves_lru_and_few_log_lines(answer, caplog):
    keys = Random(0).choices("abcdefghij", k=500)
    policy, lru = FurthestArrival.using(lambda *_: answer())(4), catalog.load("lru")(4, 0)
    assert [policy.request(key) for key in keys] == [lru.request(key) for key in keys]
    assert (policy.failures, len(caplog.records)) == (500, 9)


@pytest.mark.parametrize("rule", RULES)
def test_any_predictions_and_operations_keep_the_state_within_capacity(rule):
    choose = Random(1).choice
    gaps = [0, 1, 7, 1e308, -5, math.inf, -math.inf, math.nan]
    policy = rule.using(lambda *_: choose(gaps))(20)
    for step in range(3000):
        key = choose("abcdefghijklmnop")
        if step % 50 == 0:
            policy.resize(choose([1, 10, 40]))
        elif step % 7 == 0:
            policy.remove(key)
            assert key not in policy.state()
        else:
            policy.request(key, choose([1, 2, 9, 50]), choose([0, 5e-324, 1, 1e18]))
        assert sum(policy.sizes.values()) == policy.used <= policy.capacity


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("distinct", [10, 10**9], ids=["all hits", "all misses"])
def test_memory_does_not_grow_with_requests(rule, distinct):
    policy = rule.using(lambda key, size, cost: len(key))(10)
    tracemalloc.start()
    for step in range(4000):
        policy.request(str(step % distinct))
        policy.take_changes()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 50_000


def test_the_queue_is_within_a_factor_of_two_of_a_scan():
    random, queue, held = Random(2), ArrivalQueue(), {}
    for now in range(1000):
        key, size = str(random.randrange(40)), random.randint(1, 1000)
        held[key] = now + random.uniform(1000, 9000), size
        queue.put(key, held[key][0], now, size, 1.0)
        scores = {key: (arrival - now) * size for key, (arrival, size) in held.items()}
        assert 2 * scores[queue.best(now).key] >= max(scores.values())


def by_hint(key, size, cost, hints):
    return hints.get("gap", 1)


@pytest.mark.parametrize("rule", [FurthestArrival, PredictiveMarker])
def test_a_model_with_a_parameter_for_hints_gets_those_of_the_request(rule):
    policy = rule.using(by_hint)(3, 0)
    for key, hints in ("a", {"gap": 50}), ("b", {"gap": 90}), ("c", None), ("d", None):
        policy.serve_request(Request(key, hints=hints))
    assert (sorted(policy.state()), policy.failures) == (["a", "c", "d"], 0)


def test_a_model_without_that_parameter_is_called_as_ever():
    policy = FurthestArrival.using(lambda key, size, cost: 5)(1, 0)
    policy.serve_request(Request("a", hints={"gap": 50}))
    assert policy.failures == 0


@pytest.mark.parametrize(("evict_overdue", "kept"), [(False, True), (True, False)])
def test_using_takes_evict_overdue_and_a_pickle_keeps_it(evict_overdue, kept):
    made = pickle.loads(pickle.dumps(FurthestArrival.using(by_hint, evict_overdue=evict_overdue)))
    policy = made(2, 0)
    policy.request("overdue")
    for step in range(20):
        policy.serve_request(Request(str(step), hints={"gap": 5}))
    assert ("overdue" in policy.state()) == kept
    with pytest.raises(TypeError, match="PredictiveMarker has no evict_overdue"):
        PredictiveMarker.using(by_hint, evict_overdue=evict_overdue)


def test_with_bypass_the_furthest_key_may_be_the_requested_one():
    policy = FurthestArrival.using(by_hint)(1, 0)
    policy.allow_bypass()
    for key, gap in ("a", 10), ("far", 50), ("near", 2), ("far", 50):
        policy.serve_request(Request(key, hints={"gap": gap}))
    assert list(policy.state()) == ["near"]

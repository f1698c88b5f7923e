"""`lhd` and `prompts` gain from true hints, and lose little to false ones."""

import pickle
import random
from functools import cache

import pytest

from cachefolio.lab.simulation import Workload, simulate
from cachefolio_predictors import Request
from cachefolio_predictors.catalog import load
from cachefolio_predictors.policies.hints import labels
from tests.predictors.policies.test_contract import items_within
from tests.workloads import next_gaps

CAPACITY = 100


@cache
def visitors():
    """New keys, of which a quarter come back within 600 requests. Only a hint tells which."""
    draw, keys, due = random.Random(0), [], {}
    for step in range(3000):
        keys.append(due.pop(step, f"k{step}"))
        if keys[-1] == f"k{step}" and draw.random() < 0.25:
            due[step + draw.randint(50, 600)] = keys[-1]
    return keys, next_gaps(keys)


def misses(name, hints_of=lambda index, gap: None, late=False, bypass=False, seconds=1.0):
    """For `prompts`, each key is a chain of two blocks."""
    policy, count = load(name)(CAPACITY * (1 + (name == "prompts")), 0), 0
    if bypass:
        policy.allow_bypass()
    for index, (key, gap) in enumerate(zip(*visitors(), strict=True)):
        hints, time = hints_of(index, gap), index * seconds
        blocks = [(key, 1), (f"{key}+", 2)] if name == "prompts" else [(key, 0)]
        for block, depth in blocks:
            hit = policy.serve_request(Request(block, 1, 1.0, depth, time, None if late else hints))
        count += not hit
        if late:
            policy.add_hints(block, hints, time)
    return count


@cache
def blind_and_optimum(name):
    return misses(name), simulate(Workload(visitors()[0]), "belady", CAPACITY).misses


def share_of_possible_gain(name, *arguments, **options):
    blind, optimum = blind_and_optimum(name)
    return (blind - misses(name, *arguments, **options)) / (blind - optimum)


both = pytest.mark.parametrize("name", ["lhd", "prompts"])


@pytest.mark.parametrize(("name", "late"), [("lhd", False), ("lhd", True), ("prompts", True)])
def test_a_telling_label_is_learned(name, late):
    def label(index, gap):
        return {"kind": "reply" if gap < 1000 else "last", "id": index}

    assert share_of_possible_gain(name, label, late=late) > 0.5


def test_a_hint_may_tell_by_being_there_at_all():
    assert share_of_possible_gain("lhd", lambda _, gap: {"vip": 1} if gap < 1000 else None) > 0.5


@both
@pytest.mark.parametrize("options", [{}, {"late": True, "seconds": 0.001}])
def test_an_exact_next_use_is_about_optimal(name, options):
    def exact(index, gap):
        return {"next_use": gap * options.get("seconds", 1.0)}

    assert share_of_possible_gain(name, exact, **options) > 0.9


def test_with_bypass_an_exact_next_use_declines_what_never_returns():
    assert share_of_possible_gain("lhd", lambda _, gap: {"next_use": gap}, bypass=True) > 0.97


@both
@pytest.mark.parametrize(
    "useless",
    [
        lambda index, gap: {"next_use": random.Random(index).uniform(1, 3000), "n": index % 7},
        lambda index, gap: {"next_use": 60, "tenant": "only"},
        lambda index, gap: {"next_use": 1e6 / gap},
        lambda index, gap: {"next_use": ["soon", -1, 0, 1e308, 2**63 - 1][index % 5]},
    ],
    ids=["random", "constant", "reversed", "odd"],
)
def test_useless_hints_cost_little(name, useless):
    assert misses(name, useless) < 1.02 * blind_and_optimum(name)[0]


def test_late_hints_reach_a_chain_that_others_have_followed():
    policy = load("prompts")(6, 0)
    for time, name in enumerate("acb" * 20 + "d"):
        if time >= 3:  # Each is hinted once the next has come. In the end, c says that it is done.
            hints = {"next_use": 2 + time / 1000}
            policy.add_hints(f"{'acb'[(time - 2) % 3]}2", hints, time - 1.0)
        if name == "d":
            policy.add_hints("c2", {"next_use": 9000}, time - 0.5)
        for depth in 1, 2:
            policy.request_in_chain(f"{name}{depth}", 1, 1.0, depth, float(time))
    assert {key[0] for key in policy.state()} == {"a", "b", "d"}


@both
def test_endless_names_and_values_take_bounded_memory(name, monkeypatch):
    monkeypatch.setattr(labels, "MOST_VALUES", 16)
    monkeypatch.setattr("cachefolio_predictors.policies.lhd.FEWEST_GHOSTS", 64)
    monkeypatch.setattr("cachefolio_predictors.policies.lhd.FIT_INTERVAL", 64)
    policy, counts = load(name)(10, 0), []
    for step in range(2000):
        hints = {"user": f"u{step}", f"name{step}": 1, "next_use": step}
        policy.serve_request(Request(str(step), 1, 1.0, 1, float(step), hints))
        policy.add_hints("0" if step % 2 else str(step), {f"late{step}": "x"}, float(step))
        if step % 50 == 0:
            counts.append(items_within(policy))
    assert max(counts[20:]) < 1.2 * max(counts[:20])


@both
def test_a_copy_of_a_hinted_policy_decides_as_the_original_does(name):
    requests = [
        Request(key, 1, 1.0, 1, float(index), {"next_use": gap, "soon": str(gap < 300)})
        for index, (key, gap) in enumerate(zip(*visitors(), strict=True))
    ]
    policy = load(name)(CAPACITY, 0)
    for request in requests[:600]:
        policy.serve_request(request)
    twin = pickle.loads(pickle.dumps(policy))
    for request in requests[600:1200]:
        assert twin.serve_request(request) == policy.serve_request(request)
    assert sorted(twin.state()) == sorted(policy.state())


def test_a_subclass_that_overrides_the_older_methods_is_still_called():
    class Counting(load("lhd")):
        def request_in_chain(self, key, size, cost, depth, time):
            seen.append((key, depth))

        def request(self, key, size=1, cost=1.0):
            seen.append(key)

    seen, policy = [], Counting(5, 0)
    policy.serve_request(Request("a", hints={"x": 1}))
    policy.serve_request(Request("b", depth=1, hints={"x": 1}))
    assert seen == ["a", ("b", 1)]

"""Each inequality of docs/guarantee.md, against input that seeks a breach.

Those that hold on every run do so even for a client that reacts to the cache, so the generators
may look inside. A learning rate near 0 keeps the vote on a bad leader, which brings on spells.
"""

import math
import random
from collections import namedtuple
from functools import cache
from itertools import groupby, pairwise

import pytest
from hypothesis import HealthCheck, given, settings, target
from hypothesis import strategies as st

from cachefolio.caching.request import Request
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.caching.strategies.vote.guard import Guard, InCharge
from cachefolio.caching.strategies.vote.probes import Probes
from cachefolio.caching.views.answer import Answer
from cachefolio.mts.rounding import total_variation
from cachefolio_predictors import catalog
from tests.workloads import (
    decide,
    evictions_between_reloads,
    holding,
    local,
    mixed_keys,
    whole_state,
)

STUBBORN = {"learning_rate": 1e-12}


def searching(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


def worst_stretch(values):
    """The greatest sum of consecutive values."""
    worst = running = 0.0
    for value in values:
        running = max(0.0, running + value)
        worst = max(worst, running)
    return worst


def fresh_guard(count, capacity, cost=1.0):
    guard = Guard(Settings(capacity, tuple(map(str, range(count)))))
    guard.measure(1, cost)
    guard.review(0, [0.0] * count, 0.0)
    return guard


amounts = st.sampled_from([0.0, 1.0, 300.0, 3000.0, 1e5])
phases = st.lists(
    st.tuples(st.lists(amounts, min_size=3, max_size=3), amounts, st.integers(1, 150)),
    min_size=1,
    max_size=5,
)


def rounds(guard, phases):
    """Yield each round's estimates and cost, who was in charge of it, and the account's growth."""
    for estimates, spent, repeats in phases:
        for step in range(repeats):
            account, in_charge = guard.account, guard.in_charge
            guard.review(step, estimates, spent)
            yield estimates, spent, in_charge, guard.account - account


@searching(60)
@given(phases, st.sampled_from([0.01, 1.0, 50.0]))
def test_step_1_the_account_stays_near_every_predictor_on_every_stretch(phases, cost):
    guard = fresh_guard(3, 250, cost)
    course = list(rounds(guard, phases))
    worst = max(worst_stretch(0.99 * it[3] - it[0][index] for it in course) for index in range(3))
    share = worst / (10 * guard.scale * (math.log(100 * 3) + 2))
    target(share)
    assert share <= 1


@searching(60)
@given(phases)
def test_step_3_the_votes_rounds_and_the_starts_of_spells_are_paid_for(phases):
    guard, excesses = fresh_guard(3, 250), []
    for _, spent, in_charge, growth in rounds(guard, phases):
        if in_charge is InCharge.GUARD:
            excesses.append(-growth / 12)
        else:
            starts = guard.in_charge is InCharge.GUARD
            excesses.append(spent - 1.2 * growth + starts * 2 * guard.scale)
    # A stretch may begin in the round that ends a spell, which can pay for more than it must.
    waste = 10 * guard.scale + max(spent for _, spent, _ in phases)
    target(worst_stretch(excesses) / waste)
    assert worst_stretch(excesses) <= waste + 1e-3


Step = namedtuple("Step", "key cost missed followed misses is_blind weights sampled growth scale")

TACTICS = "chase", "hound the followed", "strike when blind", "loop", "skewed"


class Run:
    """A cache, twins of its predictors, and a record of every step."""

    def __init__(self, capacity, m, names, seed, is_sized, plan):
        self.capacity, self.m, self.is_sized = capacity, m, is_sized
        self.engine = local(capacity, names, m=m, seed=seed, bypass=is_sized, **STUBBORN).engine
        self.vote, self.guard = self.engine.strategy, self.engine.strategy.guard
        self.twins = [catalog.load(name)(capacity, seed) for name in names]
        self.draw = draw = random.Random(seed)
        self.prices = {}
        while sum(size for size, _ in self.prices.values()) <= capacity * (1 + is_sized):
            price = (draw.choice([1, 2, capacity // 2]), draw.choice([0.1, 1.0, 3.0]))
            self.prices[str(len(self.prices))] = price if is_sized else (1, 1.0)
        for twin in self.twins if is_sized else ():
            twin.allow_bypass()
        self.steps = []
        self.step("0")
        # A spell is what these runs are about, so the vote begins deep in debt.
        self.guard.debt = 1e9
        for tactic, length in plan:
            for _ in range(length):
                self.step(self.choose(tactic))

    def choose(self, tactic):
        step, keys = len(self.steps), self.prices
        if tactic == "loop":
            return str(step % len(keys))
        if tactic == "skewed":
            return str(int(len(keys) * self.draw.random() ** 2))
        held = self.engine.ledger.resident.sizes
        if tactic == "hound the followed" or (
            tactic == "strike when blind" and step == self.vote.probes.next.start
        ):
            held = self.twins[self.vote.leader].state()
        return max((key for key in keys if key not in held), key=lambda key: keys[key][1])

    def step(self, key):
        engine, guard, request = self.engine, self.guard, Request(key)
        size, request.cost = self.prices[key]
        request.set_size(size)
        account = guard.account
        plan = engine.plan_one(request, 0.0, (1 << len(self.twins)) - 1)
        if self.steps:
            self.steps[-1] = self.steps[-1]._replace(
                growth=guard.account - account, scale=guard.scale
            )
        (queried, shows, _), probe = plan, self.vote.probes.next
        followed = guard.followed if guard.in_charge is InCharge.GUARD else None
        sampled = probe.predictor if probe.sampled == len(self.steps) else None
        misses = [not twin.request(key, *self.prices[key]) for twin in self.twins]
        answer = Answer(*self.twins[queried].take_changes()) if shows else None
        hit = engine.decide_one(request, plan, answer)[0]
        assert not engine.refused
        is_blind, weights = not shows or queried != followed, guard.learner.weights
        self.steps.append(
            Step(key, request.cost, not hit, followed, misses, is_blind, weights, sampled, 0, 1)
        )


def check_stints(run):
    """Step 4: following costs D, and each of the predictor's misses 1 + r times its own cost."""
    prices = run.prices.values()
    diameter = run.capacity * max(cost / size for size, cost in prices)
    worst = 0.0
    for followed, stint in groupby(run.steps, lambda step: step.followed):
        blind, excess = {}, 0.0  # By key, or for all keys at once: the blind steps in a row.
        for step in reversed([*stint]) if followed is not None else ():
            kind = step.key if run.is_sized else None
            blind[kind] = blind.get(kind, 0) + 1 if step.is_blind else 0
            excess += step.cost * (step.missed - step.misses[followed] * (1 + blind[kind]))
            # A stretch may begin with misses of keys that the predictor loaded before it.
            first = sum(count * run.prices[key or "0"][1] for key, count in blind.items())
            worst = max(worst, (excess - first) / diameter)
    assert worst <= 1 + 1e-9
    return worst


def check_probes_in_spells(run):
    """Step 5: a probe adds nearly its weighted estimate to A, and moves at most eta A of weight."""
    chance = run.guard.probe_chance
    for step, later in pairwise(run.steps):
        if step.followed is not None:
            sampled = step.sampled
            missed = sampled is not None and step.misses[sampled]
            owed = step.weights[sampled] * step.cost / chance if missed else 0.0
            assert 0.95 * owed - 1e-6 <= step.growth <= owed + 1e-6
            assert later.followed in (None, step.followed) or step.growth > 0
            moved = total_variation(step.weights, later.weights)
            assert moved <= 0.1 * step.growth / step.scale + 1e-9


@searching(16)
@given(
    capacity=st.sampled_from([12, 4, 60]),
    m=st.sampled_from([2, 2, 3]),
    names=st.sampled_from([("lru", "mru"), ("lirs", "gdsf", "marker"), ("lhd", "lfu")]),
    seed=st.integers(0, 99),
    is_sized=st.booleans(),
    plan=st.lists(st.tuples(st.sampled_from(TACTICS), st.integers(500, 1500)), max_size=2),
)
def test_steps_4_and_5_hold_whatever_the_client_does(capacity, m, names, seed, is_sized, plan):
    run = Run(capacity, m, names, seed, is_sized, [("loop", 300), *plan])
    assert run.steps[-1].followed is not None
    check_probes_in_spells(run)
    target(check_stints(run))


@pytest.mark.parametrize(("capacity", "m"), [(3, 2), (3, 3), (100, 2)])
def test_step_2_no_predictor_is_charged_more_than_its_cost_on_average(capacity, m):
    keys, names = mixed_keys(1500, capacity), ("mru", "lru")
    costs = [1.0 + len(key) % 3 for key in keys]
    runs = [local(capacity, names, m=m, seed=seed) for seed in range(12)]
    for portfolio in runs:
        decide(portfolio, keys, costs=costs)
    for index, name in enumerate(names):
        twin = catalog.load(name)(capacity, 0)
        real = sum(not twin.request(key) for key in keys)
        losses = [portfolio.engine.strategy.losses[index] for portfolio in runs]
        error = 2.5 * math.sqrt(sum(each.variance for each in losses)) / len(runs)
        assert 0.8 * real - error <= sum(each.misses for each in losses) / len(runs) <= real + error


@pytest.mark.parametrize("m", [2, 3])
def test_step_5_probes_come_at_their_chance_and_blind_few_steps(m):
    steps, chosen = 1_500_000, Settings(9, ("a", "b", "c"), m=m, seed=5)
    chance, probes = Guard(chosen).probe_chance, Probes(chosen)
    probes.set_chances([chance] * 3, 0, 0, abandon=True)
    samples, blind = [[], [], []], set()
    while (probe := probes.next).start < steps:
        samples[probe.predictor].append(probe.sampled)
        blind.update(range(probe.start, probe.stop + m - 2))
        probes.advance()
    for sampled in samples:
        assert len(sampled) / steps == pytest.approx(chance, rel=0.08)
        assert sum(step % 2 for step in sampled) / len(sampled) == pytest.approx(0.5, abs=0.04)
    in_a_row = {}
    for step in sorted(blind, reverse=True):
        in_a_row[step] = in_a_row.get(step + 1, 0) + 1
    assert sum(in_a_row.values()) / steps <= 0.021


def test_the_scale_covers_a_switch_and_a_probe_and_at_least_doubles_when_it_changes():
    guard, draw, seen = fresh_guard(4, 10_000), random.Random(0), [(1, 1.0)]
    for step in range(200):
        seen.append((draw.randint(1, 5000), 1.05**step * draw.random()))
        before = guard.scale
        guard.measure(*seen[-1])
        guard.review(step, [0.0] * 4, 0.0)
        most = max(cost for _, cost in seen)
        needed = max(10_000 * max(cost / size for size, cost in seen) + 6 * most, 200 * most)
        assert needed * (1 - 1e-9) <= guard.scale < 2 * needed
        assert guard.scale == before or guard.scale >= 2 * before


@cache
def loop(steps):
    return [str(step % 11) for step in range(steps)]


def test_it_takes_over_after_a_long_good_past_and_hands_back_afterwards():
    portfolio = local(10, ("mru", "lru"), **STUBBORN)
    status = portfolio.engine.strategy.guard_status
    decide(portfolio, [str(step // 2) for step in range(20_000)])
    assert status() == (None, 0, 0)
    decide(portfolio, loop(8000))
    assert status().spells == 1
    assert sum(not hit for hit, *_ in decide(portfolio, loop(30_000))[-5000:]) < 1000
    decide(portfolio, [f"scan{step}" for step in range(30_000)])
    assert status()[:2] == (None, 1) and 30_000 < status().steps < 68_000


def test_batches_and_reloads_change_no_decision_in_or_around_a_spell():
    requests, draw = Requests(loop(6000)), random.Random(0)
    whole, cut = (local(10, ("mru", "lru"), **STUBBORN) for _ in range(2))
    expected = whole.request(requests)
    assert whole.engine.strategy.guard_status().steps > 1000
    assert evictions_between_reloads(cut, requests, draw) == expected.evict
    assert whole_state(cut.engine) == whole_state(whole.engine)


def test_a_followed_predictor_that_goes_down_is_not_queried():
    portfolio = local(10, ("mru", "lirs", "lru"), **STUBBORN)
    decide(portfolio, loop(6000))
    engine, requests = portfolio.engine, Requests(mixed_keys(900, 10))
    down = engine.strategy.guard_status().followed
    while requests:
        plan = engine.plan(requests, 0.0, 0b111 ^ 1 << down)
        assert plan.schedule and down not in plan.schedule
        engine.decide(plan, holding(plan, []))
        requests = requests.cut(len(plan.schedule))


def test_the_constant_is_as_the_docs_state_it():
    count = len(catalog.DEFAULT_PORTFOLIO)
    for capacity in 1, 16, 149, 150, 250, 10**4, 10**7:
        scale, longest_round = fresh_guard(count, capacity).scale, max(1024, capacity // 2)
        constant = (13 * math.log(100 * count) + 38) * scale + 3 * longest_round
        assert constant < 114 * max(capacity, 150) + 4000

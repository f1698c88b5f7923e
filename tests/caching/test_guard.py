"""Each inequality of docs/guarantee.md that holds on every run, against input that seeks a breach.

The inequalities hold even for a client that reacts to the cache, so the generators may look inside.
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
from cachefolio.caching.strategies.vote.guard import Guard
from cachefolio.caching.strategies.vote.probes import Probes
from cachefolio.caching.views.answer import Answer
from cachefolio.lab.benchmarks import traps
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


def fresh_guard(count, capacity):
    guard = Guard(Settings(capacity, tuple(map(str, range(count)))), 0)
    guard.renew(0, capacity, False, 1.0)
    return guard


phases = st.tuples(
    st.lists(st.sampled_from([0.0, 1.0, 300.0, 3000.0, 1e5]), min_size=3, max_size=3),
    st.integers(1, 150),
)


@searching(60)
@given(st.lists(phases, min_size=1, max_size=5))
def test_step_1_the_account_stays_near_every_predictor_on_every_stretch(phases):
    guard, excesses = fresh_guard(3, 250), [[], [], []]
    for estimates, repeats in phases:
        for _ in range(repeats):
            before = guard.account
            for predictor, estimate in enumerate(estimates):
                guard.charge(predictor, estimate)
            guard.renew(0, 250, False, 1.0)
            for excess, estimate in zip(excesses, estimates, strict=True):
                excess.append(0.99 * (guard.account - before) - estimate)
    share = max(map(worst_stretch, excesses)) * guard.rate / (math.log(100 * 3) + 2)
    target(share)
    assert share <= 1


Step = namedtuple("Step", "missed followed growth lease_ends costs estimates shown weights probed")

TACTICS = "chase", "hound the followed", "hound the first", "strike when blind", "loop", "skewed"


class Run:
    """A cache, twins of its predictors, and a record of every step."""

    def __init__(self, capacity, m, names, seed, plan):
        self.capacity, self.m = capacity, m
        self.portfolio = local(capacity, names, m=m, seed=seed)
        self.engine, self.draw = self.portfolio.engine, random.Random(seed)
        self.guard = self.engine.strategy.guard
        self.twins = [catalog.load(name)(capacity, seed) for name in names]
        self.keys = {str(number) for number in range(capacity + 1)}
        self.steps = []
        for tactic, length in plan:
            for _ in range(length):
                self.step(self.choose(tactic))

    def choose(self, tactic):
        guard, step = self.guard, len(self.steps)
        if tactic == "loop":
            return str(step % (self.capacity + 1))
        if tactic == "skewed":
            return str(int(3 * self.capacity * self.draw.random() ** 2))
        held = self.engine.ledger.resident.sizes
        if tactic == "hound the first":
            held = self.twins[0].state()
        elif guard.in_charge and (
            tactic == "hound the followed"
            or (tactic == "strike when blind" and step == guard.probe.end - self.m + 1)
        ):
            held = self.twins[guard.followed].state()
        return min(self.keys.difference(held))

    def step(self, key):
        engine, guard, step = self.engine, self.guard, len(self.steps)
        account, lease_ends = guard.account, step == guard.until and not guard.in_charge
        plan = engine.plan_one(Request(key), 0.0, (1 << len(self.twins)) - 1)
        queried, shows, _ = plan
        followed = guard.followed if guard.in_charge else None
        weights, pending = guard.learner.weights, list(guard.costs)
        probed = guard.probe.predictor if guard.is_probe_over(step) else None
        lease_growth, account = guard.account - account, guard.account
        costs = [not twin.request(key) for twin in self.twins]
        answer = Answer(*self.twins[queried].take_changes()) if shows else None
        hit = engine.decide_one(Request(key), plan, answer)[0]
        assert not engine.refused
        estimates = [now - before for now, before in zip(guard.costs, pending, strict=True)]
        growth = lease_growth, guard.account - account
        shown = queried if shows else None
        self.steps.append(
            Step(not hit, followed, growth, lease_ends, costs, estimates, shown, weights, probed)
        )


def check_estimates(run):
    """Step 2: a view shows no more than the true cost, and a probe shows it exactly."""
    chance = Probes(len(run.twins), run.m, 0).chance
    for step in run.steps:
        if step.followed is None and run.capacity >= 200:
            assert all(it <= cost for it, cost in zip(step.estimates, step.costs, strict=True))
        elif step.followed is None:
            expected = [(it == step.probed) * cost / chance for it, cost in enumerate(step.costs)]
            assert step.estimates == pytest.approx(expected)


def check_leases(run):
    """Step 3: over any whole leases in a row, misses <= 1.2 A + C. A lease has at most C steps."""
    worst, excesses, misses, length = 0.0, [], 0, 0
    for step in run.steps:
        if step.lease_ends:
            excesses.append(misses - 1.2 * step.growth[0])
            misses = length = 0
        if step.followed is None:
            misses, length = misses + step.missed, length + 1
            assert length <= run.guard.credit
        elif excesses:
            worst, excesses = max(worst, worst_stretch(excesses)), []
    assert max(worst, worst_stretch(excesses)) <= run.guard.credit + 1e-6


def check_stints(run):
    """Step 4: following costs k + 3m, and each of its misses 1 plus the blind steps left."""
    worst = 0.0
    for followed, stint in groupby(run.steps, lambda step: step.followed):
        if followed is not None:
            blind_left, excesses = 0, []
            for step in reversed([*stint][3 * run.m :]):
                blind_left = 0 if step.shown == followed else blind_left + 1
                assert blind_left <= 2 * run.m - 2
                excesses.append(step.missed - step.costs[followed] * (1 + blind_left))
            # A stretch that begins in a blind run also pays for a miss just before it.
            worst = max(worst, worst_stretch(excesses) / (run.capacity + 2 * run.m))
    assert worst <= 1
    return worst


def check_probes_in_spells(run):
    """Step 5: a probe adds nearly its weighted estimate to A, and moves at most eta A of weight."""
    chance, rate = Probes(len(run.twins), run.m, 0).chance, run.guard.rate
    assert rate * (run.capacity + 3 * run.m) <= 0.1 + 1e-12
    for step, later in pairwise(run.steps):
        if step.followed is not None:
            probed = step.probed
            owed = 0 if probed is None else step.weights[probed] * step.costs[probed] / chance
            assert 0.95 * owed - 1e-6 <= step.growth[1] <= owed + 1e-6
            assert total_variation(step.weights, later.weights) <= rate * step.growth[1] + 1e-9
            assert later.followed in (None, step.followed) or step.growth[1] > 0


@searching(14)
@given(
    capacity=st.sampled_from([200, 3, 12]),
    m=st.sampled_from([2, 2, 3]),
    names=st.sampled_from([("lru", "mru"), ("lirs", "fifo", "marker"), ("marker", "lfu")]),
    seed=st.integers(0, 99),
    plan=st.lists(
        st.tuples(st.sampled_from(TACTICS), st.integers(500, 2500)), min_size=2, max_size=3
    ),
)
def test_steps_2_to_5_hold_whatever_the_client_does(capacity, m, names, seed, plan):
    opening = 2000 if capacity >= 200 else 7000
    run = Run(capacity, m, names, seed, [("chase", opening), *plan])
    check_estimates(run)
    check_leases(run)
    check_probes_in_spells(run)
    target(check_stints(run))


@pytest.mark.parametrize(("capacity", "m"), [(200, 2), (200, 3), (8, 2)])
def test_those_steps_hold_on_runs_that_do_have_spells(capacity, m):
    plan = [("chase", 7000), ("strike when blind", 3000), ("hound the followed", 4000)]
    run = Run(capacity, m, ("marker", "lru"), 1, plan)
    assert sum(step.followed is not None for step in run.steps) > 1000
    for check in check_estimates, check_leases, check_stints, check_probes_in_spells:
        check(run)


@searching(25)
@given(st.lists(st.tuples(st.booleans(), st.integers(1, 400)), min_size=1, max_size=6))
def test_step_6_failed_trials_are_paid_for_on_every_stretch(phases):
    """The vote misses every request or none, and every probe finds a miss."""
    guard, step, excesses = fresh_guard(2, 200), 0, []
    waste = guard.credit + 200 + 3 * 2
    for is_bad, repeats in phases:
        for _ in range(repeats):
            spells, account = guard.spells, guard.account
            if guard.in_charge and guard.probe.end < guard.until:
                for _ in range(20):
                    guard.on_probe(1.0, 1.0)
            else:
                if not guard.in_charge:
                    guard.charge_vote(is_bad * (guard.until - step))
                    guard.charge(0, 50.0)
                step = guard.until
                guard.renew(step, 200, False, 1.0)
            excesses += [(account - guard.account) / 16, (guard.spells - spells) * waste]
    target(worst_stretch(excesses))
    assert worst_stretch(excesses) <= 4 * waste + 1e-6


@pytest.mark.parametrize("m", [2, 3])
def test_probes_come_at_their_stated_chance_and_keep_their_distance(m):
    probes = Probes(3, m, seed=5)
    course = [probes.after(0, 0)]
    while len(course) < 9000:
        course.append(probes.after(course[-1].end, course[-1].coins))
    assert min(later.end - it.end for it, later in pairwise(course)) == 2 * m - 1
    for predictor in range(3):
        ends = [it.end for it in course if it.predictor == predictor]
        assert len(ends) / course[-1].end == pytest.approx(probes.chance, rel=0.06)
        assert sum(end % 2 for end in ends) / len(ends) == pytest.approx(0.5, abs=0.04)


@cache
def chase():
    return traps.chase(200, 6000, 0, ("lru", "sieve", "lirs"))


def test_it_takes_over_after_a_long_good_past_and_hands_back_afterwards():
    portfolio = local(200)
    status = portfolio.engine.strategy.guard_status
    decide(portfolio, mixed_keys(60_000, 200))
    assert status() == (None, 0, 0)
    missing, steps = ["new"], 0
    while status().followed is None and steps < 5000:
        missing, steps = portfolio.step(missing[0])[2], steps + 1
    assert status().spells == 1 and steps < 5000
    decide(portfolio, mixed_keys(15_000, 200))
    assert status()[:2] == (None, 1) and 1000 < status().steps < 15_000


def test_batches_and_reloads_change_no_decision_in_or_around_a_spell():
    requests, draw = Requests(chase() + mixed_keys(6000, 200)), random.Random(0)
    whole, cut = local(200), local(200)
    expected = whole.request(requests)
    assert whole.engine.strategy.guard_status().spells >= 1
    assert whole.engine.strategy.guard_status().followed is None
    assert evictions_between_reloads(cut, requests, draw) == expected.evict
    assert whole_state(cut.engine) == whole_state(whole.engine)


def test_a_followed_predictor_that_goes_down_is_not_queried():
    portfolio = local(200)
    decide(portfolio, chase()[:3000])
    engine, requests = portfolio.engine, Requests(mixed_keys(900, 200))
    followed = engine.strategy.guard_status().followed
    while requests:
        plan = engine.plan(requests, 0.0, 0b111 ^ 1 << followed)
        assert plan.schedule and followed not in plan.schedule
        engine.decide(plan, holding(plan, []))
        requests = requests.cut(len(plan.schedule))


def test_the_constant_is_as_the_docs_state_it():
    for capacity in 1, 16, 199, 200, 250, 10**4, 10**7:
        portfolio = local(capacity, catalog.DEFAULT_PORTFOLIO)
        portfolio.step("first")
        guard, count = portfolio.engine.strategy.guard, len(catalog.DEFAULT_PORTFOLIO)
        learning = 1.3 * (math.log(100 * count) + 2) / guard.rate
        constant = learning + 7 * guard.credit + 5 * (capacity + 6)
        assert constant < (130 * capacity + 5000 if capacity >= 200 else 75_000)

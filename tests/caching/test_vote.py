import random
from collections import Counter

import pytest

from cachefolio.caching import records
from cachefolio.caching.capacity import Capacity
from cachefolio.caching.entry import Entry
from cachefolio.caching.requests import Requests
from cachefolio.caching.strategies.vote import reuse
from cachefolio.caching.strategies.vote.guard import LONGEST_LEASE
from cachefolio.caching.views.holders import Holders
from cachefolio.lab.benchmarks import contest, score
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio.lab.traces import Trace
from cachefolio_predictors.policies.lru import LRU
from cachefolio_predictors.policies.mru import MRU
from tests.shared_files import shared_file
from tests.workloads import (
    decide,
    evictions_between_reloads,
    local,
    mixed_keys,
    whole_state,
)

SMALL_AND_LARGE = pytest.mark.parametrize("capacity", [10, 250])


def loop(steps, length):
    return [str(step % length) for step in range(steps)]


def weights(portfolio):
    engine = portfolio.engine
    return dict(zip(engine.ledger.settings.predictors, engine.strategy.weights(), strict=True))


def turns(decisions):
    return Counter(queried for *_, queried in decisions)


def test_a_large_cache_plans_a_whole_batch_in_rotation():
    portfolio = local(1000, m=3)
    [steps] = portfolio.run(Requests(mixed_keys(3000, 200)))
    assert steps.decisions.queried == ["lru", "lru", "sieve", "sieve", "lirs", "lirs"] * 500


def test_a_small_cache_favours_the_leader_but_keeps_querying_everyone():
    portfolio = local(8, ("lru", "mru", "fifo"))
    decide(portfolio, loop(8000, 9))
    assert len(portfolio.run(Requests(loop(1000, 9)))) <= 5
    counts = turns(decide(portfolio, loop(1000, 9)))
    assert counts["mru"] > 900 and min(counts["lru"], counts["fifo"]) >= 16


def test_smallness_is_judged_by_the_entries_held():
    portfolio = local(8000, ("lru", "mru", "fifo"))
    decide(portfolio, ["tiny"])
    steps = LONGEST_LEASE + 3000
    decisions = decide(portfolio, loop(steps, 9), sizes=[1000] * steps)
    assert turns(decisions[:999])["mru"] == 333
    assert turns(decisions[-1000:])["mru"] > 900
    portfolio.execute(records.Resize(10**6))
    assert turns(decide(portfolio, loop(999, 9), sizes=[1000] * 999))["mru"] == 333


@pytest.mark.parametrize(("capacity", "m"), [(10, 2), (10, 4), (250, 2), (250, 4)])
def test_batches_and_reloads_change_no_decision(capacity, m):
    draw = random.Random(0)
    keys = mixed_keys(2500, capacity)
    requests = Requests(keys, [1 + len(key) % 3 for key in keys], [draw.random() for _ in keys])
    whole, cut = local(2 * capacity, m=m), local(2 * capacity, m=m)
    expected = whole.request(requests)
    assert evictions_between_reloads(cut, requests, draw) == expected.evict
    assert whole_state(cut.engine) == whole_state(whole.engine)


@SMALL_AND_LARGE
def test_one_predictor_is_followed_exactly(capacity):
    workload = Workload(mixed_keys(3000, capacity))
    vote = simulate(workload, "vote", capacity, Setup(predictors=("sieve",)))
    assert vote.misses == simulate(workload, "sieve", capacity).misses


@SMALL_AND_LARGE
def test_the_one_good_predictor_among_32_is_found(capacity):
    factories = {f"lru-{number}": LRU for number in range(31)}
    portfolio = local(capacity, [*factories, "mru"], factories)
    decide(portfolio, loop(5000, capacity * 3 // 2))
    assert weights(portfolio)["mru"] > 0.5


@SMALL_AND_LARGE
def test_the_scale_of_the_costs_does_not_matter(capacity):
    keys = mixed_keys(2000, capacity)
    runs = [decide(local(capacity), keys, costs=[2.0**power] * 2000) for power in (-600, 0, 59)]
    assert runs[0] == runs[1] == runs[2]


@SMALL_AND_LARGE
def test_free_misses_teach_nothing(capacity):
    portfolio = local(capacity, ("lru", "mru"))
    decide(portfolio, loop(2000, capacity + 1), costs=[0.0] * 2000)
    assert weights(portfolio) == {"lru": 0.5, "mru": 0.5}


@SMALL_AND_LARGE
@pytest.mark.parametrize(("dear", "winner"), [("loop", "lfu"), ("pair", "lru")])
def test_the_learner_minimises_cost(capacity, dear, winner):
    """LFU hits only on the loop, and LRU only on the keys that come twice in close succession."""
    keys = [f"loop{number}" for number in range(capacity - 1)] * 4
    for step in range(1500):
        keys += [f"loop{step % (capacity - 1)}", f"pair{step}", f"pair{step - 2}"]
    portfolio = local(capacity, ("lru", "lfu"))
    decide(portfolio, keys, costs=[100.0 if key.startswith(dear) else 1.0 for key in keys])
    assert weights(portfolio)[winner] > 0.9


@SMALL_AND_LARGE
def test_estimated_misses_are_near_the_real_ones(capacity):
    keys, names = mixed_keys(12_000, capacity), ("lru", "sieve", "lirs", "mru")
    portfolio = local(capacity, names)
    decide(portfolio, keys, costs=[5.0] * len(keys))
    real = [simulate(Workload(keys), name, capacity).misses for name in names]
    assert portfolio.engine.strategy.estimated_misses() == pytest.approx(real, rel=0.12)


@pytest.mark.parametrize("m", [2, 3])
def test_samples_do_not_keep_in_step_with_the_input(m):
    """LRU misses at every mth step, and MRU at all of them."""
    keys = [f"hot{step % m}" if step % m else f"cold{step}" for step in range(30_000)]
    keys[:8] = [f"first{step}" for step in range(8)]
    portfolio = local(8, ("lru", "mru"), m=m)
    decide(portfolio, keys)
    assert portfolio.engine.strategy.estimated_misses()[1] == pytest.approx(30_000, rel=0.05)


@SMALL_AND_LARGE
def test_a_silent_leader_neither_votes_nor_gains_and_then_earns_its_weight_back(capacity):
    class Flaky(MRU):
        is_down = False

        def request(self, *request):
            if Flaky.is_down:
                raise ConnectionError
            return super().request(*request)

    portfolio = local(capacity, ("lru", "flaky"), {"flaky": Flaky})
    cycle = loop(4000, capacity * 3 // 2)
    decide(portfolio, cycle[:2000])
    assert weights(portfolio)["flaky"] > 0.9

    Flaky.is_down, course = True, []
    for start in range(0, 2000, 100):
        pairs = [f"new{step - back}" for step in range(start, start + 100) for back in (0, 1)]
        hits = sum(hit for hit, *_ in decide(portfolio, pairs))
        assert hits == 100 or not start
        course.append(weights(portfolio)["flaky"])
    assert course == sorted(course, reverse=True) and course[-1] < 0.1

    Flaky.is_down = False
    decide(portfolio, [f"pad{step}" for step in range(10)] + cycle * 3)
    assert portfolio.engine.views.current == 0b11
    assert weights(portfolio)["flaky"] > 0.9


def test_adding_and_removing_a_predictor_keeps_the_others_proportions():
    portfolio = local(250, learning_rate=0.001)
    decide(portfolio, mixed_keys(3000, 250))
    before = weights(portfolio)
    portfolio.execute(records.AddPredictor("fifo"))
    expected = {name: 0.75 * weight for name, weight in before.items()} | {"fifo": 0.25}
    assert weights(portfolio) == pytest.approx(expected)
    portfolio.execute(records.RemovePredictor("fifo"))
    assert weights(portfolio) == pytest.approx(before)


def test_a_given_learning_rate_and_learner_are_used():
    def odds(**settings):
        portfolio = local(250, ("mru", "lru"), **settings)
        decide(portfolio, loop(3000, 300))
        return weights(portfolio)["mru"] / weights(portfolio)["lru"]

    slow = odds(learner="hedge", learning_rate=0.001)
    assert 5 < slow < 10  # MRU saves about 2,200 misses
    assert odds(learner="hedge", learning_rate=0.002) == pytest.approx(slow**2)
    assert odds(learner="share", learning_rate=0.001) < slow


def test_a_mask_is_worth_what_its_keys_earn_later():
    """Keys earn nothing under both holders, but much once the first has dropped them."""
    holders, entries = Holders(2), [Entry(str(number), 0) for number in range(1000)]
    for entry in entries:
        holders.request(entry, 1.0, 0b11, 0)
        holders.request(Entry("junk", 0), 1.0, 0b01, 0)
    reuse.age(holders, 10, 10, 1.0)
    for entry in entries:
        holders.drop(entry, 0)
    reuse.age(holders, 10, 10, 1.0)
    for entry in entries:
        holders.request(entry, 1.0, 0b11, 0)
    rated = reuse.ranking(holders, [0.9, 0.1], 1.0, []).priorities
    assert min(rated[0b11], rated[0b10]) > 5 * rated[0b01]


@pytest.mark.parametrize("objective", ["misses", "bytes"])
def test_huge_keys_do_not_wash_out_the_small_ones(objective):
    workload = Workload.load(Trace(shared_file("formats/access.log.gz"), sized=True))
    setup, capacity = Setup(minimize=objective), Capacity(workload.distinct_bytes // 10, True)
    assert contest.hold(workload, capacity, setup, setup.predictors).ratio < 1.06


def test_the_short_cases_of_the_suite_stay_near_the_best_peer():
    cases = score.read_cases(shared_file("traces").parent, ["traces"], ["cpp", "gli", "multi1"])
    ratios = [result.ratio for [result] in score.run(["vote"], Setup(), cases)]
    assert len(ratios) == 6 and max(ratios) <= 1.04

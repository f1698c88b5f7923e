import random
from collections import Counter

import pytest

from cachefolio.caching import records
from cachefolio.caching.capacity import Capacity
from cachefolio.caching.requests import Requests
from cachefolio.caching.strategies.vote.weights import PRIOR
from cachefolio.lab.benchmarks import contest, score
from cachefolio.lab.simulation import Setup, Workload, simulate
from cachefolio.lab.traces import Trace
from cachefolio_predictors import catalog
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


def test_the_last_predictor_leads_a_large_cache_through_a_whole_batch():
    portfolio = local(10_000)
    decide(portfolio, ["hot"] * 7200)
    [steps] = portfolio.run(Requests(mixed_keys(3000, 200)))
    counts = Counter(steps.decisions.queried)
    assert counts["lirs"] > 2900 and min(counts["lru"], counts["sieve"]) >= 10


def test_the_best_predictor_comes_to_lead_but_everyone_is_still_probed():
    portfolio = local(8, ("lru", "mru", "fifo"))
    decide(portfolio, loop(8000, 9))
    counts = turns(decide(portfolio, loop(3000, 9)))
    assert counts["mru"] > 2900 and min(counts["lru"], counts["fifo"]) >= 10


def test_renaming_the_predictors_changes_no_decision():
    keys, names = mixed_keys(3000, 50), catalog.DEFAULT_PORTFOLIO
    aliases = dict(zip(reversed(names), map(catalog.load, names), strict=True))
    plain, renamed = decide(local(50, names), keys), decide(local(50, aliases, aliases), keys)
    assert [decision[:3] for decision in plain] == [decision[:3] for decision in renamed]


@pytest.mark.parametrize("bypass", [False, True])
@pytest.mark.parametrize(("capacity", "m"), [(10, 2), (10, 4), (250, 2), (250, 4)])
def test_batches_and_reloads_change_no_decision(capacity, m, bypass):
    draw = random.Random(0)
    keys = mixed_keys(2500, capacity)
    requests = Requests(keys, [1 + len(key) % 3 for key in keys], [draw.random() for _ in keys])
    whole, cut = (local(2 * capacity, m=m, bypass=bypass) for _ in range(2))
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
    portfolio = local(capacity, ["mru", *factories], factories)
    decide(portfolio, loop(12_000, capacity * 3 // 2))
    assert weights(portfolio)["mru"] > 0.5


@SMALL_AND_LARGE
def test_the_scale_of_the_costs_does_not_matter(capacity):
    keys = mixed_keys(2000, capacity)
    runs = [decide(local(capacity), keys, costs=[2.0**power] * 2000) for power in (-600, 0, 59)]
    assert runs[0] == runs[1] == runs[2]


@SMALL_AND_LARGE
def test_free_misses_teach_nothing(capacity):
    portfolio = local(capacity, ("mru", "lru"))
    before = weights(portfolio)
    decide(portfolio, loop(2000, capacity + 1), costs=[0.0] * 2000)
    assert weights(portfolio) == before


def test_costs_at_both_ends_of_their_range_break_nothing():
    draw, keys = random.Random(0), mixed_keys(3000, 10)
    costs = [draw.choice([0.0, 5e-324, 1.0, 1e18]) if at > 1500 else 5e-324 for at in range(3000)]
    for settings in {}, {"learning_rate": 1e6}, {"learner": "hedge"}:
        portfolio = local(10, **settings)
        decide(portfolio, keys, costs=costs)
        assert sum(weights(portfolio).values()) == pytest.approx(1)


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
def test_the_real_misses_nearly_always_lie_in_the_estimated_ranges(capacity):
    keys, names = mixed_keys(20_000, capacity), ("lru", "sieve", "mru", "lirs")
    real, inside = [simulate(Workload(keys), name, capacity).misses for name in names], 0
    for seed in range(3):
        portfolio = local(capacity, names, seed=seed)
        decide(portfolio, keys, costs=[5.0] * len(keys))
        ranges = zip(real, portfolio.engine.strategy.miss_ranges(), strict=True)
        inside += sum(0.4 * high < low <= misses <= high for misses, (low, high) in ranges)
    assert inside >= 11


@pytest.mark.parametrize("m", [2, 3])
def test_samples_do_not_keep_in_step_with_the_input(m):
    """LRU misses at every mth step, and MRU at all of them."""
    keys = [f"hot{step % m}" if step % m else f"cold{step}" for step in range(30_000)]
    keys[:8] = [f"first{step}" for step in range(8)]
    portfolio = local(8, ("fifo", "mru", "lru"), m=m)
    decide(portfolio, keys)
    assert portfolio.engine.strategy.miss_ranges()[1][1] >= 30_000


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
        return PRIOR * weights(portfolio)["mru"] / weights(portfolio)["lru"]

    slow = odds(learner="hedge", learning_rate=0.001)
    assert 5 < slow < 10  # MRU saves about 2,200 misses
    assert odds(learner="hedge", learning_rate=0.002) == pytest.approx(slow**2, rel=0.2)
    assert odds(learner="share", learning_rate=0.1) < odds(learner="hedge", learning_rate=0.1) / 1e9


@pytest.mark.parametrize("objective", ["misses", "bytes"])
def test_huge_keys_do_not_wash_out_the_small_ones(objective):
    workload = Workload.load(Trace(shared_file("formats/access.log.gz"), sized=True))
    setup, capacity = Setup(minimize=objective), Capacity(workload.distinct_bytes // 10, True)
    assert contest.hold(workload, capacity, setup, setup.predictors).ratio < 1.06


def test_the_short_cases_of_the_suite_stay_near_the_best_peer():
    cases = score.read_cases(shared_file("traces").parent, ["traces"], ["cpp", "gli", "multi1"])
    ratios = [result.ratio for [result] in score.run(["vote"], Setup(), cases)]
    assert len(ratios) == 6 and max(ratios) <= 1.04


def test_deleting_many_keys_restarts_no_predictor():
    keys, absent = mixed_keys(3000, 100), [f"absent{number}" for number in range(10_000)]
    plain, flooded = local(100), local(100)
    for portfolio in plain, flooded:
        decide(portfolio, keys)
    for _ in range(5):
        flooded.execute(records.Invalidate(absent))
    assert decide(flooded, keys) == decide(plain, keys)


def test_a_key_that_is_seeded_with_a_smaller_size_gets_no_answer_refused():
    portfolio = local(9, ("lru",))
    engine = portfolio.engine
    decide(portfolio, ["pinned", "large"], sizes=[3, 7], pins=[60.0, None])  # Only LRU admits it.
    portfolio.execute(records.Seed(Requests(["large"], [1])))
    decide(portfolio, list("abcd"))
    assert engine.views.current == 1 and not engine.refused

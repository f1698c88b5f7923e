"""When a predictor sleeps and wakes, and that it then costs nothing and changes no replay."""

import random
from itertools import groupby

import pytest

from cachefolio.caching import records
from cachefolio.caching.ledger import Ledger
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.caching.sleep import NEVER, Sleep
from cachefolio.lab.benchmarks.sleep import LabelReader, labelled, popular
from cachefolio_predictors.policies.mru import MRU
from tests.workloads import evictions_between_reloads, local

BOTH, ONLY_A, ONLY_B = 0b11, 0b01, 0b10


def spans(weights_of_b, answering=lambda review: BOTH):
    """Review b with these weights. Return the lengths of its spans awake and asleep, in turn."""
    sleep, states = Sleep(Ledger.empty(Settings(10, ("a", "b"))), {}, 0), []
    sleep.allow(["b", "absent"])
    for review, weight in enumerate(weights_of_b):
        states.append(sleep.is_asleep("b"))
        assert sleep.asleep == ONLY_B * states[-1]
        sleep.review([1 - weight, weight], answering(review) & ~sleep.asleep)
    return [len([*span]) for _, span in groupby(states)]


def test_naps_and_trials_grow_up_to_a_limit():
    lengths = spans([0.001] * 12_000)
    assert lengths[:11] == [8, 32, 5, 48, 5, 72, 5, 108, 6, 162, 10]
    assert (max(lengths[::2]), max(lengths[1::2])) == (128, 2048)


def test_some_weight_or_a_rising_one_keeps_it_awake():
    assert spans([0.001] * 7 + [0.02] + [0.001] * 20) == [16, 12]
    assert spans([1e-9 * 1.3**review for review in range(40)]) == [40]


def test_naps_start_short_again_only_after_it_has_led():
    for weight, nap in (0.3, 48), (0.6, 32):
        assert spans([0.001] * 42 + [weight] + [0.001] * 60)[:4] == [8, 32, 11, nap]


def test_time_in_which_it_is_down_does_not_count():
    assert spans([0.001] * 40, lambda review: ONLY_A if review < 20 else BOTH) == [28, 12]


def test_it_stands_in_while_all_others_are_down():
    assert spans([0.001] * 60, lambda review: ONLY_B if review >= 20 else BOTH) == [8, 13, 39]


class Counted(MRU):
    def __init__(self, capacity, seed, lives):
        super().__init__(capacity, seed)
        self.seen = []
        lives.append((capacity, self.seen))

    def request(self, key, size=1, cost=1.0):
        self.seen.append(key)
        return super().request(key, size, cost)


def with_sleeper(factory=MRU, capacity=300):
    portfolio = local(capacity, ["sleeper", "lru"], {"sleeper": factory})
    portfolio.execute(records.MaySleep(["sleeper"]))
    return portfolio


def run_while(portfolio, keys, asleep):
    while portfolio.engine.sleep.is_asleep("sleeper") == asleep:
        step = portfolio.engine.ledger.totals.steps
        queried = portfolio.request(Requests(keys[step : step + 1000])).queried
        assert not (asleep and "sleeper" in queried)
    return portfolio.engine.ledger.totals.steps


def test_a_sleeper_hears_nothing_and_wakes_from_recent_history_at_the_present_capacity():
    lives, keys = [], popular(80_000)
    portfolio = with_sleeper(lambda capacity, seed: Counted(capacity, seed, lives))
    slept_at = run_while(portfolio, keys, asleep=False)
    heard = len(lives[0][1])
    portfolio.execute(records.Resize(250))
    woken_at = run_while(portfolio, keys, asleep=True)
    assert (woken_at - slept_at, len(lives), len(lives[0][1])) == (32_000, 1, heard)
    assert portfolio.engine.sleep.steps_asleep("sleeper") == 32_000
    run_while(portfolio, keys, asleep=False)
    capacity, seen = lives[1]
    assert (capacity, seen[:7000]) == (250, keys[woken_at - 3000 : woken_at + 4000])


def test_single_steps_batches_and_reloads_decide_alike_through_a_nap_and_a_trial():
    keys, single, batched = popular(56_000), with_sleeper(), with_sleeper()
    expected = [single.step(key)[2] for key in keys]
    assert (
        evictions_between_reloads(batched, Requests(keys[:12_000]), random.Random(0))
        + (batched.request(Requests(keys[12_000:])).evict)
        == expected
    )
    assert single.engine.sleep.sleepers == batched.engine.sleep.sleepers
    assert single.engine.sleep.sleepers["sleeper"].nap == 48


def test_one_that_has_become_the_best_leads_after_its_nap():
    portfolio = with_sleeper(LabelReader, capacity=1000)
    portfolio.request(Requests(popular(40_000)))
    assert portfolio.engine.sleep.is_asleep("sleeper")
    portfolio.request(Requests(labelled(20_000)))
    assert portfolio.engine.strategy.weights()[0] > 0.5


@pytest.mark.parametrize("command", [records.MaySleep([]), records.RemovePredictor("sleeper")])
def test_a_cache_that_has_no_sleeper_any_more_has_no_reviews(command):
    portfolio = with_sleeper()
    run_while(portfolio, popular(30_000), asleep=False)
    portfolio.execute(command)
    assert (portfolio.engine.sleep.asleep, portfolio.engine.sleep.review_at) == (0, NEVER)

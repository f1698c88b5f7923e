"""The pieces that the policies are built from."""

import itertools
import random
from math import exp, log

import lightgbm
import numpy as np
import pytest

from cachefolio_predictors.policies import boosting, search_budget
from cachefolio_predictors.policies.ages import BINS, EDGES, KIND_BITS, WIDTHS, bin_of, bins_of
from cachefolio_predictors.policies.entries import Queue
from cachefolio_predictors.policies.hazard import hit_densities
from cachefolio_predictors.policies.lifetimes import Lifetimes
from cachefolio_predictors.policies.ranking import SMALL_CACHE, Ranking, Record
from cachefolio_predictors.policies.runs import Runs
from cachefolio_predictors.policies.sketch import FrequencySketch, fingerprint


def test_the_sketch_keeps_its_counts_as_it_grows_and_halves_them_as_it_ages():
    sketch, key = FrequencySketch(), fingerprint("a")
    sketch.fit(8)
    for _ in range(20):
        sketch.add(key)
    sketch.fit(100)
    assert (sketch.count(key), sketch.count(fingerprint("b"))) == (15, 0)
    for other in range(1000):
        sketch.add(fingerprint(str(other)))
    assert sketch.count(key) == 7


def test_each_bin_of_age_starts_at_its_edge():
    edges = EDGES[2:].astype(np.int64)
    for ages, bins in (edges[:-1], range(2, BINS)), (edges[1:] - 1, range(2, BINS)), ([1], [0]):
        assert bins_of(np.array(ages)).tolist() == [bin_of(int(age)) for age in ages] == list(bins)


def mark(time, kind):
    return time << KIND_BITS | kind


def test_waiting_is_counted_once_however_a_lifetime_ends():
    lifetimes = Lifetimes()
    returning, forgotten, _ = slots = [lifetimes.new_slot() for _ in range(3)]
    for kind, slot in enumerate(slots):
        lifetimes.marks[slot] = mark(0, kind)
    returns, early = lifetimes.take_counts(5, 3)
    assert (returns.sum(), early.sum(axis=1).tolist()) == (0, [4, 4, 4])  # from age 1 to age 5

    lifetimes.note_return(mark(0, 0), 9)
    lifetimes.marks[returning] = mark(9, 2)
    lifetimes.abandon(forgotten, mark(0, 1), 12)
    returns, late = lifetimes.take_counts(20, 3)
    assert np.argwhere(returns).tolist() == [[0, EDGES.tolist().index(8)]]
    assert late.sum(axis=1).tolist() == [4.5, 7, 15 + 10]


@pytest.mark.parametrize(
    ("entries", "stride", "length"), [(5000, 1, 20), (500, 1, 10), (5000, 7, 1)]
)
def test_keys_that_return_in_their_old_order_are_one_run(entries, stride, length):
    runs = Runs()
    for start in range(1000, 200_000, 1000):
        for step in range(20):
            runs.note_return(start + stride * step, entries)
    assert runs.mean_length() == pytest.approx(length, rel=0.01)


def test_a_constant_hazard_is_its_own_hit_density():
    assert hit_densities(np.full((1, 30), 0.01)) == pytest.approx(0.01)


def test_hit_density_stops_at_the_best_horizon():
    # Half of the keys return at once at age 64, and the others never: no use waiting longer.
    hazards, due = np.zeros((1, 30)), EDGES.tolist().index(64)
    hazards[0, due] = log(2) / WIDTHS[due]
    densities = hit_densities(hazards)[0]
    wait_when_due = 0.5 / hazards[0, due]
    assert densities[: due + 1] == pytest.approx(0.5 / (64 - EDGES[: due + 1] + wait_when_due))
    assert densities[due + 1 :].max() < 1e-12


@pytest.mark.parametrize("valuable_keys", [0, 2 * SMALL_CACHE])
def test_the_ranking_follows_value_then_youth_and_skips_what_changed(valuable_keys):
    lifetimes, records, clock = Lifetimes(), {}, itertools.count()
    ranking = Ranking(lifetimes, Queue())
    ranking.set_densities(np.array([[0.0] * BINS, [1.0] * BINS, [9.0] * BINS]))

    def request(key, kind, cost=1.0):
        if key not in records:
            records[key] = Record()
            records[key].key = key
            ranking.add(records[key])
        lifetimes.marks[records[key].slot] = records[key].stamp = mark(next(clock), kind)
        ranking.put(records[key], cost)

    def evict():
        victim = ranking.take_lowest(next(clock))
        victim.unlink()
        return victim.key

    for number in range(valuable_keys):
        request(str(number), 2)
    for key, kind in zip("abcdef", [0, 0, 0, 0, 0, 1], strict=True):
        request(key, kind)
    assert evict() == "e"
    request("d", 0, exp(2))
    ranking.remove(records["c"])
    assert [evict() for _ in range(4)] == list("bafd")


def teach(forest, count):
    draw = random.Random(0)
    for _ in range(count):
        features = draw.random(), draw.random()
        forest.learn(features, float(features[0] > 0.5))
        yield


def test_the_forest_predicts_what_lightgbm_does(monkeypatch):
    boosters = []
    dump = lightgbm.Booster.dump_model
    monkeypatch.setattr(
        lightgbm.Booster, "dump_model", lambda self: boosters.append(self) or dump(self)
    )
    forest = boosting.OnlineForest(0)
    list(teach(forest, 1000))
    rows = np.random.default_rng(0).random((50, 2))
    expected = boosters[-1].predict(rows, raw_score=True, num_threads=1)
    assert [forest.predict(row) for row in rows.tolist()] == pytest.approx(expected)
    assert forest.predict([0.1, 0.5]) < -2 < 2 < forest.predict([0.9, 0.5])


def test_no_example_pays_for_more_than_one_tree(monkeypatch):
    grown = []
    update = lightgbm.Booster.update
    monkeypatch.setattr(lightgbm.Booster, "update", lambda self: grown.append(1) or update(self))
    totals = [len(grown) for _ in teach(boosting.OnlineForest(0), 1000)]
    assert totals[-1] > 2 * boosting.TREES
    assert np.diff(totals).max() == 1


def test_a_long_run_of_hit_keys_is_spread_over_many_evictions():
    budget, entries = search_budget.SearchBudget(), 10**6
    searches = []
    for _ in range(3):
        budget.earn()
        searches.append(sum(1 for _ in iter(lambda: budget.spend(entries), False)))
    assert searches == [100_000, 128, 128]
    assert budget.spend(entries=100_000)

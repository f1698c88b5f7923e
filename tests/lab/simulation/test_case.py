import csv
import random

import pytest

from cachefolio.caching.engine import Engine
from cachefolio.caching.ledger import history
from cachefolio.caching.requests import Requests
from cachefolio.caching.settings import Settings
from cachefolio.lab.capacity import Capacity
from cachefolio.lab.simulation import Setup, SimulationError, Workload, scene, simulate
from cachefolio.lab.simulation.engines import FullFeedback, Served
from cachefolio.portfolio.local import LocalPortfolio
from cachefolio_predictors import catalog
from tests.shared_files import shared_file, trace_keys


def skewed(requests):
    draws = random.Random(1)
    return [str(int(draws.random() ** 3 * 300)) for _ in range(requests)]


def scene_of(workload, capacity, setup):
    return scene.Scene(workload, Capacity(capacity), setup, lambda requests: None)


@pytest.mark.parametrize("name", ["cpp", "gli", "multi1"])
def test_belady_and_lru_give_the_reference_counts(name):
    workload = Workload(trace_keys(name))
    with shared_file("traces/reference.csv").open() as file:
        cases = [row for row in csv.DictReader(file) if row["trace"] == name]
    assert cases
    for case in cases:
        for policy in ("belady", "lru"):
            assert simulate(workload, policy, int(case["capacity"])).misses == int(case[policy])


@pytest.mark.parametrize("strategy", ["vote", "bandit"])
def test_a_strategy_misses_what_the_engine_does_with_its_own_defaults(strategy):
    keys = skewed(2000)
    engine = Engine.create(Settings(40, catalog.DEFAULT_PORTFOLIO, strategy))
    hits = LocalPortfolio(engine).request(Requests(keys)).hit
    result = simulate(Workload(keys), strategy, 40)
    assert result.misses == hits.count(False)
    assert result.course.losses == [hits[:step].count(False) for step in result.course.steps]
    assert result.course.weights[-1] == engine.strategy.weights()


@pytest.mark.parametrize("policy", Setup().all_policies())
def test_every_policy_misses_an_invalidated_key_and_one_that_cannot_fit(policy):
    workload = Workload(list("aabbaabb"), [1, 1, 99, 99] * 2, removals={4: ["a"], 8: ["b"]})
    result = simulate(workload, policy, Capacity(50, in_bytes=True))
    assert (result.misses, result.missed_bytes) == (6, 2 + 4 * 99)
    assert simulate(workload, policy, 50).misses == 3


def test_the_aim_decides_which_measure_is_lowest():
    keys = skewed(4000)
    sizes = [1 + int(key) * 7 % 50 for key in keys]
    workload = Workload(keys, sizes, [100.0 if int(key) % 5 == 0 else 1.0 for key in keys])
    misses, size, cost = (
        simulate(workload, "vote", Capacity(800, True), Setup(predictors=("gdsf",), minimize=aim))
        for aim in ("misses", "bytes", "cost")
    )
    assert misses.loss == misses.misses < min(size.misses, cost.misses)
    assert size.loss == size.missed_bytes < min(misses.missed_bytes, cost.missed_bytes)
    assert cost.loss == cost.miss_cost < min(misses.miss_cost, size.miss_cost)


def test_belady_in_the_portfolio_takes_the_weight():
    workload = Workload(skewed(5000))
    result = simulate(workload, "vote", 40, Setup(predictors=("lru", "belady")))
    assert result.course.weights[-1][1] > 0.8
    optimum, lru = (simulate(workload, policy, 40).misses for policy in ("belady", "lru"))
    assert result.misses - optimum < 0.2 * (lru - optimum)


def test_belady_finds_its_place_when_it_is_started_again_mid_trace(monkeypatch):
    monkeypatch.setattr(history, "LEAST_EVENTS", history.CHUNK_EVENTS)
    keys = skewed(6000)
    workload = Workload(keys, removals={step: [keys[step - 1]] for step in range(50, 6000, 50)})
    stage = scene_of(workload, 20, Setup(predictors=("belady",)))
    served, restarts = Served(stage, "vote"), []
    for chunk, told in stage.batches(0, 6000):
        served.serve(chunk, told)
        if served.engine.ledger.history.start and not restarts:
            restarts.append(served._portfolio._members[-1].session)
            served._portfolio._members[-1].session = None
    assert restarts
    assert served.missed.count < 1.01 * simulate(workload, "belady", 20).misses


def test_full_feedback_knows_every_predictors_state_after_every_step():
    keys, setup = skewed(300), Setup(predictors=("lru", "mru", "arc"), m=5)
    stage = scene_of(Workload(keys), 10, setup)
    combiner, twins = FullFeedback(stage), [stage.predictor(name) for name in setup.predictors]
    for step, key in enumerate(keys):
        combiner.serve(*next(stage.batches(step, step + 1)))
        for index, twin in enumerate(twins):
            twin.request(key)
            assert set(combiner.engine.views.keys(index)) == set(twin.state())
    exact = [simulate(stage.workload, name, 10).misses for name in setup.predictors]
    assert combiner.engine.strategy.estimated_misses() == exact


class ReadAhead:
    """Holds the last key and its successor."""

    def __init__(self, capacity, seed):
        self._held, self._reported = set(), set()

    def request(self, key, size=1, cost=1.0):
        self._held = {key, str(int(key) + 1)}

    def take_changes(self):
        before, self._reported = self._reported, self._held
        return sorted(self._held - before), sorted(before - self._held)


def test_a_predictor_alone_pays_for_what_it_fetches_unasked():
    setup = Setup(factories={"ahead": ReadAhead})
    assert simulate(Workload(["1", "2", "2", "7"]), "ahead", 2, setup).misses == 2 + 1 + 0 + 2


@pytest.mark.parametrize(
    ("policy", "capacity", "setup", "message"),
    [
        ("lruu", 2, Setup(), "unknown policy 'lruu'.*belady, vote"),
        ("vote", 2, Setup(predictors=("vote",)), "unknown policy 'vote'"),
        ("lru", 0, Setup(), "a capacity of 1"),
        ("lru", Capacity(2, in_bytes=True), Setup(), "needs a workload with sizes"),
        ("lru", 2, Setup(minimize="cost"), "needs a workload with costs"),
    ],
)
def test_an_impossible_case_is_refused(policy, capacity, setup, message):
    with pytest.raises(SimulationError, match=message):
        simulate(Workload(["a"]), policy, capacity, setup)

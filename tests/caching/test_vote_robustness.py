import pytest

from cachefolio.lab.benchmarks.robustness import random_contests, scenarios
from cachefolio.lab.simulation import Setup, Workload, simulate
from tests.workloads import mixed_keys


@pytest.mark.parametrize("scenario", [*scenarios()], ids=lambda it: f"{it.name}@{it.capacity}")
def test_vote_stays_near_the_best_predictor(scenario):
    is_long = getattr(scenario, "keys", None) or hasattr(scenario, "workload")
    contest = scenario.run(30_000 if is_long else 10_000)
    assert contest.vote_loss <= scenario.factor * contest.best_loss + scenario.margin


@pytest.mark.parametrize("bypass", [False, True])
def test_vote_stays_near_the_best_predictor_on_random_workloads(bypass):
    assert max(contest.ratio for _, contest in random_contests(3, 0, bypass)) <= 1.15


@pytest.mark.parametrize("capacity", [6, 250])
def test_a_perfect_model_pays_off(capacity):
    workload = Workload(mixed_keys(20_000, capacity))
    setup = Setup(predictors=("lru", "fifo", "sieve", "belady"))
    vote, belady, sieve = (
        simulate(workload, policy, capacity, setup).misses for policy in ("vote", "belady", "sieve")
    )
    assert vote < 1.06 * belady < sieve

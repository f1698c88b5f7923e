from cachefolio.lab.benchmarks import sleep
from cachefolio.lab.simulation import Setup, Workload


def test_the_saving_counts_the_requests_that_a_sleeper_is_spared():
    workload = Workload(sleep.popular(30_000))
    saving = sleep.saving("mru", workload, Setup(predictors=("lru",)), capacity=300)
    assert 8 / 30 <= saving.requests < 0.6
    assert 0.98 < saving.misses < 1.02

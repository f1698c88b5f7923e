"""One query a step, and the same decisions as in process, through real predictor processes."""

import httpx
import pytest

from cachefolio import launch
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO
from tests.stack import Service, external
from tests.workloads import decide, local, mixed_keys

both_strategies = pytest.mark.parametrize("strategy", ["vote", "bandit"])


@pytest.fixture(scope="module")
def counted(redis_url):
    """A service whose predictors serve nobody else, and a function that sums their own counts."""
    with (
        launch.predictor_processes(["lru", "arc", "marker"]) as urls,
        Service(*external(redis_url, urls)) as service,
        httpx.Client(trust_env=False) as http,
    ):
        yield (
            service,
            lambda: {name: http.get(f"{url}/v1/stats").json() for name, url in urls.items()},
        )


def growth(before, after, count):
    return {name: after[name][count] - before[name][count] for name in before}


@both_strategies
@pytest.mark.parametrize("m", [2, 3, 5])
def test_n_single_requests_make_n_calls_and_n_queries(counted, strategy, m):
    service, stats = counted
    cache, before = service.create(capacity=10, strategy=strategy, m=m), stats()
    queried = [cache.request(key)[3] for key in mixed_keys(120, 10)]
    after = stats()
    expected = {name: queried.count(name) for name in before}
    assert growth(before, after, "calls") == growth(before, after, "queries") == expected
    assert sum(expected.values()) == 120
    in_a_row = sum(len(set(queried[step - m + 2 : step + 1])) == 1 for step in range(m - 2, 120))
    assert sum(growth(before, after, "answers").values()) == in_a_row


@both_strategies
def test_every_step_of_a_batch_has_its_one_query(counted, strategy):
    service, stats = counted
    cache = service.create(capacity=10_000, strategy=strategy)
    cache.batch(list(range(3100)))
    before = stats()
    queried = [name for *_, name in cache.batch(mixed_keys(1000, 1000))]
    after = stats()
    assert growth(before, after, "queries") == {name: queried.count(name) for name in before}
    if strategy == "vote":
        assert set(growth(before, after, "calls").values()) == {1}


@both_strategies
@pytest.mark.parametrize("m", [2, 3, 5])
def test_singly_in_batches_and_in_process_decide_alike(service, strategy, m):
    keys, settings = mixed_keys(600, 15), {"strategy": strategy, "m": m, "seed": 7}
    expected = decide(local(15, DEFAULT_PORTFOLIO, **settings), keys)
    cache = service.create(capacity=15, **settings)
    rows = [cache.request(key) for key in keys[:100]] + cache.batch(keys[100:107])
    assert rows + cache.batch(keys[107:]) == expected
    assert service.create(capacity=15, **settings).batch(keys) == expected


def test_a_killed_service_decides_alike_beyond_the_history(redis_url, predictor_urls):
    """Its predictors outlive it here, so they need no history to be exactly where they were."""
    portfolio, keys = list(predictor_urls)[:2], mixed_keys(42_000, 300)
    expected = decide(local(300, portfolio), keys)
    with Service(*external(redis_url, predictor_urls)) as service:
        cache, rows = service.create(capacity=300, predictors=portfolio), []
        for start in range(0, len(keys), 3000):
            if start == 39_000:
                service.kill()
                service.start()
            rows += cache.batch(keys[start : start + 3000])
    assert rows == expected

from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from cachefolio.cli import main
from cachefolio.client import Client
from cachefolio_predictors.catalog import DEFAULT_PORTFOLIO, PORTFOLIOS
from tests.stack import Service, external


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """As a user starts it, since that decides which predictors are offered on request."""
    with Service("--data-dir", tmp_path_factory.mktemp("data"), "--predictor-deadline", 30) as it:
        yield it


def test_a_chain_matches_its_resident_prefix_and_evicts_leaves(plain):
    cache = plain.create(capacity=4)
    assert cache.post("/chain", keys=["a", "ab", "abc"])["matched"] == 0
    answer = cache.post("/chain", keys=["a", "ab", "abx", "abxy"], time=12.5)
    assert (answer["matched"], answer["first_step"]) == (2, 4)
    assert answer["evict"] == [[], [], [], ["abc"]]
    assert sum(each["queries"] for each in cache.get()["predictors"]) == 7
    assert cache.post("/invalidate", keys=["ab"])["removed"] == ["abxy", "abx", "ab"]


def test_of_a_chain_that_does_not_fit_the_longest_prefix_is_kept(plain):
    cache = plain.create(capacity=10)
    with Client(plain.url) as client:
        client.chain(cache.name, list("abcd"), sizes=[4, 4, 4, 1])
        assert client.chain(cache.name, list("abcd"), sizes=[4, 4, 4, 1]).matched == 2
    assert cache.keys() == {"a", "b"}


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        ({"keys": ["x", "y", "x"]}, 422, "'x'"),
        ({"keys": ["x", "b"]}, 409, "'b'"),
        ({"keys": ["a", "b"], "sizes": [1, 2]}, 409, "'b'"),
        ({"keys": ["a"], "time": -1}, 422, "time"),
        ({"keys": ["a"], "sizes": [1, 1], "time": 1}, 422, "sizes has 2 items"),
    ],
)
def test_a_bad_chain_is_refused_by_its_key_and_takes_no_step(plain, body, status, cause):
    cache = plain.create(capacity=5, predictors=["lru"])
    cache.post("/chain", keys=["a", "b"])
    response = plain.http.post(f"{cache.path}/chain", json=body)
    assert response.status_code == status and cause in response.json()["detail"]
    assert (cache.get()["steps"], cache.keys()) == (2, {"a", "b"})


def test_a_repeated_chain_gets_its_first_answer(plain):
    cache, key = plain.create(capacity=5), {"Idempotency-Key": "once"}
    assert cache.post("/chain", key, keys=["a", "b"]) == cache.post("/chain", key, keys=["a", "b"])
    assert cache.get()["steps"] == 2
    as_batch = plain.http.post(f"{cache.path}/batch", json={"keys": ["a", "b"]}, headers=key)
    assert as_batch.status_code == 422


def test_first_chains_bring_the_portfolio_for_chains(plain):
    cache = plain.create(capacity=100)
    assert plain.http.post(f"{cache.path}/chain", json={"keys": ["a", "a"]}).status_code == 422
    assert tuple(cache.health()) == DEFAULT_PORTFOLIO
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda key: cache.post("/chain", keys=["a", key]), range(6)))
    assert sorted(answer["matched"] for answer in answers) == [0, 1, 1, 1, 1, 1]
    assert cache.health() == dict.fromkeys(PORTFOLIOS["chains"], "healthy")


def test_a_portfolio_that_was_chosen_or_has_learned_stays(plain, service):
    chosen, used = plain.create(capacity=5, predictors=["lirs"]), plain.create(capacity=5)
    used.request("z")
    for cache in (chosen, used, service.create(capacity=5)):
        before = list(cache.health())
        cache.post("/chain", keys=["a", "b"])
        assert list(cache.health()) == before


def test_the_portfolio_command_leaves_a_cache_of_chains_its_own(plain):
    cache = plain.create(capacity=5, predictors=list(PORTFOLIOS["chains"]))
    result = CliRunner().invoke(main, ["cache", "portfolio", cache.name, "--url", plain.url])
    assert (result.exit_code, tuple(cache.health())) == (0, PORTFOLIOS["chains"])


def test_a_predictor_that_is_added_stays_beside_those_for_chains(redis_url, predictor_urls):
    def after_a_chain(cache):
        cache.post("/chain", keys=["a", "b"])
        return list(cache.health())

    flags = external(redis_url, predictor_urls | {"mine": predictor_urls["lru"]})
    with Service(*flags, "--portfolio", "fast", "--on-request", "arc") as service:
        assert after_a_chain(service.create(capacity=5)) == ["lru", "mine", "prompts"]

        enlarged, older, reduced = (service.create(capacity=5) for _ in range(3))
        enlarged.post("/predictors", name="arc")
        assert after_a_chain(enlarged) == ["lru", "mine", "arc", "prompts"]
        service.http.delete(f"{reduced.path}/predictors/lhd")
        assert "prompts" not in after_a_chain(reduced)
        service.http.delete(f"{older.path}/predictors/mine")
        assert after_a_chain(older) == ["lru", "prompts"]
        for _ in range(2):
            CliRunner().invoke(main, ["cache", "portfolio", older.name, "--url", service.url])
            assert list(older.health()) == ["lru", "prompts", "mine"]

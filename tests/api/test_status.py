"""What the status shows of the seed, the guard and the estimates."""

from unittest.mock import Mock

import pytest
from msgspec.structs import asdict

from cachefolio.api.status import describe
from cachefolio.caching.engine import Engine
from cachefolio.caching.settings import Settings
from cachefolio.caching.strategies.strategy import GuardStatus
from cachefolio.store.recovery import recover
from tests.stack import Cache, unique_name


def seed_of(service, cache):
    return recover(service.http.get(f"{cache.path}/export").content, []).engine.ledger.settings.seed


def test_a_random_seed_is_stored_and_shown_only_in_an_export(service):
    cache, other = (service.create(capacity=5, seed="random") for _ in range(2))
    seed, http = seed_of(service, cache), service.http
    assert seed != seed_of(service, other)
    copy = Cache(service, unique_name())
    answers = [
        http.get(cache.path),
        http.put(cache.path, json={"capacity": 5, "seed": "random"}),
        http.put(f"{copy.path}/import", content=http.get(f"{cache.path}/export").content),
        http.put(cache.path, json={"capacity": 6}),
    ]
    assert [answer.status_code for answer in answers] == [200, 200, 201, 409]
    assert [answer.json()["seed"] for answer in answers[:3]] == [-1] * 3
    assert not any(str(seed) in answer.text for answer in answers)
    assert seed_of(service, cache) == seed_of(service, copy) == seed


def test_a_right_guess_at_a_random_seed_is_refused_like_a_wrong_one(service):
    cache = service.create(capacity=5, seed="random")
    for guess in (seed_of(service, cache), 1):
        problem = service.http.put(cache.path, json={"capacity": 5, "seed": guess}).json()
        assert problem["detail"].endswith(f"settings: seed is 'random', not {guess}")
    public = service.create(capacity=5)
    assert service.http.put(public.path, json={"capacity": 5, "seed": "random"}).status_code == 409


@pytest.mark.parametrize("strategy", ["vote", "bandit"])
def test_each_estimate_lies_in_its_range_and_only_vote_has_a_guard(service, strategy):
    cache = service.create(capacity=20, strategy=strategy)
    cache.batch([step * step % 101 for step in range(500)])
    status = cache.get()
    assert (status["guard"] is None) == (strategy == "bandit")
    for each in status["predictors"]:
        most = each["estimated_misses_high"]
        assert 0 <= each["estimated_misses_low"] <= each["estimated_misses"]
        assert most is None or each["estimated_misses"] <= most


@pytest.mark.parametrize(("index", "name"), [(None, None), (0, "lru"), (1, "arc")])
def test_the_guard_names_the_predictor_that_it_follows(index, name):
    engine = Engine.create(Settings(5, ("lru", "arc")))
    strategy = Mock(wraps=engine.strategy)
    strategy.guard_status.return_value = GuardStatus(index, spells=2, steps=70)
    guard = describe("a", Mock(ledger=engine.ledger, sleep=engine.sleep, strategy=strategy)).guard
    assert asdict(guard) == {"in_charge": bool(name), "followed": name, "spells": 2, "steps": 70}

"""What an owner does with a group of jobs, and what becomes of it."""

import asyncio
from types import SimpleNamespace

import pytest

from cachefolio.caching.errors import ConflictError, InvalidInputError
from cachefolio.caching.records import Invalidate
from cachefolio.caching.requests import Requests
from cachefolio.caching.strategies.strategy import GuardStatus
from cachefolio.replica import snapshots
from cachefolio.replica.jobs import Idempotency
from cachefolio.store.store import Store
from tests.replica.driver import fail, run_replica


def test_no_failure_around_a_group_hangs_the_cache(redis_url, monkeypatch, caplog):
    async def action(cache):
        owner = await cache.take_steps(1)
        with pytest.raises(RuntimeError):
            await owner.read(fail)
        assert await cache.take_steps(1) is owner
        with monkeypatch.context() as patch:
            patch.setattr(snapshots.Snapshots, "begin", fail)
            await cache.take_steps()
            while not owner.retired:
                await asyncio.sleep(0.02)
        assert "the cause" in caplog.text
        assert (await cache.take_steps(1)).engine.ledger.totals.steps == 203

    run_replica(redis_url, action)


def test_the_upkeep_outlives_a_failure_and_tells_of_a_lost_lease(redis_url, monkeypatch, caplog):
    async def action(cache):
        await cache.take_steps(1)
        with monkeypatch.context() as patch:
            patch.setattr(Store, "renew", fail)
            while "keeping the leases failed" not in caplog.text:
                await asyncio.sleep(0.02)
        await cache.take_away()
        while not cache.count("leases_lost"):
            await asyncio.sleep(0.02)
        assert f"cache {cache.name} was taken over" in caplog.text

    run_replica(redis_url, action)


def test_a_call_whose_answer_is_too_large_to_keep_is_still_applied_once(redis_url, monkeypatch):
    monkeypatch.setattr("cachefolio.replica.owner.MAX_RECEIPT_BYTES", 1000)
    command = Invalidate(prefix="")
    once = Idempotency.of("once", "/invalidate", command)

    async def action(cache):
        owner = await cache.take_steps(200)
        assert len((await owner.execute(command, once)).keys) == 200
        await cache.take_steps(5)
        with pytest.raises(ConflictError, match="was applied"):
            await owner.execute(command, once)
        assert snapshots.entries_of(owner.engine) == 5

    run_replica(redis_url, action)


def test_a_refused_chain_takes_no_step_and_spares_its_group(redis_url):
    async def action(cache):
        owner = await cache.take_steps(1)
        works = [Requests(list(keys)).as_chain() for keys in ("ab", "cb", "dd", "abe")]
        calls = [owner.request(work, None) for work in (*works, Requests(["e"]))]
        first, conflict, invalid, *rest = await asyncio.gather(*calls, return_exceptions=True)
        assert (type(conflict), type(invalid)) == (ConflictError, InvalidInputError)
        assert [(made.first_step, made.matched()) for made in (first, *rest)] == [
            (2, 0),
            (4, 2),
            (7, 1),
        ]
        assert await cache.client.xlen(cache.keys.journal) == 2

        recovered = await (await cache.replica.store.acquire(cache.name, "test")).load()
        assert not recovered.relearning
        assert recovered.engine.ledger.dump().resident.parents == {"b": "a", "e": "b"}

    run_replica(redis_url, action)


def test_an_unloaded_cache_is_freed_without_a_collection(redis_url):
    async def action(cache):
        entries = (await cache.take_steps(5)).engine.ledger.resident.entries
        assert len(entries) == 5
        await cache.take_away()
        while entries:
            await asyncio.sleep(0.02)

    run_replica(redis_url, action)


def test_a_guard_that_takes_charge_shows_in_the_metrics(redis_url):
    async def action(cache):
        owner, registry = await cache.take_steps(1), cache.replica.metrics.registry
        for followed, spells in (None, 0), (0, 1), (0, 1), (None, 1), (0, 3):
            status = GuardStatus(followed, spells, 0)
            engine = owner.engine
            strategy = SimpleNamespace(guard_status=lambda status=status: status)
            owner.engine = SimpleNamespace(
                ledger=engine.ledger, sleep=engine.sleep, strategy=strategy
            )
            await cache.take_steps(1)
            assert registry.get_sample_value("cachefolio_guarded_caches") == (followed is not None)
            assert cache.count("guard_spells") == spells
            owner.engine = engine

    run_replica(redis_url, action)
